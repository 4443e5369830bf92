"""The sampler's plan when the scale is random: the normal plan at the typical scale, and one more axis."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..._numerics import axis_map
from ..._numerics.log_space import LOG_SQRT_2PI
from ..base import Thresholds
from ..lines.limit_state import length
from ..lines.line_integral import Lines
from ..lines.typical import rough_quantiles, typical_levels
from ..sampling.proposal import Component, Plan
from .scaling import ScaledTail, largest_scale, log_unit_between, nearer_edge, scaled_tail, vanishing_points

# The proposal's upper tail falls with this share of the law's power, so that the weights vanish there.
_HEAVIER = 0.6
# Where all terms vanishing together gives this share of the density, the proposal reaches there at this probit.
_POLE_SHARE, _POLE_PROBIT = 1e-3, 2.0


@dataclass(frozen=True)
class ScaleMap:
    """From a standard normal v to log(scale) = centre + spread v + (v+)^2 / (2 power), with v+ a smooth max(v, 0)."""

    radial: RadialLaw
    centre: float
    power: float

    def __call__(self, normal: Floats) -> tuple[Floats, Floats]:
        """The log of the scale, and the log of its density over the proposal's."""
        root = np.sqrt(normal * normal + 4)
        square = (normal + root) ** 2 / 4
        log_scale = self.centre + self.radial.spread * normal + (square - 1) / (2 * self.power)
        slope = self.radial.spread + square / (root * self.power)
        return log_scale, self.radial.log_density(log_scale) + np.log(slope) + normal * normal / 2 + LOG_SQRT_2PI


@dataclass(frozen=True, eq=False)
class ScaledLines:
    """Stands in for `Lines`. A first coordinate gives the scale, which multiplies the others and t."""

    lines: Lines
    unit: float  # the scale that the lines already include
    scale_map: ScaleMap
    largest: float

    def __getattr__(self, name: str) -> Any:
        return getattr(self.lines, name) + 1 if name in ("dimension", "n_axes") else getattr(self.lines, name)

    def sums(self, points: native.SobolPoints, *arguments: Any) -> tuple[Floats, Floats]:
        nodes, log_weight = points.as_arrays()
        own = int(self.lines.has_partition)
        log_scale, log_ratio = self.scale_map(nodes[own])
        scale = np.exp(np.minimum(log_scale, math.log(self.largest))) / self.unit
        nodes[own + 1 :] *= scale
        nodes[own] = nodes[0]
        return self.lines.sums((nodes[1:], log_weight + log_ratio), *arguments, scale=scale)


@dataclass(frozen=True, eq=False)
class ScaledPlan(Plan):
    """`model`, `event` and `centres` are those of `tail`."""

    radial: RadialLaw
    tail: ScaledTail
    power: float
    stops_at_zero: bool
    edge: Thresholds

    @property
    def log_unit(self) -> Floats:
        return log_unit_between(self.tail, self.at)

    def component(self, k: int, *, ordered: bool = True) -> Component:
        normal = Plan.component(replace(self, at=self.edge), k, ordered=ordered)
        unit, maps = self.tail.scale, normal.maps.copy()
        distance = max(length(self.centres[self.sampled[k][0]]), length(self.tail.design_points[0]))
        scale = float(self.radial.typical_scale((unit * distance) ** 2))
        maps[:, 0] *= unit / scale
        maps[:, 1] = np.maximum(maps[:, 1], (1 + (distance * unit / scale) ** 2 / 2) ** -0.5)
        lines = replace(normal.lines, stops_at_zero=self.stops_at_zero, reach=1e4 * normal.lines.reach)
        scale_map = ScaleMap(self.radial, math.log(scale), self.power)
        scaled: Any = ScaledLines(lines, unit, scale_map, unit * largest_scale(self.model))
        return Component(scaled, np.vstack([axis_map.identity(1), maps]))


@dataclass(frozen=True, eq=False)
class Planner:
    model: Model
    radial: RadialLaw
    stops_at_zero: bool = False

    @cached_property
    def _lift(self) -> Floats:
        return typical_levels(self.model, rough_quantiles(self.model)) - self.model.level

    def __call__(self, at: Thresholds, negligible: float) -> Plan:
        model, radial = self.model, self.radial
        edge = nearer_edge(model, at, stops_at_zero=self.stops_at_zero)
        tail = scaled_tail(model, radial, edge, negligible, self._lift)
        power = _HEAVIER * radial.tail_index
        for point in vanishing_points(model, radial, at, tail, _POLE_SHARE):
            rise = math.log(radial.typical_scale(point @ point) / tail.scale)
            power = min(power, _POLE_PROBIT**2 / 2 / max(rise, 1e-9))
        fields = {"radial": radial, "tail": tail, "power": power, "stops_at_zero": self.stops_at_zero, "edge": edge}
        return ScaledPlan.around(tail.model, tail.event, at, tail.design_points, **fields)
