"""The law of a sum of rank one that is not monotone.

Its density is infinite at every stationary value of the sum, which no polynomial follows,
and the engine is a closed form, so each value comes straight from the engine.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from .._engines import accuracy
from .._engines.base import Engine, Integrals, Quantity, Thresholds
from .._engines.pointwise import point_values
from .._engines.tolerance import UNDERFLOW_PROBIT, Tolerance
from .._kernels import Floats
from .._model.model import Model
from .._model.sampling import sum_at
from .._numerics.log_space import EPS, LOG_SQRT_2PI
from .._numerics.roots import find_roots
from .kind import Kind

_LARGEST = float(np.finfo(float).max)
_SCORES = np.arange(-UNDERFLOW_PROBIT, UNDERFLOW_PROBIT, 0.125)


class Direct:
    """Has the methods of a `Curve`, and caches only brackets for quantiles."""

    def __init__(self, model: Model, engine: Engine, tolerance: Tolerance) -> None:
        self._model, self._engine, self._tolerance = model, engine, tolerance

    def evaluate(self, kind: Kind, x: Floats) -> Floats:
        if kind is Kind.QUANTILE:
            return self._model.offset + self._quantiles(x)
        with np.errstate(over="ignore"):
            x = x - self._model.offset
        name = kind.name.removeprefix("LOG").lower()
        logs, errors, log_tail, *_ = point_values(self._model, x, name, self._integrate, self._engine.quantiles[1])
        is_log = kind.name.startswith("LOG")
        accuracy.check(
            np.where(is_log | (logs > -746), errors, 0), self._tolerance.allowed(log_tail), self._engine.advice
        )
        with np.errstate(over="ignore"):
            return logs if is_log else np.exp(logs)

    def save(self) -> None:
        return None

    def restore(self, saved: Any) -> None:
        assert saved is None

    def at_score(self, z: Floats) -> Floats:
        """The sum, as a function of its one factor."""
        return self._model.offset + sum_at(self._model, z[:, None])

    @cached_property
    def turns(self) -> Floats:
        """The scores at which the sum is stationary."""
        loading = self._model.covariance.factor[:, 0]

        def slope(z: float) -> float:
            logs = self._model.level + loading * z
            return (self._model.sign * loading) @ np.exp(logs - logs.max())

        rises = np.array([slope(z) > 0 for z in _SCORES])
        return np.array([optimize.brentq(slope, *_SCORES[k : k + 2]) for k in np.flatnonzero(rises[1:] != rises[:-1])])

    def _integrate(self, at: Thresholds, quantity: Quantity) -> Integrals:
        return self._engine.integrate(at, quantity, self._tolerance)

    def _probits(self, x: Floats) -> tuple[Floats, Floats]:
        """The probit of the cdf, and its slope."""
        at = Thresholds.at(x, self._engine.quantiles[1])
        log_tail, log_density = self._integrate(at, Quantity.DENSITY).log_value.T
        with np.errstate(all="ignore"):
            probit = -at.side * special.ndtri_exp(log_tail)
            return probit, np.exp(log_density + probit**2 / 2 + LOG_SQRT_2PI)

    @cached_property
    def _brackets(self) -> tuple[Floats, Floats]:
        x = sum_at(self._model, _SCORES[:, None])
        lo, hi = np.clip(self._model.ends, -_LARGEST, _LARGEST)
        x = np.unique(x[(lo < x) & (x < hi)])
        probits = np.concatenate([[-np.inf], np.maximum.accumulate(self._probits(x)[0]), [np.inf]])
        return np.concatenate([[lo], x, [hi]]), probits

    def _quantiles(self, wanted: Floats) -> Floats:
        x, probits = self._brackets
        above = np.clip(np.searchsorted(probits, wanted), 1, len(x) - 1)

        def miss(x: Floats, which: NDArray[np.intp]) -> tuple[Floats, Floats]:
            probit, slope = self._probits(x)
            gap = probit - wanted[which]
            return np.where(abs(gap) > 4 * EPS * (1 + abs(wanted[which])), gap, 0), slope

        roots = find_roots(miss, x[above - 1], x[above], x[above - 1] / 2 + x[above] / 2)
        return np.where(abs(roots) > _LARGEST * (1 - 1e-9), np.copysign(np.inf, roots), roots)
