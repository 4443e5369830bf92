"""The columns of a `Derivatives` question for a random walk, by sweeps in both directions of time.

Let V_k be the log of the terms from k on, over the walk's exponential before its step k. Then V_0 = log|S|, and

    V_k = U_k + step k,    U_k = log(exp(level_k) + exp(V_k+1)),

is a Markov chain that runs backwards in time. Each V_k has a trapezoid grid. Its law comes back from the last term,
and the payoff's mean given V_k comes forward from the first. A weight exp(X_i) only moves each step up to the i-th by
its variance, so a column is the product of the two where they meet.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.structure import Walk
from ..._numerics import work
from ..._numerics.log_space import EPS, LOG_SQRT_2PI
from ..._numerics.low_rank import SPARE_ROWS, LowRankRows
from ..._numerics.progress import advance
from ..._numerics.refinement import relative_error
from ..base import Integrals, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import Tolerance

# How far below the tolerance the grids' errors lie, in powers of e. That leaves room for the columns to cancel.
_MARGIN = 4.0
# The grids follow a tail to this probit, well short of underflow.
_FARTHEST = 25.0
# Nanoseconds per entry of a step's band: to make it, and to apply it to one more vector.
_ENTRY_COST, _VECTOR_COST = 4.0, 0.2
_MOST_POINTS = 3e7


class WalkDerivatives:
    """Declines variables outside the sum, and steps so unequal that their grids would not fit."""

    def __init__(self, model: Model, walk: Walk) -> None:
        self._model, self._walk = model, walk

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        assert isinstance(quantity, Derivatives)
        n, variance = len(self._model.sign), self._model.covariance.sigma**2
        sweeps = _Sweeps(self._walk, thresholds, quantity, tolerance.rtol)
        if len(quantity.others) or not sweeps.fit(pairs=quantity.pairs):
            return Integrals.unknown(len(thresholds), quantity.columns(n))
        # From the constant and the terms in time, to the question's rows.
        row = np.append(0, 1 + variance.argsort().argsort())
        logs = quantity.level + np.append(0, variance) / 2
        means = np.exp(logs - logs.max())
        if quantity.pairs:
            high, low = np.tril_indices(n + 1)
            first, last = np.minimum(row[high], row[low]), np.maximum(row[high], row[low])
            factor = means[high] * means[low] * np.exp(np.append(0, self._walk.steps.cumsum()))[first]
            values, gross = sweeps.pairs()[:, :, first, last] * factor
        else:
            plain, gross, scored = sweeps.singles()[:, :, row] * (factor := means)
            values = np.hstack([plain, scored / quantity.sigma])
        sums = np.column_stack([sweeps.tail, values * self._walk.sign ** max(quantity.order - 1, 0)])
        error = np.full(sums.shape, np.inf)  # the tail only sets the tolerance, and claims no digits
        bound = sweeps.accuracy * gross.max(axis=1) + (1 + quantity.pairs) * sweeps.left_out * factor.max()
        error[:, 1:] = relative_error(bound, abs(values).max(axis=1))[:, None]
        result = Integrals.of_sums(np.zeros(len(sums)), sums, thresholds.log_size, quantity, error, 0, "walk's sweeps")
        result.log_value[:, 1:] += (1 + quantity.pairs) * (logs.max() - thresholds.log_size[:, None])
        result.log_value[:, 0] = np.log(sweeps.tail + sweeps.lost)
        return result


class _Sweeps:
    """For some thresholds, in the unit of each. A weight has a mean of 1. Results have the constant before the terms.

    Each comes with its gross size: the same for the absolute value of the payoff.
    """

    def __init__(self, walk: Walk, at: Thresholds, question: Derivatives, rtol: float) -> None:
        order = question.order
        self._steps, self._sd, self._order = walk.steps, np.sqrt(walk.steps), order
        total = np.logaddexp.reduce(walk.level)
        self._level, self._y, self._side = walk.level - total, at.log_size - total, walk.sign * at.side
        # V_k lies below the terms' total plus the walk's maximum, and above a normal variable, by Jensen's inequality.
        middle, ahead = np.logaddexp.accumulate(self._level[::-1])[::-1], walk.steps[::-1].cumsum()[::-1]
        below = np.exp(np.logaddexp.accumulate((np.log(walk.steps) + 2 * middle)[::-1])[::-1] / 2 - middle)
        depth = _MARGIN - math.log(rtol) + max(order - 1, 0) * math.log(1 + below[0] / self._sd[0])
        # The Jensen bound's probit, with room for a thinner tail, and for the move of the law under a weight.
        probit = min(1.2 * abs(self._y).max() / below[0] + 1 + (1 + question.pairs) * math.sqrt(ahead[0]), _FARTHEST)
        n, grid_depth = len(middle), depth + math.log(2 * len(middle))
        reach = math.sqrt(2 * grid_depth + probit**2)
        self._start, end = middle - reach * below, middle + reach * np.sqrt(ahead) + 2 * ahead
        # A grid resolves the steps on both of its sides, and the bend of U, whose poles are pi off the real axis.
        bend = 1 + reach * np.roll(self._sd, 1) / 4
        precision = 1 / walk.steps + bend / np.roll(walk.steps, 1)
        self._spacing = 2 * np.pi / np.sqrt(2 * grid_depth * precision + (grid_depth / 2) ** 2)
        self._width = native.BAND_UNIT * np.ceil(2 * reach * self._sd / self._spacing / native.BAND_UNIT)
        self._size = np.maximum(np.ceil((end - self._start) / self._spacing), self._width)
        self.accuracy = math.exp(-depth) + EPS * (reach * (1 + abs(middle)) / self._sd).max() * n**0.5
        self.lost = 4 * n * math.exp(-(reach**2) / 2)

    def fit(self, *, pairs: bool) -> bool:
        """Whether there is room, and time for a walk of this length."""
        n = len(self._level)
        cost = self._size[2:] @ self._width[1:-1] * (_ENTRY_COST + _VECTOR_COST * pairs * n)
        return bool(self._size[1:].sum() < _MOST_POINTS and cost < work.BUDGET * max(n / 1000, 1))

    @cached_property
    def _grids(self) -> list[Floats]:
        """Of each V_k but the first, which needs none. It is -inf after the last term."""
        counts, rows = np.arange(self._size[1:].max(initial=0)), self._layout[1:]
        return [counts[:0], *(start + h * counts[:size] for start, h, _, size, _ in rows), np.array([-np.inf])]

    @cached_property
    def _layout(self) -> list[tuple[float, float, float, int, int]]:
        """Per step, in Python's quicker numbers: its grid's start and spacing, its variance, and the two sizes."""
        columns = self._start, self._spacing, self._steps, self._size.astype(int), self._width.astype(int)
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def _step(self, k: int, tilt: int, vectors: Floats, *, to_grid: bool) -> Floats:
        """Between U_k and V_k, under a weight of `tilt` terms that come after the step."""
        start, h, variance, size, width = self._layout[k]
        advance(len(vectors))
        centres = (self._points[k] + (tilt * variance - start)) / h
        return native.gaussian_step(centres, math.sqrt(variance) / h, size, width, vectors, to_grid)

    def _payoff(self, order: int, tilt: int) -> Floats:
        """Per threshold and value of U_0: the tail, the density, or a derivative of that."""
        sd = self._sd[0]
        z = (self._y[:, None] - self._points[0] - tilt * sd**2) / sd
        if not order:
            return special.ndtr(-self._side[:, None] * z)
        series = np.array([1 / sd])
        for power in range(1, order):
            series = np.convolve(series, [-power, -1 / sd])
        return hermite_e.hermeval(z, series) * np.exp(-z * z / 2 - LOG_SQRT_2PI)

    @cached_property
    def _points(self) -> list[Floats]:
        """Each U_k, on the grid of V_k+1."""
        return [np.logaddexp(*pair) for pair in zip(self._level.tolist(), self._grids[1:], strict=True)]

    @cached_property
    def _masses(self) -> list[Floats]:
        """Of those points, as rows."""
        masses = [np.ones((1, 1))]
        for k in range(len(self._level) - 1, 0, -1):
            masses.append(self._step(k, 0, masses[-1], to_grid=True))
        return masses[::-1]

    @cached_property
    def tail(self) -> Floats:
        return self._payoff(0, 0) @ self._masses[0][0]

    @property
    def left_out(self) -> float:
        """What the paths beyond the grids may add to a column. The compression of pairs adds as much again."""
        return self.lost * (1 + 1 / self._sd[0]) ** self._order

    def _with_gross(self, tilt: int) -> Floats:
        payoff = self._payoff(self._order, tilt)
        return np.concatenate([payoff, abs(payoff)])

    def singles(self) -> Floats:
        """Under each term's weight, by threshold: the payoff, its gross size, and the payoff times the term's X."""
        order, count, n = self._order, len(self._y), len(self._level)
        both, further = self._with_gross(1), self._payoff(order + 1, 1)
        # By Stein's lemma, for the first step.
        slope = -(further + order * both[:count]) if order else self._side[:, None] * further
        means = np.concatenate([both, self._steps[0] * (both[:count] + slope)])
        found = np.zeros((n + 1, 3 * count))
        found[0, : 2 * count] = self._with_gross(0) @ self._masses[0][0]
        for k in range(n):
            if k:
                means[-count:] += means[:count] * self._grids[k]
                means = self._step(k, 1, means, to_grid=False)
                means[-count:] -= means[:count] * self._points[k]
            found[k + 1] = means.dot(self._masses[k][0])
        return found.T.reshape(3, count, n + 1)

    def pairs(self) -> Floats:
        """Under the weight of each pair, by threshold and in upper triangles: the payoff and its gross size."""
        n, means = len(self._level), [self._with_gross(2)]
        for k in range(1, n):
            means.append(self._step(k, 2, means[-1], to_grid=False))
        found = np.zeros((len(means[0]), n + 1, n + 1))
        later = LowRankRows(self.lost * SPARE_ROWS / n)  # the law of U_k under the weight of each term from k on
        for k in range(n - 1, -1, -1):
            later.prepend(self._masses[k])
            found[:, k + 1, k + 1 :] = later.dot(means[k])
            if k:
                later.held = self._step(k, 1, later.held, to_grid=True)
        found[:, 0] = np.column_stack([self._with_gross(0) @ self._masses[0][0], later.dot(self._with_gross(1))])
        return found.reshape(2, -1, n + 1, n + 1)
