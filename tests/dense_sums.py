"""Sums that only sampling can answer, and trees that stand for them where an exact value is needed."""

import json
from pathlib import Path

import numpy as np
from scipy import linalg

_DATA = Path(__file__).with_name("data")
DENSE = {
    case["name"]: case
    for file in ("dense.json", "trees.json")
    for case in json.loads((_DATA / file).read_text())
    if case["kind"] != "tree"
}


def dense_parameters(name):
    case = DENSE[name]
    n = len(case["mu"])
    if "lags" in case:
        cov = case["sigma"] ** 2 * linalg.toeplitz(np.r_[1, case["lags"], np.zeros(n - 1 - len(case["lags"]))])
    elif "cov" in case:
        cov = np.array(case["cov"])
    else:
        factors = np.reshape(case["factors"], (n, -1))
        cov = factors @ factors.T + np.diag(np.square(case["own_sd"]))
    return {"mu": np.array(case["mu"]), "cov": cov, "weights": np.array(case["weights"])}


def random_tree(seed, widest=1.2):
    """One factor or a chain, of 5 to 30 terms. Odd seeds have weights of both signs."""
    rng = np.random.default_rng(seed)
    n = rng.choice([5, 7, 10, 14, 20, 30])
    sigma = rng.uniform(0.1, widest * rng.choice([1 / 3, 2 / 3, 1]), n)
    if seed // 2 % 2:
        loadings = rng.uniform(0, 0.85, n)
        corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    else:
        corr = linalg.toeplitz(rng.uniform(0.1, 0.8) ** np.arange(n))
    weights = rng.lognormal(0, 0.7, n) * (rng.choice([1, 1, -1], n) if seed % 2 else 1)
    return {"mu": np.zeros(n), "cov": corr * np.outer(sigma, sigma), "weights": weights}
