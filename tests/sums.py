"""The sums that tests and benchmarks share: those with known values, and random ones."""

import csv
import json
from pathlib import Path

import numpy as np

from lnsum_stats import lnsum

DATA = Path(__file__).with_name("data")
CASES = {case["name"]: case for case in json.loads((DATA / "sums.json").read_text())}
EXCHANGEABLE = [
    {name: float(value) for name, value in row.items()}
    for row in csv.DictReader((DATA / "exchangeable_left_tail.csv").read_text().splitlines())
]
RANDOM_KINDS = ("small", "independent", "common-factor", "walk", "general")


def parameters(name):
    """With a dense covariance, so that any structure has to be found."""
    case = CASES[name]
    if "cov" in case:
        cov = np.array(case["cov"])
    elif "step_sd" in case:
        variances = case["step_sd"] ** 2 * np.arange(1, len(case["mu"]) + 1)
        cov = np.minimum.outer(variances, variances)
    else:
        loadings = np.reshape(case["factors"], (len(case["mu"]), -1))
        cov = np.diag(np.square(case["own_sd"])) + loadings @ loadings.T
    return {"mu": np.array(case["mu"]), "cov": cov, "weights": np.array(case["weights"])}


def named(name, **options):
    return lnsum(**parameters(name), **options)


def smaller_tail(point):
    """The kind and the logarithm of the smaller tail at a reference point."""
    return ("cdf", point["logcdf"]) if point["logcdf"] < point["logsf"] else ("sf", point["logsf"])


def worst_error(d, point):
    """Relative, of the density, the smaller tail, and the tail at the returned quantile."""
    kind, log_tail = smaller_tail(point)
    x, quantile = point["x"], (d.ppf if kind == "cdf" else d.isf)(np.exp(log_tail))
    return max(
        abs(np.expm1(d.logpdf(x) - point["logpdf"])),
        abs(np.expm1(getattr(d, "log" + kind)(x) - log_tail)),
        abs(quantile - x) * np.exp(point["logpdf"] - log_tail),
    )


def random_parameters(kind, seed, *, signed=False, widest=0.8):
    rng = np.random.default_rng([RANDOM_KINDS.index(kind), seed])
    n = rng.integers(2, 5) if kind == "small" else rng.integers(5, 9)
    sigma = rng.uniform(0.1, widest, n)
    if kind in ("small", "general"):
        rows = rng.standard_normal((n, n + 3))
        rows *= (sigma / np.linalg.norm(rows, axis=1))[:, None]
        cov = rows @ rows.T
    elif kind == "walk":
        variances = rng.permutation(np.cumsum(sigma**2) / n)
        cov = np.minimum.outer(variances, variances)
    else:
        cov = np.diag(sigma**2) + (kind == "common-factor") * rng.uniform(0.02, 0.3)
    weights = rng.uniform(0.3, 2, n)
    if signed and kind != "walk":
        weights[: n // 2] *= -1
    return {"mu": rng.normal(0, 0.5, n), "cov": cov, "weights": weights}


def simulated_terms(d, size, seed=0):
    """The weighted terms, drawn by NumPy alone."""
    logs = np.random.default_rng(seed).multivariate_normal(d.mu, d.cov, size, method="eigh")
    return d.weights * np.exp(logs)
