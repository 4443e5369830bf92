"""Conditional Monte Carlo (Dingec and Hormann 2018) for any sum, on scrambled Sobol points."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels import Floats, native
from .._model.model import Model
from .engine import Integrals, Quantity, Thresholds
from .line import in_natural_units, log_of_sums, log_unit_at, relative_error, total_over_blocks
from .proposal import Component, plan, tune
from .sobol import BOUND_FACTOR, REPLICATES, Stream
from .tolerance import Tolerance
from .typical import rough_quantiles, typical_levels

# The work allowed for one threshold, in units of about a nanosecond on one core.
_BUDGET = 3e9
# Below this probability a tenth of it: such values serve as log-likelihoods of outliers.
_REMOTE_LOG_TAIL = -200.0
# The work in one call of the kernel: long enough to hide Python, short enough for Ctrl-C and the cache.
_CHUNK = 2e6
_FIRST_BLOCKS = 8
_ROUND = REPLICATES * native.LANES

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(eq=False)
class _Tally:
    """One component's running sums, per replicate."""

    component: Component
    stream: Stream
    blocks: int = 0
    scale: Floats = field(default_factory=lambda: np.full(REPLICATES, -1e300))
    sums: Floats = field(default_factory=lambda: np.zeros((REPLICATES, 1)))

    @property
    def work_per_point(self) -> float:
        rows, dimension = self.component.lines.loadings.shape
        return 20 + rows * (dimension / 20 + (12 if self.component.lines.reach else 3)) + 2 * dimension

    def chunks(self, blocks: int) -> list[tuple["_Tally", range, slice]]:
        """Pieces of the work up to `blocks`. They do not depend on the number of workers, so neither do the bits."""
        fit = max(int(_CHUNK / self.work_per_point / native.LANES), 1)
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

    name = "cmc"

    def __init__(self, model: Model, workers: int = 1) -> None:
        self._model, self._workers = model, workers

    @cached_property
    def quantiles(self) -> Floats:
        return rough_quantiles(self._model)

    @cached_property
    def _levels(self) -> Floats:
        return typical_levels(self._model, self.quantiles)

    def integrate(
        self,
        thresholds: Thresholds,
        quantity: Quantity,
        tolerance: Tolerance,
        n_samples: int | None = None,
        seed: int = 0,
    ) -> Integrals:
        """With `n_samples`, spend that many evaluations on each threshold, whatever the tolerance."""
        with self._mapper() as mapper:
            ones = (thresholds[k : k + 1] for k in range(len(thresholds)))
            return Integrals.stack([self._integrate(at, quantity, tolerance, n_samples, seed, mapper) for at in ones])

    @contextmanager
    def _mapper(self) -> Iterator[Mapper]:
        if self._workers == 1:
            yield map
            return
        pool = ThreadPoolExecutor(self._workers)
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)

    def _integrate(
        self, at: Thresholds, quantity: Quantity, tolerance: Tolerance, n_samples: int | None, seed: int, mapper: Mapper
    ) -> Integrals:
        components, mode = plan(self._model, self._levels, at, tolerance.rtol / 10)
        log_unit = log_unit_at(self._model, mode, at)
        accuracy = tolerance.rtol / 100 if n_samples is None else 1e-10
        rng = np.random.default_rng(seed)
        tallies, spent = [], 0
        for component in components:
            pilot_stream, stream = (Stream.draw(rng, component.dimension) for _ in range(2))
            if n_samples is None or n_samples >= 32 * _ROUND * len(components):
                component, evaluations = tune(component, pilot_stream, at, log_unit)
                spent += evaluations
            tallies.append(_Tally(component, stream))

        def run(chunk: tuple[_Tally, range, slice]) -> tuple[Floats, Floats]:
            tally, blocks, replicates = chunk
            points, log_weight, draws = tally.component.sample(tally.stream, blocks, replicates)
            scale, sums = tally.component.lines.sums(points, log_weight, at, log_unit, quantity, accuracy, draws)
            return total_over_blocks(scale.reshape(-1, len(blocks)), sums.reshape(-1, len(blocks), sums.shape[-1]))

        work = np.array([tally.work_per_point for tally in tallies]) * _ROUND
        if n_samples is None:
            price, budget = work, _BUDGET
            blocks = np.full(len(tallies), 2 ** int(np.log2(np.clip(_FIRST_BLOCKS / len(tallies), 1, _FIRST_BLOCKS))))
        else:
            price, budget = np.full(len(tallies), _ROUND), n_samples - spent
            blocks = np.ones(len(tallies), int)
        while True:
            chunks = [chunk for tally, count in zip(tallies, blocks, strict=True) for chunk in tally.chunks(count)]
            for (tally, *where), result in zip(chunks, mapper(run, chunks), strict=True):
                tally.add(*where, *result)
            log_value, error, variance, irreducible = _combine(tallies)
            room = budget * (0.1 if n_samples is None and log_value[0] < _REMOTE_LOG_TAIL else 1) - price @ blocks
            aim = max(float(tolerance.aim(log_value[0], sampled=True)), 1.2 * irreducible) if n_samples is None else 0
            if error.max() <= aim:
                break
            more = _extra_blocks(variance, blocks, price, room, fill=n_samples is not None)
            if not more.any():
                break
            blocks = blocks + more
        log_value = in_natural_units(log_value[None], log_unit, quantity)
        return Integrals(log_value, np.maximum(error, accuracy / 10)[None], np.array([spent + _ROUND * blocks.sum()]))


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


def _combine(tallies: list[_Tally]) -> tuple[Floats, Floats, Floats, float]:
    """Log values, their 99% bounds, each component's relative variance, and the bound that no sampling reduces."""
    components = [tally.component for tally in tallies]
    log_multiple = np.array([component.log_multiple for component in components])
    scale = np.array([tally.scale - np.log(tally.blocks * native.LANES) for tally in tallies]) + log_multiple[:, None]
    top = scale.max()
    replicates = np.exp(scale - top)[..., None] * np.array([tally.sums for tally in tallies])
    means = replicates.mean(axis=1)
    value = means.sum(axis=0)
    deviation = np.minimum(relative_error(replicates.std(axis=1, ddof=1) / np.sqrt(REPLICATES), value), 1e100)
    variance = (deviation**2).sum(axis=0)
    # Components that stand in for others should all have the same weighted integral. Their scatter is an error too.
    stand_ins = means[log_multiple != 0]
    irreducible = 0.0
    if len(stand_ins) > 1:
        between = np.minimum(relative_error(stand_ins.std(axis=0, ddof=1) * np.sqrt(len(stand_ins)), value), 1e100) ** 2
        irreducible = BOUND_FACTOR * np.sqrt(max((between - 2 * variance).max(), 0))
        variance = np.maximum(variance, between)
    bound = BOUND_FACTOR * np.sqrt(variance)
    return log_of_sums(top, value), np.where(bound < 1e99, bound, np.inf), (deviation**2).max(axis=1), irreducible
