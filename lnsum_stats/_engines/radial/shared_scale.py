"""Tails and densities that are not rare given the scale: single-precision shared lines, with an axis for the scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..._numerics import axis_map, work
from ..._numerics.log_space import LOG_SQRT_2PI
from ..._numerics.sobol import Stream
from ..._numerics.threads import threaded_map
from ..base import Integrals, Quantity, Thresholds
from ..lines.direction import OBLIQUE, MainLine, complement, main_line, mean_normal, surface_normals
from ..sampling.race import Race
from ..sampling.shared_lines import Proposal, SharedLines
from ..sampling.shared_run import QuantityRun
from ..sampling.shared_sampler import BATCH_BUDGET, FEWEST_AXES, KERNEL_SHARE
from ..sampling.trial import Trial
from ..tolerance import Tolerance
from .plan import ScaleMap
from .scaling import ScaledTail, largest_scale, widened

# Of the scale's axis. The steps between so many add no noise that counts.
_CELLS = 1024
# On that axis: the scale at which the kernel's window is laid out, and the largest whose lines it checks.
_WINDOW_AT, _CHECKED_TO = 1.5, 2.8
# A pilot run with more relative variance than this has heavy weights, and may not have seen the heaviest.
_MOST_VARIANCE = 10
# A strip that is less than this share of its two tails loses too many of their digits.
_THINNEST = 1e-3
_PILOT_BLOCKS, _PILOT_ACCURACY, _ROUNDS = 64, 1e-3, 2
# In spreads. Sobol points leave more of the noise at a larger scale, where the surface has sharper edges.
_LARGER = 0.2
# The shares of a shift and of a narrowing that are taken. In full, they give the outer thresholds heavy weights.
_CAUTION = 0.5
# The range of an axis's variance.
_VARIANCES = 0.6, 3.0


class Strips(SharedLines):
    """The first or last threshold is 0. The others' tails end there, and it repeats its neighbour."""

    def sums(self, points: native.SobolPoints, quantity: Quantity, group: int, **_: bool) -> tuple[Floats, int]:
        sums, deferred = super().sums(points, quantity, group)
        columns = sums.reshape(len(sums), len(self.at), -1)
        zero, neighbour = (0, 1) if self.at.sign[0] == 0 else (-1, -2)
        columns[..., 0] = self.at.side[0] * self.at.sign[neighbour] * (columns[..., zero, :1] - columns[..., 0])
        columns[..., zero, :] = columns[..., neighbour, :]
        return sums, deferred


@dataclass(frozen=True, eq=False)
class ScaledProposal:
    """`across` is that of the lines at a scale of 1. The scale multiplies its spread, and leaves its centre."""

    model: Model
    across: Proposal
    scale_map: ScaleMap

    def in_kernel_units(self) -> tuple[Model, Proposal]:
        """The same for the sum at a larger scale, to which the kernel fits its window."""
        across, (log_unit, log_checked) = self.across, self.scale_map(np.array([_WINDOW_AT, _CHECKED_TO]))[0]
        unit = math.exp(log_unit)
        model, centre, step = widened(self.model, unit), across.centre / unit, 2 * native.NORMAL_REACH / _CELLS
        normals = step * (np.arange(_CELLS) + 0.5) - native.NORMAL_REACH
        log_scale, log_weight = self.scale_map(normals)
        scale = np.exp(np.clip(log_scale - math.log(unit), -20, math.log(largest_scale(model))))
        # The middles of the cells make a trapezoid rule, whose weights the cells' own chances replace.
        chance = special.ndtr(step / 2 - abs(normals)) - special.ndtr(-step / 2 - abs(normals))
        log_weight += np.log(step / chance) - normals**2 / 2 - LOG_SQRT_2PI + centre @ centre / 2 * (1 - scale**-2)
        table, checked = np.column_stack([scale, np.maximum(log_weight, -1e30)]), math.exp(log_checked) / unit
        return model, replace(across, centre=centre, start=across.start / unit, scales=table, largest_scale=checked)

    def improved(self, trial: Trial, points: native.SobolPoints) -> "ScaledProposal":
        """For the middle threshold. The axes are those along which the root varies most (Liu and Owen 2023).

        By Stein's identity, the mean and variance of the tail along each follow from the root's gradient, with far
        less noise than from the points themselves.
        """
        lines, sample, side, factor = trial.lines, trial.sample, trial.lines.at.side[0], self.model.covariance.factor
        tail, density = sample.values[len(lines.at) // 2]
        log_tail = np.minimum(np.log(np.maximum(tail, 1e-300)) - sample.log_weight + lines.log_scale, -1e-6)
        depth, weight = -special.ndtri_exp(log_tail), tail / tail.sum()
        logs = lines.level[:, None] + sample.exponent + np.outer(lines.slope, side * depth * sample.scale)
        shares, normals = surface_normals(self.model, self.model.sign[:, None] * np.exp(logs - logs.max(axis=0)))
        direction = mean_normal(self.model, shares @ density)
        hazard = np.exp(-(depth**2) / 2 - LOG_SQRT_2PI - log_tail)
        across = complement(direction)
        pull = across.T @ normals * (side * hazard / np.maximum(direction @ normals, OBLIQUE))

        log_scale = self.scale_map.of_points(points, 0)[0]
        y, inverse = np.linalg.pinv(factor) @ (logs - self.model.level[:, None]), np.exp(-log_scale)
        centre = pull @ (weight * inverse) / (weight @ inverse**2)
        pull -= np.outer(centre, inverse)
        turn = np.linalg.eigh((pull * weight) @ pull.T)[1][:, ::-1]
        excess = (turn.T @ pull * (turn.T @ (across.T @ y - centre[:, None]))) @ (weight * inverse)
        spreads = np.sqrt(np.clip(1 + np.maximum(excess, _CAUTION * excess), *_VARIANCES))
        start = float(direction @ y @ (weight * inverse) / (weight @ inverse))

        mean = weight @ log_scale
        spread = max(math.sqrt(weight @ (log_scale - mean) ** 2), self.scale_map.radial.spread)
        scale_map = replace(self.scale_map, centre=mean + _LARGER * spread, spread=spread)
        proposal = Proposal(direction, across @ turn, _CAUTION * centre @ turn, spreads, start)
        return ScaledProposal(self.model, proposal, scale_map)


@dataclass(frozen=True, eq=False)
class SharedScale:
    """The fields are those of a `ScaledSampler`."""

    model: Model
    radial: RadialLaw
    workers: int
    seed: int
    stops_at_zero: bool

    def integrate(self, at: Thresholds, quantity: Quantity, tolerance: Tolerance, tail: ScaledTail) -> Integrals | None:
        """`tail` is that of the middle threshold. None where one normal proposal, or single precision, will not do."""
        levels, rows = self.model.level if tail.levels is None else tail.levels, slice(None)
        if self.model.covariance.rank < FEWEST_AXES or not (main := main_line(tail.model, levels, at[[len(at) // 2]])):
            return None
        if is_strip := self.stops_at_zero and at.sign[0] * at.side[0] < 0:
            # It is the difference of two tails on either side, and the smaller pair keeps more digits.
            zero, rows = (0, slice(1, None)) if at.sign[0] > 0 else (len(at), slice(-1))
            side = np.full(len(at) + 1, math.copysign(1, main.root))
            at = Thresholds(np.insert(at.sign, zero, 0), np.insert(at.log_size, zero, -np.inf), side)
        if not (found := self._adapted(at, main, tail.scale)):
            return None
        proposal, trial = found
        sizes, kept = special.ndtr(trial.probits), 1.0
        if is_strip:
            strips = abs(sizes - sizes[-int(zero > 0)])[rows]
            sizes, kept = strips, min(strips.min() / sizes.max(), 1)
        if trial.variance > _MOST_VARIANCE or kept < _THINNEST:
            return None
        target = float(tolerance.aim(np.log(sizes.max()), sampled=True))
        lines = (Strips if is_strip else SharedLines)(*proposal.in_kernel_units(), at, KERNEL_SHARE * target * kept)
        if lines.rounding > target / 2:
            return None
        run = QuantityRun(lines, quantity, target, self.seed)
        with threaded_map(self.workers) as mapper:
            result = Race([run]).until(tolerance, BATCH_BUDGET * work.BUDGET, mapper)
        assert result
        result.evaluations += _ROUNDS * _PILOT_BLOCKS * native.LANES
        return result[rows]

    def _adapted(self, at: Thresholds, main: MainLine, scale: float) -> tuple[ScaledProposal, Trial] | None:
        """From plain lines at this scale, by pilot runs. The last of them comes with it. None if they fail."""
        radial, rank = self.radial, self.model.covariance.rank
        axes, spreads = complement(main.direction), np.ones(rank - 1)
        plain = Proposal(main.direction, axes, 0 * spreads, spreads, scale * main.root)
        proposal = ScaledProposal(
            self.model, plain, ScaleMap(radial, math.log(scale), radial.spread, radial.tail_index)
        )
        stream = Stream.draw(np.random.default_rng([self.seed, 1]), rank, replicates=1)
        points = stream.points(axis_map.identity(rank), range(_PILOT_BLOCKS))
        for _ in range(_ROUNDS):
            lines = SharedLines(*proposal.in_kernel_units(), at, _PILOT_ACCURACY)
            trial = Trial(lines, lines.sample(points))
            trial.sample.values[at.sign == 0, 1] = trial.sample.values[at.sign == 0, 0]  # the density has its pole
            if not trial.is_sound:
                return None
            proposal = proposal.improved(trial, points)
        return proposal, trial
