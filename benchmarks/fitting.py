"""Prints the time of a two-parameter fit against the amount of data, beside scipy's generic fit of a closed form."""

from scipy import stats
from timing import race, table_row

from lnsum_stats import lnsum_equicorr

if __name__ == "__main__":
    table_row("points", "`lnsum_equicorr`, s", "fitted `s`, `rho` (true 0.8, 0.3)", "`lognorm` by the same search, s")
    table_row(*["---"] * 4)
    for size in 1000, 100_000:
        data = lnsum_equicorr.rvs(10, 0.8, 0.3, size=size, random_state=0)
        times, (found, _) = race(
            lambda data=data: lnsum_equicorr.fit(data, fn=10, floc=0, fscale=1),
            lambda data=data: stats.rv_continuous.fit(stats.lognorm, data, floc=0),
        )
        table_row(f"{size:,}", f"{times[0]:.2f}", f"{found[1]:.3f}, {found[2]:.3f}", f"{times[1]:.2f}")
