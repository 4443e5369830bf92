"""Choose one proposal for a batch of nearby thresholds, by short pilot runs."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map
from ..._numerics.sobol import Stream
from ..base import Thresholds
from ..lines.design_point import find_design_points, log_masses
from ..lines.direction import rising_normal
from ..lines.limit_state import LimitState, length
from ..tolerance import Tolerance
from .shared_lines import Proposal, SharedLines, Shifts
from .trial import Trial, normal_proposal

# The probits that one set of lines can serve.
_SPAN = 1.8
# Beyond this probit, design points that lie apart need a direction each.
_BODY = 4.0
# There, with few axes, each is narrowed so much that a normal proposal has unbounded weights.
_FEWEST_AXES_FAR = 16
# Nearer the median than this, one normal law does better than a mixture.
_TAIL = 1.7
# Single precision holds tails down to this root, and terms up to this sigma.
_FARTHEST_START, _WIDEST_TERM = 30.0, 4.0
# Second order in the terms overstates the width that suits the lines.
_FIRST_BEND = 0.8
# Pilot lines: at least, and per term.
_PILOT_LINES, _LINES_PER_TERM = 1024, 4
_PILOT_ACCURACY = 1e-3
_ROUNDS = 3
# A new proposal is taken if it cuts the variance by this factor: less is noise, or what Sobol points remove anyway.
_GAIN = 1.4
# Below this variance, times the trial's size over that of a plain Monte Carlo run, adapting costs more than it saves.
_WORTH_ADAPTING = 300
# A point whose line has this many times the mean weight is exposed: the proposal seldom goes there.
_EXPOSED, _SEEN = 20.0, 0.05
# The share of lines that look for exposed terms, and that which starts a mixture.
_DEFENSIVE, _MIXED = 0.1, 0.8
# Terms that vary more than this across the lines can stand out alone, which a mixture follows better than one normal.
_STANDING_OUT = 0.8
# Where more lines than this are deferred, a direction along which every term rises is tried, and how far inside.
_MANY_DEFERRED, _INTERIOR = 0.02, 0.75


class Adaptation:
    """`levels` stand in for the model's, as in `typical_levels`. The thresholds are in order, and have one side."""

    def __init__(self, model: Model, levels: Floats, at: Thresholds, tolerance: Tolerance, seed: int) -> None:
        self._model, self._levels, self._tolerance = model, levels, tolerance
        self._at = at[sorted({0, len(at) // 2, len(at) - 1})]
        self._event = LimitState(model.sign, levels, model.covariance.factor, at[[len(at) // 2]])
        self._stream = Stream.draw(np.random.default_rng([seed, 1]), model.covariance.rank + 1, replicates=1)
        self._blocks = 2 ** math.ceil(math.log2(max(_PILOT_LINES, _LINES_PER_TERM * len(levels)) / native.LANES))
        self.evaluations = 0
        self._best = self._first_trial()

    @property
    def is_narrow(self) -> bool:
        """Whether the thresholds are near enough to each other."""
        return self._best is not None and bool(np.ptp(self._best.probits) < _SPAN)

    @property
    def target(self) -> float:
        """The error to reach, at the threshold that needs it least."""
        assert self._best is not None
        return float(self._tolerance.aim(special.log_ndtr(-abs(self._best.probits).min()), sampled=True))

    def proposal(self) -> Proposal | None:
        """None where one set of lines will not do."""
        if self._best is None or not self._is_precise(self._best.lines):
            return None
        is_far = abs(self._best.probits).max() > _BODY
        if is_far and (self._model.covariance.rank < _FEWEST_AXES_FAR or len(self._design_points) > 1):
            return None
        first = self._best
        for _ in range(_ROUNDS):
            before = self._best.cost
            if self._is_worth_adapting():
                self._take(self._run(self._best.normal()))
            if _GAIN * self._best.cost > before:
                break
        if self._best.sample.deferred > _MANY_DEFERRED and self._model.cone and self._is_worth_adapting():
            self._take(self._run(self._run(self._best.normal(_INTERIOR)).normal(_INTERIOR)))
        terms, rays = self._rays
        stands_out = (first.lines.widths[terms] > _STANDING_OUT).any() or self._exposed(self._best.lines, rays).any()
        if stands_out and abs(self._best.probits).max() > _TAIL and not is_far and self._is_worth_adapting():
            self._try_mixture(first.lines.proposal)
        proposal = self._best.lines.proposal
        if not proposal.shifts.term.size and (exposed := self._exposed(self._best.lines, rays)).any():
            proposal = self._with_shifts(proposal, exposed, _DEFENSIVE)
        lines = SharedLines(self._model, proposal, self._at, self.target)
        if (self._model.is_signed or is_far) and self._exposed(lines, self._design_points).any():
            return None
        return proposal if self._is_precise(lines) else None

    def _is_precise(self, lines: SharedLines) -> bool:
        return lines.rounding < self.target / 2 and abs(lines.proposal.start) < _FARTHEST_START

    def _is_worth_adapting(self) -> bool:
        assert self._best is not None
        return self._best.variance / self.target**2 > _WORTH_ADAPTING * self._blocks * native.LANES

    def _run(self, proposal: Proposal) -> Trial:
        lines = SharedLines(self._model, proposal, self._at, _PILOT_ACCURACY)
        stream = Stream(self._stream.keys[:, : proposal.n_axes])
        points = stream.points(axis_map.identity(proposal.n_axes), range(self._blocks))
        self.evaluations += points.size
        return Trial(lines, lines.sample(points))

    def _take(self, trial: Trial) -> None:
        assert self._best is not None
        if trial.is_sound and trial.cost < self._best.cost:
            self._best = trial

    def _first_trial(self) -> Trial | None:
        """Along the normal of the surface, but not so far out that one term has taken it over."""
        model, event, side = self._model, self._event, self._at.side[0]
        direction, start, reach = np.zeros(model.covariance.rank), 0.0, 1 / model.covariance.sigma.max()
        if model.covariance.sigma.max() > _WIDEST_TERM:
            return None
        for _ in range(3):
            near = min(max(start, -reach), reach)
            direction = direction + rising_normal(event, near * direction, side)
            direction /= max(length(direction), 1e-300)
            for _ in range(2):
                here = event.at(start * direction)
                step = side * here.value / max(side * here.gradient @ direction, 1e-100)
                start -= min(max(step, -_FARTHEST_START), _FARTHEST_START)
        slope = model.covariance.factor @ direction
        sizes = model.sign * special.softmax(self._levels + slope * near)
        if not (abs(start) < _FARTHEST_START and abs(step) < 1 and sizes @ slope > 0):
            return None
        shares = sizes / (sizes @ slope)
        trial = self._run(normal_proposal(model, direction, start * direction, _FIRST_BEND * start * shares, shares))
        return trial if trial.is_sound else None

    @cached_property
    def _design_points(self) -> Floats:
        return find_design_points(self._event, self.target / 10)

    @cached_property
    def _rays(self) -> tuple[np.ndarray, Floats]:
        """The terms that push into the tail, and for each the point at which it has led the sum to the threshold."""
        event, covariance = self._event, self._model.covariance
        terms = np.flatnonzero(self._model.sign == self._at.side[0])
        rays, sigma = covariance.factor[terms] / covariance.sigma[terms, None], covariance.sigma[terms]
        radius = np.clip((event.level.max() - self._levels[terms]) / sigma, 1, _FARTHEST_START)
        for _ in range(4 if terms.size else 0):
            gap, shares = event.measure(radius[:, None] * rays)
            rate = np.einsum("ij,ij->i", event.gradient(shares), rays)
            radius = np.clip(radius - gap / np.maximum(rate, 1e-3), 0, radius + 2)
        return terms, radius[:, None] * rays

    def _exposed(self, lines: SharedLines, points: Floats) -> np.ndarray:
        """Which of these points of the surface hold mass that matters, and that these lines would seldom see."""
        assert self._best is not None
        side, log_tail = self._at.side[0], special.log_ndtr(-abs(self._best.probits)).max()
        on_line = special.log_ndtr(-side * (points @ lines.proposal.direction))
        log_weight = on_line - special.log_ndtr(-side * lines.proposal.start) + lines.relative_log_weight(points)
        return (log_weight > math.log(max(_EXPOSED, _SEEN * self._best.variance / self.target))) & (
            log_masses(points) - log_tail > math.log(self.target / 10 / max(len(points), 1))
        )

    def _with_shifts(self, proposal: Proposal, which: np.ndarray, share: float) -> Proposal:
        terms, points = (part[which] for part in self._rays)
        loadings = self._model.covariance.factor[terms] @ proposal.axes * proposal.scale
        wanted = (points @ proposal.axes - proposal.centre) / proposal.scale
        distance = np.einsum("ij,ij->i", wanted, loadings) / np.maximum(np.linalg.norm(loadings, axis=1), 1e-6)
        return replace(proposal, shifts=Shifts(terms, distance, share * special.softmax(log_masses(points) / 2)))

    def _try_mixture(self, proposal: Proposal) -> None:
        points = self._rays[1]
        plain = replace(proposal, centre=0 * proposal.centre, scale=np.ones(len(proposal.scale)))
        trial = self._run(self._with_shifts(plain, log_masses(points) > log_masses(points).max() - 15, _MIXED))
        for _ in range(_ROUNDS - 1):
            if trial.is_sound:
                trial = self._run(trial.mixture(0.0 if self._model.is_signed else _INTERIOR / 2))
        # Where one normal leaves terms exposed, a short run does not see its variance.
        assert self._best is not None
        is_unsafe = not self._model.is_signed or self._exposed(self._best.lines, points).any()
        if trial.is_sound and trial.variance < self._best.variance * (_GAIN**2 if is_unsafe else 1 / _GAIN):
            self._best = trial
