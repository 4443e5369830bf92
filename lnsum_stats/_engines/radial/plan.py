"""The sampler's plan when the scale is random: the normal plan at the typical scale, and one more axis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.radial import RadialLaw
from ..._numerics.log_space import LOG_SQRT_2PI
from ..base import Quantity, Thresholds
from ..lines.limit_state import length
from ..lines.line_integral import Lines
from ..sampling.proposal import Component, Plan, matched_component
from .scaling import ScaledTail, largest_scale, log_unit_between

# With a large scale, the roots that matter to partial expectations lie this much further out than those of a tail.
_FURTHER = 1e4
# The closed forms at a root, and how much longer the march over all roots is than without a scale.
_WORK_PER_THRESHOLD, LONG_MARCH = 50, 6


@dataclass(frozen=True)
class ScaleMap:
    """From a standard normal v to log(scale) = centre + spread v + (v+)^2 / (2 power), with v+ a smooth max(v, 0)."""

    radial: RadialLaw
    centre: float
    spread: float
    power: float

    def __call__(self, normal: Floats) -> tuple[Floats, Floats]:
        """The log of the scale, and the log of its density over the proposal's."""
        root = np.sqrt(normal * normal + 4)
        square = (normal + root) ** 2 / 4
        log_scale = self.centre + self.spread * normal + (square - 1) / (2 * self.power)
        slope = self.spread + square / (root * self.power)
        return log_scale, self.radial.log_density(log_scale) + np.log(slope) + normal * normal / 2 + LOG_SQRT_2PI

    def of_points(self, points: native.SobolPoints, axis: int) -> tuple[Floats, Floats]:
        """Mirror images share their scale, or the odd part of the integrand would not cancel between them."""
        log_scale, log_weight = self(native.sobol_axis(points, axis).reshape(-1, 2, native.LANES // 2)[:, :1])
        return log_scale.repeat(2, axis=1).ravel(), log_weight.repeat(2, axis=1).ravel()


@dataclass(frozen=True, eq=False)
class Batch:
    """A quantity at several thresholds, as one question. The columns of the largest tail come first."""

    quantity: Quantity
    at: Thresholds
    power = 0

    @property
    def order(self) -> int:
        return int(self.quantity in (Quantity.DENSITY, Quantity.SHARES))

    @property
    def needed(self) -> slice:
        return slice(1, None, 2) if self.quantity is Quantity.EXCESS else slice(None)

    def sizes(self, value: Floats) -> Floats:
        return self.quantity.sizes(value.reshape(len(self.at), -1)).ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledLines(Lines):
    """One more axis gives the scale, which multiplies the other coordinates and t."""

    scale_map: ScaleMap
    unit: float  # the scale that the loadings and slopes already include
    largest: float
    n_thresholds: int

    @property
    def work_per_line(self) -> float:
        """And per threshold, as the budget is."""
        return super().work_per_line * (LONG_MARCH if self.reach else 1 / self.n_thresholds) + _WORK_PER_THRESHOLD

    @property
    def n_axes(self) -> int:
        return super().n_axes + 1

    def sums(  # type: ignore[override]
        self, points: native.SobolPoints, at: Thresholds, log_unit: Floats, quantity: Any, *rest: Any
    ) -> tuple[Floats, Floats]:
        log_scale, log_weight = self.scale_map.of_points(points, self.has_partition)
        scale = np.exp(np.minimum(log_scale - math.log(self.unit), math.log(self.largest)))
        weighted = points, log_weight
        if not isinstance(quantity, Batch):
            return super().sums(weighted, at, log_unit, quantity, *rest, scale=scale)
        at = quantity.at
        logs, sums = super().sums(weighted, at, log_unit.repeat(len(at)), quantity.quantity, *rest, scale=scale)
        top = logs.max(axis=0, keepdims=True)
        return top, np.hstack(sums * np.exp(logs - top)[..., None])[None]


@dataclass(frozen=True, eq=False)
class ScaledPlan(Plan):
    """`model`, `event` and `centres` are those of `tail`. `scale_map` is relative to a component's typical scale."""

    tail: ScaledTail
    scale_map: ScaleMap
    stops_at_zero: bool
    n_thresholds: int

    @property
    def log_unit(self) -> Floats:
        return log_unit_between(self.tail, self.at)

    @property
    def undivided(self) -> Plan | None:
        """A short run would not see what it misses at a pole, whose centre comes after the design points."""
        return super().undivided if len(self.centres) == len(self.tail.design_points) else None

    def component(self, k: int, *, ordered: bool = True) -> Component:
        where = self.model, self.event, self.tail.at, self.centres, self.sampled[k][0]
        normal = matched_component(*where, ordered=ordered, heavy_tails=True)
        unit, maps = self.tail.scale, normal.maps.copy()
        distance = max(unit * length(self.centres[self.sampled[k][0]]), self.tail.distance)
        scale = float(self.scale_map.radial.typical_scale(distance**2))
        maps[:, 0] *= unit / scale
        # At an edge of the surface the curvature has no bound, but the integrand falls only exponentially.
        maps[:, 1] = np.maximum(maps[:, 1], (1 + (distance / scale) ** 2 / 2) ** -0.5)
        is_bounded = np.isfinite(self.model.ends[int(self.at.side[0] > 0)])
        own: dict[str, Any] = {
            "reach": normal.lines.reach * (_FURTHER if is_bounded else 1),
            "stops_at_zero": self.stops_at_zero,
        }
        own |= {"n_thresholds": self.n_thresholds}
        scale_map = replace(self.scale_map, centre=self.scale_map.centre + math.log(scale))
        lines = ScaledLines(
            **vars(normal.lines) | own, scale_map=scale_map, unit=unit, largest=largest_scale(self.model)
        )
        return Component(lines, maps)
