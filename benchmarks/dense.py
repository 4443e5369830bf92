"""Prints the time of first calls on dense sums, in units of a million NumPy draws, and the error of each side.

That is the worst relative error of the smaller tail, at the reference points down to 1e-3. Arguments name the sums.
"""

import sys
import time
import warnings

import numpy as np
from scipy import linalg, spatial
from timing import dense_sums, sums, table_row

from lnsum_stats import AccuracyWarning, lnsum

DRAWS = 10**6


def simulate(mu, cov, weights):
    """Sorted draws. Past a hundred terms they are fewer than a million, and the time is scaled up."""
    start, rng, rows = time.process_time(), np.random.default_rng(0), DRAWS // len(mu)
    root = np.linalg.cholesky(cov).T
    parts = [np.exp(mu + rng.standard_normal((rows, len(mu))) @ root) @ weights for _ in range(min(len(mu), 100))]
    draws = np.sort(np.concatenate(parts))
    return draws, (time.process_time() - start) * DRAWS / len(draws)


def cold(given, rtol, call):
    start = time.process_time()
    call(d := lnsum(**given, rtol=rtol))
    return time.process_time() - start, d


def first_calls(given, rtol):
    """The times of the slower quantile and of the curve, and the distribution that has built the curve."""
    quantile = max(cold(given, rtol, lambda d, q=q: d.ppf(q))[0] for q in (0.01, 0.99))
    return quantile, *cold(given, rtol, lambda d: d.ppf(np.linspace(0.001, 0.999, 200)))


def row(name):
    given, case = dense_sums.dense_parameters(name), dense_sums.DENSE[name]
    x = np.array([point["x"] for point in case["points"]])
    tail = np.exp([sums.smaller_tail(point)[1] for point in case["points"]])
    x, tail = x[tail > 5e-4], tail[tail > 5e-4]
    draws, unit = simulate(**given)

    def error(cdf):
        return f"{abs(np.minimum(cdf, 1 - cdf) / tail - 1).max():.0e}"

    cells = []
    for rtol in None, 1e-3:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            quantile, curve, d = first_calls(given, rtol)
            cells += [f"{quantile / unit:.2f}", f"{curve / unit:.2f}", error(d.cdf(x)) + ", warns" * bool(caught)]
    table_row(f"`{name}`", f"{unit:.2f}", error(np.searchsorted(draws, x) / len(draws)), *cells)


def random_matrix(seed):
    """Two factors, sites in a plane, an estimate from returns, or a band. Odd seeds have weights of both signs."""
    rng = np.random.default_rng(seed)
    n = rng.choice([8, 12, 16, 24, 40])
    sigma, sites = rng.uniform(0.1, rng.choice([0.4, 0.8, 1.2]), n), rng.uniform(size=(n, 2))
    loadings = 0.95 * sites - 0.3
    returns = rng.standard_normal((n, 4 * n)) + sites[:, :1] * rng.standard_normal(4 * n)
    corr = [
        loadings @ loadings.T,
        np.exp(-spatial.distance_matrix(sites, sites) / rng.uniform(0.1, 0.5)),
        np.corrcoef(returns),
        linalg.toeplitz(np.r_[1, rng.uniform([0.2, 0.05], [0.5, 0.2]), np.zeros(n - 3)]),
    ][seed // 2 % 4]
    np.fill_diagonal(corr, 1)
    weights = rng.lognormal(0, 0.5, n) * (rng.choice([1, 1, -1], n) if seed % 2 else 1)
    return {"mu": np.zeros(n), "cov": corr * np.outer(sigma, sigma), "weights": weights}


def random_sums():
    """No constant was fitted on these. The trees are forced to be sampled."""
    found = {}
    for given in [*map(dense_sums.random_tree, range(300, 332)), *map(random_matrix, range(32))]:
        unit, given = simulate(**given)[1], given | {"method": "cmc"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            quantile, curve, _ = first_calls(given, None)
        kind = bool(given["weights"].min() < 0), int(np.searchsorted([0.4, 0.8], given["cov"].diagonal().max() ** 0.5))
        found.setdefault(kind, []).append((quantile / unit, curve / unit, bool(caught)))
    table_row("weights", "largest sigma", "sums", "warned", "quantile: median, worst", "curve: median, worst")
    table_row(*["---"] * 6)
    for (is_signed, band), rows in sorted(found.items()):
        *times, warned = np.transpose(rows)
        cells = [f"{np.median(one):.2g}, {one.max():.3g}" for one in times]
        signs, sigma = "both signs" if is_signed else "positive", ["to 0.4", "0.4 to 0.8", "0.8 to 1.2"][band]
        table_row(signs, sigma, len(rows), int(warned.sum()), *cells)


if __name__ == "__main__":
    columns = ["quantile", "curve", "error"]
    table_row("sum", "NumPy's seconds", "NumPy's error", *columns, *(f"{name} at 1e-3" for name in columns))
    table_row(*["---"] * 9)
    lnsum(np.zeros(6), sigma=0.1, method="cmc").median()
    for case in sys.argv[1:] or dense_sums.DENSE:
        row(case)
    if not sys.argv[1:]:
        print()
        random_sums()
