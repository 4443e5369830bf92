"""The likelihood of any parametrisation, with its scores: analytic where they can be, and else by differences."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Floats
from .._numerics.progress import advance
from .differences import Differences
from .observations import Observations
from .rates import MAP_NOISE, Description, Placed, has_gradient
from .shift import Scores, analytic_scores

# Of a distribution that does not say.
_DEFAULT_RTOL = 1e-8
# A gain of log-likelihood. One of 0.5 is a standard error.
_NEGLIGIBLE = 1e-2


class Point(NamedTuple):
    x: Floats
    distribution: Any
    logs: Floats  # per observation
    rtol: float  # of each

    @property
    def noise(self) -> float:
        """Of the total of the logs. A density's errors have both signs, since it integrates to one."""
        return self.rtol * math.sqrt(len(self.logs))

    @property
    def negligible(self) -> float:
        """A gain that does not make another point a better one."""
        return _NEGLIGIBLE + self.noise


class Likelihood:
    """Of `model(*x)` between the bounds `lo` and `hi`. Where the model raises a ValueError, x is out of range.

    `place` gives the law inside a distribution, if it has one. `first` is the distribution at `x0`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        place: Callable[[Any], Placed | None],
        observations: Observations,
        x0: Floats,
        first: Any,
        bounds: tuple[Floats, Floats],
    ) -> None:
        self._model, self._place, self._observations = model, place, observations
        self.start, (self.lo, self.hi) = self._point(x0, first), bounds
        self._of_logs, self._of_map = Differences(x0), Differences(x0)
        # A step to a law that must be sampled costs a hundred others, and is usually an overshoot.
        self.may_sample = self._samples(first)

    def admits(self, x: Floats) -> bool:
        """Whether x is in range, which takes no likelihood to find out."""
        return self._distribution(x, may_sample=self.may_sample) is not None

    def at(self, x: Floats) -> Point | None:
        """None out of range, or where an observation is impossible."""
        if (distribution := self._distribution(x, may_sample=self.may_sample)) is None:
            return None
        try:
            point = self._point(x, distribution)
        except ValueError:
            return None
        return point if np.isfinite(point.logs).all() else None

    def scores(self, point: Point) -> Scores:
        values, error = np.zeros((len(point.x), len(point.logs))), 0.0
        left = self.lo < self.hi
        placed = self._place(point.distribution)
        if placed is not None and has_gradient(placed):
            description = Description(placed)
            slopes = self._map_slopes(point.x, description, np.flatnonzero(left).tolist())
            marks = self._observations.marks(point.distribution, point.logs)
            rates = description.rates(list(slopes.values()))
            if slopes and (found := analytic_scores(placed.law, rates, marks, len(point.logs))):
                values[list(slopes)], error, left[list(slopes)] = *found, False
        for k in np.flatnonzero(left).tolist():
            slope = self._of_logs.slope(self._logs_at, point.x, point.logs, k, point.rtol)
            values[k], error = 0.0 if slope is None else slope, max(error, math.sqrt(point.rtol))
        return Scores(values, error)

    def _map_slopes(self, x: Floats, description: Description, wanted: list[int]) -> dict[int, Floats]:
        """Differences of the user's map, for the parameters whose effect the law's gradient gives."""

        def described_at(x: Floats) -> Floats | None:
            return description.of(self._place(self._distribution(x, may_sample=True)))

        slopes = {k: self._of_map.slope(described_at, x, description.middle, k, MAP_NOISE) for k in wanted}
        return {k: slope for k, slope in slopes.items() if slope is not None and description.covers(slope)}

    def _distribution(self, x: Floats, *, may_sample: bool) -> Any:
        if not ((self.lo <= x) & (x <= self.hi)).all():
            return None
        try:
            distribution = self._model(*x)
        except ValueError:
            return None
        return distribution if may_sample or not self._samples(distribution) else None

    def _samples(self, distribution: Any) -> bool:
        placed = self._place(distribution)
        return placed is not None and placed.law.engine.is_random

    def _point(self, x: Floats, distribution: Any) -> Point:
        placed = self._place(distribution)
        rtol = getattr(distribution, "rtol", _DEFAULT_RTOL) if placed is None else placed.law.tolerance.rtol
        point = Point(x, distribution, self._observations.logs(distribution), rtol)
        advance(len(point.logs))
        return point

    def _logs_at(self, x: Floats) -> Floats | None:
        point = self.at(x)
        return None if point is None else point.logs
