"""The sampling for one batch of thresholds, on one set of lines."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._kernels import Floats, native
from ..._numerics import axis_map, progress, work
from ..._numerics.refinement import relative_error
from ..._numerics.sobol import BOUND_FACTOR, REPLICATES, ROUND, Stream, replicate_bound
from ..._numerics.threads import Mapper
from ..base import Integrals, Quantity, Question
from ..tolerance import Tolerance
from . import regression, stopping
from .shared_lines import SharedLines

# Per replicate, a regression needs the sums of so many groups of lines. A long run keeps up to twice the second number.
GROUPS, _MOST_GROUPS = 32, 64
# A regression on all the controls takes as long as the shortest run, for which those of so many windows often suffice.
_FIRST_WINDOWS = 2
# Controls are used if they cut the error by this factor. A smaller gain may be chance, which would bias the bound.
_CONTROL_GAIN = 1.2
# So many lines' worth of the law may be unlike all that were seen. Controls fit the seen ones so closely that their
# spread no longer warns of this.
_UNSEEN_LINES = 2
# Beyond this depth they lie on ridges too small to get shifts of their own, and have about this many times the weight.
_DEEP, _ON_A_RIDGE = 3.3, 4
# From the first number of blocks on, powers of two gain little. From the second, Sobol points do no better than random.
_LONG, _VERY_LONG = 256, 2048
# From so many blocks on, a bound is reliable enough for a run to use the tolerance's room.
_RELIABLE = 128


class SharedRun(ABC):
    """`target` is the error to reach at the threshold that needs the least."""

    def __init__(self, lines: SharedLines, quantity: Question, target: float, seed: int) -> None:
        proposal, self.lines, self.quantity = lines.proposal, lines, quantity
        stream = Stream.draw(np.random.default_rng(seed), proposal.n_axes)
        self.stream = stream.as_lattice() if proposal.is_lattice else stream
        self.maps = axis_map.identity(proposal.n_axes)
        self._unseen_blocks = (_ON_A_RIDGE if abs(proposal.start) > _DEEP else 1) * _UNSEEN_LINES / ROUND
        # What has a chance below the target error may go unseen, but nothing likelier.
        self.first_size = min(power_of_two(max(_UNSEEN_LINES / ROUND / target, 2)), GROUPS)
        self._target, self._has_controls, self._most_groups = target, proposal.scales is None, _MOST_GROUPS
        self._columns = len(lines.at) * quantity.columns(len(lines.slope))
        self._sums = np.zeros((REPLICATES, 0, 1))
        self.blocks, self._group, self.spent = 0, 1, 0.0

    @cached_property
    def price(self) -> float:
        """Of a round."""
        return self._work_per_line() * ROUND

    def advance(self, blocks: int, mapper: Mapper) -> None:
        self._sample(blocks, mapper)
        rows = self._rows()
        self._value, self._errors = self._estimate(rows[..., : self._columns].mean(axis=1))
        growth = self.pace.growth(self.error.max() / self._target)
        if self._has_controls and blocks >= GROUPS and growth > 1 and self.spent * growth > self.lines.controls.price:
            if blocks == GROUPS and self._unseen_blocks > blocks * self._target:  # no regression could end the run
                self.advance(self.next_size(1.0), mapper)
            else:
                self._correct(rows)

    def _correct(self, rows: Floats) -> None:
        """Use the controls, if that clearly helps. The shortest run tries those of the first windows first."""
        most = self.error.max() / _CONTROL_GAIN
        for windows in (_FIRST_WINDOWS, native.WINDOWS) if self.blocks == GROUPS else (native.WINDOWS,):
            known = self.lines.controls.means(windows)
            some = rows[..., : self._columns + len(known)]
            replicates, shared = regression.corrected(some, known, is_lattice=self.stream.is_lattice)
            value, errors = self._estimate(replicates, shared, self._unseen_blocks / self.blocks)
            if (worst := self._worst(errors).max()) < most:
                self._value, self._errors, most = value, errors, worst
            if self.error.max() <= self._target:
                break

    @property
    def log_tail(self) -> Floats:
        return np.log(np.maximum(self._value[:, 0], 1e-300)) + self.lines.log_scale

    @property
    def error(self) -> Floats:
        """By threshold, of its worst column."""
        return self._worst(self._errors)

    @property
    def pace(self) -> stopping.Pace:
        return stopping.Pace(1.0) if self.stream.is_lattice else stopping.Pace(until=_VERY_LONG / self.blocks)

    def eased(self, tolerance: Tolerance) -> Tolerance:
        return tolerance.times(tolerance.room) if self.blocks >= _RELIABLE else tolerance

    def ahead(self, tolerance: Tolerance) -> float:
        """The work that seems to be still needed. A run that is far off will end long, so it counts on the room."""
        excess = stopping.excess(self.log_tail, self.error, tolerance.times(tolerance.room))
        return self.spent * (self.pace.growth(excess) - 1)

    def next_size(self, growth: float) -> int:
        """The points are best in powers of two. Sobol's do half way between, and in a long run at any eighth."""
        power = power_of_two(self.blocks)
        step = power // min(8 if power >= _LONG else 2, self._most_groups)
        size = max(math.ceil(growth * self.blocks / step) * step, self.blocks + step)
        if size < 2 * power and not self.stream.is_lattice:
            return size
        return power * (4 if growth > 8 else 2)

    def result(self, evaluations: int, *, converged: bool) -> Integrals:
        flags = {"is_random": True, "is_shared": True, "converged": converged}
        scale, log_unit = (np.full(len(self._value), one) for one in (self.lines.log_scale, self.lines.log_unit))
        return Integrals.of_sums(
            scale, self._value, log_unit, self.quantity, self._errors, evaluations, "shared lines", **flags
        )

    def _rows(self) -> Floats:
        """The means of the columns and of any controls, by replicate and group of lines."""
        return self._sums / (self._group * native.LANES)

    def _worst(self, error: Floats) -> Floats:
        return error[:, self.quantity.needed].max(axis=1)

    def _estimate(self, replicates: Floats, shared: Floats | float = 0.0, unseen: float = 0.0) -> tuple[Floats, Floats]:
        """By threshold and column: values and relative errors. `shared` is a standard error that no spread shows."""
        value = replicates.mean(axis=0).reshape(len(self.lines.at), -1)
        bound = np.hypot(replicate_bound(replicates), BOUND_FACTOR * shared).reshape(value.shape)
        noise = relative_error(bound, self.quantity.sizes(value))
        return value, np.hypot(noise, np.hypot(self.lines.bias, unseen))

    def _sample(self, blocks: int, mapper: Mapper) -> None:
        """Up to this many blocks per replicate, in pieces that do not depend on the number of workers."""
        group = power_of_two(blocks / self._most_groups)
        merged = np.add.reduceat(self._sums, np.arange(0, self._sums.shape[1], group // self._group), axis=1)
        self._group, length = group, power_of_two(work.CHUNK / self.price)
        whole = self.blocks + -self.blocks % group  # no piece may straddle the end of a group
        ends = [*range(self.blocks, whole, length), *range(whole, blocks, length), blocks]
        spans = [range(*pair) for pair in pairwise(ends)]
        for span, (sums, deferred) in zip(spans, mapper(self._sum, spans), strict=True):
            if span is spans[0]:  # it shows how many sums there are
                self._sums = np.zeros((REPLICATES, blocks // group, sums.shape[2]))
                self._sums[:, : merged.shape[1]] = merged
            self._sums[:, span.start // group : span.start // group + sums.shape[1]] += sums
            self.spent += self.price * len(span) + deferred * self.lines.work_per_deferred
            progress.advance(0)  # keeps the bar's clock going
        self.blocks = blocks

    def _sum(self, blocks: range) -> tuple[Floats, int]:
        sums, deferred = self._sums_of(self.stream.points(self.maps, blocks), min(self._group, len(blocks)))
        return sums.reshape(REPLICATES, -1, sums.shape[1]), deferred

    @abstractmethod
    def _work_per_line(self) -> float: ...

    @abstractmethod
    def _sums_of(self, points: native.SobolPoints, group: int) -> tuple[Floats, int]:
        """As `SharedLines.sums`."""


class QuantityRun(SharedRun):
    quantity: Quantity

    def _work_per_line(self) -> float:
        return self.lines.work_per_line(self.quantity)

    def _sums_of(self, points: native.SobolPoints, group: int) -> tuple[Floats, int]:
        return self.lines.sums(points, self.quantity, group, with_controls=self._has_controls)


def power_of_two(most: float) -> int:
    """At least 1."""
    return 2 ** int(np.log2(max(most, 1)))
