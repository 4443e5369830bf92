"""Nagy's convolution integral for a sum of low rank, by the trapezoid rule.

The integral runs over the surface S = x. In the coordinates of parallel lines that cross it,
the integrand is analytic and falls off like a normal density, so the rule converges exponentially.
"""

from collections.abc import Iterable

import numpy as np

from .._kernels import Floats
from .._model.limits import EPS
from .._model.support import balanced_direction
from . import lattice
from .design_point import Event
from .engine import Integrals, Quantity, Thresholds
from .line import (
    Frame,
    Lines,
    in_natural_units,
    log_of_sums,
    log_unit_at,
    relative_error,
    rising_normal,
    tangent_distance,
)
from .proposal import pocket_precision
from .survey import Survey
from .tolerance import Tolerance

# A lattice finds every mode by itself, but is affordable only up to this rank.
LATTICE_RANK = 4
_MOST_POINTS = 2e7
# Thresholds whose modes lie within this distance share one lattice.
_SHARED_DISTANCE = 6.0
# The step at which the rule has ten digits on a standard normal density, and the step times the
# spread of the terms' loadings at which it has them on the log of their sum.
_DIGITS, _NORMAL_STEP, _ANALYTIC_STEP = 10, 0.85, 1.1
# The central direction is too oblique for a lattice below this cosine with the normal.
_OBLIQUE = 0.1
_SAFE_TANGENT = 4.0

Approximations = Iterable[tuple[Floats, Floats, int]]


class LatticeRule:
    """Refines a rule until two in a row agree."""

    name = "convolution"
    advice = "Or compare with method='cmc'."

    def __init__(self, survey: Survey) -> None:
        self._survey, self._model = survey, survey.model

    @property
    def quantiles(self) -> Floats:
        return self._survey.quantiles

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        """One lattice for all thresholds, if the modes of the first and the last are near each other."""
        model, at, ends = self._model, thresholds, self._survey.ends(thresholds)
        modes = [end.centres for end in ends]
        apart = abs(np.linalg.norm(modes[0][0]) - np.linalg.norm(modes[-1][0])) > _SHARED_DISTANCE
        if len(at) > 1 and (apart or not model.is_monotone):
            halves = at[: len(at) // 2], at[len(at) // 2 :]
            return Integrals.stack([self.integrate(half, quantity, tolerance) for half in halves])
        mode, side = modes[0][0], at.side[0]
        log_unit = log_unit_at(model, mode, at)
        results: list[Integrals] = []
        for direction, all_roots in self._directions(ends[0].event, mode, side, max(map(len, modes)) > 1):
            frame = Frame(ends[0].event, mode, direction)
            lines = frame.lines(
                model, max(np.vstack(modes), key=np.linalg.norm) if all_roots else mode, all_roots=all_roots
            )
            precision = np.ones(lines.dimension)
            for one, event, centres in ends:
                frame.event = event
                for z in centres:
                    bend, slope = frame.curvature(z)
                    precision = np.maximum(
                        precision, 1 + bend + slope**2 + pocket_precision(model, event, one, frame, z)
                    )
            steps = (precision / _NORMAL_STEP**2 + (np.ptp(lines.loadings, axis=0) / _ANALYTIC_STEP) ** 2) ** -0.5
            steps *= (_DIGITS / (0.5 - np.log10(tolerance.rtol))) ** 0.5
            seeds = frame.rotate(np.vstack(modes))[:, 1:]
            results.append(
                _settle(
                    _lattice_sums(lines, seeds, steps, at, log_unit, quantity, tolerance), log_unit, quantity, tolerance
                )
            )
            if (results[-1].error <= tolerance.allowed(results[-1].log_value[:, :1])).all():
                break
        return min(results, key=lambda result: result.error.max())

    def _directions(self, event: Event, mode: Floats, side: float, has_rivals: bool) -> list[tuple[Floats, bool]]:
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


def _lattice_sums(
    lines: Lines,
    seeds: Floats,
    steps: Floats,
    at: Thresholds,
    log_unit: Floats,
    quantity: Quantity,
    tolerance: Tolerance,
) -> Approximations:
    log_norm = lines.dimension * np.log(2 * np.pi) / 2

    def integrand(points: Floats) -> tuple[Floats, Floats]:
        log_weight = -np.einsum("ij,ij->j", points, points) / 2 - log_norm
        return lines.sums(points, log_weight, at, log_unit, quantity, tolerance.rtol / 100)

    most_points = _MOST_POINTS / (10 if lines.reach else 1) / np.sqrt(len(at))
    return lattice.refine(integrand, seeds, steps, tolerance.rtol / 100, most_points)


def _settle(approximations: Approximations, log_unit: Floats, quantity: Quantity, tolerance: Tolerance) -> Integrals:
    """The first approximation that agrees with the one before, or else the last."""
    before = None
    for scale, value, count in approximations:  # noqa: B007
        error = np.full(value.shape, np.inf)
        if before is not None:
            error = relative_error(abs(value - before[1] * np.exp(np.minimum(before[0] - scale, 300))[:, None]), value)
        rounding = 32 * EPS * (1 + abs(scale))
        if (error.max(axis=1) <= np.maximum(tolerance.aim(scale), rounding)).all() or not (value[:, 0] > 0).any():
            break
        before = scale, value
    # What the rule leaves out is the same in both, so their difference does not show it.
    error = error + tolerance.rtol / 100
    return Integrals(in_natural_units(log_of_sums(scale, value), log_unit, quantity), error, np.full(len(scale), count))
