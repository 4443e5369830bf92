"""Conditional Monte Carlo (Dingec and Hormann 2018) for any sum, on scrambled Sobol points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map, work
from ..._numerics.refinement import relative_error
from ..._numerics.sobol import BOUND_FACTOR, REPLICATES, ROUND, Stream, spread
from ..._numerics.threads import Mapper, threaded_map
from ..base import Integrals, Quantity, Question, Thresholds
from ..lines.design_point import log_masses
from ..lines.line_integral import in_natural_units, log_of_sums, total_over_blocks
from ..lines.typical import rough_quantiles, typical_levels
from ..tolerance import SAMPLING_RTOL, Tolerance
from . import stopping
from .pilot import Pilot
from .proposal import Component, Plan

# Blocks of lines: the fewest that are worth a call of the kernel, and per replicate in a first round.
_FEWEST_BLOCKS, _FIRST_BLOCKS = 4, 8
# With so few axes a run can end before any point is far out, where a density may have another peak. Wide tails help.
_FEW_AXES = 6
# Sizes of pilot runs, each used once the run to come is this many times longer.
_PILOT_BLOCKS, _PILOT_SHARE = (2, 16), 64
# The lines with which two plans are compared.
_TRIAL = 24 * ROUND
# A run of a set size has no tolerance. Its lines get the first accuracy, or the quicker one while noise hides that.
_FINE, _ROUGH, _HIDING = 1e-10, 1e-6, 2e-6
# Lines, and the search for their modes, are no rougher than for this tolerance. There the error estimates still hold.
_LOOSEST = 1e-2
# Densities that are remembered: more than the nodes of a whole curve.
_MOST_KEPT = 256


@dataclass(frozen=True, eq=False)
class Total:
    """What the samples so far say, per column."""

    log_value: Floats
    sign: Floats
    error: Floats  # 99% bounds
    variance: Floats  # relative, per component
    irreducible: float  # the part of the bound that more points would not reduce


@dataclass(eq=False)
class _Tally:
    """One component's running sums, per replicate."""

    component: Component
    stream: Stream
    blocks: int = 0
    bias: float = 0.0  # relative, from the accuracy of the lines, summed over blocks
    scale: Floats = field(default_factory=lambda: np.full(REPLICATES, -1e300))
    sums: Floats = field(default_factory=lambda: np.zeros((REPLICATES, 1)))

    @property
    def work_per_point(self) -> float:
        return self.component.lines.work_per_line

    def chunks(self, blocks: int) -> list[tuple["_Tally", range, slice]]:
        """Pieces of the work up to `blocks`. They do not depend on the number of workers, so neither do the bits."""
        fit = max(int(work.CHUNK / self.work_per_point / native.LANES), _FEWEST_BLOCKS)
        length, width = max(fit // REPLICATES, 1), min(fit, REPLICATES)
        return [
            (self, range(first, min(first + length, blocks)), slice(replicate, replicate + width))
            for first in range(self.blocks, blocks, length)
            for replicate in range(0, REPLICATES, width)
        ]

    def add(self, blocks: range, replicates: slice, scale: Floats, sums: Floats) -> None:
        if self.sums.shape[1] != sums.shape[1]:
            self.sums = np.zeros((REPLICATES, sums.shape[1]))
        both = np.stack([self.scale[replicates], scale], axis=1), np.stack([self.sums[replicates], sums], axis=1)
        self.scale[replicates], self.sums[replicates] = total_over_blocks(*both)
        self.blocks = blocks.stop


class ConditionalMonteCarlo:
    """Samples lines near every mode of the tail, and doubles the samples that limit the accuracy."""

    is_random = True
    advice = "For more digits at one point, call `estimate` with a large `n_samples`."

    def __init__(
        self,
        model: Model,
        workers: int = 1,
        seed: int = 0,
        n_samples: int | None = None,
        *,
        planner: Callable[[Thresholds, float], Plan] | None = None,
    ) -> None:
        """With `n_samples`, it spends that many evaluations on each threshold, whatever the tolerance.

        `planner` takes one threshold, and the share of its tail that may be neglected.
        """
        self._planner = planner or (lambda at, negligible: Plan.make(model, self._levels, at, negligible))
        self._model, self._workers, self._seed, self._n_samples = model, workers, seed, n_samples
        self._densities: dict[tuple, Integrals] = {}

    @cached_property
    def quantiles(self) -> Floats:
        return rough_quantiles(self._model)

    @cached_property
    def _levels(self) -> Floats:
        return typical_levels(self._model, self.quantiles)

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        with threaded_map(self._workers) as mapper:
            ones = (thresholds[k : k + 1] for k in range(len(thresholds)))
            return Integrals.stack([self._recall(at, quantity, tolerance, mapper) for at in ones])

    def _recall(self, at: Thresholds, quantity: Question, tolerance: Tolerance, mapper: Mapper) -> Integrals:
        """A curve asks again for the nodes that two panels share."""
        if quantity is not Quantity.DENSITY:
            return self._integrate(at, quantity, tolerance, mapper)
        key = at.sign[0], at.log_size[0], at.side[0], tolerance
        if (known := self._densities.get(key)) is None:
            if len(self._densities) > _MOST_KEPT:
                self._densities = {}
            known = self._densities[key] = self._integrate(at, quantity, tolerance, mapper)
        return known[[0]]

    def _integrate(self, at: Thresholds, quantity: Question, tolerance: Tolerance, mapper: Mapper) -> Integrals:
        seed, n_samples = self._seed, self._n_samples
        # A graded tolerance is tighter in the body than sampling will ever be asked for.
        plan = self._planner(at, min(max(tolerance.rtol, SAMPLING_RTOL * bool(tolerance.grading)), _LOOSEST) / 10)
        allowed = float(tolerance.allowed(max(log_masses(plan.centres).max() + np.log(len(plan.centres)), -700)))
        accuracy = min(allowed, _LOOSEST) / 100 if n_samples is None else _FINE
        spent = 0
        if (rival := plan.undivided) and (n_samples or np.inf) >= 16 * _TRIAL:
            trials = [_Run(one, quantity, accuracy, np.random.default_rng([seed, 1]), mapper) for one in (plan, rival)]
            plan = min(trials, key=_Run.cost_of_accuracy).plan
            spent = sum(trial.evaluations for trial in trials)
        run = _Run(plan, quantity, accuracy, np.random.default_rng(seed), mapper)
        if n_samples is None:
            run.until(tolerance, work.BUDGET)
        else:
            run.spend(n_samples - spent)
        log_value = in_natural_units(run.total.log_value[None], run.log_unit, quantity)
        bias = max(tally.bias / tally.blocks for tally in run.tallies)
        error = np.maximum(run.total.error, bias)
        return Integrals(
            log_value,
            error[None],
            spent + run.evaluations,
            "sampled lines",
            is_random=True,
            converged=run.converged,
            sign=run.total.sign[None],
        )


class _Run:
    """The sampling for one threshold."""

    def __init__(
        self, plan: Plan, quantity: Question, accuracy: float, rng: np.random.Generator, mapper: Mapper
    ) -> None:
        self.plan, self.quantity, self.accuracy, self.mapper = plan, quantity, accuracy, mapper
        self.log_unit = plan.log_unit
        self.rngs = [np.random.default_rng(seed) for seed in rng.integers(1 << 63, size=len(plan.sampled))]
        self.tallies = [self._tally(k, self._start(k)) for k in range(len(plan.sampled))]
        self.evaluations, self.converged = 0, True

    def until(self, tolerance: Tolerance, budget: float) -> None:
        price = np.array([tally.work_per_point for tally in self.tallies]) * ROUND
        blocks = np.full(len(price), 2 ** int(np.log2(np.clip(_FIRST_BLOCKS / len(price), 1, _FIRST_BLOCKS))))
        tuned, spent = np.zeros_like(blocks), 0.0
        while True:
            spent += price @ (blocks - [tally.blocks for tally in self.tallies])
            before, total = self.evaluations, self._sample(blocks)
            error = total.error[self.quantity.needed].max(keepdims=True)
            # Only the noisy components will grow, so the forecast is from what the best allocation would have cost.
            shares = total.variance / max(total.variance.sum(), 1e-300)
            useful = float(np.sqrt(shares * blocks * price).sum() ** 2)
            growth, self.converged = stopping.forecast(total.log_value[:1], error, tolerance, useful, budget)
            allowed = float(tolerance.allowed(total.log_value[0]))
            stopping.report(self.evaluations - before, self.evaluations, growth, allowed)
            if growth == 1 or error[0] < 2 * total.irreducible or spent > 2 * budget:
                return
            more = _extra_blocks(total.variance, blocks, price, np.inf, fill=False)
            # Where many more points are due, a longer pilot run is cheap beside them.
            due = np.minimum(blocks * growth, budget / (price @ (more > 0)))
            for k in np.flatnonzero(more).tolist():
                size = max((size for size in _PILOT_BLOCKS if _PILOT_SHARE * size <= due[k]), default=0)
                if size > tuned[k] and 4 * blocks[k] <= due[k]:
                    size = min(size for size in _PILOT_BLOCKS if size > tuned[k])
                    spent += price[k] * self._tune(k, size) / ROUND
                    tuned[k], more[k] = size, 0
            blocks = blocks + more

    def spend(self, n_samples: int) -> None:
        """Pilot runs count towards the total, and take less than a third of it."""
        for k in range(len(self.tallies)):
            if n_samples >= 32 * ROUND * len(self.tallies):
                self._tune(k, 1, rounds=3)
        blocks, price = np.ones(len(self.tallies), int), np.full(len(self.tallies), ROUND)
        more = blocks
        while more.any():
            total = self._sample(blocks)
            self.accuracy = _ROUGH if total.error[self.quantity.needed].min() > _HIDING else _FINE
            more = _extra_blocks(total.variance, blocks, price, n_samples - self.evaluations, fill=True)
            blocks = blocks + more

    def cost_of_accuracy(self) -> float:
        """The variance times the work, in a short run."""
        self.spend(_TRIAL)
        spent = sum(tally.work_per_point * tally.blocks for tally in self.tallies)
        return min(float(self.total.error[self.quantity.needed].max()), 1e10) ** 2 * spent

    def _start(self, k: int, *, ordered: bool = True) -> Component:
        component = self.plan.component(k, ordered=ordered)
        maps = axis_map.with_safe_tails(component.maps)
        widening = max(self.plan.widening, len(maps) ** -2.0 if len(maps) <= _FEW_AXES else 0)
        return replace(component, maps=axis_map.widened(maps, widening))

    def _tally(self, k: int, component: Component) -> _Tally:
        return _Tally(component, Stream.draw(self.rngs[k], component.dimension))

    def _tune(self, k: int, blocks: int, rounds: int = 6) -> int:
        """Start component k afresh with the best proposal that a pilot finds. Returns the pilot's evaluations."""
        component = self.tallies[k].component
        pilot = Pilot(
            Stream.draw(self.rngs[k], component.dimension), blocks, self.plan.at, self.log_unit, self.quantity
        )
        starts = [component, self._start(k, ordered=False)] if component.lines.dimension > 1 else [component]
        self.tallies[k] = self._tally(k, pilot.best(starts, rounds).component)
        self.evaluations += pilot.evaluations
        return pilot.evaluations

    def _sample(self, blocks: Any) -> Total:
        """Bring each component up to its number of blocks per replicate."""
        chunks = [chunk for tally, count in zip(self.tallies, blocks, strict=True) for chunk in tally.chunks(count)]
        for tally, count in zip(self.tallies, blocks.tolist(), strict=True):
            self.evaluations += ROUND * (count - tally.blocks)
            tally.bias += (count - tally.blocks) * self.accuracy / 10
        for (tally, span, replicates), result in zip(chunks, self.mapper(self._sum_chunk, chunks), strict=True):
            tally.add(span, replicates, *result)
        self.total = _combine(
            self.tallies, np.array([log_multiple for _, log_multiple in self.plan.sampled]), self.quantity
        )
        return self.total

    def _sum_chunk(self, chunk: tuple[_Tally, range, slice]) -> tuple[Floats, Floats]:
        tally, blocks, replicates = chunk
        points = tally.component.points(tally.stream, blocks, replicates, self.accuracy)
        scale, sums = tally.component.lines.sums(points, self.plan.at, self.log_unit, self.quantity, self.accuracy)
        return total_over_blocks(scale.reshape(-1, len(blocks)), sums.reshape(-1, len(blocks), sums.shape[-1]))


def _extra_blocks(variance: Floats, blocks: Any, price: Floats, room: float, *, fill: bool) -> Any:
    """Double the components with the most variance per cost, as far as there is room. With `fill`, use up the rest."""
    gain = variance / (blocks * price)
    more = np.zeros_like(blocks)
    for k in np.argsort(-gain, kind="stable"):
        if gain[k] >= gain.max() / 4 and blocks[k] * price[k] <= room:
            more[k] = blocks[k]
            room -= more[k] * price[k]
    if fill and not more.any():
        more[gain.argmax()] = max(room // price[gain.argmax()], 0)
    return more


def _ratio(error: Floats, size: Floats) -> Floats:
    """Finite, so that it can be squared."""
    return np.minimum(relative_error(error, size), 1e100)


def _combine(tallies: list[_Tally], log_multiple: Floats, quantity: Question) -> Total:
    scale = np.array([tally.scale - np.log(tally.blocks * native.LANES) for tally in tallies]) + log_multiple[:, None]
    top = scale.max()
    replicates = np.exp(scale - top)[..., None] * np.array([tally.sums for tally in tallies])
    means = replicates.mean(axis=1)
    value = means.sum(axis=0)
    size = np.maximum(quantity.sizes(value), 0)
    deviation = _ratio(spread(replicates, 1) / np.sqrt(REPLICATES), size)
    variance = (deviation**2).sum(axis=0)
    # Neighbours that stand in for others should have the same weighted integral. Their differences are an error too.
    stand_ins = means[log_multiple != 0]
    irreducible = 0.0
    if len(stand_ins) > 1:
        between = _ratio(np.hypot.reduce(np.diff(stand_ins, axis=0), initial=0) / np.sqrt(2), size) ** 2
        irreducible = BOUND_FACTOR * np.sqrt(max((between - 2 * variance).max(), 0))
        variance = np.maximum(variance, between)
    bound = BOUND_FACTOR * np.sqrt(variance)
    return Total(
        log_of_sums(top, abs(value)),
        np.where(value < 0, -1.0, 1.0),
        np.where(bound < 1e99, bound, np.inf),
        (deviation**2).max(axis=1),
        irreducible,
    )
