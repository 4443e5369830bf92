"""From an engine's tail and density to the probit and its slope, as the fields of `Samples`."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._engines.base import Engine, Quantity, Thresholds
from .._engines.tolerance import Tolerance
from .._kernels import Floats, mills_ratio
from .._numerics.log_space import EPS
from .coordinate import Coordinate


@dataclass(frozen=True, eq=False)
class Probe:
    """`side` names the tail to integrate."""

    engine: Engine
    tolerance: Tolerance
    coordinate: Coordinate

    def nodes(self, u: Floats, ends: Floats, side: float) -> Floats:
        """Between two values of u that have been probed before, with a field by row."""
        return self._sample(u, side, self.tolerance, self._thresholds(ends, side))[0]

    def breakpoint(self, u: float, side: float) -> Floats:
        """Panels meet a breakpoint exactly, so its error tilts their slopes, the more the narrower they are."""
        return self._sample(np.array([u]), side, self.tolerance.sharpened())[0][:, 0]

    def batch(self, u: Floats, side: float) -> tuple[Floats, bool]:
        """Nodes that are new, ends and all. Also whether they all have the same lines."""
        return self._sample(u, side, self.tolerance)

    def snapped(self, u: float, side: float, step: float, least: float, most: float) -> float:
        """The step from u to the engine's nearest breakpoint at a distance between `least` and `most`, if any."""
        ahead = side * (self.coordinate.of_x(self.engine.breakpoints) - u)
        return min(ahead[(least < ahead) & (ahead < most)], default=step)

    def _thresholds(self, u: Floats, side: float, bounds: Thresholds | None = None) -> Thresholds:
        return Thresholds(*self.coordinate.to_x(u), np.full(len(u), side), bounds)

    def _sample(
        self, u: Floats, side: float, tolerance: Tolerance, bounds: Thresholds | None = None
    ) -> tuple[Floats, bool]:
        at = self._thresholds(u, side, bounds)
        log_size, result = at.log_size, self.engine.integrate(at, Quantity.DENSITY, tolerance)
        log_tail, log_density = result.log_value.T
        with np.errstate(all="ignore"):
            outward = -_inverse_log_ndtr(log_tail)
            log_jacobian = self.coordinate.log_jacobian(u)
            log_hazard = log_density - log_tail + log_jacobian
            slope = np.exp(log_hazard) * mills_ratio(outward)
            # Exponents are known to EPS times their size, and that moves x by this much of u.
            blur = EPS * ((1 + abs(log_size)) * np.exp(log_size - log_jacobian) + abs(u)) / 2
            rounding = np.nan_to_num(blur) * np.exp(log_hazard)
        samples = np.array([u, side * outward, slope, *result.error.T, rounding, result.is_random])
        return samples, bool(result.is_shared.all())


def is_sound(samples: Floats) -> bool:
    return bool((abs(samples[1]) < 1e12).all() and ((samples[2] > 1e-200) & (samples[2] < 1e200)).all())


def _inverse_log_ndtr(log_p: Floats) -> Floats:
    """`ndtri_exp`, with a Newton step for the digits that it loses far out."""
    probit = special.ndtri_exp(log_p)
    return probit - np.where(probit < -5, (special.log_ndtr(probit) - log_p) * mills_ratio(-probit), 0)
