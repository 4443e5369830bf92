"""The law of a sum on a Gaussian tree, by inverting its characteristic function.

The errors are absolute, and about 1e-15. So the answers lose digits in the far tails, and say so.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._kernels import Floats
from ..._model.limits import MAX_DENSE_TERMS
from ..._model.model import Model
from ..._numerics import work
from ..._numerics.log_space import EPS, log_abs
from ..._numerics.refinement import relative_error
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import CONVOLUTION_RTOL, SAMPLING_RTOL, Tolerance
from .landmarks import Landmarks
from .messages import Messages
from .tree_derivatives import NAME, derivative_columns, expectations

# At this depth the grids' errors are as small as rounding.
_DEEPEST = 35.0
# How far below the tolerance a first attempt goes: for a curve, whose panels reach into the tails, and for points.
_CURVE_MARGIN, _POINT_MARGIN = 14, 9
# For a gradient: this far, and further by the depth of the tail or, if that is more, by so much for each derivative.
# A wide term's weight has a mean far above its typical size, which costs its variance too.
_GRADIENT_MARGIN, _ORDER_MARGIN = 3, 3.5
# Below this cost a tight tolerance gets all the digits at once, which keeps differences of its values smooth.
_CHEAP = work.BUDGET / 200
# With a larger error, an answer is withdrawn.
_NO_DIGITS = 0.1
# Per term, for 100 terms at least: what a whole curve may cost before lines are the quicker.
_MOST_WORK = work.BUDGET / 100

# From a spectrum, thresholds y, their sides and a quantity, to its columns and each row's error.
_Form = Callable[[Messages, Floats, Floats, Quantity], tuple[Floats, Floats]]


class TreeEngine:
    """Tries a spectrum that is just accurate enough, and then the most accurate one. It keeps those that it builds."""

    is_random = False
    advice = "The characteristic function has no digits this far out."

    def __init__(self, model: Model, rtol: float) -> None:
        self._model, self._rtol = model, rtol
        self._grids: dict[float, Messages] = {}
        self._marks: dict[float, Landmarks] = {}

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
        return self._landmarks(self._curve_depth).x[3:-3]

    @cached_property
    def breakpoints(self) -> Floats:
        """Where the best tolerance ends and where the digits do, so that no panel nearer in needs another engine."""
        marks = self._landmarks(self._curve_depth).x
        further = self._attempt(
            Thresholds.at(marks[[1, -2]], marks[4]), Quantity.DENSITY, self._curve_depth, self._directly
        )
        holds = further.error.max(axis=1) < self._rtol / 2
        return np.array([marks[0], *np.where(holds, marks[[1, -2]], marks[[2, -3]]), marks[-1]])

    @property
    def _curve_depth(self) -> float:
        return self._depths(self._rtol, _CURVE_MARGIN)[0]

    def _landmarks(self, depth: float) -> Landmarks:
        if depth not in self._marks:
            self._marks[depth] = Landmarks(self._messages(depth))
        return self._marks[depth]

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if not self.applies:
            return Integrals.unknown(len(thresholds), quantity.columns(len(self._model.sign)))
        first, *others = self._plan(thresholds, quantity, tolerance.rtol)
        result = self._attempt(thresholds, quantity, *first)
        for attempt in others:
            error = result.error[:, quantity.needed].max(axis=1)
            enough = tolerance.aim(result.log_value[:, 0].clip(-700), sampled=True)
            enough /= 2 if isinstance(quantity, Quantity) else 1  # a gradient has kept its own margin
            left = np.flatnonzero((error > enough) & ((attempt is others[0]) | (result.error[:, 0] < _NO_DIGITS)))
            if left.size:
                found = self._attempt(thresholds[left], quantity, *attempt)
                better = found.error[:, quantity.needed].max(axis=1) <= error[left]
                result[left[better]] = found[better]
        if self._change_of_variance:
            result.error += self.mismatch(np.exp(result.log_value[:, :1]))
        if (lost := ~(result.error[:, quantity.needed].max(axis=1) < _NO_DIGITS)).any():
            result[lost] = Integrals.unknown(int(lost.sum()), result.error.shape[1])
        return result

    def _margin(self, at: Thresholds, quantity: Question) -> float:
        if not isinstance(quantity, Derivatives):
            return _CURVE_MARGIN if quantity in (Quantity.TAIL, Quantity.DENSITY) else _POINT_MARGIN
        # Pairs get the depth of the question before them, and so its spectrum. The value's spectrum gives the tail.
        order = quantity.order - quantity.pairs
        depth = self._depths(self._rtol, _CURVE_MARGIN if order else _POINT_MARGIN)[0]
        log_tail = self._attempt(at, Quantity.TAIL, depth, self._directly).log_value[:, 0]
        width = max(self._model.covariance.sigma.max() ** 2 - 1, 0)
        return _GRADIENT_MARGIN + width + np.fmin(max(-log_tail.min(), _ORDER_MARGIN * order), _DEEPEST)

    def _plan(self, at: Thresholds, quantity: Question, rtol: float) -> list[tuple[float, _Form]]:
        """The depths and the forms to try in turn."""
        depths = self._depths(rtol, self._margin(at, quantity))
        plan: list[tuple[float, _Form]] = [(depth, self._directly) for depth in depths]
        # In a tail, these are small differences of large integrals. One of two other forms keeps their digits.
        if quantity in (Quantity.EXCESS, Quantity.PARTIALS):
            plan.append((_DEEPEST, self._over_the_tail))
        if quantity is Quantity.EXCESS:
            # For a wide sum the direct form keeps only ten digits, even in the body.
            goes_first = len(depths) == 1 and self.cost < _CHEAP and self._messages(_DEEPEST).is_wide
            plan.insert(0 if goes_first else len(plan), (_DEEPEST, self._by_terms))
        return plan

    def _depths(self, rtol: float, margin: float) -> list[float]:
        depth = math.ceil(margin - math.log(rtol))
        is_worth_it = depth < _DEEPEST - 4 and (rtol > CONVOLUTION_RTOL or self.cost > _CHEAP)
        return [depth, _DEEPEST] if is_worth_it else [_DEEPEST]

    def _messages(self, depth: float) -> Messages:
        if depth not in self._grids:
            assert self._model.tree is not None
            self._grids[depth] = Messages(self._model, self._model.tree.forest, depth)
        return self._grids[depth]

    def _attempt(self, at: Thresholds, quantity: Question, depth: float, form: _Form) -> Integrals:
        messages, columns = self._messages(depth), quantity.columns(len(self._model.sign))
        x = at.sign * np.exp(np.minimum(at.log_size - messages.log_unit, 200))
        y, side = x - messages.centre, at.side[:, None]
        if isinstance(quantity, Derivatives):
            return derivative_columns(self._model, messages, y, side, quantity)
        is_plain = quantity in (Quantity.TAIL, Quantity.DENSITY, Quantity.EXCESS) and form != self._by_terms
        if not (is_plain or messages.grids.fit_in_memory(weighted=True)) or not messages.plain.converged:
            return Integrals.unknown(len(at), columns)
        (tail, tail_error), (values, error) = messages.plain.invert(y, (0, 1))
        # Where the terms cancel, their rounding moves the sum by more than that of x does.
        tail_error += EPS * np.maximum(messages.centred_size - abs(x), 0) * abs(values[:, 0])
        if quantity not in (Quantity.TAIL, Quantity.DENSITY):
            values, error = form(messages, y, side, quantity)
        sums, errors = np.hstack([0.5 - side * tail, values])[:, :columns], np.empty((len(at), columns))
        errors[:, 0], errors[:, 1:] = tail_error, error[:, None]
        log_value = log_abs(sums.clip(0))
        log_value[:, 1:] += quantity.power * messages.log_unit
        return Integrals(log_value, relative_error(errors, quantity.sizes(sums)), messages.plain.evaluations, NAME)

    def _directly(self, messages: Messages, y: Floats, side: Floats, quantity: Quantity) -> tuple[Floats, Floats]:
        if quantity is Quantity.EXCESS:
            values, error = messages.plain.invert(y, (-1,))[0]
            return values + side * (messages.mean - y[:, None]) / 2, error
        values, error = expectations(messages.by_terms, y, side, int(quantity is Quantity.SHARES))
        return values[:, 1:], error

    def _over_the_tail(self, messages: Messages, y: Floats, side: Floats, quantity: Quantity) -> tuple[Floats, Floats]:
        """For a light tail: the integral of its probability, or of the terms' shares of the density."""
        spectrum, order = (messages.plain, 0) if quantity is Quantity.EXCESS else (messages.by_terms, 1)
        values, errors = [], []
        for start, outward in zip(y, side, strict=True):
            nodes, weights = self._landmarks(_DEEPEST).tail_rule(start, outward[0])
            parts, noise = expectations(spectrum, nodes, outward, order)
            value, change = weights @ parts[:, order:]
            left_out = abs(parts[np.argmax(outward * nodes)]).max() * weights[0].sum()
            values.append(value)
            errors.append(abs(change).max() + weights[0] @ np.minimum(noise, 1e100) + left_out)
        return np.array(values), np.array(errors)

    def _by_terms(self, messages: Messages, y: Floats, side: Floats, quantity: Quantity) -> tuple[Floats, Floats]:
        """For the excess in a heavy tail: the terms' partial expectations, less x times its probability."""
        (tail, tail_error), x = expectations(messages.plain, y, side, 0), y + messages.centre
        values, error = self._directly(messages, y, side, Quantity.PARTIALS)
        error = error * abs(messages.means).sum() / abs(messages.means).max()
        return side * (values @ self._model.sign[:, None] - x[:, None] * tail), error + abs(x) * tail_error
