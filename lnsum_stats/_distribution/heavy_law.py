"""The law of a sum whose logarithms have power tails, so that it has no moments."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._curve.coordinate import Coordinate
from .._curve.curve import Curve
from .._curve.direct import Direct
from .._curve.halves import Halves
from .._curve.law import Law
from .._curve.spliced import Spliced
from .._engines.base import Thresholds
from .._engines.radial.scaling import scaled_tail, sorted_draws, vanishing_points
from .._engines.radial.selection import radial_chooser
from .._kernels import Floats
from .._model.model import Model
from .._model.parameters import Parameters
from .._model.radial import RadialLaw


class HeavyLaw(Law):
    """`options` are those of `Law`."""

    has_moments = False

    def __init__(self, parameters: Parameters, radial: RadialLaw, **options: Any) -> None:
        self.radial = radial
        super().__init__(parameters, **options, choose=radial_chooser(radial))

    @cached_property
    def curve(self) -> Any:
        model, (lo, hi) = self.model, self.model.ends
        if model.covariance.rank == 1 and not model.is_monotone:
            return Direct(model, self.engine, self.tolerance)
        if lo < 0 < hi:
            choice = radial_chooser(self.radial, stops_at_zero=True)(model, self.method, self.rtol, self.workers)
            halves = Halves(
                model,
                choice.engine,
                self.tolerance,
                self.progress,
                coordinate=self._compressed,
                has_pole=self._has_pole,
            )
            if not self.engine.is_random:
                return halves
            body, draws = partial(halves.unconditional, self.engine), partial(sorted_draws, model, self.radial)
            return Spliced(halves, body, draws, model.offset)
        return Curve(model, self.engine, self.tolerance, self.progress, coordinate=self._coordinate)

    def _has_pole(self) -> bool:
        """Whether the density at the least double is mostly that of all the terms vanishing."""
        at = Thresholds.at(np.array([math.ulp(0)]), self.engine.quantiles[1])
        tail = scaled_tail(self.model, self.radial, at, self.tolerance.rtol)
        return bool(len(vanishing_points(self.model, self.radial, at, tail, 1.0)))

    def _coordinate(self, model: Model, quantiles: Floats) -> Coordinate:
        return self._compressed(Coordinate.of(model, quantiles), quantiles)

    def _compressed(self, coordinate: Coordinate, quantiles: Floats) -> Coordinate:
        """The law is like a normal one until the scale has to change, which is after 1 / spread deviations."""
        return coordinate.with_power_tails(quantiles, 0.7 / self.radial.spread)

    def is_bounded(self, side: float) -> bool:
        """On a side where the sum is not, it has no mean."""
        return math.isfinite(self.model.ends[side > 0])

    @property
    def mean(self) -> float:
        return math.inf if self.is_bounded(-1) else -math.inf if self.is_bounded(1) else math.nan

    @property
    def log_means(self) -> Floats:
        return np.full(len(self.model.sign), np.inf)

    def summary(self, order: int) -> list[float]:
        """As scipy gives them for `levy` and `cauchy`."""
        return [self.mean, abs(self.mean), math.nan, math.nan]
