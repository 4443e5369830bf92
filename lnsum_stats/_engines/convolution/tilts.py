"""The columns of a `Derivatives` question by convolution, for independent terms and one shared factor.

A weight exp(X_k) only moves the levels, by their covariances with X_k, and the moved sum has the same structure.
So each kind of term costs two laws. They keep their digits in the far tails, and equal terms cost no more than one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ..._kernels import Floats
from ..._model.model import Model
from ..._model.structure import SharedFactor
from ..._numerics import work
from ..._numerics.log_space import log_abs
from ..._numerics.refinement import relative_error
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import EXACT, Tolerance
from .chain import Chain

# A log-density is differentiated as a series on a window, whose half is this share of the sum's own spread.
_NODES, _WINDOW = chebyshev.chebpts1(9), 0.1
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_AT_MIDDLE = np.array([chebyshev.chebval(0, chebyshev.chebder(_TO_SERIES, order)) for order in range(3)])
# A row's covariances with the other terms are one value, if they differ by less than this share of its variance.
_ALIKE = 1e-10
# Per term, of the characteristic function's sweep back through a tree, in the unit of `work.BUDGET`.
_SWEEP_COST = 1e6
# Pairs need again the two laws of each kind of term.
_KEPT_LAWS = 8


class Tilts:
    """Declines other structures, and questions that would take more laws than the budget holds."""

    def __init__(self, model: Model, chain: Chain, rtol: float) -> None:
        self._model, self._chain = model, chain

        @lru_cache(_KEPT_LAWS)
        def moved(moves: bytes) -> Chain:
            return Chain(replace(model, level=model.level + np.frombuffer(moves)), rtol)

        self._moved = lambda moves: moved(moves.tobytes()) if moves.any() else chain

    @property
    def is_quick(self) -> bool:
        """Whether so many terms are alike that this beats a sweep over all of them."""
        return self._cost < _SWEEP_COST * len(self._model.sign)

    @property
    def _cost(self) -> float:
        """Of a question without pairs, in the unit of `work.BUDGET`."""
        is_suited = isinstance(self._model.structure, SharedFactor)
        return 2 * len(self._model.kinds[0]) * self._chain.cost if is_suited else np.inf

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        assert isinstance(quantity, Derivatives)
        model, n = self._model, len(self._model.sign)
        kind = np.concatenate([[0], 1 + model.kinds[1], 1 + len(model.kinds[0]) + np.arange(len(quantity.others))])
        found = None
        if self._cost * (kind[-1] / 4 if quantity.pairs else 1) <= work.BUDGET:
            tail = self._chain.integrate(thresholds, Quantity.TAIL, tolerance)
            tilted = _Tilted(model, self._moved, thresholds, quantity, tail.log_value[:, 0])
            found = tilted.pairs(kind) if quantity.pairs else tilted.singles(kind)
        if found is None:
            return Integrals.unknown(len(thresholds), quantity.columns(n))
        values, errors = np.insert(found[0], 0, 1, axis=1), np.insert(found[1], 0, tail.error[:, 0], axis=1)
        error = relative_error(errors, quantity.sizes(values))
        return Integrals.of_sums(tail.log_value[:, 0], values, tilted.log_unit, quantity, error, 0, "tilted tables")


class _Tilted:
    """One question. Columns come over the tail, in the unit exp(log_unit), and stacked on their absolute errors."""

    def __init__(
        self, model: Model, moved: Callable[[Floats], Chain], at: Thresholds, question: Derivatives, log_tail: Floats
    ) -> None:
        self._model, self._moved, self._at, self._question, self._log_tail = model, moved, at, question, log_tail
        low, middle, high = moved(0 * model.level).quantiles
        self.log_unit = np.maximum(at.log_size, np.log(high - low)) if model.is_signed else at.log_size
        self._x = at.sign * np.exp(at.log_size - self.log_unit)
        self._half = _WINDOW * min((high - low) / 2 / max(abs(middle), high - low), 1)

    def singles(self, kind: Floats) -> Floats | None:
        """By Stein's lemma, E[W X h(S)] is var(X) E[W h(S)] plus the sum of cov(X, X_j) E[W term_j h'(S)]."""
        model, question, order = self._model, self._question, self._question.order
        _, first, inverse = np.unique(kind, return_index=True, return_inverse=True)
        plain, scored = np.zeros((2, 2, len(self._x), len(first)))
        step = self._at.side if order == 0 else -1.0  # from h' to the next order
        for j, k in enumerate(first.tolist()):
            moves, variance = self._covariances(k)
            is_term = 1 <= k <= len(moves)
            shared = np.delete(moves, k - 1) if is_term else moves
            if order == 3 or np.ptp(shared) > _ALIKE * variance:
                return None
            once = self._orders(moves, question.level[k] + variance / 2, 1)
            # The terms add up to S, which is x wherever h' acts.
            parts = [(variance, once[order]), (shared[0] * step * self._x, once[order + 1])]
            parts.append((-shared[0] * order, once[order]))
            if is_term:
                twice = self._orders(2 * moves, question.level[k] + model.level[k - 1] + 2 * variance, 2)
                parts.append(((variance - shared[0]) * model.sign[k - 1] * step, twice[order + 1]))
            plain[..., j] = once[order]
            scored[..., j] = sum(np.array([factor * value, abs(factor) * error]) for factor, (value, error) in parts)
        return np.concatenate([plain[..., inverse], scored[..., inverse] / question.sigma], axis=-1)

    def pairs(self, kind: Floats) -> Floats:
        question, (high, low) = self._question, np.tril_indices(len(kind))
        code = np.maximum(kind[high], kind[low]) * len(kind) + np.minimum(kind[high], kind[low])
        _, first, inverse = np.unique(2 * code + (high == low), return_index=True, return_inverse=True)
        columns = []
        for k, j in zip(high[first], low[first], strict=True):
            moves = self._covariances(k)[0] + self._covariances(j)[0]
            log_mean = question.level[[k, j]].sum() + question.of_rows(moves)[[k, j]].sum() / 2
            columns.append(self._orders(moves, log_mean, 2)[question.order])
        return np.stack(columns, axis=-1)[..., inverse]

    def _covariances(self, row: int) -> tuple[Floats, float]:
        """Of a row's X with those of the terms, and with itself."""
        n = len(self._model.sign)
        combination = self._question.others[row - n - 1] if row > n else 1.0 * (np.arange(n) == row - 1)
        moves = self._model.covariance.times(combination)
        return moves, float(combination @ moves)

    def _orders(self, moves: Floats, log_mean: float, factors: int) -> Floats:
        """Every order, for a weight that has this mean, is a product of so many rows, and moves the levels."""
        x = (self._x[:, None] + self._half * _NODES).ravel()
        log_unit, side = (column.repeat(len(_NODES)) for column in (self.log_unit, self._at.side))
        at = Thresholds(np.sign(x), log_abs(x) + log_unit, side)
        found = self._moved(moves).integrate(at, Quantity.DENSITY, EXACT)
        log_tail, log_density = found.log_value.reshape(len(self._x), len(_NODES), 2).transpose(2, 0, 1)
        # The tables' errors are smooth, so it is the series' last terms that show what a derivative amplifies.
        noise = abs(log_density @ _TO_SERIES[-2:].T).sum(axis=1)
        _, slope, bend = _AT_MIDDLE @ log_density.T / self._half ** np.arange(3)[:, None]
        _, of_slope, of_bend = abs(_AT_MIDDLE).sum(axis=1)[:, None] * noise / self._half ** np.arange(3)[:, None]
        middle = len(_NODES) // 2
        logs = np.array([log_tail[:, middle], *[log_density[:, middle] + self.log_unit] * 3])
        sizes = np.exp(np.minimum(logs + log_mean - factors * self.log_unit - self._log_tail, 600))
        ones = np.ones(len(self._x))
        values = sizes * [ones, ones, slope, bend + slope**2]
        errors = sizes * [0 * ones, 0 * ones, of_slope, of_bend + 2 * abs(slope) * of_slope]
        return np.stack([values, errors + abs(values) * found.error[middle :: len(_NODES), 1]], axis=1)
