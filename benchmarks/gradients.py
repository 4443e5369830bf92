"""Prints the cost of a gradient from cold: beside the value alone, and beside QuantLib's deltas."""

from functools import partial

import numpy as np
import peers
from timing import race, sums, table_row

from lnsum_stats import lnsum


def beside_the_value():
    table_row("sum", "of", "value, ms", "with `mu`, `sigma`, `weights`", "and `cov`")
    table_row(*["---"] * 5)
    for name in "crack-spread", "krekel-basket", "iid-10", "asian-12", "sectors-20", "dense-12":
        given = sums.parameters(name)
        x = lnsum(**given).ppf(0.7)
        for of, at in ("stop_loss", x), ("sf", x), ("expected_shortfall", 0.95):
            times, _ = race(
                lambda given=given, of=of, at=at: getattr(lnsum(**given), of)(at),
                lambda given=given, of=of, at=at: lnsum(**given).gradient(of, at).sigma,
                lambda given=given, of=of, at=at: lnsum(**given).gradient(of, at).cov,
                seconds=0.5,
            )
            table_row(f"`{name}`", f"`{of}`", f"{1e3 * times[0]:.3g}", *(f"{t / times[0]:.1f} x" for t in times[1:]))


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


if __name__ == "__main__":
    beside_quantlib()
    print()
    beside_the_value()
