"""Prints the worst errors against the true values in tests/data, for the method given as an argument."""

import sys
import time
import warnings

import numpy as np
from timing import sums, table_row

BANDS = {"down to 1e-3": 5e-4, "down to 1e-12": 5e-13, "beyond": 0}


def score(name, method):
    d, worst, start = sums.named(name, method=method), dict.fromkeys(BANDS, 0.0), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for point in sums.CASES[name]["points"]:
            band = next(band for band, least in BANDS.items() if np.exp(sums.smaller_tail(point)[1]) > least)
            worst[band] = max(worst[band], sums.worst_error(d, point))
    errors = [f"{error:.0e}" if error else "" for error in worst.values()]
    table_row(f"`{name}`", len(d.mu), d.method, *errors, f"{time.perf_counter() - start:.2f}", "yes" if caught else "")


if __name__ == "__main__":
    table_row("sum", "terms", "engine", *BANDS, "seconds", "warned")
    table_row(*["---"] * 8)
    for case in sums.CASES:
        score(case, sys.argv[1] if sys.argv[1:] else "auto")
