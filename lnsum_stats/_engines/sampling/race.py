"""The race between several sets of lines for one batch of thresholds."""

from collections.abc import Iterable

from ..._numerics.sobol import ROUND
from ..._numerics.threads import Mapper
from ..base import Integrals
from ..tolerance import Tolerance
from . import stopping
from .shared_run import GROUPS, SharedRun

# A rival starts with so many blocks, once the work ahead is this many times what that and its set-up take.
_TRIAL, _WORTH_A_RIVAL, _SET_UP = 64, 6, 8e6


class Race:
    """Goes on with the run that seems nearest to its end. While that is far off, it starts the next.

    Pilot runs cannot choose between them: they give the variance of random points without controls.
    """

    def __init__(self, runs: Iterable[SharedRun]) -> None:
        self._waiting = iter(runs)
        self._started: list[SharedRun] = []

    def until(self, tolerance: Tolerance, budget: float, mapper: Mapper) -> Integrals | None:
        """None if there are no runs. A later call goes on from here, and counts only its own evaluations."""
        before = reported = self._lines
        if not (self._started or self._start(1, mapper)):
            return None
        while True:
            run = min(self._started, key=lambda one: one.ahead(tolerance))
            is_far_off = run.ahead(tolerance) > _WORTH_A_RIVAL * (_SET_UP + _TRIAL * run.price)
            if run.blocks >= GROUPS and is_far_off and self._start(_TRIAL, mapper):
                continue
            eased, lines = run.eased(tolerance), self._lines
            outlook = stopping.forecast(run.log_tail, run.error, eased, run.spent, budget, run.pace)
            stopping.report(lines - reported, lines, outlook.growth, float(tolerance.allowed(run.log_tail.max())))
            reported = lines
            if outlook.growth == 1:
                return run.result(lines - before, converged=outlook.converged)
            run.advance(run.next_size(outlook.growth), mapper)

    @property
    def _lines(self) -> int:
        return ROUND * sum(run.blocks for run in self._started)

    def _start(self, blocks: int, mapper: Mapper) -> bool:
        """Whether a run was still waiting."""
        if run := next(self._waiting, None):
            self._started.append(run)
            run.advance(max(blocks, run.first_size), mapper)
        return run is not None
