"""Nagy's convolution integral for a sum of low rank, by the trapezoid rule.

The integral runs over the surface S = x. In the coordinates of parallel lines that cross it,
the integrand is analytic and falls off like a normal density, so the rule converges exponentially.
"""

from collections.abc import Iterable

import numpy as np

from ..._kernels import Floats
from ..._model.support import balanced_direction
from ..._numerics import trapezoid
from ..._numerics.log_space import EPS
from ..base import Integrals, Quantity, Thresholds
from ..lines.frame import Frame, rising_normal, tangent_distance
from ..lines.limit_state import LimitState
from ..lines.line_integral import Lines, in_natural_units, log_of_sums, log_unit_at, relative_error
from ..lines.tails import CubatureRule, Tail
from ..sampling.proposal import pocket_precision
from ..tolerance import Tolerance

# A lattice finds every mode by itself, but is affordable only up to this rank.
TRAPEZOID_RANK = 4
_MOST_POINTS = 2e7
# In tolerances. The difference is the error of the coarser lattice, and the finer one is far better.
_AGREEMENT = 0.3
# Where rounding alone causes this error, the integrand is too rough to be worth more than a few points.
_NOISE, _POINTS_IN_NOISE = 1e-3, 1e5
# Thresholds whose modes lie within this distance share one lattice.
_SHARED_DISTANCE = 6.0
# The step at which the rule has ten digits on a standard normal density, and the step times the
# spread of the terms' loadings at which it has them on the log of their sum.
_DIGITS, _NORMAL_STEP, _ANALYTIC_STEP = 10, 0.85, 1.1
# The central direction is too oblique for a lattice below this cosine with the normal.
_OBLIQUE = 0.1
_SAFE_TANGENT = 4.0

Approximations = Iterable[tuple[Floats, Floats, int]]


class TrapezoidRule(CubatureRule):
    """Refines a rule until two in a row agree."""

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        """One lattice for all thresholds, if the modes of the first and the last are near each other."""
        model, at, ends = self._model, thresholds, self._tails.ends(thresholds)
        modes = [end.centres for end in ends]
        apart = abs(np.linalg.norm(modes[0][0]) - np.linalg.norm(modes[-1][0])) > _SHARED_DISTANCE
        if len(at) > 1 and (apart or not model.is_monotone):
            halves = at[: len(at) // 2], at[len(at) // 2 :]
            return Integrals.stack([self.integrate(half, quantity, tolerance) for half in halves])
        mode, side = modes[0][0], at.side[0]
        log_unit, centres = log_unit_at(model, mode, at), np.vstack(modes)
        rounding = max(end.rounding for end in ends)
        results: list[Integrals] = []
        for direction, all_roots in self._directions(ends[0].event, mode, side, max(map(len, modes)) > 1):
            frame = Frame(ends[0].event, mode, direction)
            lines = frame.lines(model, max(centres, key=np.linalg.norm) if all_roots else mode, all_roots=all_roots)
            steps, seeds = self._steps(frame, lines, ends, tolerance), frame.rotate(centres)[:, 1:]
            budget = _POINTS_IN_NOISE if rounding > _NOISE else _MOST_POINTS / (10 if all_roots else 1) / len(at) ** 0.5
            integrand = _integrand(lines, at, log_unit, quantity, tolerance)
            sums = trapezoid.refine(integrand, seeds, steps, tolerance.rtol / 100, budget)
            results.append(_settle(sums, log_unit, quantity, tolerance, rounding))
            if (results[-1].error <= np.maximum(tolerance.allowed(results[-1].log_value[:, :1]), 5 * rounding)).all():
                break
        return min(results, key=lambda result: result.error.max())

    def _steps(self, frame: Frame, lines: Lines, ends: list[Tail], tolerance: Tolerance) -> Floats:
        """Of a first lattice that resolves the narrowest mode, and the changes of the largest term."""
        precision = np.ones(lines.dimension)
        for at, event, centres, _ in ends:
            frame.event = event
            for z in centres:
                bend, slope = frame.curvature(z)
                pocket = pocket_precision(self._model, event, at, frame, z)
                precision = np.maximum(precision, 1 + bend + slope**2 + pocket)
        steps = (precision / _NORMAL_STEP**2 + (np.ptp(lines.loadings, axis=0) / _ANALYTIC_STEP) ** 2) ** -0.5
        return steps * (_DIGITS / (0.5 - np.log10(tolerance.rtol))) ** 0.5

    def _directions(self, event: LimitState, mode: Floats, side: float, has_rivals: bool) -> list[tuple[Floats, bool]]:
        """Directions to try in turn, each with whether its lines can have several roots."""
        model, normal = self._model, rising_normal(event, mode, side)
        if model.cone is None:
            return [(normal, True)]
        axis = model.cone.axis
        if model.is_monotone and axis @ normal > _OBLIQUE:
            return [(axis, False)]
        if model.is_monotone:
            axis = balanced_direction(model.sign[:, None] * model.covariance.factor, axis)
        options = [(axis, not model.is_monotone), (normal, True)]
        # Lines along the normal are quicker, unless they graze the surface at this mode or at another.
        return options[::-1] if not has_rivals and tangent_distance(event, mode, normal) > _SAFE_TANGENT else options


def _integrand(
    lines: Lines, at: Thresholds, log_unit: Floats, quantity: Quantity, tolerance: Tolerance
) -> trapezoid.Integrand:
    log_norm = lines.dimension * np.log(2 * np.pi) / 2

    def integrand(points: Floats, masks: Floats) -> tuple[Floats, Floats]:
        log_weight = -np.einsum("ij,ij->j", points, points) / 2 - log_norm
        return lines.sums((points, log_weight), at, log_unit, quantity, tolerance.rtol / 100, rules=masks)

    return integrand


def _settle(
    approximations: Approximations, log_unit: Floats, quantity: Quantity, tolerance: Tolerance, rounding: float
) -> Integrals:
    """The first approximation that agrees with the one before, or else the last."""
    before = None
    for scale, value, count in approximations:  # noqa: B007
        error = np.full(value.shape, np.inf)
        if before is not None:
            error = relative_error(abs(value - before[1] * np.exp(np.minimum(before[0] - scale, 300))[:, None]), value)
        noise = np.maximum(32 * EPS * (1 + abs(scale)), 3 * rounding)
        if (error.max(axis=1) <= np.maximum(_AGREEMENT * tolerance.allowed(scale), noise)).all() or not (
            value[:, 0] > 0
        ).any():
            break
        before = scale, value
    # What the rule leaves out is the same in both, so their difference does not show it.
    error = np.maximum(error + tolerance.rtol / 100, rounding)
    return Integrals(in_natural_units(log_of_sums(scale, value), log_unit, quantity), error, np.full(len(scale), count))
