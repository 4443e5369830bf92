"""Conditional Monte Carlo with one set of lines for a batch of nearby thresholds.

It serves wherever one direction will do: in the body of a law, and in far tails that no single term has taken over.
"""

from collections.abc import Iterator

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map, progress, work
from ..._numerics.refinement import relative_error
from ..._numerics.sobol import REPLICATES, Stream, replicate_bound
from ..._numerics.threads import Mapper, threaded_map
from ..base import Integrals, Quantity, Question, Thresholds
from ..tolerance import Tolerance
from . import stopping
from .adaptation import Adaptation
from .cmc import ConditionalMonteCarlo
from .controls import Controls, block_products
from .ridges import main_line
from .shared_lines import CONTROLS, SharedLines

_ROUND = REPLICATES * native.LANES
# The share of the target error that is left to the kernel's own approximations.
KERNEL_SHARE = 0.05
# Controls are used if they cut the error by this factor. A smaller gain may be chance, which would bias the bound.
_CONTROL_GAIN = 1.2
# In budgets: for a batch, for one far in a tail, and for one of a sum with a sigma above _WIDE. There the default
# tolerance is seldom in reach, and a curve then costs about ten simulations of a million draws.
BATCH_BUDGET, _FAR_BUDGET, _WIDE_BUDGET, _WIDE = 2.0, 0.5, 0.25, 1.2
# With fewer, lines for each threshold and design point converge so quickly that there is nothing to share.
FEWEST_AXES = 5
# Per threshold, the work after which a run that is far from done tries whether lines of its own do better.
_PATIENCE = 1.5e7
# With more terms than this they never do.
_MOST_RACED = 32


class SharedSampler(ConditionalMonteCarlo):
    """What one set of lines does not suit goes to the base class, threshold by threshold."""

    def __init__(
        self, model: Model, workers: int = 1, seed: int = 0, n_samples: int | None = None, *, insists: bool = False
    ) -> None:
        """If the user `insists` on sampling, a wide sum gets as much work as any other."""
        super().__init__(model, workers, seed, n_samples)
        self._is_wide = model.covariance.sigma.max() > _WIDE and not insists

    def _budget(self, *, is_far: bool) -> float:
        """Per batch. Any method is slower on more terms."""
        share = _FAR_BUDGET if is_far else _WIDE_BUDGET if self._is_wide else BATCH_BUDGET
        return work.BUDGET * share * max(len(self._model.sign) / 100, 1) ** 0.5

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if not isinstance(quantity, Quantity) or self._n_samples or self._model.covariance.rank < FEWEST_AXES:
            return super().integrate(thresholds, quantity, tolerance)
        if (turns := np.flatnonzero(np.diff(thresholds.side))).size:
            return self._in_two(thresholds, turns[0] + 1, quantity, tolerance)
        main = main_line(self._model, self._levels, thresholds[[len(thresholds) // 2]])
        adaptation = main and Adaptation(self._model, self._levels, thresholds, main, tolerance, self._seed)
        if len(thresholds) > 1 and not (adaptation and adaptation.is_narrow):
            return self._in_two(thresholds, len(thresholds) // 2, quantity, tolerance)
        if not (adaptation and adaptation.is_narrow and (proposal := adaptation.proposal())):
            return super().integrate(thresholds, quantity, tolerance)
        lines = SharedLines(self._model, proposal, thresholds, KERNEL_SHARE * adaptation.target)
        run = SharedRun(lines, quantity, np.random.default_rng(self._seed))
        budget = self._budget(is_far=adaptation.is_far)
        patience = _PATIENCE * len(thresholds) if len(self._model.sign) <= _MOST_RACED else np.inf
        with threaded_map(self._workers) as mapper:
            for result, ahead in run.rounds(tolerance, adaptation.target, budget, mapper):
                if ahead > run.spent > patience:
                    patience, worst = 4 * run.spent, thresholds[[int(result.error.max(axis=1).argmax())]]
                    own = self._integrate(worst, quantity, tolerance, mapper, min(ahead, budget) / len(thresholds) / 2)
                    if own.converged[0]:
                        return own if len(thresholds) == 1 else super().integrate(thresholds, quantity, tolerance)
        result.evaluations += adaptation.evaluations
        return result

    def _in_two(self, thresholds: Thresholds, cut: int, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        parts = [self.integrate(part, quantity, tolerance) for part in (thresholds[:cut], thresholds[cut:])]
        result = Integrals.stack(parts)
        result.is_shared[:] = False
        return result


class SharedRun:
    """The sampling for one batch."""

    def __init__(self, lines: SharedLines, quantity: Quantity, rng: np.random.Generator) -> None:
        self.lines, self.quantity = lines, quantity
        self.stream, self.maps = Stream.draw(rng, lines.proposal.n_axes), axis_map.identity(lines.proposal.n_axes)
        self.controls = Controls(lines)
        self.products = np.zeros(
            (REPLICATES, CONTROLS + 1, CONTROLS + len(lines.at) * quantity.columns(len(lines.slope)))
        )
        self.blocks, self.spent = 0, 0.0

    def rounds(
        self, tolerance: Tolerance, target: float, budget: float, mapper: Mapper
    ) -> Iterator[tuple[Integrals, float]]:
        """Ever better answers, each with the work that seems to be still ahead."""
        # What has a chance below the target error may go unseen, but nothing likelier.
        blocks = 2 ** int(np.clip(np.log2(1 / target / _ROUND), 1, 4))
        while True:
            before = self.blocks
            self._sample(blocks, mapper)
            means = self.products[:, -1, CONTROLS:] / (blocks * native.LANES)
            value, error = self._relative(means.mean(axis=0), replicate_bound(means))
            log_tail = np.log(np.maximum(value[:, 0], 1e-300)) + self.lines.log_scale
            outlook = stopping.forecast(log_tail, self._worst(error), tolerance, self.spent, budget)
            if not outlook.converged and self.lines.proposal.scales is None:  # a scale leaves no moments
                other, reduced = self._relative(*self.controls.apply(self.products, blocks))
                if _CONTROL_GAIN * self._worst(reduced).max() < self._worst(error).max():
                    value, error = other, reduced
                    outlook = stopping.forecast(log_tail, self._worst(error), tolerance, self.spent, budget)
            allowed = float(tolerance.allowed(log_tail.max()))
            stopping.report((blocks - before) * _ROUND, blocks * _ROUND, outlook.growth, allowed)
            flags = {"is_random": True, "is_shared": True, "converged": outlook.converged}
            scale, log_unit = np.full(len(value), self.lines.log_scale), np.full(len(value), self.lines.log_unit)
            result = Integrals.of_sums(
                scale, value, log_unit, self.quantity, error, blocks * _ROUND, "shared lines", **flags
            )
            yield result, self.spent * (outlook.growth - 1) if outlook.converged or outlook.growth > 1 else budget
            if outlook.growth == 1:
                return
            blocks = _next_size(blocks, outlook.growth)

    def _worst(self, error: Floats) -> Floats:
        return error[:, self.quantity.needed].max(axis=1)

    def _relative(self, value: Floats, bound: Floats) -> tuple[Floats, Floats]:
        """By threshold and column: the values, and their relative errors."""
        value, bound = (part.reshape(len(self.lines.at), -1) for part in (value, bound))
        return value, np.hypot(relative_error(bound, self.quantity.sizes(value)), self.lines.bias)

    def _sample(self, blocks: int, mapper: Mapper) -> None:
        """Up to this many blocks per replicate, in pieces that do not depend on the number of workers."""
        price = self.lines.work_per_line(self.quantity) * _ROUND
        length = max(int(work.CHUNK / price), 1)
        spans = [range(first, min(first + length, blocks)) for first in range(self.blocks, blocks, length)]
        for span, (products, deferred) in zip(spans, mapper(self._sum, spans), strict=True):
            self.products += products
            self.spent += price * len(span) + deferred * self.lines.work_per_deferred
            progress.advance(0)  # keeps the bar's clock going
        self.blocks = blocks

    def _sum(self, blocks: range) -> tuple[Floats, int]:
        sums, deferred = self.lines.sums(self.stream.points(self.maps, blocks), self.quantity, REPLICATES)
        return block_products(sums), deferred


def _next_size(blocks: int, growth: float) -> int:
    """Sobol points are best in powers of two, and next best half way between."""
    power = 2 ** int(np.log2(blocks))
    return next(
        (size for size in (3 * power // 2, 2 * power) if size >= growth * blocks), power * (4 if growth > 8 else 2)
    )
