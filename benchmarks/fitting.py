"""Prints the time of fits, and how often their intervals cover the truth. Arguments choose the tables by name."""

import sys
import time
import warnings
from functools import partial

import numpy as np
import peers
from scipy import optimize, stats
from timing import race, sums, table_row

from lnsum_stats import fit, lnsum, lnsum_equicorr

DENSE = sums.parameters("dense-12")


def spread(mu, sigma, rtol=None, method="auto"):
    return lnsum([mu, 0], sigma=sigma, corr=0.3, weights=[1, -1], rtol=rtol, method=method)


def eight(mu, sigma, corr, rtol=None):
    return lnsum(mu + np.linspace(-0.5, 0.5, 8), sigma=sigma * np.linspace(0.6, 1.4, 8), corr=corr, rtol=rtol)


def three(*parameters):
    return lnsum(parameters[:3], sigma=parameters[3:6], corr=parameters[6])


def dense(shift, stretch):
    return lnsum(DENSE["mu"] + shift, cov=stretch**2 * DENSE["cov"], weights=DENSE["weights"])


def fit_and_flag(model, data, x0):
    """The result, and whether it named parameters as unidentified."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", optimize.OptimizeWarning)
        result = fit(model, data, x0, progress=False)
    return result, any("cannot tell" in str(warning.message) for warning in caught)


def family():
    table_row("points", "`lnsum_equicorr`, s", "fitted `s`, `rho` (true 0.8, 0.3)", "`lognorm` by scipy's search, s")
    table_row(*["---"] * 4)
    for size in 1000, 100_000:
        data = lnsum_equicorr.rvs(10, 0.8, 0.3, size=size, random_state=0)
        times, (found, _) = race(
            lambda data=data: lnsum_equicorr.fit(data, fn=10, floc=0, fscale=1),
            lambda data=data: stats.rv_continuous.fit(stats.lognorm, data, floc=0),
        )
        table_row(f"{size:,}", f"{times[0]:.2f}", f"{found[1]:.3f}, {found[2]:.3f}", f"{times[1]:.2f}")


def models():
    table_row("model, on 2,000 observations", "parameters", "s", "in millions of draws", "success", "names some")
    table_row(*["---"] * 6)
    for name, model, truth, x0 in (
        ("a spread", spread, (0.5, 0.4), (0, 1)),
        ("eight terms, unequal sigmas", eight, (0.2, 0.5, 0.3), (0, 0.8, 0.1)),
        ("three terms, all free", three, (0, 0.5, 1, 0.3, 0.5, 0.8, 0.3), (0.2, 0.3, 0.6, 0.4, 0.5, 0.6, 0.1)),
        ("`dense-12`", dense, (0.1, 1.2), (0, 1)),
    ):
        d = model(*truth)
        data, start = d.rvs(size=2000, random_state=1), time.perf_counter()
        result, is_named = fit_and_flag(model, data, x0)
        seconds = time.perf_counter() - start
        (draws,), _ = race(partial(peers.numpy_draws, 10**6, d.mu, d.cov, d.weights), seconds=0)
        table_row(name, len(x0), f"{seconds:.2f}", f"{seconds / draws:.0f}", result.success, is_named)


def coverage():
    """Each search starts at the truth, which saves time and does not change where it ends."""
    table_row("model", "observations", "fits", "succeeded", "named some", "95% intervals that cover, per parameter")
    table_row(*["---"] * 6)
    for name, model, truth, size, repeats in (
        ("a spread", spread, (0.5, 0.4), 500, 200),
        ("the same, sampled at `rtol=1e-2`", partial(spread, rtol=1e-2, method="cmc"), (0.5, 0.4), 2000, 100),
        ("eight terms", eight, (0.2, 0.5, 0.3), 2000, 50),
        ("the same at `rtol=1e-2`", partial(eight, rtol=1e-2), (0.2, 0.5, 0.3), 2000, 50),
    ):
        samples = (model(*truth).rvs(size=size, random_state=seed) for seed in range(repeats))
        results, named = zip(*(fit_and_flag(model, data, truth) for data in samples), strict=True)
        covers = np.mean([abs(one.params - truth) < 1.96 * one.standard_errors for one in results], axis=0)
        shares = ", ".join(f"{share:.0%}" for share in covers)
        table_row(name, f"{size:,}", repeats, sum(one.success for one in results), sum(named), shares)


if __name__ == "__main__":
    for table in family, models, coverage:
        if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table()
            print()
