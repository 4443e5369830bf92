"""Prints the time and the error of a tree's whole curve from cold, beside a million NumPy draws."""

import time

import numpy as np
import peers
from timing import forests, race, sums, table_row

from lnsum_stats import lnsum


def worst_error(cdf, points):
    """Relative, of the smaller tail, down to 1e-3."""
    points = [point for point in points if sums.smaller_tail(point)[1] > np.log(9e-4)]
    found, true = cdf(np.array([point["x"] for point in points])), np.exp([point["logcdf"] for point in points])
    return (abs(found - true) / np.minimum(true, 1 - true)).max()


def curve(name):
    given, points = forests.tree_parameters(name), forests.TREES[name]["points"]
    start = time.perf_counter()
    draws = np.sort(peers.numpy_draws(10**6, **given))
    theirs, x = time.perf_counter() - start, np.quantile(draws, np.linspace(0.001, 0.999, 200))

    def cold():
        d = lnsum(**given)
        return d, d.cdf(x), d.pdf(x)

    (ours,), ((d, *_),) = race(cold, seconds=0.3)
    errors = worst_error(d.cdf, points), worst_error(lambda x: draws.searchsorted(x) / len(draws), points)
    table_row(
        f"`{name}`", f"{1e3 * ours:.0f} ms, {errors[0]:.0e}", f"{theirs:.2f} s, {errors[1]:.0e}", f"{theirs / ours:.0f}"
    )


if __name__ == "__main__":
    table_row("sum", "time, error", "a million draws", "speed-up")
    table_row(*["---"] * 4)
    for name in forests.TREES:
        curve(name)
