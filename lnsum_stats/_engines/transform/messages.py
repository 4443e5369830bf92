"""The characteristic function of a sum on a Gaussian tree, and the grids on which its messages are passed.

On a grid of spacing h, the trapezoid rule's error is the integrand's Fourier transform at k = 2 pi / h. Moving a node
by i y bounds that by exp(-k y + y^2 / (2 sd^2)), if each term moves only in the direction that damps its oscillation:
sd is the node's standard deviation given the terms that must stay. So the grids below serve every frequency.
"""

import math
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._model.forest import Forest
from ..._model.model import Model
from ..._model.structure import Walk
from ..._numerics.fourier import Complexes, Spectrum, Transforms
from ..._numerics.log_space import EPS
from ..._numerics.progress import advance
from .walk import WalkGrid

# A term is damped while its logarithm is shifted by between 0 and pi, and most in the middle.
_LARGEST_ANGLE = 1.4
# A shift of m standard deviations multiplies rounding by exp(m^2 / 2). This much is always allowed.
_LEAST_MISMATCH = 1.7
# Up to this sigma a term is measured from its mean, which keeps the digits of a narrow sum's phase.
_CENTRED_SIGMA = 2.0
# The first limit on the k of a hidden node with this many children, for narrow terms.
_FIRST_LIMIT, _CROWD = 40.0, 50
# Nanoseconds at one panel of frequencies: per entry of a step's band, and per grid point and term.
_ENTRY_COST, _POINT_COST = 4.0, 130.0


class Messages:
    """For S - offset, in units of exp(log_unit) and less `centre`, with errors of about exp(-depth).

    With many terms of both signs on one hidden node, the bound above asks for far more points than the frequencies
    that matter do. So the k of such a node starts from a limit, which rises until the function no longer changes.
    """

    def __init__(self, model: Model, forest: Forest, depth: float) -> None:
        self._model, self._forest, self.accuracy = model, forest, math.exp(-depth)
        self._depth = depth + math.log(len(forest.parent)) - 1  # the errors of the nodes add up
        self.log_unit = float(model.level.max())
        sigma = model.covariance.sigma
        self.means, centred = model.sign * np.exp(model.log_means - self.log_unit), sigma <= _CENTRED_SIGMA
        self.centre, self.mean = math.fsum(self.means[centred]), math.fsum(self.means[~centred])
        self._terms = np.column_stack([self.means, sigma * forest.sign, -(sigma**2) / 2, centred])[forest.by_node[0]]
        self.centred_size, self.is_wide = abs(self.means) @ centred, bool(sigma.max() > 1)
        self._nodes, self._is_limited = self._plan(_FIRST_LIMIT)

    def _plan(self, limit: float) -> tuple[Floats, bool]:
        """The rows of the kernel's `Node`, and whether the limit applied to any."""
        forest, depth, sd = self._forest, self._depth, np.sqrt(self._forest.variance)
        prefers_up = self._model.sign * forest.sign > 0
        up, down = forest.conditional_sd(~prefers_up), forest.conditional_sd(prefers_up)
        loading = np.maximum(forest.largest_loading(self._model.covariance.sigma), 1e-100)
        # The two aliases balance at a shift of sqrt(depth) / 2 standard deviations.
        most = min(math.sqrt(max(-2 * (depth + math.log(100 * EPS)), _LEAST_MISMATCH**2)), math.sqrt(depth) / 2)
        shift = most * (up - down)
        shift = np.clip(shift, -_LARGEST_ANGLE / loading, _LARGEST_ANGLE / loading)
        mismatch = abs(shift - forest.rho * shift[forest.parent]) / sd
        shrink = most / max(mismatch.max(), most)
        shift, mismatch = shrink * shift, shrink * mismatch

        def least_k(free: Floats, offset: Floats) -> Floats:
            """For the alias that is bounded by moving on from `offset`, at most to where the damping ends."""
            farthest = np.minimum(offset + np.sqrt(offset**2 + 2 * depth * free**2), np.pi / loading)
            return (depth + (farthest / free) ** 2 / 2) / np.maximum(farthest - offset, 1e-100)

        k = np.maximum(least_k(up, shift), least_k(down, -shift))
        is_hidden = np.diff(forest.by_node[1]) == 0
        is_crowded = np.bincount(forest.parent + 1, minlength=len(k) + 1)[1:] >= _CROWD
        is_limited = is_hidden & is_crowded & (k > limit * (1 + loading))
        band = np.sqrt(2 * depth + mismatch**2)
        k = np.maximum(np.where(is_limited, limit * (1 + loading), k), (mismatch + band) / sd)
        spacing = 2 * np.pi / k
        half = np.ceil((math.sqrt(2 * depth) + loading) / spacing)
        nodes = np.column_stack([forest.rho, forest.variance, spacing, half, shift, band + loading * sd, loading])
        return nodes, bool(is_limited.any())

    @cached_property
    def _cost(self) -> float:
        """Of one sweep up."""
        _, variance, spacing, half, _, band, _ = self._nodes.T
        points = np.append(2 * half + 1, 1)
        entries = points[self._forest.parent] @ (2 * band * np.sqrt(variance) / spacing)
        return float(_ENTRY_COST * entries + _POINT_COST * points[:-1] @ (0.5 + np.diff(self._forest.by_node[1])))

    def bytes_needed(self, *, weighted: bool) -> float:
        """The sweep back keeps the rows of every node that has children."""
        points = 2 * self._nodes[:, 3] + 1
        kept = points[np.unique(self._forest.parent)[1:]].sum() if weighted else 0
        return 8 * native.LANES * float(6 * points.max() + kept)

    @cached_property
    def _checked_nodes(self) -> Floats:
        nodes, is_limited, limit = self._nodes, self._is_limited, _FIRST_LIMIT
        if not is_limited:
            return nodes
        # The frequencies end long before the inverse of the spread that the typical terms have of their own.
        own = np.exp(self._model.level - self.log_unit) * np.minimum(self._model.covariance.sigma, 1)
        omega = np.geomspace(1 / self.reach(0), 100 / np.linalg.norm(own), native.FILON_TERMS)
        values = self._pass(nodes, omega, self._terms, weighted=False)
        while is_limited:
            coarse, before, limit = nodes, values, 1.5 * limit
            nodes, is_limited = self._plan(limit)
            values = self._pass(nodes, omega, self._terms, weighted=False)
            if abs(values - before).max() < 4 * self.accuracy + EPS * len(self._terms) ** 0.5:
                return coarse
        return nodes

    def _pass(self, nodes: Floats, omega: Floats, terms: Floats, *, weighted: bool) -> Complexes:
        advance(len(omega) * len(terms))
        return native.tree_messages(self._forest.parent, self._forest.by_node[1], nodes, terms, omega, weighted)

    def _walk_grid(self, omega: Floats) -> WalkGrid | None:
        """If the sum is a walk's, and that grid is the quicker."""
        walk = self._model.structure
        grid = WalkGrid(walk, self.log_unit, omega, self._depth) if isinstance(walk, Walk) else None
        return grid if grid and grid.cost < self._cost else None

    @property
    def plain_cost(self) -> float:
        """Of a typical panel of the characteristic function, in the unit of `work.BUDGET`."""
        grid = self._walk_grid(np.array([1, 100]) / self.reach(0))
        return grid.cost if grid else self._cost

    def reach(self, power: int) -> float:
        """Of the sum from its mean, under weights of this many terms: by one term alone, or by all together."""
        sizes, sigma = abs(self.means), self._model.covariance.sigma
        reach = math.sqrt(2 * self._depth)
        alone = (sizes * np.expm1(sigma * (reach + (power - 0.5) * sigma))).max()
        exposure = self.means * sigma
        linear = math.sqrt(max(float(exposure @ self._forest.times(exposure[:, None])[:, 0]), 0))
        spread = max(linear, float(np.linalg.norm(exposure * np.minimum(sigma, 1)))) / sizes.sum()
        return max(float(alone), sizes.sum() * math.expm1(spread * (reach + power * spread)))

    @cached_property
    def plain(self) -> Spectrum:
        """The characteristic function."""

        def evaluate(omega: Floats) -> Complexes:
            if (grid := self._walk_grid(omega)) is None:
                return self._pass(self._checked_nodes, omega, self._terms, weighted=False).T
            turn = np.expm1(-1j * self.centre * omega)
            return (grid.evaluate() * (1 + turn) + turn)[:, None]

        given = Transforms(evaluate, 1.0, np.ones(1), 1.0, self.mean, self.reach(0), -self.centre)
        return Spectrum(given, self.accuracy)

    @cached_property
    def by_terms(self) -> Spectrum:
        """Weighted by 0, and then by the size of each term."""
        return self.weighted(np.append(0, abs(self.means)))

    def weighted(self, weights: Floats, moved: Floats | None = None, *, with_z: bool = False) -> Spectrum:
        """By weights[0] and each weights[1 + i] exp(X_i - sigma_i^2 / 2), and `with_z` by each times X_i / sigma_i.

        The means of the X are `moved`, which goes without `with_z`.
        """
        forest, sigma, terms = self._forest, self._model.covariance.sigma, self._terms.copy()
        reach, moved = (self.reach(1), np.zeros(len(terms))) if moved is None else (self.reach(2), moved)
        terms[:, 2] += moved[forest.by_node[0]]
        position = 2 * np.argsort(forest.by_node[0])
        rows, factors, at_zero = np.append(0, 1 + position), weights, weights * np.exp(np.append(0, moved))
        typical = at_zero[0] + at_zero[1:] @ np.exp(-(sigma**2) / 2)
        if with_z:
            rows = np.concatenate([rows, [0], 2 + position])
            factors = np.concatenate([weights, [0], weights[1:] * forest.sign])
            at_zero = np.concatenate([at_zero, [0], at_zero[1:] * sigma])

        def evaluate(omega: Floats) -> Complexes:
            return self._pass(self._checked_nodes, omega, terms, weighted=True)[rows].T * factors

        mean = self.mean + self.means @ np.expm1(moved)
        return Spectrum(Transforms(evaluate, 0.0, at_zero, typical, mean, reach, -self.centre), self.accuracy)
