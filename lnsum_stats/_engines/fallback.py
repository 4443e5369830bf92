"""Rules in a row, each taking the thresholds that those before it have left."""

from collections.abc import Collection
from typing import Any, NamedTuple, cast

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import every, largest
from .base import Guide, Integrals, Quantity, Question, Rule, Thresholds
from .derivatives import Derivatives
from .tolerance import Tolerance

# An error above this is no estimate any more, so the later rule, which is the more general, is believed.
_NO_DIGITS = 0.1
PLAIN = frozenset(Quantity)
_EVERY = PLAIN | {Derivatives}


class Only(NamedTuple):
    """A rule that is not asked about other quantities. The class `Derivatives` stands for all such questions."""

    rule: Any  # a `Rule` for these
    quantities: Collection[object] = _EVERY
    floor: float = 0.0  # an error that it is unlikely to beat, so that it is not asked to


class Fallback:
    """An answer stands if it converged within the tolerance. If none does, the one with the least error is kept.

    Some rule must take every question. `guide` is the one that answers in the body of the law: by default the last.
    """

    def __init__(self, *rules: Rule | Only, guide: Guide | None = None) -> None:
        self._steps = [one if isinstance(one, Only) else Only(one) for one in rules]
        self._guide = guide or cast(Guide, rules[-1])

    def __str__(self) -> str:
        return ", ".join(type(step.rule).__name__ for step in self._steps)

    @property
    def is_random(self) -> bool:
        return self._guide.is_random

    @property
    def advice(self) -> str:
        return self._guide.advice

    @property
    def quantiles(self) -> Floats:
        return self._guide.quantiles

    @property
    def breakpoints(self) -> Floats:
        """The guide's, if it has any."""
        return getattr(self._guide, "breakpoints", np.empty(0))

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        kind = quantity if isinstance(quantity, Quantity) else Derivatives
        first, *others = [step for step in self._steps if kind in step.quantities]
        result = first.rule.integrate(thresholds, quantity, tolerance)
        for rule, _, floor in others:
            if every(result.converged) and largest(result.error) <= tolerance.rtol / 2:  # the usual case, at less cost
                break
            error = np.fmin(result.error[:, quantity.needed].max(axis=1), np.inf)  # nan counts as inf
            # The loosest margin is that of sampling. A tail that has underflowed may be a failure, and earns no slack.
            enough = tolerance.aim(np.fmax(result.log_value[:, 0], -700), sampled=True)
            enough *= np.where(result.is_random, tolerance.room, 1)
            left = (~result.converged | (error > np.maximum(enough, floor))).nonzero()[0]
            if not left.size:
                break
            other = rule.integrate(thresholds[left], quantity, tolerance)
            result.evaluations[left] = other.evaluations = result.evaluations[left] + other.evaluations
            better = np.minimum(other.error[:, quantity.needed].max(axis=1), _NO_DIGITS) < error[left]
            result[left[better]] = other[better]
        return result
