"""The law of a sum on a Gaussian tree, by inverting its characteristic function.

The errors are absolute, and about 1e-15. So the answers lose digits in the far tails, and say so.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.limits import MAX_DENSE_TERMS
from ..._model.model import Model
from ..._numerics import work
from ..._numerics.log_space import EPS, log_abs
from ..._numerics.refinement import relative_error
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import SAMPLING_RTOL, TREE_TAIL, Tolerance
from .messages import Messages
from .tree_derivatives import derivative_columns, expectations

# At this depth the grids' errors are as small as rounding.
_DEEPEST = 35.0
# How far below the tolerance a first attempt goes: for a curve, whose panels reach into the tails, and for points.
_CURVE_MARGIN, _POINT_MARGIN = 14, 7
# With a larger error, an answer is withdrawn.
_NO_DIGITS = 0.1
# Per term, for 100 terms at least: what a whole curve may cost before lines are the quicker.
_MOST_WORK = work.BUDGET / 100
# A tail that is this many times the spectrum's accuracy still has its place on a curve, and the same for `_DEEPEST`.
_LAST_TAIL = 1e3, 1.5e-10
# A panel ends at the first of these tails, or at the second if the tolerance still holds there.
_INNER_TAILS = TREE_TAIL / 2, TREE_TAIL / 16
# Quantiles are interpolated between points whose probits differ by this much at most.
_PROBIT_GAP = 0.6


class TreeEngine:
    """Tries a spectrum that is just accurate enough, and then the most accurate one. It keeps those that it builds."""

    is_random = False
    advice = "The characteristic function has no digits this far out."

    def __init__(self, model: Model, rtol: float) -> None:
        self._model, self._rtol = model, rtol
        self._grids: dict[float, Messages] = {}

    @cached_property
    def cost(self) -> float:
        """Of the whole curve, in the unit of `work.BUDGET`. It is inf if there is no tree, or no room for its grids."""
        if self._model.tree is None or self.mismatch(5e-4) > SAMPLING_RTOL / 2:
            return np.inf
        messages = self._messages(_DEEPEST)
        sweeps = 4 + 1.5 * float(self._model.covariance.sigma.max())  # as a spectrum usually takes
        return sweeps * messages.plain_cost if messages.grids.fit_in_memory() else np.inf

    @property
    def applies(self) -> bool:
        """Whether there is a tree whose grids are affordable, or the only way. If not, the engine declines."""
        n = len(self._model.sign)
        return self.cost < (_MOST_WORK * max(n, 100) if n <= MAX_DENSE_TERMS else np.inf)

    def mismatch(self, tail: Floats | float) -> Floats:
        """The relative error of a tail, where the matrix is only nearly a tree. A normal one's grows with its depth."""
        return self._change_of_variance * (1 - np.log(np.clip(tail, 1e-300, 1)))

    @cached_property
    def _change_of_variance(self) -> float:
        model, match = self._model, self._model.tree
        if match is None or match.residual is None:
            return 0.0
        log_sigma = np.log(model.covariance.sigma)
        return max(match.change_of_variance(logs + log_sigma, model.sign) for logs in (model.level, model.log_means))

    @property
    def quantiles(self) -> Floats:
        return self._landmarks[3:-3]

    @cached_property
    def breakpoints(self) -> Floats:
        """Where the best tolerance ends and where the digits do, so that no panel nearer in needs another engine."""
        marks = self._landmarks
        further = self._attempt(Thresholds.at(marks[[1, -2]], marks[4]), Quantity.DENSITY, self._curve_depth, False)
        holds = further.error.max(axis=1) < self._rtol / 2
        return np.array([marks[0], *np.where(holds, marks[[1, -2]], marks[[2, -3]]), marks[-1]])

    @property
    def _curve_depth(self) -> float:
        return self._depths(self._rtol, _CURVE_MARGIN)[0]

    @cached_property
    def _landmarks(self) -> Floats:
        """Rough quantiles, from a grid whose cells are divided where they hold one."""
        messages = self._messages(self._curve_depth)
        last_tail = max(_LAST_TAIL[0] * messages.accuracy, _LAST_TAIL[1])
        last = -special.ndtri(last_tail)
        outer = np.array([1, *np.minimum(-special.ndtri(_INNER_TAILS), last - 1), last])
        wanted, knee = np.concatenate([-outer[::-1], [0], outer]), 1 / messages.plain.highest_frequency
        # Measured from zero if the sum is wide enough to come near it, and otherwise from its centre.
        origin = -messages.centre if abs(messages.centre) < 1e3 * knee or messages.is_wide else 0.0
        v, probits = np.empty((2, 0))
        new = np.linspace(-1, 1, 24) * np.arcsinh((2 * messages.reach(0) + abs(origin)) / knee)
        while new.size and len(v) < 500:
            cdf = 0.5 + messages.plain.invert(origin + knee * np.sinh(new), (0,))[0][0][:, 0]
            v, order = np.unique(np.append(v, new), return_index=True)
            found = special.ndtri(np.clip(cdf, last_tail / 10, 1 - last_tail / 10))
            probits = np.maximum.accumulate(np.append(probits, found)[order])
            above = np.unique(np.searchsorted(probits, wanted).clip(1, len(v) - 1))
            wide = above[(probits[above] - probits[above - 1] > _PROBIT_GAP) | (probits[above - 1] < -last - 0.3)]
            wide = np.union1d(wide, above[probits[above] > last + 0.3])
            new = np.setdiff1d(np.linspace(v[wide - 1], v[wide], 5)[1:-1], v)
        x = (messages.centre + origin) + knee * np.sinh(np.interp(wanted, probits, v))
        with np.errstate(over="ignore"):
            return x * math.exp(messages.log_unit)

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if not self.applies:
            return Integrals.unknown(len(thresholds), quantity.columns(len(self._model.sign)))
        margin = _CURVE_MARGIN if quantity in (Quantity.TAIL, Quantity.DENSITY) else _POINT_MARGIN
        first, *others = [(depth, False) for depth in self._depths(tolerance.rtol, margin)]
        # An excess of a wide sum is a small difference of large integrals. Its terms' partial expectations are not.
        others += [(_DEEPEST, True)] * (quantity is Quantity.EXCESS and self._messages(_DEEPEST).is_wide)
        result = self._attempt(thresholds, quantity, *first)
        for attempt in others:
            enough = tolerance.aim(result.log_value[:, 0].clip(-700), sampled=True) / 2
            if (left := np.flatnonzero(result.error[:, quantity.needed].max(axis=1) > enough)).size:
                result[left] = self._attempt(thresholds[left], quantity, *attempt)
        if self._change_of_variance:
            result.error += self.mismatch(np.exp(result.log_value[:, :1]))
        if (lost := ~(result.error[:, quantity.needed].max(axis=1) < _NO_DIGITS)).any():
            result[lost] = Integrals.unknown(int(lost.sum()), result.error.shape[1])
        return result

    def _depths(self, rtol: float, margin: float) -> list[float]:
        depth = math.ceil(margin - math.log(rtol))
        return [depth, _DEEPEST] if depth < _DEEPEST - 4 else [_DEEPEST]

    def _messages(self, depth: float) -> Messages:
        if depth not in self._grids:
            assert self._model.tree is not None
            self._grids[depth] = Messages(self._model, self._model.tree.forest, depth)
        return self._grids[depth]

    def _attempt(self, at: Thresholds, quantity: Question, depth: float, by_terms: bool) -> Integrals:
        messages, columns = self._messages(depth), quantity.columns(len(self._model.sign))
        is_plain = quantity in (Quantity.TAIL, Quantity.DENSITY, Quantity.EXCESS) and not by_terms
        if not (is_plain or messages.grids.fit_in_memory(weighted=True)) or not messages.plain.converged:
            return Integrals.unknown(len(at), columns)
        x = at.sign * np.exp(np.minimum(at.log_size - messages.log_unit, 200))
        y, side, log_unit = x - messages.centre, at.side[:, None], quantity.power * messages.log_unit
        (tail, tail_error), (values, error) = messages.plain.invert(y, (0, 1))
        # Where the terms cancel, their rounding moves the sum by more than that of x does.
        blur = EPS * np.maximum(messages.centred_size - abs(x), 0) * abs(values[:, 0])
        tail, tail_error = 0.5 - side * tail, tail_error + blur
        if isinstance(quantity, Derivatives):
            values, error, log_unit = derivative_columns(self._model, messages, y, side, quantity)
        elif not is_plain:
            values, error = expectations(messages.by_terms, y, side, int(quantity is Quantity.SHARES))
            values = values[:, 1:]
            if by_terms:
                values = side * (values @ self._model.sign[:, None] - x[:, None] * tail)
                error = error + abs(x) * tail_error
        elif quantity is Quantity.EXCESS:
            values, error = messages.plain.invert(y, (-1,))[0]
            values = values + side * (messages.mean - y[:, None]) / 2
        sums, errors = np.hstack([tail, values])[:, :columns], np.empty((len(at), columns))
        errors[:, 0], errors[:, 1:] = tail_error, error[:, None]
        log_value = log_abs(sums if isinstance(quantity, Derivatives) else sums.clip(0))
        log_value[:, 1:] += log_unit
        errors = relative_error(errors, quantity.sizes(sums))
        count = messages.plain.evaluations
        return Integrals(log_value, errors, count, "characteristic function", sign=np.copysign(1, sums))
