"""Prints time and peak memory against the number of terms, for one cdf value and four moments from cold."""

import time
import tracemalloc
import warnings

import numpy as np
from timing import table_row

from lnsum_stats import correlation, lnsum


def dense(n):
    """Equal holdings of stocks with a market, four sectors and their own risks."""
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.1, 0.3, n), rng.normal(0, 0.06, (n, 4))])
    return {"mu": np.zeros(n), "cov": loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, n) ** 2)}


FAMILIES = {
    "dense": (dense, [5, 20, 100, 300, 1000]),
    "independent": (lambda n: {"mu": np.zeros(n), "sigma": np.linspace(0.3, 0.8, n)}, [10, 100, 2000]),
    "one `corr`": (lambda n: {"mu": 0, "sigma": np.linspace(0.3, 0.8, n), "corr": 0.3}, [10, 1000, 30_000]),
    "AR(1)": (lambda n: {"mu": np.zeros(n), "sigma": 0.4, "corr": correlation.autoregressive(0.8)}, [10, 365, 17_520]),
    "iid": (lambda n: {"mu": np.zeros(n), "sigma": 0.5}, [10, 1000, 1_000_000]),
}


def measure(given):
    """Seconds for construction, the cdf and the moments, and whether there was a warning."""
    marks = [time.perf_counter()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        d = lnsum(**given)
        marks.append(time.perf_counter())
        d.cdf(d.mean())
        marks.append(time.perf_counter())
        d.stats("mvsk")
    return np.diff([*marks, time.perf_counter()]), bool(caught)


def peak_megabytes(given):
    """In a run of its own, because tracing is slow."""
    tracemalloc.start()
    measure(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    table_row("terms", "n", "construct, s", "cdf, s", "four moments, s", "peak, MB", "warned")
    table_row(*["---"] * 7)
    for name, (family, sizes) in FAMILIES.items():
        for n in sizes:
            (seconds, warned), peak = measure(family(n)), peak_megabytes(family(n))
            table_row(name, f"{n:,}", *(f"{part:.2g}" for part in seconds), f"{peak:.1f}", "yes" * warned)
