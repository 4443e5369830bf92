"""Choose among proposals by the spread that they show in a short run."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats
from ..._numerics import axis_map
from ..._numerics.sobol import REPLICATES, Stream
from ..base import Quantity, Question, Thresholds
from .proposal import Component

_MOST_ROUNDS, _ACCURACY = 6, 1e-6
# Adaptation has settled once a round fails to raise the effective sample size by this factor.
_PROGRESS = 1.1


@dataclass(frozen=True, eq=False)
class Trial:
    component: Component
    spread: float  # relative, of the replicates' means
    weight: Floats  # each point's share of the integral

    @property
    def efficiency(self) -> float:
        """Effective over actual sample size."""
        return float(1 / (self.weight @ self.weight) / len(self.weight))


def _is_at_threshold(quantity: Question) -> bool:
    """Whether it is an integral over the surface S = x, like the density, and not over the tail."""
    return quantity in (Quantity.DENSITY, Quantity.SHARES) if isinstance(quantity, Quantity) else quantity.order > 0


class Pilot:
    """Runs of one size on one stream, which no final estimate uses."""

    def __init__(self, stream: Stream, blocks: int, at: Thresholds, log_unit: Floats, quantity: Question) -> None:
        self._stream, self._blocks, self._at, self._log_unit = stream, range(blocks), at, log_unit
        self._columns = slice(2 if _is_at_threshold(quantity) else 1)
        self.evaluations = 0

    def run(self, component: Component) -> Trial:
        points = component.points(self._stream, self._blocks, slice(None), _ACCURACY)
        logs = np.empty((1, 2, points.size))
        component.lines.sums(points, self._at, self._log_unit, Quantity.DENSITY, _ACCURACY, logs)
        self.evaluations += points.size
        top = logs[0, self._columns].max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(logs[0, self._columns] - top, -80))
        weights /= weights.sum(axis=1, keepdims=True)
        spread = np.sqrt(weights.reshape(len(weights), REPLICATES, -1).sum(axis=2).var(axis=1).max())
        return Trial(component, spread if top.min() > -1e299 else np.inf, weights.mean(axis=0))

    def _adapt(self, component: Component, scores: NDArray[np.float32], rounds: int) -> list[Trial]:
        """Trials of this proposal and of successive improvements on it."""
        trials = [self.run(component)]
        while len(trials) <= rounds:
            last = trials[-1]
            # The variance asks for the square of the weights. The fewer points count, the lower the power they bear.
            power = float(np.interp(np.log(last.efficiency * len(last.weight)), np.log([5, 100, 1000]), [0.5, 1, 1.5]))
            weight = last.weight**power
            maps = axis_map.adapted(last.component.maps, scores, weight / weight.sum(), min(1, 1 / power))
            trials.append(self.run(replace(component, maps=maps)))
            if last.efficiency > 0.1 and trials[-1].efficiency < _PROGRESS * last.efficiency:
                break
        return trials

    def best(self, starts: list[Component], rounds: int = _MOST_ROUNDS) -> Trial:
        """Adapt each start, and try the best with heavier tails: in few dimensions Sobol points thrive on those."""
        points = self._stream.points(axis_map.identity(starts[0].dimension), self._blocks, accuracy=_ACCURACY)
        scores = axis_map.features(points.as_arrays()[0][-len(starts[0].maps) :])
        trials = (trial for start in starts for trial in self._adapt(start, scores, rounds))
        winner = min(trials, key=lambda trial: trial.spread)
        maps = winner.component.maps
        wider = self.run(replace(winner.component, maps=axis_map.widened(maps, 1 / len(maps))))
        return wider if wider.spread < 1.3 * winner.spread else winner
