"""Prints the cost of a gradient from cold: beside the value alone, and beside QuantLib's deltas.

Then the errors of sampled gradients.
"""

import itertools
import time
import warnings
from functools import partial

import numpy as np
import peers
from dense import random_matrix
from scipy import special
from timing import dense_sums, forests, race, sums, table_row

from lnsum_stats import lnsum
from lnsum_stats._curve.gradient import sensitivity

SAMPLED = "stocks-long-short-1y", "asian-spread-3x12", "cells-18-distance", "banded-100"


def beside_the_value():
    """A cell has the value's time, and as multiples of that the gradient's without `cov` and with it."""
    table_row("sum", "terms", "`stop_loss`", "`sf`", "`logpdf`", "`expected_shortfall`")
    table_row(*["---"] * 6)
    names = "crack-spread", "krekel-basket", "iid-10", "dense-12", "sectors-20", "asian-50", "sectors-100", "asian-250"
    given_by_name = {name: sums.parameters(name) for name in names}
    given_by_name |= {name: forests.tree_parameters(name) for name in ("gudmundson-18", "pension-40", "fluxes-365")}
    given_by_name |= {name: dense_sums.dense_parameters(name) for name in SAMPLED}
    for name, given in given_by_name.items():
        x = lnsum(**given).ppf(0.7)
        cells = []
        for of, at in ("stop_loss", x), ("sf", x), ("logpdf", x), ("expected_shortfall", 0.95):
            times, _ = race(
                lambda given=given, of=of, at=at: getattr(lnsum(**given), of)(at),
                lambda given=given, of=of, at=at: lnsum(**given).gradient(of, at).sigma,
                lambda given=given, of=of, at=at: lnsum(**given).gradient(of, at).cov,
                seconds=0.5,
            )
            cells.append(f"{1e3 * times[0]:.3g} ms; {times[1] / times[0]:.1f}, {times[2] / times[0]:.1f}")
        table_row(f"`{name}`", len(given["mu"]), *cells)


def beside_quantlib(strike=100.0):
    """QuantLib's engine can work out deltas, but its Python wrapper hides them. So it is timed with them switched on,
    and their accuracy is that of differences of its prices. Its price alone has eight digits at a lambda of 20.
    """
    given = sums.parameters("krekel-basket")
    forwards, moves = np.exp(given["mu"] + np.diag(given["cov"]) / 2), 1e-4 * np.eye(4)
    table_row("QuantLib's lambda", "its deltas differ by", "its price and deltas, ms", "lnsum's, ms", "ratio")
    table_row(*["---"] * 5)
    for effort in 20, 30:
        price = partial(peers.quantlib_basket, strike, effort, cov=given["cov"], weights=given["weights"])
        (theirs, ours), (_, deltas) = race(
            partial(price, mu=given["mu"], with_deltas=True),
            lambda: lnsum(**given).gradient("stop_loss", strike).mu / forwards,
        )
        expected = [price(mu=given["mu"] + move) - price(mu=given["mu"] - move) for move in moves] / (2e-4 * forwards)
        difference = f"{abs(deltas / expected - 1).max():.0e}"
        table_row(effort, difference, f"{1e3 * theirs:.3g}", f"{1e3 * ours:.3g}", f"{ours / theirs:.2f}")


def on_random_matrices(count=32):
    """Each gradient is timed once, after its value."""
    ratios = []
    for given in map(random_matrix, range(count)):
        places = np.quantile(lnsum(**given).rvs(size=20_000, random_state=0), [0.05, 0.7, 0.99])
        for x, of in itertools.product(places, ("stop_loss", "logpdf")):
            times, d = [time.process_time()], lnsum(**given)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                getattr(d, of)(x)
                times.append(time.process_time())
                found = sensitivity(d._law, of, np.array([x]), 1.0, np.zeros(1))
                times.append(time.process_time())
                found.cov()
            ratios.append((np.array([times[2], time.process_time()]) - times[0]) / (times[1] - times[0]))
    table_row("gradient", "count", "median multiple", "worst", "above 3")
    table_row(*["---"] * 5)
    for name, column in zip(("without `cov`", "with `cov`"), np.transpose(ratios), strict=True):
        table_row(name, len(column), f"{np.median(column):.1f}", f"{column.max():.1f}", (column > 3).sum())


def lopsided_tree(seed):
    """Narrow terms, but for one or two with sigmas near 2 and weights of as little as a thousandth."""
    given, rng = dense_sums.random_tree(seed, widest=0.9), np.random.default_rng([seed, 1])
    sigma, wide = np.sqrt(np.diag(given["cov"])), rng.choice(len(given["mu"]), 2)
    factor = np.ones(len(sigma))
    factor[wide] = rng.uniform(1.5, 2.3, 2) / sigma[wide]
    given["weights"][wide] *= 10 ** rng.uniform(-3, 0, 2)
    return given | {"cov": given["cov"] * np.outer(factor, factor)}


def sampled_errors(name, trees):
    """They are forced to be sampled, against their exact gradients. The values are not sampled, to save time."""
    errors, warned = [], 0
    for seed, given in enumerate(trees):
        rng = np.random.default_rng(seed)
        exact, law = lnsum(**given), lnsum(**given, method="cmc")._law
        law.curve = exact._law.curve
        for of, probit in zip(["stop_loss", "sf", "logpdf"] * 2, rng.uniform(-3.3, 3.3, 6), strict=True):
            x = exact.ppf(special.ndtr([probit]))
            true = exact.gradient(of, x)
            expected = true.mu, true.weights, true.sigma, true.cov
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = sensitivity(law, of, x, 1.0, np.zeros(1))
                parts = zip((found.mu, found.weights, found.sigma(), found.cov()), expected, strict=True)
            warned += bool(caught)
            errors += [] if caught else [max(abs(one - other).max() / abs(other).max() for one, other in parts)]
    figures = f"{np.median(errors):.1e}", f"{max(errors):.1e}", sum(np.greater(errors, 0.01))
    table_row(name, len(errors) + warned, warned, *figures)


if __name__ == "__main__":
    beside_quantlib()
    print()
    beside_the_value()
    print()
    on_random_matrices()
    print()
    table_row("trees", "gradients", "warned", "of the rest: median error", "worst", "above 1e-2")
    table_row(*["---"] * 6)
    sampled_errors("sigmas up to 1.2", map(dense_sums.random_tree, range(96)))
    sampled_errors("lopsided", map(lopsided_tree, range(48)))
