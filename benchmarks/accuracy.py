"""Prints the worst errors against the true values in tests/data by kind of sum, for the method given as an argument."""

import sys
import warnings

import numpy as np
from timing import forests, sums, table_row

from lnsum_stats import lnsum

BANDS = {"down to 1e-3": 5e-4, "down to 1e-12": 5e-13, "beyond": 0}


def score(kind, cases, method):
    """`cases` are pairs of parameters and reference points."""
    worst, warned = dict.fromkeys(BANDS, 0.0), 0
    for given, points in cases:
        d = lnsum(**given, method=method)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for point in points:
                band = next(band for band, least in BANDS.items() if np.exp(sums.smaller_tail(point)[1]) > least)
                worst[band] = max(worst[band], sums.worst_error(d, point))
        warned += bool(caught)
    table_row(kind, len(cases), *(f"{error:.0e}" if error else "" for error in worst.values()), warned)


if __name__ == "__main__":
    table_row("kind", "sums", *BANDS, "warned")
    table_row(*["---"] * 6)
    kinds = {}
    for name, case in sums.CASES.items():
        kind = case["kind"] if case["kind"] != "general" else "dense" if name.startswith(("dense", "g7")) else "sectors"
        kinds.setdefault(kind, []).append((sums.parameters(name), case["points"]))
    trees = [name for name, case in forests.TREES.items() if case["kind"] == "tree"]
    kinds["tree"] = [(forests.tree_parameters(name), forests.TREES[name]["points"]) for name in trees]
    for kind, cases in kinds.items():
        score(kind, cases, sys.argv[1] if sys.argv[1:] else "auto")
