"""The sampler's plan when the scale is random: the normal plan at the typical scale, and one more axis."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..._numerics.log_space import LOG_SQRT_2PI
from ..base import Integrals, Quantity, Question, Thresholds
from ..lines.limit_state import length
from ..lines.line_integral import Lines
from ..sampling.cmc import ConditionalMonteCarlo
from ..sampling.proposal import Component, Plan, matched_component
from ..tolerance import Tolerance
from .scaling import ScaledTail, largest_scale, log_unit_between, nearer_edge, scaled_tail, vanishing_points

# The proposal's upper tail falls with this share of the law's power, so that the weights vanish there.
_HEAVIER = 0.6
# Where all terms vanishing together gives this share of the density, the proposal reaches there at this probit.
_POLE_SHARE, _POLE_PROBIT = 1e-3, 2.0
# With a large scale, the roots that matter to partial expectations lie this much further out than those of a tail.
_FURTHER = 1e4
# Thresholds share their lines within this ratio of typical scales, and this distance of design points given those.
_SHARED_RATIO, _SHARED_DISTANCE, _MOST_SHARED = 4.0, 2.0, 32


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

    @property
    def n_axes(self) -> int:
        return super().n_axes + 1

    def sums(  # type: ignore[override]
        self, points: native.SobolPoints, at: Thresholds, log_unit: Floats, quantity: Any, *rest: Any
    ) -> tuple[Floats, Floats]:
        # Mirror images share their scale, or the odd part of the integrand would not cancel between them.
        normal = native.sobol_axis(points, self.has_partition).reshape(-1, 2, native.LANES // 2)[:, :1]
        log_scale, log_weight = self.scale_map(normal)
        scale = np.exp(np.minimum(log_scale - math.log(self.unit), math.log(self.largest))).repeat(2, axis=1).ravel()
        weighted = points, log_weight.repeat(2, axis=1).ravel()
        if not isinstance(quantity, Batch):
            return super().sums(weighted, at, log_unit, quantity, *rest, scale=scale)
        at = quantity.at
        logs, sums = super().sums(weighted, at, log_unit.repeat(len(at)), quantity.quantity, *rest, scale=scale)
        top = logs.max(axis=0, keepdims=True)
        return top, np.hstack(sums * np.exp(logs - top)[..., None])[None]


@dataclass(frozen=True, eq=False)
class ScaledPlan(Plan):
    """`model`, `event` and `centres` are those of `tail`. The centre of `scale_map` moves to suit each component."""

    tail: ScaledTail
    scale_map: ScaleMap
    stops_at_zero: bool

    @property
    def log_unit(self) -> Floats:
        return log_unit_between(self.tail, self.at)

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
        own = {"reach": normal.lines.reach * (_FURTHER if is_bounded else 1), "stops_at_zero": self.stops_at_zero}
        scale_map = replace(self.scale_map, centre=math.log(scale))
        lines = ScaledLines(
            **vars(normal.lines) | own, scale_map=scale_map, unit=unit, largest=largest_scale(self.model)
        )
        return Component(lines, maps)


class ScaledSampler(ConditionalMonteCarlo):
    """Hands the sampler each run of nearby thresholds as one question, with its plan."""

    def __init__(
        self, model: Model, radial: RadialLaw, workers: int, seed: int, n_samples: int | None, *, stops_at_zero: bool
    ) -> None:
        super().__init__(model, workers, seed, n_samples)
        self._radial, self._stops_at_zero = radial, stops_at_zero

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        assert isinstance(quantity, Quantity)
        at, count = thresholds, len(thresholds)
        tails = {k: self._tail(at[[k]], quantity, tolerance) for k in {0, count - 1}}
        ratio = abs(math.log(tails[0].scale / tails[count - 1].scale))
        apart = abs(length(tails[0].design_points[0]) - length(tails[count - 1].design_points[0]))
        is_mixed = np.ptp(at.side) or (self._stops_at_zero and np.ptp(at.sign)) or count > _MOST_SHARED
        if (
            is_mixed
            or ratio > math.log(_SHARED_RATIO)
            or apart > _SHARED_DISTANCE
            or np.ptp(at.log_size.clip(-800)) > 200
        ):
            halves = at[: count // 2], at[count // 2 :]
            result = Integrals.stack([self.integrate(half, quantity, tolerance) for half in halves])
            result.is_shared[:] = False
            return result
        middle = at[[count // 2]]
        tail = tails.get(count // 2) or self._tail(middle, quantity, tolerance)
        plan, order = self._plan(middle, tail, ratio), slice(None, None, int(at.side[0]))
        sampler = ConditionalMonteCarlo(
            self._model, self._workers, self._seed, self._n_samples, planner=lambda *_: plan
        )
        question: Any = Batch(quantity, at[order])
        found = sampler.integrate(middle, question, tolerance)
        result = found[[0] * count]
        result.log_value, result.error, result.sign = (
            part.reshape(count, -1)[order] for part in (found.log_value, found.error, found.sign)
        )
        result.log_value[:, 1:] += quantity.power * plan.log_unit
        result.is_shared[:] = True
        return result

    def _tail(self, at: Thresholds, quantity: Quantity, tolerance: Tolerance) -> ScaledTail:
        edge = nearer_edge(self._model, at, stops_at_zero=self._stops_at_zero)
        return scaled_tail(self._model, self._radial, edge, tolerance.rtol / 10, self._levels - self._model.level)

    def _plan(self, at: Thresholds, tail: ScaledTail, log_ratio: float) -> Plan:
        """For typical scales that span this ratio."""
        radial, power = self._radial, _HEAVIER * self._radial.tail_index
        for point in vanishing_points(self._model, radial, at, tail, _POLE_SHARE):
            rise = math.log(radial.typical_scale(point @ point) / tail.scale)
            power = min(power, _POLE_PROBIT**2 / 2 / max(rise, 1e-9))
        scale_map = ScaleMap(radial, 0.0, math.hypot(radial.spread, log_ratio / 4), power)
        fields = {"tail": tail, "scale_map": scale_map, "stops_at_zero": self._stops_at_zero}
        return ScaledPlan.around(tail.model, tail.event, at, tail.design_points, **fields)
