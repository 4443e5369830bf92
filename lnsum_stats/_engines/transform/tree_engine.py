"""The law of a sum on a Gaussian tree, by inverting its characteristic function.

The errors are absolute, and about 1e-15. So the answers lose digits in the far tails, and say so.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.log_space import log_abs
from ..._numerics.refinement import relative_error
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import Tolerance
from .messages import Messages
from .tree_derivatives import derivative_columns, expectations

# At this depth the grids' errors are as small as rounding.
_DEEPEST = 35.0
# How far below the tolerance a first attempt goes: for a curve, whose panels reach into the tails, and for points.
_CURVE_MARGIN, _POINT_MARGIN = 14, 7
# The sweeps that one spectrum usually takes, the most memory that they may keep, and the error that ends an answer.
_SWEEPS, _MOST_BYTES, _NO_DIGITS = 6, 2e9, 0.1
_ZOOMS, _POINTS_PER_ZOOM, _NOISE = 3, 11, 1e-12
_BREAKS = np.array([4.4, 6.3])


class TreeEngine:
    """Tries a spectrum that is just accurate enough, and then the most accurate one. It keeps those that it builds."""

    is_random = False
    advice = "The characteristic function has no digits this far out."

    def __init__(self, model: Model, rtol: float) -> None:
        assert model.tree is not None
        self._model, self._match, self._rtol = model, model.tree, rtol
        self._grids: dict[float, Messages] = {}

    @property
    def cost(self) -> float:
        """Of the whole curve, in the unit of `work.BUDGET`. It is inf if the grids would not fit in memory."""
        messages = self._messages(_DEEPEST)
        return _SWEEPS * messages.plain_cost if messages.bytes_needed(weighted=False) < _MOST_BYTES else np.inf

    @cached_property
    def mismatch(self) -> float:
        """The relative change in the variance of the sum, linearised anywhere, from the tree to the given matrix."""
        model, residual = self._model, self._match.residual
        if residual is None:
            return 0.0
        worst = 0.0
        for logs in model.level, model.log_means:
            exposure = model.sign * np.exp(logs - logs.max()) * model.covariance.sigma
            changes = residual * np.outer(exposure, exposure)
            variance = exposure @ self._match.forest.times(exposure[:, None])[:, 0]
            # As the terms move, the changes stop cancelling, and add up at random.
            worst = max(worst, (abs(changes.sum()) + 3 * np.linalg.norm(changes)) / max(variance, 1e-300))
        return float(worst + abs(residual).max())

    def mismatch_error(self, log_tail: Floats | float) -> Floats | float:
        """A normal tail changes by that times its depth."""
        return self.mismatch * (1 - np.maximum(log_tail, -745))

    @cached_property
    def quantiles(self) -> Floats:
        return self._quantiles(np.array([-1.0, 0.0, 1.0]))

    @cached_property
    def breakpoints(self) -> Floats:
        """Where the best tolerance ends and where the digits do, so that no panel nearer in needs another engine."""
        return self._quantiles(np.concatenate([-_BREAKS[::-1], _BREAKS]))

    def _quantiles(self, probits: Floats) -> Floats:
        """Roughly, by zooming in on a grid."""
        depth = self._depths(self._rtol, _CURVE_MARGIN)[0]
        messages, spectrum = self._messages(depth), self._messages(depth).plain
        knee = 1 / spectrum.highest_frequency
        # Measured from zero if the sum is wide enough to come near it, and otherwise from its centre.
        origin = -messages.centre if abs(messages.centre) < 1e3 * knee or messages.is_wide else 0.0
        ends = np.tile(np.arcsinh((2 * messages.reach(0) + abs(origin)) / knee) * np.array([-1, 1]), (len(probits), 1))
        for _ in range(_ZOOMS + messages.is_wide):
            grid = np.linspace(*ends.T, _POINTS_PER_ZOOM, axis=1)
            found = spectrum.invert(origin + knee * np.sinh(grid.ravel()), (0,))[0][0].reshape(grid.shape)
            found = np.maximum.accumulate(special.ndtri(np.clip(0.5 + found, _NOISE, 1 - _NOISE)), axis=1)
            middle = np.array(list(map(np.interp, probits, found, grid)))
            ends = middle[:, None] + (grid[:, 1:2] - grid[:, :1]) * [-1, 1]
        return ((messages.centre + origin) + knee * np.sinh(middle)) * math.exp(messages.log_unit)

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        result = Integrals.unknown(len(thresholds), quantity.columns(len(self._model.sign)))
        margin = _CURVE_MARGIN if quantity in (Quantity.TAIL, Quantity.DENSITY) else _POINT_MARGIN
        attempts = [(depth, False) for depth in self._depths(tolerance.rtol, margin)]
        # An excess of a wide sum is a small difference of large integrals. Its terms' partial expectations are not.
        attempts += [(_DEEPEST, True)] * (quantity is Quantity.EXCESS and self._messages(_DEEPEST).is_wide)
        pending = np.arange(len(thresholds))
        for depth, by_terms in attempts:
            found = result[pending] = self._attempt(thresholds[pending], quantity, depth, by_terms=by_terms)
            error = found.error[:, quantity.needed].max(axis=1)
            pending = pending[~(error <= tolerance.aim(found.log_value[:, 0].clip(-700), sampled=True) / 2)]
            if not pending.size:
                break
        result.error += np.reshape(self.mismatch_error(result.log_value[:, 0]), (-1, 1))
        lost = ~(result.error[:, quantity.needed].max(axis=1) < _NO_DIGITS)
        result[lost] = Integrals.unknown(int(lost.sum()), result.error.shape[1])
        return result

    def _depths(self, rtol: float, margin: float) -> list[float]:
        depth = math.ceil(margin - math.log(rtol))
        return [depth, _DEEPEST] if depth < _DEEPEST - 4 else [_DEEPEST]

    def _messages(self, depth: float) -> Messages:
        if depth not in self._grids:
            self._grids[depth] = Messages(self._model, self._match.forest, depth)
        return self._grids[depth]

    def _attempt(self, at: Thresholds, quantity: Question, depth: float, *, by_terms: bool) -> Integrals:
        messages, columns = self._messages(depth), quantity.columns(len(self._model.sign))
        is_plain = quantity in (Quantity.TAIL, Quantity.DENSITY, Quantity.EXCESS) and not by_terms
        if messages.bytes_needed(weighted=not is_plain) > _MOST_BYTES or not (plain := messages.plain).converged:
            return Integrals.unknown(len(at), columns)
        x = at.sign * np.exp(np.minimum(at.log_size - messages.log_unit, 200))
        y, side = x - messages.centre, at.side[:, None]
        order = {Quantity.DENSITY: (1,), Quantity.EXCESS: (-1,)}.get(quantity, ()) if is_plain else ()  # type: ignore[arg-type]
        (tail, tail_error), *further = plain.invert(y, (0, *order))
        tail, log_unit = 0.5 - side * tail, quantity.power * messages.log_unit
        values, error = further[0] if further else (tail[:, :0], tail_error)
        if isinstance(quantity, Derivatives):
            values, error, log_unit = derivative_columns(self._model, messages, y, side, quantity)
        elif not is_plain:
            values, error = expectations(messages.by_terms, y, side, int(quantity is Quantity.SHARES))
            values = values[:, 1:]
            if by_terms:
                values, error = (
                    side * (values @ self._model.sign[:, None] - x[:, None] * tail),
                    error + abs(x) * tail_error,
                )
        elif quantity is Quantity.EXCESS:
            values = values + side * (messages.mean - y[:, None]) / 2
        sums, errors = np.hstack([tail, values]), np.column_stack([tail_error, np.tile(error[:, None], columns - 1)])
        log_value = log_abs(sums if isinstance(quantity, Derivatives) else sums.clip(0))
        log_value[:, 1:] += log_unit
        errors = relative_error(errors, quantity.sizes(sums))
        return Integrals(log_value, errors, plain.evaluations, "characteristic function", sign=np.copysign(1, sums))
