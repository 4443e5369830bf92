"""Choose one proposal for a batch of nearby thresholds, by short pilot runs."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map
from ..._numerics.sobol import Stream
from ..base import Thresholds
from ..lines.design_point import find_design_points, log_masses
from ..lines.limit_state import LimitState
from ..tolerance import Tolerance
from .ridges import FARTHEST_ROOT, MainLine, Ridges
from .shared_lines import Proposal, SharedLines, Shifts
from .trial import Trial, normal_proposal

# The probits that one set of lines can serve.
_SPAN = 1.8
# Beyond the first probit a mixture can do better than one normal law. Beyond the second, the tail is far.
_TAIL, _FAR = 1.7, 4.0
# With fewer axes, a far tail narrows each so much that a normal proposal has unbounded weights.
_FEWEST_AXES_FAR = 16
# Above this variance of a line, the skewed proposals of lines of their own suit a far tail better.
_MOST_VARIANCE_FAR = 20
# Single precision holds terms whose exponents vary this much across the lines.
_WIDEST_TERM = 7.0
# Second order in the terms overstates the width that suits the lines.
_FIRST_BEND = 0.8
_PILOT_LINES, _PILOT_LINES_PER_TERM, _PILOT_ACCURACY, _ROUNDS = 1024, 4, 1e-3, 3
# Adapting goes on while it cuts the cost by this factor. Less is noise, or what Sobol points remove anyway.
_GAIN = 1.4
# Sobol points and controls need about this share of the lines that random points would.
_SOBOL_SHARE = 0.01
# A line with this many times the mean weight is exposed: a short run never sees it, and so understates its error.
_EXPOSED = 20.0
# The least and the greatest share of the lines that are shifted.
_SHIFTED = 0.1, 0.8
# Terms that vary more than this across the lines can stand out alone, which a mixture follows better than one normal.
_STANDING_OUT = 0.8
# Where more lines than this are deferred, a direction along which every term rises is tried, and how far inside.
_MANY_DEFERRED, _INTERIOR = 0.02, 0.75


class Adaptation:
    """`levels` are the `typical_levels`. The thresholds are in order, on one side, and `main` suits the middle."""

    def __init__(
        self, model: Model, levels: Floats, at: Thresholds, main: MainLine, tolerance: Tolerance, seed: int
    ) -> None:
        direction, start, shares = main
        first = normal_proposal(model, direction, start * direction, _FIRST_BEND * start * shares, shares)
        self._model, self._levels, self._first = model, levels, first
        self._at, self._outermost = at[sorted({0, len(at) // 2, len(at) - 1})], at[[-1 if at.side[0] > 0 else 0]]
        self._stream = Stream.draw(np.random.default_rng([seed, 1]), model.covariance.rank + 1, replicates=1)
        lines = max(_PILOT_LINES, _PILOT_LINES_PER_TERM * len(levels))
        self._blocks, self.evaluations = 2 ** math.ceil(math.log2(lines / native.LANES)), 0
        self._best = self._run(first)
        self._depths = abs(self._best.probits)
        self.is_far = bool(self._depths.max() > _FAR)
        # A batch that reaches far is cut where it begins to, so that the body keeps its shared lines.
        self.is_narrow = self._best.is_sound and bool(
            np.ptp(self._best.probits) < _SPAN and self.is_far == (self._depths.min() > _FAR)
        )
        # The error to reach, at the threshold that needs the least.
        self.target = float(tolerance.aim(special.log_ndtr(-self._depths.min()), sampled=True))

    def proposal(self) -> Proposal | None:
        """None where one set of lines will not do."""
        model, is_far = self._model, self.is_far
        if not self._is_precise(self._best.lines) or (is_far and model.covariance.rank < _FEWEST_AXES_FAR):
            return None
        self._adapt()
        if is_far and self._best.variance > _MOST_VARIANCE_FAR:
            return None
        proposal = self._best.lines.proposal
        if self._depths.max() > _TAIL and self._ridges.terms.size:
            exposed = self._exposed_ridges(proposal)
            # Where single terms have taken a far tail over, each needs lines of its own.
            if is_far and self._ridges.shares.sum() > 0.5:
                return None
            stands_out = exposed.any() or (self._best.lines.widths[self._ridges.terms] > _STANDING_OUT).any()
            mixture = self._mixture(is_needed=bool(exposed.any())) if stands_out and not is_far else None
            proposal = mixture or self._covering(proposal, exposed)
        lines = SharedLines(model, proposal, self._at, self.target)
        if (model.is_signed or is_far) and self._misses_a_design_point(lines):
            return None
        return proposal if self._is_precise(lines) else None

    def _is_precise(self, lines: SharedLines) -> bool:
        return (
            lines.widths.max() < _WIDEST_TERM
            and lines.rounding < self.target / 2
            and abs(lines.proposal.start) < FARTHEST_ROOT
        )

    @property
    def _lines_needed(self) -> float:
        return _SOBOL_SHARE * self._best.variance / self.target**2

    @property
    def _is_worth_a_trial(self) -> bool:
        return self._lines_needed > 3 * self._blocks * native.LANES

    def _run(self, proposal: Proposal) -> Trial:
        lines, stream = SharedLines(self._model, proposal, self._at, _PILOT_ACCURACY), self._stream
        points = Stream(stream.keys[:, : proposal.n_axes]).points(
            axis_map.identity(proposal.n_axes), range(self._blocks)
        )
        self.evaluations += points.size
        return Trial(lines, lines.sample(points))

    def _adapt(self) -> None:
        """Improve the one normal law."""
        for _ in range(_ROUNDS):
            before = self._best
            if self._is_worth_a_trial:
                self._best = min(before, self._run(before.normal()), key=lambda trial: trial.cost)
            if _GAIN * self._best.cost > before.cost:
                break
        if self._best.sample.deferred > _MANY_DEFERRED and self._is_worth_a_trial and self._model.cone:
            turned = self._run(self._best.normal(_INTERIOR))
            if turned.is_sound:
                self._best = min(self._best, self._run(turned.normal(_INTERIOR)), key=lambda trial: trial.cost)

    @cached_property
    def _ridges(self) -> Ridges:
        best = self._best.lines.proposal
        return Ridges.along(self._model, self._levels, self._outermost, best.direction, abs(best.start) + _SPAN / 2)

    @cached_property
    def _design_points(self) -> Floats:
        event = LimitState(self._model.sign, self._levels, self._model.covariance.factor, self._outermost)
        return find_design_points(event, self.target / 10)

    def _is_exposed(self, log_weight: Floats, share: Floats) -> NDArray[np.bool_]:
        """Of points with these relative weights and shares of the tail: those that matter, and that a run may miss."""
        is_heavy = log_weight > math.log(max(_EXPOSED, 5 * self.target * self._lines_needed))
        ordered = np.sort(share[is_heavy])
        return is_heavy & (share > ordered[ordered.cumsum() < self.target / 10].max(initial=0))

    def _exposed_ridges(self, proposal: Proposal) -> NDArray[np.bool_]:
        ridges = self._ridges
        rays = ridges.rays @ proposal.axes / proposal.scale
        log_ratio = np.outer((rays**2).sum(axis=1) - 1, ridges.radii**2 / 2)
        log_ratio -= np.outer(rays @ (proposal.centre / proposal.scale), ridges.radii)
        return self._is_exposed(ridges.log_weight + log_ratio, ridges.shares)

    def _misses_a_design_point(self, lines: SharedLines) -> bool:
        points, side = self._design_points, self._at.side[0]
        on_line = special.log_ndtr(-side * (points @ lines.proposal.direction))
        log_tail = special.log_ndtr(-self._depths.max())
        log_weight, share = (
            on_line - log_tail + lines.relative_log_weight(points),
            np.exp(log_masses(points) - log_tail),
        )
        return bool(self._is_exposed(log_weight, share).any())

    def _shifted(self, proposal: Proposal, rows: NDArray[np.intp], radius: Floats, probability: Floats) -> Proposal:
        """With shifts that take the terms of these ridges to these radii."""
        terms, factor = self._ridges.terms[rows], self._model.covariance.factor
        across = factor[self._ridges.terms] @ proposal.axes
        plain, scaled = (np.linalg.norm(across * scale, axis=1)[rows] for scale in (1, proposal.scale))
        distance = (radius * plain - (across @ proposal.centre)[rows]) / np.maximum(scaled, 1e-6)
        return replace(proposal, shifts=Shifts(terms, distance, probability))

    def _covering(self, proposal: Proposal, exposed: NDArray[np.bool_]) -> Proposal:
        """A shift for every second step along the exposed ridges."""
        if not exposed.any():
            return proposal
        shares = self._ridges.shares * exposed
        pairs = np.add.reduceat(shares, np.arange(0, shares.shape[1], 2), axis=1)
        rows, steps = pairs.nonzero()
        probability = np.sqrt(pairs[rows, steps])
        probability *= np.clip(2 * pairs.sum(), *_SHIFTED) / probability.sum()
        return self._shifted(proposal, rows, self._ridges.radii[2 * steps] + 0.5, probability)

    def _mixture(self, *, is_needed: bool) -> Proposal | None:
        """A standard normal with one shift for each term, if that does well enough."""
        if not self._is_worth_a_trial:
            return None
        ridges, best = self._ridges, self._best.lines.proposal
        log_variance = ridges.log_mass + ridges.log_weight
        mass = np.exp(log_variance - log_variance.max()) + 1e-100
        probability = np.sqrt(mass.sum(axis=1))
        rows = np.flatnonzero(probability > 1e-3 * probability.max())
        plain = replace(self._first, centre=0 * best.centre, scale=np.ones(len(best.scale)))
        radius = (mass @ ridges.radii / mass.sum(axis=1))[rows]
        trial = self._run(self._shifted(plain, rows, radius, _SHIFTED[1] * probability[rows] / probability[rows].sum()))
        for _ in range(_ROUNDS - 1):
            if trial.is_sound:
                trial = self._run(trial.mixture(0.0 if self._model.is_signed else _INTERIOR))
        # Sobol points remove more of a mixture's variance, and a short run understates that of one normal.
        allowance = (
            _GAIN**2 if is_needed or self._best.lines.widths[ridges.terms].max() > 2 * _STANDING_OUT else 1 / _GAIN
        )
        return trial.lines.proposal if trial.is_sound and trial.variance < allowance * self._best.variance else None
