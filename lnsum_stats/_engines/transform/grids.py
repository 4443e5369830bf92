"""The trapezoid grids on which a tree's messages are passed.

On a grid of spacing h, the rule's error is the integrand's Fourier transform at k = 2 pi / h. Moving a node by i y
bounds that by exp(-k y + y^2 / (2 sd^2)), if each term moves only in the direction that damps its oscillation: sd is
the node's standard deviation given the terms that must stay. So one set of grids serves every frequency.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels import Floats, native
from ..._model.forest import Forest
from ..._model.model import Model
from ..._numerics.fourier import Complexes
from ..._numerics.log_space import EPS
from ..._numerics.progress import advance

# With many terms of both signs on one hidden node, the bound asks for far more points than the frequencies that matter
# do. So with this many children its k starts from a limit, here for narrow terms, which rises until nothing changes.
_CROWD, FIRST_LIMIT, LIMIT_GROWTH = 50, 40.0, 1.5
# A grid is shifted by at most this share of the angle within which its terms are damped.
_SHIFT_SHARE = 0.45
# A shift of m standard deviations multiplies rounding by exp(m^2 / 2). This much is always allowed.
_LEAST_MISMATCH = 1.7
# Nanoseconds in one sweep: per entry of a step's band, and per grid point and term.
_ENTRY_COST, _POINT_COST = 4.0, 130.0
_MOST_BYTES = 2e9
# What a sweep gives, numbered as in tree.h.
LESS_ONE, WEIGHTED, SCALED = range(3)


@dataclass(frozen=True, eq=False)
class Grids:
    """`nodes` has the rows of the kernel's `Node`."""

    forest: Forest
    nodes: Floats
    limit: float
    is_limited: bool

    @classmethod
    def plan(
        cls,
        model: Model,
        forest: Forest,
        depth: float,
        limit: float,
        damping: Floats | None = None,
        *,
        oscillates: bool = True,
    ) -> "Grids":
        """For errors of exp(-depth) per node. With `damping`, each term also has a factor exp(-damping exp(X))."""
        sigma, sd, prefers_up = model.covariance.sigma, np.sqrt(forest.variance), model.sign * forest.sign > 0
        angle, precision = (np.pi, 0.0) if damping is None else (np.pi / 2, damping * sigma**2)
        up, down = (
            forest.conditional_sd(np.where(stays, 1e200, precision))
            for stays in (~prefers_up & oscillates, prefers_up & oscillates)
        )
        loading = np.maximum(forest.largest_loading(sigma), 1e-100)
        # The two aliases balance at a shift of sqrt(depth) / 2 standard deviations.
        most = min(math.sqrt(max(-2 * (depth + math.log(100 * EPS)), _LEAST_MISMATCH**2)), math.sqrt(depth) / 2)
        shift = np.clip(most * (up - down), -_SHIFT_SHARE * angle / loading, _SHIFT_SHARE * angle / loading)
        mismatch = abs(shift - forest.rho * shift[forest.parent]) / sd
        shrink = most / max(mismatch.max(), most)
        if damping is not None:  # these factors grow off the real axis, all together
            shrink = min(shrink, most / max(math.sqrt(np.sum(precision * shift[forest.node] ** 2)), most))
        shift, mismatch = shrink * shift, shrink * mismatch

        def least_k(free: Floats, offset: Floats) -> Floats:
            """For the alias that is bounded by moving on from `offset`, at most to where the damping ends."""
            farthest = np.minimum(offset + np.sqrt(offset**2 + 2 * depth * free**2), angle / loading)
            return (depth + (farthest / free) ** 2 / 2) / np.maximum(farthest - offset, 1e-100)

        k = np.maximum(least_k(up, shift), least_k(down, -shift))
        is_crowded = np.bincount(forest.parent + 1, minlength=len(k) + 1)[1:] >= _CROWD
        is_limited = is_crowded & (np.diff(forest.by_node[1]) == 0) & (k > limit * (1 + loading))
        band = np.sqrt(2 * depth + mismatch**2)
        # An alias of the parent can cancel its share of k, and leave a frequency that its shift magnifies.
        of_step = (mismatch + np.hypot(band, shift[forest.parent] * (forest.parent >= 0))) / sd
        k = np.maximum(np.where(is_limited, limit * (1 + loading), k), of_step)
        spacing = 2 * np.pi / _clear_of_children(forest, k, shift, depth)
        half = np.ceil((math.sqrt(2 * depth) + loading) / spacing)
        nodes = np.column_stack([forest.rho, forest.variance, spacing, half, shift, band + loading * sd, loading])
        return cls(forest, nodes, limit, bool(is_limited.any()))

    @property
    def cost(self) -> float:
        """Of one sweep up, in the unit of `work.BUDGET`."""
        _, variance, spacing, half, _, band, _ = self.nodes.T
        points = np.append(2 * half + 1, 1)
        entries = points[self.forest.parent] @ (2 * band * np.sqrt(variance) / spacing)
        return float(_ENTRY_COST * entries + _POINT_COST * points[:-1] @ (0.5 + np.diff(self.forest.by_node[1])))

    def widened(self) -> "Grids":
        """For weights of two terms, which move the mass twice as far as those of one."""
        rho, variance, spacing, half, shift, band, margin = self.nodes.T
        half, band = half + np.ceil(margin / spacing), band + margin * np.sqrt(variance)
        return replace(self, nodes=np.column_stack([rho, variance, spacing, half, shift, band, 2 * margin]))

    def fit_in_memory(self, *, weighted: bool = False, pairs: bool = False) -> bool:
        """The sweep back keeps the rows of every node that has children. Pairs keep some for every term."""
        points = 2 * self.nodes[:, 3] + 1
        kept = points[np.unique(self.forest.parent)[1:]].sum() if weighted else 0
        kept += pairs * (3 * len(points) + len(self.forest.node) + points.max() / native.LANES) * points.max()
        return bool(8 * native.LANES * (6 * points.max() + kept) < _MOST_BYTES)

    def sweep(self, terms: Floats, omega: Floats, mode: int) -> tuple[Complexes, float]:
        """For a row of the kernel's `Term` per term: the rows of its result, and the log of their unit."""
        order, first = self.forest.by_node
        advance(len(omega) * len(terms))
        return native.tree_messages(self.forest.parent, first, self.nodes, terms[order], omega, mode)

    def sweep_pairs(
        self, terms: Floats, weights: Floats, omega: Floats, rules: Complexes, sums: Floats, tolerance: float
    ) -> Floats:
        """Apply each rule to the function weighted by each pair of distinct terms, and take the real part.

        The first rules add to the lower triangles of `sums`. Of each of the rest, the largest size is returned.
        Each node may add an error of `tolerance` to the functions, for weights up to 1.
        """
        order, first = self.forest.by_node
        advance(len(omega) * len(terms))
        tree, lanes = (self.forest.parent, first, self.nodes, terms[order], omega), np.hstack([rules.real, -rules.imag])
        return native.tree_pairs(*tree, order, weights[order], np.ascontiguousarray(lanes), sums, tolerance)


def _clear_of_children(forest: Forest, k: Floats, shift: Floats, depth: float) -> Floats:
    """The k that also bounds a node's alias together with the opposite one of a child.

    The child's terms then hold it on the real axis, and the parent has only the step between them to move in. From
    the child's k over rho on, the parent pulls it off the axis, and the child's own bound applies.
    """
    child = np.flatnonzero(forest.parent >= 0)
    parent, variance = forest.parent[child], forest.variance[child]
    along, lacking = shift[parent] * np.sign(shift[child]), depth - abs(k * shift)[child]
    is_short = k[parent] * (along - k[parent] * variance / 2) + lacking > 0
    needed = (along + np.sqrt(np.maximum(along**2 + 2 * variance * lacking, 0))) / variance
    raised = k.copy()
    np.maximum.at(raised, parent[is_short], np.minimum(needed, k[child] / (forest.rho[child] + EPS))[is_short])
    return raised
