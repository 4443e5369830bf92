"""Prints what `ltsum` costs: from cold beside a million draws, and warm beside `lnsum`. It needs skfolio's prices."""

import warnings
from functools import partial

import numpy as np
from skfolio.datasets import load_sp500_dataset
from timing import race, table_row

from lnsum_stats import lnsum, ltsum

DRAWS, ROWS, LEVEL = 10**6, 50_000, 0.01
PRICES = load_sp500_dataset().loc["2013":"2022"]
LONG, LONG_SHORT, HEDGED = np.full(20, 0.05), np.resize([0.1, -0.1], 20), np.resize([0.13, -0.03], 20)


def portfolio(horizon, weights, df=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separate periods")
        fitted = ltsum.from_prices(PRICES, horizon, df=df)
    return {"mu": fitted.mu, "df": fitted.df, "shape": fitted.shape, "weights": weights}


def few(n):
    sigma = np.linspace(0.2, 0.3, n)
    return {
        "mu": np.zeros(n),
        "df": 4,
        "shape": np.outer(sigma, sigma) * (0.4 + 0.6 * np.eye(n)),
        "weights": np.ones(n),
    }


def simulate(mu, df, shape, weights):
    """The quantile of plain NumPy draws."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(shape).T

    def block():
        logs = rng.standard_normal((ROWS, len(mu))) @ root / np.sqrt(rng.chisquare(df, (ROWS, 1)) / df)
        return np.exp(mu + logs) @ weights

    return np.quantile(np.concatenate([block() for _ in range(DRAWS // ROWS)]), LEVEL)


def cold():
    table_row("sum", "df", "tolerance", "`ppf(0.01)`, ms", "a million draws, ms", "ratio", "error of the draws")
    table_row(*["---"] * 7)
    for name, given in {
        **{
            f"20 stocks, {style}, {period}": portfolio(horizon, weights)
            for style, weights in (("long", LONG), ("130/30", HEDGED), ("long and short", LONG_SHORT))
            for period, horizon in (("a day", 1), ("ten days", 10), ("a year", 252))
        },
        "the last, with `df` fixed": portfolio(252, LONG_SHORT, df=4),
        **{f"{n} terms": few(n) for n in (2, 3, 4)},
    }.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            both = lambda g=given: ltsum(**g).ppf(LEVEL), partial(simulate, **given)
            (ours, theirs), (_, drawn) = race(*both, seconds=0)
        d = ltsum(**given)
        error = abs(d.estimate(drawn, n_samples=1 << 16 if d.method == "cmc" else None).value / LEVEL - 1)
        times = f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{ours / theirs:.2f}"
        table_row(name, f"{d.df:.1f}", f"{d.rtol:.0e}" + ", warns" * bool(caught), *times, f"{error:.0e}")


def warm():
    calls = [("pdf", 1), ("cdf", 1), ("ppf", 1), ("pdf", 10**5), ("cdf", 10**5), ("ppf", 10**5)]
    table_row("time over `lnsum`'s", *(f"`{name}`, {size:,}" for name, size in calls))
    table_row(*["---"] * (1 + len(calls)))
    for name, weights in ("20 stocks", LONG), ("long and short", LONG_SHORT):
        fat = ltsum(**portfolio(10, weights))
        normal, cells = lnsum(fat.mu, cov=fat.shape, weights=weights), []
        for method, size in calls:
            q = np.random.default_rng(0).uniform(0.01, 0.99, size).squeeze()
            both = [partial(getattr(d, method), q if method == "ppf" else d.ppf(q)) for d in (fat, normal)]
            ours, theirs = race(*both, seconds=0.3)[0]
            cells.append(f"{ours / theirs:.2f}")
        table_row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("error")
    cold()
    print()
    warm()
