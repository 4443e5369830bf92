"""The sampler under a random scale: which thresholds share their lines, and how the scale is drawn for them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..base import Integrals, Quantity, Question, Thresholds
from ..lines.limit_state import length
from ..lines.typical import PANEL_ENDS
from ..sampling.cmc import ConditionalMonteCarlo
from ..sampling.proposal import Plan
from ..tolerance import Tolerance
from .plan import Batch, ScaledPlan, ScaleMap
from .scaling import ScaledTail, nearer_edge, scaled_tail, sorted_draws, vanishing_points
from .shared_scale import SharedScale

# The proposal's upper tail falls with this share of the law's power, so that the weights vanish there.
_HEAVIER = 0.6
# In spreads. A curved surface has its mass at a larger scale than its design point, and by an uncertain amount.
_LARGER, _WIDER = 0.4, 1.2
# Where all terms vanishing together gives this share of the density, that gets lines, from this far along the way.
_POLE_SHARE, _BEFORE_POLE = 1e-3, 0.8
# Nearer than this, a short run sees the whole tail. With a lone design point, it does so this much further out.
_REMOTE, _ALONE = 3.0, 1.5
# Thresholds share their lines within this ratio of typical scales, and this distance of design points given those.
_SHARED_RATIO, _SHARED_DISTANCE = 4.0, 2.0
# They also share a unit, which must be within this range of each log|x|.
_SHARED_RANGE, _MOST_SHARED = 200.0, 32


class ScaledSampler(ConditionalMonteCarlo):
    """Hands the sampler each run of nearby thresholds as one question, with its plan."""

    def __init__(
        self, model: Model, radial: RadialLaw, workers: int, seed: int, n_samples: int | None, *, stops_at_zero: bool
    ) -> None:
        super().__init__(model, workers, seed, n_samples)
        self._radial, self._stops_at_zero = radial, stops_at_zero
        self._shared = SharedScale(model, radial, workers, seed, stops_at_zero)

    @cached_property
    def breakpoints(self) -> Floats:
        draws = sorted_draws(self._model, self._radial)
        found = draws[(special.ndtr(PANEL_ENDS) * len(draws)).astype(int)]
        return found[np.isfinite(found)]

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        assert isinstance(quantity, Quantity)
        at, count, negligible = thresholds, len(thresholds), tolerance.rtol / 10
        tails = {k: self._tail(at[[k]], negligible) for k in {0, count - 1}}
        if count > 1 and not _can_share(at, tails[0], tails[count - 1]):
            halves = at[: count // 2], at[count // 2 :]
            result = Integrals.stack([self.integrate(half, quantity, tolerance) for half in halves])
            result.is_shared[:] = False
            return result
        middle = at[[count // 2]]
        tail = tails.get(count // 2) or self._tail(middle, negligible)
        pole = _BEFORE_POLE / tail.scale * vanishing_points(self._model, self._radial, middle, tail, _POLE_SHARE)
        ends = [*tails.values()]
        is_remote = any(length(end.design_points[0]) > _REMOTE + (len(end.design_points) == 1) * _ALONE for end in ends)
        is_plain = quantity <= Quantity.DENSITY and not (self._n_samples or pole.size or is_remote)
        if is_plain and (shared := self._shared.integrate(at, quantity, tolerance, tail)):
            return shared
        plan = self._plan(middle, tail, ends, pole, count, negligible)
        options, outwards = (self._workers, self._seed, self._n_samples), slice(None, None, int(at.side[0]))
        question: Any = Batch(quantity, at[outwards])
        found = ConditionalMonteCarlo(self._model, *options, planner=lambda *_: plan).integrate(
            middle, question, tolerance
        )
        result = found[[0] * count]
        result.log_value, result.error, result.sign = (
            part.reshape(count, -1)[outwards] for part in (found.log_value, found.error, found.sign)
        )
        result.log_value[:, 1:] += quantity.power * plan.log_unit
        result.is_shared[:] = True
        return result

    def _tail(self, at: Thresholds, negligible: float) -> ScaledTail:
        edge = nearer_edge(self._model, at, stops_at_zero=self._stops_at_zero)
        return scaled_tail(self._model, self._radial, edge, negligible, self._levels - self._model.level)

    def _plan(
        self, at: Thresholds, tail: ScaledTail, ends: list[ScaledTail], pole: Floats, count: int, negligible: float
    ) -> Plan:
        """The lines suit `tail`, and the scale covers the `ends`."""
        radial, power = self._radial, _HEAVIER * self._radial.tail_index
        own, *logs = np.log([radial.typical_scale(one.distance**2) for one in (tail, *ends)])
        centre, spread = np.mean(logs) - own + _LARGER * radial.spread, _WIDER * radial.spread
        scale_map = ScaleMap(radial, centre, math.hypot(spread, np.ptp(logs) / 3), power)
        plan = Plan.around(tail.model, tail.event, at, np.vstack([tail.design_points, pole]))
        if tail.levels is not None and not pole.size and length(tail.design_points[0]) > _REMOTE:
            # Between the design points of many terms lie ridges, which the lognormal plan covers as well.
            covered = Plan.make(tail.model, tail.levels, tail.at, negligible)
            plan = replace(covered, at=at) if len(covered.centres) > len(plan.centres) else plan
        return ScaledPlan(
            **vars(plan), tail=tail, scale_map=scale_map, stops_at_zero=self._stops_at_zero, n_thresholds=count
        )


def _can_share(at: Thresholds, first: ScaledTail, last: ScaledTail) -> bool:
    if len(at) > _MOST_SHARED or np.ptp(at.side) or not at.sign.all() or np.ptp(at.log_size) > _SHARED_RANGE:
        return False
    apart = abs(length(first.design_points[0]) - length(last.design_points[0]))
    return apart < _SHARED_DISTANCE and 1 / _SHARED_RATIO < first.scale / last.scale < _SHARED_RATIO
