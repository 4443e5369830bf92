"""What the deterministic rules over the lines share: batches, the target error, and the form of the answer."""

import numpy as np

from ..._kernels import Floats
from ..._numerics.log_space import EPS
from ..._numerics.reductions import smallest
from ..._numerics.refinement import Approximations, refine
from ..base import Integrals, Question, Thresholds
from ..lines.limit_state import length
from ..lines.tails import Tails
from ..tolerance import Tolerance

# In tolerances: the error estimate to reach, which is mostly that of a coarser grid, and what a rule may leave out.
_TARGET, NEGLIGIBLE = 0.5, 0.01
# Thresholds share a grid if their design points are within this many standard deviations: the second for the
# nodes of a panel, which are many and would each need a search of their own.
_SHARED_DISTANCE = 3.0, 6.0
# Of a log-probability that is safely short of underflow.
_USUAL_DEPTH = 600


class CubatureRule:
    """A subclass names itself and supplies `_on_one_grid`."""

    name: str
    is_random = False
    advice = "Or compare with method='cmc'."

    def __init__(self, tails: Tails) -> None:
        self._tails, self._model = tails, tails.model

    @property
    def quantiles(self) -> Floats:
        return self._tails.quantiles

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if len(thresholds) == 1:
            return self._on_one_grid(thresholds, quantity, tolerance)
        turns = (thresholds.side != thresholds.side[0]).nonzero()[0]
        if not turns.size and self._can_share(thresholds):
            return self._on_one_grid(thresholds, quantity, tolerance)
        cut = turns[0] if turns.size else len(thresholds) // 2
        return Integrals.stack([self.integrate(at, quantity, tolerance) for at in (thresholds[:cut], thresholds[cut:])])

    def _can_share(self, at: Thresholds) -> bool:
        if not self._model.is_monotone:
            return False
        first, last = (length(end.design_points[0]) for end in self._tails.ends(at))
        return abs(first - last) <= _SHARED_DISTANCE[at.bounds is not None]

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        raise NotImplementedError

    def _converge(
        self,
        approximations: Approximations,
        log_unit: Floats,
        quantity: Question,
        tolerance: Tolerance,
        rounding: float,
        unseen: float = 0.0,
    ) -> Integrals:
        """Of sums in the units of `Lines.sums`. No grid gets below `rounding`, or shows the share that is `unseen`."""

        def target(scale: Floats, value: Floats) -> Floats | float:
            if not tolerance.grading and (depth := -smallest(scale)) < _USUAL_DEPTH:  # the same, at less cost
                return max(_TARGET * tolerance.rtol, 32 * EPS * depth + 3 * rounding)
            allowed = tolerance.allowed(scale + np.log(np.maximum(value[:, 0], 1e-300)))
            return np.maximum(_TARGET * allowed, 32 * EPS * abs(scale) + 3 * rounding)

        scale, value, count, error, converged = refine(approximations, quantity.sizes, target, quantity.needed)
        error = np.maximum(error + (unseen + NEGLIGIBLE * tolerance.rtol), rounding)
        return Integrals.of_sums(scale, value, log_unit, quantity, error, count, self.name, converged=converged)
