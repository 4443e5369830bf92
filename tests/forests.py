"""Gaussian trees for the tests and benchmarks: those with known values, and random ones."""

import json
from pathlib import Path

import numpy as np

TREES = {case["name"]: case for case in json.loads(Path(__file__).with_name("data").joinpath("trees.json").read_text())}


def covariance(parent, slope, var, terms):
    """Node j is slope[j] times its parent, plus noise of variance var[j]."""
    factor = np.diag(np.sqrt(var))
    for j, above in enumerate(parent):
        factor[j] += slope[j] * factor[above] * (above >= 0)
    return factor[terms] @ factor[terms].T


def tree_parameters(name):
    case = TREES[name]
    return {"mu": np.array(case["mu"]), "cov": covariance(**case["tree"]), "weights": np.array(case["weights"])}


def random_correlations(rng, n, hidden, lowest=0.0, highest=0.95):
    """Of n terms in random order, on a forest whose shape varies from a chain to a star."""
    count = n + hidden
    parent = [-1] + [rng.integers(max(j - rng.choice([1, 3, count]), 0), j) for j in range(1, count)]
    rho = np.append(0, rng.uniform(lowest, highest, count - 1) * rng.choice([-1, 0, 1], count - 1, p=[0.3, 0.05, 0.65]))
    return covariance(parent, rho, 1 - rho**2, rng.permutation(count)[:n])
