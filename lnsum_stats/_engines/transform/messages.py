"""The characteristic function of a sum on a Gaussian tree, plain or weighted by its terms."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._model.forest import Forest, Indices
from ..._model.model import Model
from ..._model.structure import Walk
from ..._numerics.fourier import Complexes, Spectrum, Transforms
from ..._numerics.log_space import EPS
from .grids import FIRST_LIMIT, LESS_ONE, LIMIT_GROWTH, WEIGHTED, Grids
from .pairs import invert_pairs
from .walk import WalkGrid

# Up to this sigma a term is measured from its mean, which keeps the digits of a narrow sum's phase.
_CENTRED_SIGMA = 2.0
# A weight of X / sigma multiplies the alias of that term's node by its frequency, as if there were so many nodes more.
_SCORED_NODES = 10


class Messages:
    """For S - offset, in units of exp(log_unit) and less `centre`, with errors of about exp(-depth)."""

    def __init__(self, model: Model, forest: Forest, depth: float) -> None:
        self._model, self._forest, self.accuracy = model, forest, math.exp(-depth)
        self._depth = depth + math.log(len(forest.parent) + _SCORED_NODES) + 1  # the errors of the nodes add up
        self.log_unit, sigma = float(model.level.max()), model.covariance.sigma
        self.means, centred = model.sign * np.exp(model.log_means - self.log_unit), sigma <= _CENTRED_SIGMA
        self.centre, self.mean = math.fsum(self.means[centred]), math.fsum(self.means[~centred])
        self.centred_size, self.is_wide = abs(self.means) @ centred, bool(sigma.max() > 1)
        self._terms = np.column_stack([self.means, sigma * forest.sign, -(sigma**2) / 2, centred, 0 * sigma, 0 * sigma])
        self.grids = Grids.plan(model, forest, self._depth, FIRST_LIMIT)
        self._scored: tuple[Floats, Spectrum, float] | None = None

    @cached_property
    def _checked_grids(self) -> Grids:
        if not (grids := self.grids).is_limited:
            return grids
        # The frequencies end long before the inverse of the spread that the typical terms have of their own.
        own = np.exp(self._model.level - self.log_unit) * np.minimum(self._model.covariance.sigma, 1)
        omega = np.geomspace(1 / self.reach(0), 100 / np.linalg.norm(own), native.FILON_TERMS)
        values = grids.sweep(self._terms, omega, LESS_ONE)[0]
        while grids.is_limited:
            coarse, before = grids, values
            grids = Grids.plan(self._model, self._forest, self._depth, LIMIT_GROWTH * grids.limit)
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

    def weighted(self, weights: Floats, moved: Floats | None = None) -> Spectrum:
        """By weights[0] and each weights[1 + i] exp(X_i - sigma_i^2 / 2). The means of the X are `moved`."""
        terms = self._terms.copy()
        reach, moved = (self.reach(1), np.zeros(len(terms))) if moved is None else (self.reach(2), moved)
        terms[:, 2] += moved
        at_zero, rows = weights * np.exp(np.append(0, moved)), np.append(0, self._rows)

        def evaluate(omega: Floats) -> Complexes:
            return self._checked_grids.sweep(terms, omega, WEIGHTED)[0][rows].T * weights

        mean = self.mean + float(self.means @ np.expm1(moved))
        given = Transforms(evaluate, 0.0, at_zero, self._typical(at_zero), mean, reach, -self.centre)
        return Spectrum(given, self.accuracy)

    def scored(self, weights: Floats) -> tuple[Spectrum, float]:
        """As `weighted`, and then by each term's weight times X_i / sigma_i, and by its square over the second result.

        The squares have the heaviest tails of any pair, so its panels serve `pairs` too. The last one is kept for that.
        """
        if (last := self._scored) is None or not np.array_equal(last[0], weights):
            sigma, of_terms = self._model.covariance.sigma, weights[1:]
            squares = of_terms**2 * np.exp(sigma**2)
            unit = max(float(squares.max()), 1.0)
            rows = np.concatenate([[0], self._rows, self._rows + 1, self._rows + 2])
            factors = np.concatenate([weights, of_terms * self._forest.sign, of_terms**2 / unit])

            def evaluate(omega: Floats) -> Complexes:
                return self._wide_grids.sweep(self._terms, omega, WEIGHTED)[0][rows].T * factors

            at_zero = np.concatenate([weights, of_terms * sigma, squares / unit])
            given = Transforms(evaluate, 0.0, at_zero, self._typical(weights), self.mean, self.reach(2), -self.centre)
            last = self._scored = weights, Spectrum(given, self.accuracy), unit
        return last[1:]

    def pairs(self, weights: Floats, y: Floats, order: int) -> tuple[Floats, Floats]:
        """`Spectrum.invert` for the products of the terms' weights, in lower triangles. `scored` must converge."""
        (spectrum, unit), n, typical = self.scored(weights), len(self._terms), self._typical(weights)
        rule, grids = spectrum.rule(y, order), self._wide_grids
        if (centred := self._forest.centred()) is not self._forest:  # each term is carried to its root
            grids = Grids.plan(self._model, centred, self._depth, grids.limit).widened()

        def sweep(omega: Floats, rules: Complexes, sums: Floats) -> Floats:
            tolerance = math.exp(-self._depth) * typical(omega.max()) ** 2
            return grids.sweep_pairs(self._terms, weights[1:], omega, rules, sums, tolerance)

        squares = unit * rule.known[..., -n:]
        sizes = np.maximum(abs(squares).max(axis=2), [[typical(omega) ** 2] for omega in rule.omega[:, 0]])
        return invert_pairs(rule, sweep, squares, self.accuracy / 4 * sizes)

    @cached_property
    def _wide_grids(self) -> Grids:
        return self._checked_grids.widened()

    @cached_property
    def _rows(self) -> Indices:
        """Of each term, the first of its three rows in the result of a sweep."""
        return 1 + 3 * np.argsort(self._forest.by_node[0])

    def _typical(self, at_zero: Floats) -> Callable[[float], float]:
        """A term's function is the plain one's derivative in its level, over omega, and so is its error."""
        sigma = self._model.covariance.sigma
        floor, scale = np.exp(sigma**2 / 2), abs(self.means) * np.minimum(sigma, 1)
        return lambda omega: max(at_zero[0], float((at_zero[1:] / np.maximum(floor, omega * scale)).max()))
