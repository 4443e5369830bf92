"""The trapezoid rule on a fixed ball, for the body of a sum of very low rank.

It needs no design points, so one set of lines serves every threshold on both sides, and no mode can hide from it.
"""

import math
from functools import cached_property

import numpy as np

from ..._numerics import trapezoid
from ..._numerics.log_space import EPS
from ..._numerics.reductions import largest, smallest
from ..._numerics.refinement import Approximation, Approximations
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..lines.direction import body_loadings
from ..lines.line_integral import Lines, total_over_blocks
from ..tolerance import Tolerance
from .rule import NEGLIGIBLE, CubatureRule

# Above this rank, a ball has more points than a search for the design point would cost.
BODY_RANK = 3
# So has a ball with more points than this, or fewer where thresholds would share the search.
_LARGEST_BALL = 8000
# The integrand is narrower than a normal density by about this factor in precision, from the bending of the surface.
_BENDING = 1.3
# The mass outside bounds what a tail lacks. Another column may have this much more of itself there.
_LOG_SAFETY = math.log(10)


class BodyRule(CubatureRule):
    """For a monotone sum. It leaves to others the tails whose mass may lie outside the ball."""

    name = "trapezoid rule on a ball"

    @cached_property
    def _placement(self) -> tuple[Lines, list[float], float, float]:
        """The lines, the precision of the integrand across them, the size of the largest term, and of a loading."""
        model = self._model
        rotated, tangent = body_loadings(model)
        lines = Lines(model.sign, model.level, rotated[:, 0].copy(), rotated[:, 1:].copy())
        precision = [_BENDING * (1 + tangent**2), _BENDING][: lines.dimension]
        return lines, precision, largest(model.level), largest(abs(lines.loadings))

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        lines, precision, log_largest, loading = self._placement
        steps = trapezoid.first_steps(precision, lines.loadings, tolerance.rtol)
        log_unit = np.maximum(thresholds.log_size, log_largest)
        # Each term by which a column is weighted moves the mass outwards by its loading. A Z moves it far less.
        factors: float = quantity not in (Quantity.TAIL, Quantity.DENSITY)
        if isinstance(quantity, Derivatives):
            factors = 2 if quantity.pairs else 1.25
        log_outside = _LOG_SAFETY - max(trapezoid.RADIUS - factors * loading, 0) ** 2 / 2
        rounding = 4 * EPS * (1 + abs(log_largest)) / max(smallest(abs(lines.slope)), 1e-100)
        most = _LARGEST_BALL / math.sqrt(len(thresholds))
        if trapezoid.ball_size(steps) > most or max(rounding, math.exp(log_outside)) > tolerance.rtol / 10:
            return Integrals.unknown(len(thresholds), quantity.columns(len(lines.sign)))

        def approximations(steps: list[float]) -> Approximations:
            while trapezoid.ball_size(steps) <= most:
                points, rules = trapezoid.ball(steps)
                accuracy = NEGLIGIBLE * tolerance.rtol
                scale, sums = total_over_blocks(
                    *lines.sums(points, thresholds, log_unit, quantity, accuracy, rules=rules)
                )
                yield Approximation(scale, sums[:, 0], len(points[1]), abs(sums[:, 1]))
                # Finer steps cannot help a tail that lies outside.
                is_near = sums[:, 0, 0] * tolerance.rtol > np.exp(np.minimum(log_outside - scale, 0))
                is_rough = abs(sums[:, 1]) > tolerance.rtol / 10 * quantity.sizes(sums[:, 0])
                if not is_rough[is_near].any():
                    return
                steps = [0.6 * step for step in steps]

        result = self._converge(approximations(steps), log_unit, quantity, tolerance, rounding)
        log_tail = result.log_value[:, 0]
        if log_outside - smallest(log_tail) > math.log(NEGLIGIBLE * tolerance.rtol):
            outside = np.exp(np.minimum(log_outside - log_tail, 0))
            result.error += outside[:, None]
            result.converged &= outside < tolerance.rtol
        return result
