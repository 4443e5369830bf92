"""The variable u in which the probit of the cdf is nearly a straight line."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .._numerics.log_space import EPS, from_asinh, log_abs, log_sum

_LOG_LARGEST, _LOG_SMALLEST = 709.79, -744.5
# An end of a signed sum that lies this many spreads from the body would cost the body its digits.
_FAR_END = 1e3
# Over this many spreads, a sum of narrow terms is nearly normal, and so straight in x itself.
_BODY = 4
# Wide terms leave structure near zero at every scale, which many digits must resolve. The knee's share, by sigma.
_LOG_KNEE_SHARES = (0.7, 1.2, 2.0, 3.0), (0.0, -2.5, -5.5, -8.0)


@dataclass(frozen=True)
class Coordinate:
    """u = orientation log(orientation (x - origin)), or if the orientation is 0, asinh((x - origin) / knee).

    Here x is S - offset. Where log S has power tails, `width` is positive, and asinh((u - centre) / width) takes the
    place of u.
    """

    origin: float
    orientation: float
    knee: float
    centre: float = 0.0
    width: float = 0.0

    @classmethod
    def of(cls, model: Model, quantiles: Floats, *, is_fine: bool = False) -> "Coordinate":
        spread = (quantiles[2] - quantiles[0]) / 2
        for end, orientation in zip(model.ends, (1.0, -1.0), strict=True):
            if (not model.is_signed and math.isfinite(end)) or abs(end - quantiles[1]) < _FAR_END * spread:
                return cls(end, orientation, 1.0)
        # Below the smaller part's typical size, the sum no longer behaves like a lognormal of either sign.
        parts = [log_sum(model.level[model.sign == sign]) for sign in (1, -1)]
        knee = min(_BODY * spread, math.exp(min(parts)))
        if is_fine:
            knee *= math.exp(np.interp(model.covariance.sigma.max(), *_LOG_KNEE_SHARES))
        return cls(0.0, 0.0, max(knee, 1e-14 * spread, 1e-30 * abs(quantiles[1]), 1e-300))

    def with_power_tails(self, quantiles: Floats, spreads: float) -> "Coordinate":
        """Straight over this many spreads of the body, and logarithmic in log S beyond."""
        lower, centre, upper = self.of_x(quantiles).tolist()
        width = spreads * max((upper - lower) / 2, EPS * (1 + abs(centre)))
        return replace(self, centre=centre, width=min(width, _LOG_LARGEST))

    @property
    def limits(self) -> Floats:
        """The range of u over all doubles."""
        if self.orientation == 0:
            return self._compress(np.array([-1, 1]) * (_LOG_LARGEST + 1 - math.log(self.knee)))
        return self._compress(np.sort(self.orientation * np.array([_LOG_SMALLEST, _LOG_LARGEST])))

    def of_x(self, x: Floats) -> Floats:
        if self.orientation == 0:
            return self._compress(np.arcsinh(x / self.knee))
        return self._compress(self.orientation * np.maximum(log_abs(x - self.origin), _LOG_SMALLEST))

    def to_x(self, u: Floats) -> tuple[Floats, Floats]:
        """The sign of x and log|x|."""
        u = self._expand(u)
        if self.orientation == 0:
            return from_asinh(u, math.log(self.knee))
        log_distance = self.orientation * u
        if self.origin == 0:
            return np.full(len(u), self.orientation), log_distance
        top = np.maximum(log_distance, math.log(abs(self.origin)))
        x = self.origin * np.exp(-top) + self.orientation * np.exp(log_distance - top)
        return np.sign(x), top + log_abs(x)

    def log_jacobian(self, u: Floats) -> Floats:
        """log(dx/du)."""
        inner = self._expand(u)
        outer = self.orientation * inner if self.orientation else _log_cosh(inner, self.knee)
        return outer + _log_cosh(u, self.width) if self.width else outer

    def _compress(self, u: Floats) -> Floats:
        return np.arcsinh((u - self.centre) / self.width) if self.width else u

    def _expand(self, u: Floats) -> Floats:
        return self.centre + self.width * np.sinh(u) if self.width else u


def _log_cosh(u: Floats, factor: float) -> Floats:
    """log(factor cosh(u))."""
    return math.log(factor / 2) + np.logaddexp(u, -u)
