"""Nagy's integral on sparse grids: the quickest rule where the tail has one mode, and one that says when it fails."""

import math
from dataclasses import replace

import numpy as np

from ..._kernels import Floats
from ..._numerics.sparse_grid import BLIND_LEVELS, HIGHEST_LEVEL, Grid, grid, grid_sizes
from ..base import Integrals, Quantity, Thresholds
from ..lines.design_point import log_masses
from ..lines.frame import Frame, made_monotone, rising_normal
from ..lines.limit_state import LimitState, length
from ..lines.line_integral import Lines, in_natural_units, log_of_sums, log_unit_at, relative_error, total_over_blocks
from ..lines.tails import CubatureRule
from ..tolerance import Tolerance

MAX_RANK = 10
_FIRST_POINTS, _MOST_POINTS, _POINTS_PER_CALL = 4e4, 1.5e6, 1 << 13
# Below this many points a call costs more than its kernel, so a lower level saves nothing.
_FREE_POINTS = 3600
_LEVELS_PER_DIGIT = 1.5
# The rule gains from lines as near to the normal as they can be. Below this cosine they follow it, with all roots.
_INTERIOR, _POOREST_COSINE = 0.05, 0.5
_WIDEST = 1.4
# Up to this rank, finding principal axes takes longer than the points that they save.
_ORDERED_RANK = 4
# Null rules notice a second mode within this many widths.
_SIGHT = 3.5
# The error can exceed the null rules by about these factors: the second at high levels, which mean slow convergence.
_SAFETY, _HIGH_LEVEL = (4.0, 10.0), 16
# Terms that overtake each other across the lines put kinks between the nodes. So the factors are for this spread of
# their loadings, and scale as its square, between the least for each and the most for both.
_USUAL_SPREAD, _LEAST_KINKS, _MOST_KINKS = 0.8, (0.5, 1.0), 8.0
# The share of the tolerance within which it must fall.
_MARGIN = 0.5


class SparseRule(CubatureRule):
    """Raises the level of a grid at the mode, until its null rules are within the tolerance."""

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        """One grid for all thresholds, midway between the modes of the first and the last."""
        model, at, ends = self._model, thresholds, self._tails.ends(thresholds)
        z = (ends[0].centres[0] + ends[-1].centres[0]) / 2
        frame, lines, width = self._placement(ends[0].event, z, at.side[0])
        centre = frame.rotate(z[None])[0, 1:]
        # A rule can agree with itself and still miss a distant mode.
        missed = 0.0
        for centres in (end.centres for end in ends if len(end.centres) > 1):
            masses = log_masses(centres)
            distance = np.linalg.norm((frame.rotate(centres)[:, 1:] - centre) / width, axis=1)
            missed = max(missed, np.exp(np.minimum(masses - masses[0], 9))[distance > _SIGHT].sum())
        log_unit, sizes = log_unit_at(model, z, at), grid_sizes(lines.dimension)
        first, free, last = (
            sizes.searchsorted([_FIRST_POINTS, _FREE_POINTS / len(at) ** 0.3, _MOST_POINTS]) - 1
        ).tolist()
        first, free, last = (level - (level in BLIND_LEVELS) for level in (first, free, last))
        level, count = min(max(round(1 - math.log10(tolerance.rtol)), free, 4), first), 0
        floor = max(tolerance.rtol / 100, *(end.rounding for end in ends))
        kinks = min((length(np.ptp(lines.loadings, axis=0)) / _USUAL_SPREAD) ** 2, _MOST_KINKS)
        while True:
            level += level in BLIND_LEVELS
            rule = grid(lines.dimension, int(level))
            scale, sums = _sums(lines, rule, centre, width, at, log_unit, quantity, tolerance)
            is_high = int(level >= _HIGH_LEVEL)
            safety = max(kinks, _LEAST_KINKS[is_high]) * _SAFETY[is_high]
            error = relative_error(safety * abs(sums[:, 1:]).max(axis=1), sums[:, 0])
            count += rule.points.shape[1]
            excess = (error[:, quantity.needed] / max(_MARGIN * tolerance.rtol, floor)).max()
            wanted = level + np.ceil(_LEVELS_PER_DIGIT * np.log10(max(excess, 1)))
            if wanted == level or level == last or wanted > HIGHEST_LEVEL + 2 or missed > tolerance.rtol:
                break
            # A level that adds few points would soon cost more, with those before it, than the highest alone.
            level = min(max(wanted, sizes.searchsorted(count)), last)
        log_value = in_natural_units(log_of_sums(scale, sums[:, 0]), log_unit, quantity)
        return Integrals(log_value, np.maximum(error + missed, floor), np.full(len(at), count))

    def _placement(self, event: LimitState, z: Floats, side: float) -> tuple[Frame, Lines, Floats]:
        """The lines, and the widths of the integrand across them."""
        normal = rising_normal(event, z, side)
        direction = made_monotone(self._model, normal, _INTERIOR)
        if direction is not None and direction @ normal < _POOREST_COSINE:
            direction = None
        frame = Frame(event, z, normal if direction is None else direction, ordered=len(z) > _ORDERED_RANK)
        bend, slope = frame.curvature(z)
        width = np.maximum(1 + bend + slope**2, _WIDEST**-2) ** -0.5
        return frame, frame.lines(self._model, z, all_roots=direction is None or not self._model.is_monotone), width


class LoneModeRule(SparseRule):
    """Declines a tail with several modes: before a lattice, the attempt would seldom pay."""

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        if all(len(end.centres) == 1 for end in self._tails.ends(thresholds)):
            return super().integrate(thresholds, quantity, tolerance)
        return Integrals.unknown(len(thresholds), quantity.columns(len(self._model.sign)))


def _sums(
    lines: Lines,
    rule: Grid,
    centre: Floats,
    width: Floats,
    at: Thresholds,
    log_unit: Floats,
    quantity: Quantity,
    tolerance: Tolerance,
) -> tuple[Floats, Floats]:
    # The lines move, so that the nodes need not.
    lines = replace(lines, base=lines.base + lines.loadings @ centre, loadings=lines.loadings * width)
    square, linear, constant = (1 - width * width) / 2, width * centre, np.log(width).sum() - centre @ centre / 2
    parts = []
    for first in range(0, rule.points.shape[1], _POINTS_PER_CALL):
        nodes, weights = (np.ascontiguousarray(array[:, first : first + _POINTS_PER_CALL]) for array in rule)
        log_weight = square @ (nodes * nodes) - linear @ nodes + constant
        parts.append(lines.sums((nodes, log_weight), at, log_unit, quantity, tolerance.rtol / 100, rules=weights))
    return total_over_blocks(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))
