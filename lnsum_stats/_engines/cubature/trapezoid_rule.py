"""Nagy's convolution integral for a sum of low rank, by the trapezoid rule.

The integral runs over the surface S = x. In the coordinates of parallel lines that cross it,
the integrand is analytic and falls off like a normal density, so the rule converges exponentially.
"""

import numpy as np

from ..._kernels import Floats
from ..._numerics import trapezoid, work
from ..._numerics.log_space import LOG_SQRT_2PI
from ..._numerics.refinement import Approximations
from ..base import Integrals, Question, Thresholds
from ..lines.direction import Direction, line_directions
from ..lines.frame import Frame, pocket_precision
from ..lines.line_integral import log_unit_at
from ..tolerance import Tolerance
from .rule import NEGLIGIBLE, CubatureRule

# A grid finds every mode by itself, but is affordable only up to this rank.
TRAPEZOID_RANK = 4
# Shares of the budget. Where lines may graze the surface, convergence is too slow for more to help. Where rounding
# alone causes an error of `_NOISE`, there is none.
_GRAZING_SHARE, _NOISE_SHARE, _NOISE = 0.1, 0.003, 1e-3


class TrapezoidRule(CubatureRule):
    """Spreads grids outwards from the design points, until two in a row agree. Failing that, it turns the lines."""

    name = "trapezoid rule"

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        ends = self._tails.ends(at)
        event, z, rounding = ends[0].event, ends[0].design_points[0], max(end.rounding for end in ends)
        log_unit, has_rivals = log_unit_at(self._model, z, at), any(len(end.design_points) > 1 for end in ends)
        results: list[Integrals] = []
        for direction in line_directions(self._model, event, z, at.side[0], np.inf, has_rivals=has_rivals):
            share = _NOISE_SHARE if rounding > _NOISE else _GRAZING_SHARE if direction.all_roots else 1
            grids = self._grids(direction, at, log_unit, quantity, tolerance, share * work.BUDGET)
            results.append(self._converge(grids, log_unit, quantity, tolerance, rounding))
            if results[-1].converged.all():
                break
        best = min(results, key=lambda result: result.error[:, quantity.needed].max())
        best.evaluations = np.sum([result.evaluations for result in results], axis=0)
        return best

    def _grids(
        self,
        direction: Direction,
        at: Thresholds,
        log_unit: Floats,
        quantity: Question,
        tolerance: Tolerance,
        budget: float,
    ) -> Approximations:
        model, ends, negligible = self._model, self._tails.ends(at), NEGLIGIBLE * tolerance.rtol
        points = np.vstack([end.design_points for end in ends])
        frame = Frame(ends[0].event, points[0], direction.vector)
        middle = max(points, key=np.linalg.norm) if direction.all_roots else points[0]
        lines = frame.lines(model, middle, all_roots=direction.all_roots)
        precision = np.ones(lines.dimension)  # of the narrowest mode
        for end in ends:
            frame.event = end.event
            for z in end.design_points:
                bend, slope = frame.curvature(z)
                pocket = pocket_precision(model, end.event, end.at, frame, z)
                precision = np.maximum(precision, 1 + bend + slope**2 + pocket)

        def integrand(nodes: Floats, masks: Floats) -> tuple[Floats, Floats]:
            log_weight = -np.einsum("ij,ij->j", nodes, nodes) / 2 - lines.dimension * LOG_SQRT_2PI
            return lines.sums((nodes, log_weight), at, log_unit, quantity, negligible, rules=masks)

        steps = np.array(trapezoid.first_steps(precision, lines.loadings, tolerance.rtol))
        price = work.per_point(lines.dimension) + len(at) * work.per_line(
            *lines.loadings.shape, all_roots=direction.all_roots
        )
        return trapezoid.finer_grids(integrand, frame.rotate(points)[:, 1:], steps, negligible, budget / price)
