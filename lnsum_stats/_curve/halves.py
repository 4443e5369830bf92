"""The curve of a sum whose density has a pole at 0, inside its support.

With power tails all the terms are tiny at once so often that P(0 < S < x) falls only as a power of log x. No
polynomial in x follows that. But given its sign the sum is like a positive one, so each half gets its own curve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from .._engines import accuracy
from .._engines.base import Engine, Integrals, Quantity, Question, Thresholds
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.model import Model
from .._numerics.progress import Progress
from .coordinate import Coordinate
from .curve import Curve
from .kind import Kind

_SIGNS = (-1.0, 1.0)
# The shares of a half that lie beyond 0, and beyond its probits -1, 0 and 1.
_LOG_OUTER_TAILS = special.log_ndtr([np.inf, 1, 0, -1])
# The error of a half's mass opens a gap between its inner and outer tails, of this many times as much in the probit.
_GAP = 2.5
# A conditional tail above this has too few digits in its complement.
_LOG_MOST = math.log(0.75)


@dataclass(frozen=True, eq=False)
class _GivenSign:
    """The engine of S - offset given its sign, which has the probability exp(log_mass)."""

    engine: Engine
    tolerance: Tolerance
    end: float  # of the support, on the side of that sign
    log_mass: float
    slack: float  # the factor by which the tolerance has relaxed at 0

    @property
    def sign(self) -> float:
        return math.copysign(1, self.end)

    @property
    def is_random(self) -> bool:
        return self.engine.is_random

    @property
    def advice(self) -> str:
        return self.engine.advice

    @property
    def quantiles(self) -> Floats:
        whole = self.engine.quantiles
        if (self.sign * whole > 0).all():
            return whole
        probits = special.ndtri_exp(np.clip(self.log_mass, -700, -1e-3) + _LOG_OUTER_TAILS)
        sizes = (probits[0] - probits[1:]) * (whole[2] - whole[0]) / 2
        return np.sort(self.sign * sizes / (1 + sizes / abs(self.end)))

    @property
    def breakpoints(self) -> Floats:
        points = self.engine.breakpoints
        return points[self.sign * points > 0]

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if thresholds.log_size.max() >= math.log(abs(self.end)):  # a half's coordinate does not stop there
            return Integrals.unknown(len(thresholds), quantity.columns(0))
        result = self._integrate(thresholds, quantity, tolerance)
        if (result.log_value[:, 0] > _LOG_MOST).all():
            result = self._integrate(replace(thresholds, side=-thresholds.side, bounds=None), quantity, tolerance)
            with np.errstate(all="ignore"):
                result.log_value[:, 0] = np.log1p(-np.exp(result.log_value[:, 0]))
        return result

    def _integrate(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        own = replace(self.tolerance, rtol=tolerance.rtol)
        if (at.side != self.sign).any():  # however thin a strip is, it lies no further out than 0 does
            own = replace(own, grading=tuple((tail, min(factor, self.slack)) for tail, factor in own.grading))
        result = self.engine.integrate(at, quantity, own)
        result.log_value -= self.log_mass
        return result


class Halves:
    """Has the methods of a `Curve`. The tails of its engine must stop at 0."""

    def __init__(
        self,
        model: Model,
        engine: Engine,
        tolerance: Tolerance,
        progress: Progress,
        *,
        coordinate: Callable[[Coordinate, Floats], Coordinate],
        has_pole: Callable[[], bool],
    ) -> None:
        """`coordinate` turns a logarithmic one and the quantiles into that of a half."""
        self._model, self._engine, self._tolerance, self._progress = model, engine, tolerance, progress
        self._coordinate, self._has_pole = coordinate, has_pole

    @cached_property
    def _at_zero(self) -> tuple[float, float, float]:
        """The side, logarithm and relative error of the smaller tail at 0."""
        at, tolerance = Thresholds.at(np.zeros(1), self._engine.quantiles[1]), self._tolerance
        if self._engine.is_random:  # deterministic rules aim far enough below the tolerance anyway
            tolerance = tolerance.times(1 / _GAP)
        with self._progress.watching():
            found = self._engine.integrate(at, Quantity.TAIL, tolerance)
        return float(at.side[0]), float(found.log_value[0, 0]), float(found.error[0, 0])

    @cached_property
    def _log_mass(self) -> dict[float, float]:
        side, log_tail, _ = self._at_zero
        return {side: log_tail, -side: math.log1p(-math.exp(log_tail))}

    @cached_property
    def _curves(self) -> dict[float, Curve]:
        return {sign: self._half(sign) for sign in _SIGNS}

    def _half(self, sign: float) -> Curve:
        log_mass, tolerance = self._log_mass[sign], self._tolerance
        slack = float(tolerance.allowed(max(self._at_zero[1], -700))) / tolerance.rtol
        return self._curve(_GivenSign(self._engine, tolerance, self._model.ends[sign > 0], log_mass, slack))

    def unconditional(self, engine: Engine, sign: float) -> Curve:
        """Of S - offset where it has this sign, from an engine of whole tails. It flattens towards 0."""
        return self._curve(_GivenSign(engine, self._tolerance, self._model.ends[sign > 0], 0.0, math.inf))

    def _curve(self, engine: _GivenSign) -> Curve:
        tolerance, sign = self._tolerance, engine.sign
        grading = tuple((tail * math.exp(min(-engine.log_mass, 600)), factor) for tail, factor in tolerance.grading)

        def coordinate(_: Model, quantiles: Floats) -> Coordinate:
            return self._coordinate(Coordinate(0.0, sign, 1.0), quantiles)

        model = replace(self._model, offset=0.0)
        return Curve(model, engine, replace(tolerance, grading=grading), self._progress, coordinate=coordinate)

    def evaluate(self, kind: Kind, x: Floats) -> Floats:
        _, log_tail, error = self._at_zero
        if error > self._tolerance.rtol:
            accuracy.check(error, self._tolerance.allowed(log_tail), self._engine.advice)
        on_half: Callable[[float, Floats], Floats]
        if kind is Kind.QUANTILE:
            on_half, is_upper = self._quantiles, x > self._probit_at_zero
        else:
            if offset := self._model.offset:
                with np.errstate(over="ignore"):
                    x = x - offset
            on_half, is_upper = partial(self._values, kind), x > 0
        if np.count_nonzero(is_upper) in (0, len(x)):
            return on_half(_SIGNS[len(x) and int(is_upper[0])], x)
        values = np.empty(len(x))
        for sign, where in zip(_SIGNS, (np.flatnonzero(~is_upper), np.flatnonzero(is_upper)), strict=True):
            values[where] = on_half(sign, x[where])
        return values

    @cached_property
    def _probit_at_zero(self) -> float:
        side, log_tail, _ = self._at_zero
        return -side * float(special.ndtri_exp(log_tail))

    def _values(self, kind: Kind, sign: float, x: Floats) -> Floats:
        curve, log_mass, log_other = self._curves[sign], self._log_mass[sign], self._log_mass[-sign]
        if kind is Kind.PDF or kind is Kind.LOGPDF:
            # If the pole is too thin for any double to feel, the nearest one stands in for it.
            is_pole = (at_zero := x == 0).any() and self._has_pole()
            log_density = log_mass + curve.evaluate(
                Kind.LOGPDF, np.where(at_zero, np.nan if is_pole else sign * math.ulp(0), x)
            )
            if is_pole:
                log_density[at_zero] = np.inf
            with np.errstate(over="ignore"):
                return log_density if kind is Kind.LOGPDF else np.exp(log_density)
        holds_other = (sign > 0) == (kind in (Kind.CDF, Kind.LOGCDF))
        if kind is Kind.CDF or kind is Kind.SF:
            return np.minimum(math.exp(log_mass) * curve.evaluate(kind, x) + holds_other * math.exp(log_other), 1.0)
        logs = log_mass + curve.evaluate(kind, x)
        if holds_other:
            logs = np.logaddexp(log_other, logs)
            if (large := np.flatnonzero(logs > _LOG_MOST)).size:
                logs[large] = np.log1p(-self._values(Kind.SF if sign > 0 else Kind.CDF, sign, x[large]))
        return logs

    def _quantiles(self, sign: float, probit: Floats) -> Floats:
        """Of the masses on both sides of the quantile within its half, the smaller gives the conditional probit."""
        mass, other = math.exp(self._log_mass[sign]), math.exp(self._log_mass[-sign])
        tail = special.ndtr(-abs(probit))
        is_outward = probit > 0 if sign > 0 else probit < 0
        outer, inner = np.where(is_outward, tail, 1 - tail), np.where(is_outward, mass - tail, tail - other)
        depth = special.ndtri(np.minimum(abs(inner), outer) / max(mass, 1e-320))
        conditional = np.copysign(depth, sign * (inner - outer))
        return self._model.offset + self._curves[sign].evaluate(Kind.QUANTILE, conditional)

    def save(self) -> dict[str, Any] | None:
        if "_curves" not in vars(self):
            return None
        return {"at_zero": self._at_zero, "halves": [self._curves[sign].save() for sign in _SIGNS]}

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved is not None:
            self._at_zero = saved["at_zero"]
            for sign, half in zip(_SIGNS, saved["halves"], strict=True):
                self._curves[sign].restore(half)
