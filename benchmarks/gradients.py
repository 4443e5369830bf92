"""Prints the cost of a gradient from cold: beside the value alone, and beside QuantLib's deltas.

Then the errors of sampled gradients.
"""

import warnings
from functools import partial

import numpy as np
import peers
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


def sampled_errors(count=96):
    """Random trees, forced to be sampled, against their exact gradients. The values are not sampled, to save time."""
    errors, warned = [], 0
    for seed in range(count):
        given, rng = dense_sums.random_tree(seed), np.random.default_rng(seed)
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
    table_row("gradients", "warned", "of the rest: median error", "worst", "above 1e-2")
    table_row(*["---"] * 5)
    table_row(
        len(errors) + warned, warned, f"{np.median(errors):.1e}", f"{max(errors):.1e}", sum(np.greater(errors, 0.01))
    )


if __name__ == "__main__":
    beside_quantlib()
    print()
    beside_the_value()
    print()
    sampled_errors()
