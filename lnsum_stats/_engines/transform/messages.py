"""The characteristic function of a sum on a Gaussian tree, plain or weighted by its terms."""

import math
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._model.forest import Forest
from ..._model.model import Model
from ..._model.structure import Walk
from ..._numerics.fourier import Complexes, Spectrum, Transforms
from ..._numerics.log_space import EPS
from .grids import FIRST_LIMIT, LESS_ONE, LIMIT_GROWTH, WEIGHTED, Grids
from .walk import WalkGrid

# Up to this sigma a term is measured from its mean, which keeps the digits of a narrow sum's phase.
_CENTRED_SIGMA = 2.0


class Messages:
    """For S - offset, in units of exp(log_unit) and less `centre`, with errors of about exp(-depth)."""

    def __init__(self, model: Model, forest: Forest, depth: float) -> None:
        self._model, self._forest, self.accuracy = model, forest, math.exp(-depth)
        self._depth = depth + math.log(len(forest.parent)) + 1  # the errors of the nodes add up
        self.log_unit, sigma = float(model.level.max()), model.covariance.sigma
        self.means, centred = model.sign * np.exp(model.log_means - self.log_unit), sigma <= _CENTRED_SIGMA
        self.centre, self.mean = math.fsum(self.means[centred]), math.fsum(self.means[~centred])
        self.centred_size, self.is_wide = abs(self.means) @ centred, bool(sigma.max() > 1)
        self._terms = np.column_stack([self.means, sigma * forest.sign, -(sigma**2) / 2, centred, 0 * sigma, 0 * sigma])
        self.grids = Grids.plan(model, forest, self._depth, FIRST_LIMIT)

    @cached_property
    def _checked_grids(self) -> Grids:
        if not (grids := self.grids).is_limited:
            return grids
        # The frequencies end long before the inverse of the spread that the typical terms have of their own.
        own = np.exp(self._model.level - self.log_unit) * np.minimum(self._model.covariance.sigma, 1)
        omega, limit = np.geomspace(1 / self.reach(0), 100 / np.linalg.norm(own), native.FILON_TERMS), FIRST_LIMIT
        values = grids.sweep(self._terms, omega, LESS_ONE)[0]
        while grids.is_limited:
            coarse, before, limit = grids, values, LIMIT_GROWTH * limit
            grids = Grids.plan(self._model, self._forest, self._depth, limit)
            values = grids.sweep(self._terms, omega, LESS_ONE)[0]
            if abs(values - before).max() < 4 * self.accuracy + EPS * len(self._terms) ** 0.5:
                return coarse
        return grids

    def _walk_grid(self, omega: Floats) -> WalkGrid | None:
        """If the sum is a walk's, and that grid is the quicker."""
        walk = self._model.structure
        grid = WalkGrid(walk, self.log_unit, omega, self._depth) if isinstance(walk, Walk) else None
        return grid if grid and grid.cost < self.grids.cost else None

    @property
    def plain_cost(self) -> float:
        """Of a typical panel of the characteristic function, in the unit of `work.BUDGET`."""
        grid = self._walk_grid(np.array([1, 100]) / self.reach(0))
        return grid.cost if grid else self.grids.cost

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
                return self._checked_grids.sweep(self._terms, omega, LESS_ONE)[0].T
            turn = np.expm1(-1j * self.centre * omega)
            return (grid.evaluate() * (1 + turn) + turn)[:, None]

        given = Transforms(evaluate, 1.0, np.ones(1), lambda _: 1.0, self.mean, self.reach(0), -self.centre)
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
        terms[:, 2] += moved
        position = 2 * np.argsort(forest.by_node[0])
        rows, factors, at_zero = np.append(0, 1 + position), weights, weights * np.exp(np.append(0, moved))
        constant, means, scale = at_zero[0], at_zero[1:], abs(self.means) * np.minimum(sigma, 1)

        def typical(omega: float) -> float:
            """A term's function is the plain one's derivative in its level, over omega, and so is its error."""
            return max(constant, float((means / np.maximum(np.exp(sigma**2 / 2), omega * scale)).max()))

        if with_z:
            rows = np.concatenate([rows, [0], 2 + position])
            factors = np.concatenate([weights, [0], weights[1:] * forest.sign])
            at_zero = np.concatenate([at_zero, [0], at_zero[1:] * sigma])

        def evaluate(omega: Floats) -> Complexes:
            return self._checked_grids.sweep(terms, omega, WEIGHTED)[0][rows].T * factors

        mean = self.mean + float(self.means @ np.expm1(moved))
        return Spectrum(Transforms(evaluate, 0.0, at_zero, typical, mean, reach, -self.centre), self.accuracy)
