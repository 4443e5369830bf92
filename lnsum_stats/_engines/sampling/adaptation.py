"""Choose the proposals for a batch of nearby thresholds, by short pilot runs."""

import math
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map
from ..._numerics.sobol import Stream
from ..base import Thresholds
from ..lines.design_point import find_design_points, log_masses
from ..lines.direction import FARTHEST_ROOT, MainLine
from ..lines.limit_state import LimitState
from ..tolerance import Tolerance
from .balance import balanced
from .ridges import Ridges
from .shared_lines import Proposal, SharedLines
from .spreading import covering, suits_a_lattice, widened, with_shifts
from .trial import Trial, normal_proposal

# The probits that one set of lines can serve.
_SPAN = 1.8
# Beyond the first probit ridges can matter, beyond the second other design points, and beyond the third a tail is far.
_TAIL, _REMOTE, _FAR = 1.7, 4.0, 5.1
# With fewer axes, a far tail narrows each so much that a normal proposal has unbounded weights.
_FEWEST_AXES_FAR = 16
# Above this variance of a line, the skewed proposals of lines of their own suit a far tail better.
_MOST_VARIANCE_FAR = 20
# Where one term's ridge holds this share of a tail, the lines have missed the term that makes it.
_ASTRAY = 0.7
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
# A run of few lines is over before a better spread of them would pay. Their number grows as the terms' square does,
# between these.
_SHORT = 2e3, 2e4
# Of a term's exponent across the lines, and of a line's value: up to these standard deviations, no term stands out.
_EVEN_WIDTH, _EVEN_SPREAD = 1.0, 1.0
# Short of a remote tail, the shifts cover a term up to this width.
_WIDEST_ROW = 2.4
# For `balanced`: the length of the step, and the share of the fitted centre that it keeps.
_LONG_STEP, _SHORT_STEP = (3.7, 0.1), (1.3, 0.4)
# How far inside the monotone cone the last rival's lines are turned.
_INTERIOR = 0.6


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
        self.is_remote, self.is_far = (bool(self._depths.max() > probit) for probit in (_REMOTE, _FAR))
        # A batch that reaches far is cut where it begins to, so that the body keeps its shared lines.
        self.is_narrow = self._best.is_sound and bool(
            np.ptp(self._best.probits) < _SPAN and self.is_far == (self._depths.min() > _FAR)
        )
        # The error to reach, at the threshold that needs the least.
        self.target = float(tolerance.aim(special.log_ndtr(-self._depths.min()), sampled=True))

    @property
    def suits_derivatives(self) -> bool:
        """A term that stands out has its derivatives near its own design point, which lines of their own serve."""
        width = self._best.lines.widest
        if not self.is_remote:
            return width < _WIDEST_ROW
        return width < _EVEN_WIDTH and self._best.variance < _EVEN_SPREAD**2

    def proposals(self, *, by_term: bool = False) -> Iterator[Proposal]:
        """The one that is most often best comes first. There are none where one set of lines will not do.

        Columns `by_term` need shifts for a wide term, however little it adds to the sum. A run without them would
        only seem to do better.
        """
        model, is_far = self._model, self.is_far
        if not (self.is_narrow and self._is_precise(self._best.lines)):
            return
        if is_far and model.covariance.rank < _FEWEST_AXES_FAR:
            return
        self._adapt()
        # Where single terms have taken a far tail over, each needs lines of its own.
        if is_far and (self._best.variance > _MOST_VARIANCE_FAR or self._ridges.shares.sum() > 0.5):
            return
        if self._depths.max() > _TAIL and self._ridges.shares.sum(axis=1).max(initial=0) > _ASTRAY:
            return
        needs_shifts = by_term and not is_far and self._best.lines.is_wide
        if not needs_shifts and (is_far or self._lines_needed < np.clip(2 * len(model.sign) ** 2, *_SHORT)):
            yield from self._completed(self._best.lines.proposal)
        if not is_far:
            for rival in self._rivals():
                if rival.shifts.term.size or not needs_shifts:
                    yield from self._completed(rival)

    def _rivals(self) -> Iterator[Proposal]:
        """For a long run. None is set up before the race asks for it."""
        depth, is_lattice = self._depths.max(), suits_a_lattice(self._best.lines.proposal)
        moved = cache(lambda step: self._pilot_lines(balanced(self._best, *step)))
        if is_lattice:
            yield widened(moved(_SHORT_STEP))
        yield with_shifts(moved(_LONG_STEP), depth)
        if not is_lattice:
            yield widened(moved(_SHORT_STEP))
        if (lines := moved(_SHORT_STEP)).proposal is not moved(_LONG_STEP).proposal:
            yield with_shifts(lines, depth)
        # Where a term falls, lines can graze the surface. That is rare, but in a singular sum it is most of the error.
        can_turn = self._model.is_monotone and not lines.is_monotone
        if can_turn and (trial := self._run(self._best.normal(_INTERIOR))).is_sound:
            turned = self._pilot_lines(trial.normal(_INTERIOR))
            yield widened(turned) if is_lattice else with_shifts(turned, depth)

    def _pilot_lines(self, proposal: Proposal) -> SharedLines:
        return SharedLines(self._model, proposal, self._at, _PILOT_ACCURACY)

    def _completed(self, proposal: Proposal) -> list[Proposal]:
        """With shifts for the ridges that it leaves exposed. Nothing if it still misses a part of the tail."""
        lines = SharedLines(self._model, proposal, self._at, self.target)
        if self._depths.max() > _TAIL and self._ridges.terms.size and (exposed := self._exposed_ridges(proposal)).any():
            lines = SharedLines(self._model, covering(lines, self._ridges, exposed), self._at, self.target)
        if (self._model.is_signed or self.is_remote) and self._misses_a_design_point(lines):
            return []
        return [lines.proposal] if self._is_precise(lines) else []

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
        lines, stream = self._pilot_lines(proposal), Stream(self._stream.keys[:, : proposal.n_axes])
        points = stream.points(axis_map.identity(proposal.n_axes), range(self._blocks))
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
