"""Nagy's integral on sparse grids: the quickest rule where the tail has one mode, and one that says when it fails."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.refinement import Approximation, Approximations
from ..._numerics.sparse_grid import BLIND_LEVELS, HIGHEST_LEVEL, Grid, grid, grid_sizes
from ..base import Integrals, Question, Thresholds
from ..lines.design_point import log_masses
from ..lines.direction import line_directions
from ..lines.frame import Frame
from ..lines.line_integral import Lines, log_unit_at, total_over_blocks
from ..lines.tails import Tail, Tails
from ..tolerance import EXACT, SAMPLED, Tolerance
from .rule import NEGLIGIBLE, CubatureRule

# Above this rank, memory allows no level that is worth more than sampling.
MAX_RANK = 10
# In points: below the first a call costs more than its kernel, the second is the most to risk on a guess of the level,
# and the last is what memory allows.
_FREE_GRID, _FIRST_GRID, _LARGEST_GRID = 3600, 4e4, 1.5e6
# A call of the kernel whose points stay in the cache.
_POINTS_PER_CALL = 1 << 13
# The usual rate of convergence, from which the next level is guessed.
_LEVELS_PER_DIGIT = 1.5
# The rule gains from lines as near to the normal as they can be.
_INTERIOR = 0.05
# Beyond this width, the ratio of the normal density to the grid's own grows too quickly for a polynomial rule.
_WIDEST = 1.4
# Up to this rank, finding principal axes takes longer than the points that they save.
_ORDERED_RANK = 4
# By rank, for `is_smooth`. Of 700 random sums of each, none that bent under 1.2 times this needed 50,000 points.
# At a higher rank, sampling builds a curve sooner.
_MOST_BENDING = {5: 0.2, 6: 0.11}
# Null rules notice a second mode within this many widths.
_SIGHT = 3.5
# The error can exceed the null rules by about these factors: the second at high levels, which mean slow convergence.
_SAFETY, _HIGH_LEVEL = (4.0, 10.0), 16
# There the outer nodes lie beyond all mass, and drawing them in gains about a digit.
_NARROWING = 1.0, 0.92
# Terms that overtake each other across the lines put kinks between the nodes. So the factors are for this spread of
# their loadings, and scale as its square, between the least for each and the most for both.
_USUAL_SPREAD, _LEAST_KINKS, _MOST_KINKS = 0.8, (0.5, 1.0), 8.0


def is_smooth(model: Model) -> bool:
    """Whether small grids will reach the exact tolerance all through the body of the law.

    Across the lines, the root bends by about a term's variance there, over the sum's relative deviation along them.
    """
    if model.is_signed or model.covariance.rank not in _MOST_BENDING:
        return False
    shares = special.softmax(model.log_means)
    with_sum = model.covariance.times(shares)
    variance = float(shares @ with_sum)
    across = (model.covariance.sigma**2 * variance - with_sum**2).max()
    return bool(across < _MOST_BENDING[model.covariance.rank] * max(variance, 0) ** 1.5)


class _Placement(NamedTuple):
    z: Floats
    lines: Lines  # the first passes through z
    centre: Floats  # of the grid, on the axes across the lines
    width: Floats
    unseen: float  # the share of the tail in modes that the grid would miss, while it agreed with itself


def _place(model: Model, ends: list[Tail]) -> _Placement:
    """The grid lies midway between the design points of the first threshold and the last."""
    event, z = ends[0].event, (ends[0].design_points[0] + ends[-1].design_points[0]) / 2
    direction = line_directions(model, event, z, ends[0].at.side[0], _INTERIOR)[0]
    frame = Frame(event, z, direction.vector, ordered=len(z) > _ORDERED_RANK)
    bend, slope = frame.curvature(z)
    centre, width = frame.rotate(z[None])[0, 1:], np.maximum(1 + bend + slope**2, _WIDEST**-2) ** -0.5
    unseen = 0.0
    for points in (end.design_points for end in ends if len(end.design_points) > 1):
        masses = log_masses(points)
        distance = np.linalg.norm((frame.rotate(points)[:, 1:] - centre) / width, axis=1)
        unseen = max(unseen, np.exp(np.minimum(masses - masses[0], 9))[distance > _SIGHT].sum())
    lines = frame.lines(model, z, all_roots=direction.all_roots)
    return _Placement(z, replace(lines, base=lines.base + lines.loadings.dot(centre)), centre, width, unseen)


class SparseRule(CubatureRule):
    """Raises the level of a grid at the design point, until its null rules are within the tolerance."""

    name = "sparse grid"
    _once = False

    def __init__(self, tails: Tails, *, lone_mode: bool = False) -> None:
        """With `lone_mode` it declines a tail that has several, where the next rule would seldom be slower."""
        super().__init__(tails)
        self._lone_mode = lone_mode
        self._last: tuple[list[Tail], _Placement] | None = None

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        ends, last = self._tails.ends(at), self._last
        if self._lone_mode and any(len(end.design_points) > 1 for end in ends):
            return Integrals.unknown(len(at), quantity.columns(len(self._model.sign)))
        # A gradient follows its value, on the same lines.
        if last is None or list(map(id, last[0])) != list(map(id, ends)):
            last = self._last = ends, _place(self._model, ends)
        z, lines, centre, width, unseen = last[1]
        log_unit = log_unit_at(self._model, z, at)
        sums = partial(_sums, lines, centre, at, log_unit, quantity, NEGLIGIBLE * tolerance.rtol)
        grids = _grids(sums, lines, width, len(at), tolerance.rtol, once=self._once or unseen > tolerance.rtol)
        return self._converge(grids, log_unit, quantity, tolerance, max(end.rounding for end in ends), unseen)


class OneSparseGrid(SparseRule):
    """For use before sampling. One grid costs little, so under sampling's default it aims at the exact tolerance."""

    _once = True

    def __init__(self, tails: Tails) -> None:
        super().__init__(tails, lone_mode=True)

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        result = super()._on_one_grid(at, quantity, EXACT if tolerance == SAMPLED else tolerance)
        result.converged = result.error[:, quantity.needed].max(axis=1) <= tolerance.rtol / 2
        return result


def _grids(
    integrate: Callable[[Grid, Floats], tuple[Floats, Floats]],
    lines: Lines,
    width: Floats,
    rows: int,
    rtol: float,
    *,
    once: bool,
) -> Approximations:
    spread = math.hypot(*(max(column) - min(column) for column in lines.loadings.T.tolist()))
    kinks = min((spread / _USUAL_SPREAD) ** 2, _MOST_KINKS)
    sizes, count, plateau = grid_sizes(lines.dimension), 0, np.inf
    # Many thresholds make a smaller first grid worth trying, unless kinks make it hopeless.
    levels = sizes.searchsorted([_FREE_GRID / (rows**0.3 if kinks < 1 else 1), _FIRST_GRID, _LARGEST_GRID]) - 1
    free, first, last = (level - (level in BLIND_LEVELS) for level in levels.tolist())
    level = min(max(round(1 - math.log10(rtol)), free, 4), first)
    while True:
        level += level in BLIND_LEVELS
        rule, is_high = grid(lines.dimension, level), level >= _HIGH_LEVEL
        scale, sums = integrate(rule, width * _NARROWING[is_high])
        count += rule.points.shape[1]
        safety = max(kinks, _LEAST_KINKS[is_high]) * _SAFETY[is_high]
        excess = yield Approximation(scale, sums[:, 0], rule.points.shape[1], safety * abs(sums[:, 1:]).max(axis=1))
        wanted = level + np.ceil(_LEVELS_PER_DIGIT * np.log10(excess))
        if once or level == last or excess > plateau or not wanted <= HIGHEST_LEVEL + 2:
            return
        # The high levels share their nodes on each axis, so if those are too few, no other will do better.
        plateau = excess / 2 if is_high else np.inf
        # A level that adds few points would soon cost more, with those before it, than the highest alone.
        level = int(min(max(wanted, sizes.searchsorted(count)), last))


def _sums(
    lines: Lines,
    centre: Floats,
    at: Thresholds,
    log_unit: Floats,
    quantity: Question,
    accuracy: float,
    rule: Grid,
    width: Floats,
) -> tuple[Floats, Floats]:
    # The lines move, so that the nodes need not.
    lines = replace(lines, loadings=lines.loadings * width)
    square, linear = (1 - width * width) / 2, width * centre
    constant = math.log(math.prod(width.tolist())) - centre.dot(centre) / 2
    parts = []
    for start in range(0, rule.points.shape[1], _POINTS_PER_CALL):
        nodes, weights = (np.ascontiguousarray(array[:, start : start + _POINTS_PER_CALL]) for array in rule)
        points = nodes, square.dot(nodes * nodes) - linear.dot(nodes) + constant
        parts.append(lines.sums(points, at, log_unit, quantity, accuracy, rules=weights))
    return total_over_blocks(*(parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))))
