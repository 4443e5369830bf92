"""Conditional Monte Carlo with one set of lines for a batch of nearby thresholds.

It serves wherever one direction will do: in the body of a law, and in far tails that no single term has taken over.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics import work
from ..._numerics.threads import threaded_map
from ..base import Integrals, Quantity, Question, Thresholds
from ..lines.direction import main_line
from ..lines.typical import PANEL_ENDS, rough_quantiles
from ..tolerance import Tolerance
from .adaptation import Adaptation
from .cmc import ConditionalMonteCarlo
from .race import Race
from .shared_derivatives import DerivativeRun
from .shared_lines import SharedLines
from .shared_run import QuantityRun, SharedRun

# The share of the target error that is left to the kernel's own approximations.
KERNEL_SHARE = 0.05
# In budgets: for a batch, for one far in a tail, and for one of a sum with a sigma above _WIDE. There the default
# tolerance is seldom in reach, and a curve then costs about ten simulations of a million draws.
BATCH_BUDGET, _FAR_BUDGET, _WIDE_BUDGET, _WIDE = 2.0, 0.5, 0.25, 1.2
# Weakly correlated terms with sigmas just below _WIDE need up to this, however few they are.
_LEAST_BATCH_BUDGET = 6.0
# Derivatives need about as many lines as a value does at this share of their tolerance, and as careful a proposal.
# Pairs are first asked for loosely. Lines serve for as long as their own approximations stay this far below the aim.
_AS_A_VALUE, _PAIRS_AS_A_VALUE, _LEAST_SHARE = 0.1, 0.02, 0.2
# Of all the thresholds in one run, which keeps hundreds of sums of each.
_MOST_COLUMNS = 5000
# With fewer, lines for each threshold and design point converge so quickly that there is nothing to share.
FEWEST_AXES = 5
# So many blocks of draws place the end of a panel within about 0.04 of its probit.
_END_BLOCKS = 128


class SharedSampler(ConditionalMonteCarlo):
    """What one set of lines does not suit goes to the base class, threshold by threshold."""

    def __init__(
        self, model: Model, workers: int = 1, seed: int = 0, n_samples: int | None = None, *, insists: bool = False
    ) -> None:
        """If the user `insists` on sampling, a wide sum does not settle before it has tried lines of its own."""
        super().__init__(model, workers, seed, n_samples)
        self._is_wide, self._insists = model.covariance.sigma.max() > _WIDE, insists

    @cached_property
    def breakpoints(self) -> Floats:
        """Lines for each threshold can span longer panels."""
        is_shared = self._model.covariance.rank >= FEWEST_AXES
        return rough_quantiles(self._model, PANEL_ENDS, _END_BLOCKS) if is_shared else np.empty(0)

    def _budget(self, *, has_fallback: bool) -> float:
        """Per batch. Any method is slower on more terms."""
        growth = max(len(self._model.sign) / 100, 1) ** 0.5
        if has_fallback or self._is_wide:
            return work.BUDGET * growth * (_FAR_BUDGET if has_fallback else _WIDE_BUDGET)
        return work.BUDGET * max(growth * BATCH_BUDGET, _LEAST_BATCH_BUDGET)

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if self._n_samples or self._model.covariance.rank < FEWEST_AXES:
            return super().integrate(thresholds, quantity, tolerance)
        if (turns := np.flatnonzero(np.diff(thresholds.side))).size:
            return self._in_two(thresholds, turns[0] + 1, quantity, tolerance)
        if len(thresholds) > max(_MOST_COLUMNS / quantity.columns(len(self._model.sign)), 1):
            return self._in_two(thresholds, len(thresholds) // 2, quantity, tolerance)
        kept = {} if isinstance(quantity, Quantity) else quantity.runs
        key = self, thresholds.sign.tobytes(), thresholds.log_size.tobytes(), thresholds.side[0]
        if is_new := key not in kept or tolerance.rtol < _LEAST_SHARE * kept[key][0].rtol:
            main = main_line(self._model, self._levels, thresholds[[len(thresholds) // 2]])
            effort = _effort(quantity, tolerance)
            adaptation = main and Adaptation(self._model, self._levels, thresholds, main, effort, self._seed)
            if len(thresholds) > 1 and not (adaptation and adaptation.is_narrow):
                return self._in_two(thresholds, len(thresholds) // 2, quantity, tolerance)
            if not adaptation or not (isinstance(quantity, Quantity) or adaptation.suits_derivatives):
                return super().integrate(thresholds, quantity, tolerance)
            kept.clear()  # those of many thresholds would fill the memory
            kept[key] = effort, adaptation, Race(self._runs(adaptation, thresholds, quantity))
        _, adaptation, race = kept[key]
        # Where single terms take a tail over, lines of their own may still reach the tolerance.
        has_fallback = adaptation.is_remote or (self._is_wide and self._insists)
        with threaded_map(self._workers) as mapper:
            result = race.until(tolerance, self._budget(has_fallback=has_fallback), mapper)
        if not result or (has_fallback and not (adaptation.is_far or result.converged.all())):
            return super().integrate(thresholds, quantity, tolerance)
        result.evaluations += is_new * adaptation.evaluations
        return result

    def _runs(self, adaptation: Adaptation, at: Thresholds, quantity: Question) -> Iterator[SharedRun]:
        kind, target = QuantityRun if isinstance(quantity, Quantity) else DerivativeRun, adaptation.target
        for proposal in adaptation.proposals(by_term=kind is DerivativeRun):
            yield kind(SharedLines(self._model, proposal, at, KERNEL_SHARE * target), quantity, target, self._seed)

    def _in_two(self, thresholds: Thresholds, cut: int, quantity: Question, tolerance: Tolerance) -> Integrals:
        parts = [self.integrate(part, quantity, tolerance) for part in (thresholds[:cut], thresholds[cut:])]
        result = Integrals.stack(parts)
        result.is_shared[:] = False
        return result


def _effort(quantity: Question, tolerance: Tolerance) -> Tolerance:
    """The tolerance for which the lines are set up."""
    if isinstance(quantity, Quantity):
        return tolerance
    return tolerance.times(_PAIRS_AS_A_VALUE if quantity.pairs else _AS_A_VALUE)
