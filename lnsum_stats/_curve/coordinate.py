"""The variable u in which the probit of the cdf is nearly a straight line."""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .._numerics.log_space import from_asinh, log_abs, log_sum

_LOG_LARGEST, _LOG_SMALLEST = 709.79, -744.5
# An end of a signed sum that lies this many spreads from the body would cost the body its digits.
_FAR_END = 1e3
# Over this many spreads, a sum of narrow terms is nearly normal, and so straight in x itself.
_BODY = 4


@dataclass(frozen=True)
class Coordinate:
    """u = orientation log(orientation (x - origin)), or if the orientation is 0, asinh((x - origin) / knee).

    Here x is S - offset.
    """

    origin: float
    orientation: float
    knee: float

    @classmethod
    def of(cls, model: Model, quantiles: Floats) -> "Coordinate":
        spread = (quantiles[2] - quantiles[0]) / 2
        for end, orientation in zip(model.ends, (1.0, -1.0), strict=True):
            if (not model.is_signed and math.isfinite(end)) or abs(end - quantiles[1]) < _FAR_END * spread:
                return cls(end, orientation, 1.0)
        # Below the smaller part's typical size, the sum no longer behaves like a lognormal of either sign.
        parts = [log_sum(model.level[model.sign == sign]) for sign in (1, -1)]
        return cls(
            0.0, 0.0, max(min(_BODY * spread, math.exp(min(parts))), 1e-14 * spread, 1e-30 * abs(quantiles[1]), 1e-300)
        )

    @property
    def limits(self) -> tuple[float, float]:
        """The range of u over all doubles."""
        if self.orientation == 0:
            return -(top := _LOG_LARGEST + 1 - math.log(self.knee)), top
        return (_LOG_SMALLEST, _LOG_LARGEST) if self.orientation > 0 else (-_LOG_LARGEST, -_LOG_SMALLEST)

    def of_x(self, x: Floats) -> Floats:
        if self.orientation == 0:
            return np.arcsinh(x / self.knee)
        return self.orientation * np.maximum(log_abs(x - self.origin), _LOG_SMALLEST)

    def to_x(self, u: Floats) -> tuple[Floats, Floats]:
        """The sign of x and log|x|."""
        if self.orientation == 0:
            return from_asinh(u, math.log(self.knee))
        log_distance = self.orientation * u
        if self.origin == 0:
            return np.full(len(u), self.orientation), log_distance
        top = np.maximum(log_distance, math.log(abs(self.origin)))
        x = self.origin * np.exp(-top) + self.orientation * np.exp(log_distance - top)
        return np.sign(x), top + log_abs(x)

    def log_stretch(self, u: Floats) -> Floats:
        """log(dx/du)."""
        return self.orientation * u if self.orientation else math.log(self.knee / 2) + np.logaddexp(u, -u)
