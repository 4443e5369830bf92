"""The sum as a mixture of lognormal sums, by the trapezoid rule in the log of the scale.

It serves a few terms of one sign whose level surfaces close around the body, so that any lines would graze them.
"""

import math

import numpy as np

from ..._model.model import Model
from ..._model.radial import MIXTURE_ERROR, RadialLaw
from ..._numerics import work
from ..._numerics.refinement import relative_error
from ..base import Integrals, Question, Thresholds
from ..cubature.rule import NEGLIGIBLE
from ..selection import choose_engine
from ..tolerance import Tolerance
from .scaling import scaled_tail, widened

# The lognormal rules are quick up to this sigma, and up to this far above the largest term, in logarithms.
_WIDEST_SIGMA, _HIGHEST = 1e3, 25.0
# The share of the tolerance that each scale gets, and the loosest that any needs.
_SHARE, _LOOSEST = 0.02, 0.03


class ScaleMixture:
    """It declines where the lognormal sums would be too wide."""

    def __init__(self, model: Model, radial: RadialLaw) -> None:
        self._model, self._radial = model, radial

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        return Integrals.stack([self._integrate(thresholds[[k]], quantity, tolerance) for k in range(len(thresholds))])

    def _integrate(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        model, radial = self._model, self._radial
        declined = Integrals.unknown(1, quantity.columns(len(model.sign)))
        if at.log_size[0] - model.level.max() > _HIGHEST:
            return declined
        # The law's own nodes, moved to the scale of this tail.
        scales, log_shares = radial.along_lines(0)[3][:, :2].T
        step, shares = math.log(scales[1] / scales[0]), np.exp(log_shares)
        distance = scaled_tail(model, radial, at, tolerance.rtol).distance
        scales = scales * radial.typical_scale(distance**2) / radial.typical_scale(0.0)
        kept = (shares > NEGLIGIBLE**2 * tolerance.rtol) & (scales * model.covariance.sigma.max() < _WIDEST_SIGMA)
        parts, evaluations = [], 0
        for scale, share in zip(scales[kept], shares[kept], strict=True):
            rtol = min(tolerance.rtol * max(_SHARE / share, 0.3), _LOOSEST)
            choice = choose_engine(widened(model, scale), "convolution", rtol, 1)
            parts.append(choice.engine.integrate(at, quantity, choice.tolerance))
            evaluations += int(parts[-1].evaluations[0])
            if evaluations * work.per_point(len(model.sign)) > work.BUDGET / 4:
                return declined
        if not parts:
            return declined
        found = Integrals.stack(parts)
        logs = found.log_value + (math.log(step) + radial.log_density(np.log(scales[kept])))[:, None]
        top = np.array([max(logs[:, 0].max(), -1e300)])
        terms = np.exp(np.minimum(logs - top, 600))
        value = terms.sum(axis=0, keepdims=True)
        inherited = (np.minimum(found.error, 1) * quantity.sizes(terms)).sum(axis=0, keepdims=True)
        # Halving the step squares the error, and that of twice the step is the alternating sum.
        coarse = relative_error(abs((-1.0) ** np.arange(len(terms)) @ terms)[None], quantity.sizes(value))
        error = relative_error(inherited, quantity.sizes(value)) + coarse**2 + 2 * shares[~kept].sum() + MIXTURE_ERROR
        return Integrals.of_sums(top, value, np.zeros(1), quantity, error, evaluations, "mixture over the scale")
