"""The design points of a batch of tails, found once for all the deterministic rules that try it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.log_space import EPS
from ..base import Thresholds
from .design_point import find_design_points
from .limit_state import LimitState, length
from .line_integral import log_unit_at
from .typical import rough_quantiles

# Enough for the ends of a batch and of the halves that one rule cuts it into, until the next rule asks.
_KEPT_TAILS = 8
# In tolerances: the share of the main design point's mass below which another is ignored.
_NEGLIGIBLE = 1e-3


class Tail(NamedTuple):
    at: Thresholds
    event: LimitState
    design_points: Floats  # the main one first
    rounding: float  # the relative error that the last digit of the sum causes


class Tails:
    """Of one model."""

    def __init__(self, model: Model, rtol: float) -> None:
        self.model, self._rtol = model, rtol
        self._found: dict[tuple[float, ...], Tail] = {}

    @cached_property
    def quantiles(self) -> Floats:
        return rough_quantiles(self.model)

    def ends(self, at: Thresholds) -> list[Tail]:
        """For the first and the last threshold, or the only one."""
        at = at.bounds or at
        return [self._tail(at.sign[k], at.log_size[k], at.side[k]) for k in sorted({0, len(at) - 1})]

    def _tail(self, *threshold: float) -> Tail:
        if (tail := self._found.get(threshold)) is None:
            kept = list(self._found.items())[-_KEPT_TAILS:]
            self._found = dict([*kept, (threshold, tail := self._search(threshold))])
        return tail

    def _search(self, threshold: tuple[float, ...]) -> Tail:
        at = Thresholds(*np.array(threshold)[:, None])
        event = LimitState.of(self.model, at)
        points = find_design_points(event, _NEGLIGIBLE * self._rtol, roughly=True)
        z, size = points[0], abs(log_unit_at(self.model, points[0], at)[0])
        slope = max(event.at(z).slope, 1e-100)
        # At a stationary point the slope says nothing, and the terms' own sigmas set the scale.
        slope = slope if self.model.is_monotone else max(slope, self.model.covariance.sigma.min() / 100)
        return Tail(at, event, points, EPS / 2 * (1 + size) * (1 + length(z)) / slope)
