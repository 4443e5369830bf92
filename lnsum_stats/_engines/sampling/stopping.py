"""The one rule for when sampling stops."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..._numerics import progress
from ..tolerance import Tolerance

# Work grows as this power of 1 / error: between the 1 of Sobol points at their best and the 2 of random ones.
COST_POWER = 1.5
# A run with less than this share of its budget behind it is too short to forecast from.
_PILOT_SHARE = 1 / 32
# Below this work, which is less than the set-up takes, a run aims at this share of the tolerance in the body.
# Short runs have the least reliable bounds.
_CHEAP, _CHEAP_AIM = 2.5e6, 0.3
# Past this many tolerances there are no digits to forecast from either.
_LARGEST_EXCESS = 1e6


class Forecast(NamedTuple):
    """`growth` is the factor by which the run must still grow. At 1 it stops."""

    growth: float
    converged: bool


class Pace(NamedTuple):
    """The work grows as this `power` of 1 / error until it has grown by `until`, and then as for random points."""

    power: float = COST_POWER
    until: float = np.inf

    def growth(self, excess: float) -> float:
        """Of the work, to divide the error by `excess`."""
        plain = max(min(excess, _LARGEST_EXCESS), 1.0) ** self.power
        return plain * max(plain / max(self.until, 1), 1) ** (2 / self.power - 1)


_USUAL = Pace()


def forecast(
    log_tail: Floats, error: Floats, tolerance: Tolerance, spent: float, budget: float, pace: Pace = _USUAL
) -> Forecast:
    """From each threshold's tail and worst 99% bound, after `spent` units of work.

    If the work still needed is above the budget, the run settles for the first power of ten that is within it.
    """
    ratio = excess(log_tail, error, tolerance)
    if ratio <= 1:
        return Forecast(2.0 if 0 < spent < _CHEAP and error.max() > _CHEAP_AIM * tolerance.rtol else 1.0, True)
    while spent > _PILOT_SHARE * budget and spent * (pace.growth(ratio) - 1) > budget:
        ratio /= 10
    return Forecast(pace.growth(ratio), False)


def excess(log_tail: Floats, error: Floats, tolerance: Tolerance) -> float:
    """The largest ratio of an error to its aim."""
    return float(np.fmin(error / tolerance.aim(log_tail, sampled=True), _LARGEST_EXCESS).max())


def report(lines: int, total: int, growth: float, allowed: float) -> None:
    """Tell the progress bar of `lines` more, which bring the run to `total`."""
    advice = f"rtol={10 * allowed:.0e} would take about {10**-COST_POWER:.0%} of this time, or less."
    progress.advance(lines, int(total * (min(growth, 1 / _PILOT_SHARE) - 1)), advice if allowed < 0.01 else "")
