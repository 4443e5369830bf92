"""Prints the cost of a gradient from cold: beside the value alone, and beside QuantLib's deltas."""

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


def beside_quantlib(strike=100.0, effort=20):
    """That effort is the least at which QuantLib's price has eight digits.

    Its engine can work out deltas, but its Python wrapper hides them, so there they take eight more prices.
    """
    given = sums.parameters("krekel-basket")
    forwards = np.exp(given["mu"] + np.diag(given["cov"]) / 2)

    def by_differences(step=1e-4):
        moves = np.vstack([np.zeros(4), step * np.eye(4), -step * np.eye(4)])
        prices = np.array([peers.quantlib_basket(strike, effort, **given | {"mu": given["mu"] + m}) for m in moves])
        return (prices[1:5] - prices[5:]) / (2 * step * forwards)

    (ours, *theirs), (deltas, _, expected) = race(
        lambda: lnsum(**given).gradient("stop_loss", strike).mu / forwards,
        lambda: peers.quantlib_basket(strike, effort, **given, with_deltas=True),
        by_differences,
    )
    table_row("price and deltas of `krekel-basket`", "ms", "lnsum's time over it")
    table_row(*["---"] * 3)
    table_row("lnsum", f"{1e3 * ours:.3g}", "")
    for name, seconds in zip(("deltas inside its engine", "central differences"), theirs, strict=True):
        table_row(f"QuantLib, {name}", f"{1e3 * seconds:.3g}", f"{ours / seconds:.2f}")
    print(f"\nThe deltas agree to {abs(deltas / expected - 1).max():.0e}.")


if __name__ == "__main__":
    beside_quantlib()
    print()
    beside_the_value()
