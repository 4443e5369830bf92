"""Climb a log-likelihood by the method of scoring, and measure its curvature.

The outer product of the observations' scores (Berndt, Hall, Hall and Hausman) stands in for the Hessian.
It needs first differences alone, has the parameters' own scales, and is singular just where they are confounded.
"""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats

_MOST_ITERATIONS = 100
# Gains of log-likelihood. A gain of 0.5 is one standard error.
_CONVERGED, _NEGLIGIBLE = 1e-6, 1e-2
_DAMPINGS = np.append(0.0, np.logspace(-6, 4, 11))
# Eigenvalues of the information's correlation matrix: below the first, parameters are confounded;
# below the second, they are if the likelihood is also far from quadratic within two standard errors.
_SINGULAR, _SUSPECT = 2e-5, 5e-3


class Scoring:
    """`logs_at(x)` gives a log-likelihood per observation, each within `rtol`, or None where x is out of range."""

    def __init__(
        self, logs_at: Callable[[Floats], Floats | None], x: Floats, logs: Floats, lo: Floats, hi: Floats, rtol: float
    ) -> None:
        self._logs_at, self._lo, self._hi, self._rtol = logs_at, lo, hi, rtol
        self.x, self._logs = x, logs
        self._steps = np.sqrt(rtol) * np.where(x == 0, 1, abs(x))

    def _inside(self, x: Floats) -> Floats | None:
        return self._logs_at(x) if ((self._lo <= x) & (x <= self._hi)).all() else None

    def _gain(self, step: Floats) -> float:
        logs = self._inside(self.x + step)
        return -np.inf if logs is None else float((logs - self._logs).sum())

    def _score(self, k: int) -> Floats:
        """Central differences, with a step that changes the logs by about sqrt(rtol), and one-sided ones at an edge."""
        score = np.zeros(len(self._logs))
        for _ in range(4):
            step = self._steps[k]
            sides = [self._inside(self.x + sign * step * np.eye(len(self.x))[k]) for sign in (1, -1)]
            count = sum(side is not None for side in sides)
            up, down = (self._logs if side is None else side for side in sides)
            score = (up - down) / (max(count, 1) * step)
            change = np.sqrt(np.mean(score**2)) * step / np.sqrt(self._rtol) if count else 100.0
            largest = 0.1 * max(abs(self.x[k]), 1e-2 / max(change, 1e-3) * step / np.sqrt(self._rtol))
            self._steps[k] = min(step / np.clip(change, 1e-2, 1e2), max(largest, step))
            if 0.1 < self._steps[k] / step < 10:
                break
        # Differences within the tolerance are the engine's, not the parameter's.
        return score if abs(score).max() * step > self._rtol else 0 * score

    def _measure(self) -> None:
        scores = np.array([self._score(k) for k in range(len(self.x))])
        self._gradient, self._units = scores.sum(axis=1), np.linalg.norm(scores, axis=1)
        scores /= np.where(self._units > 0, self._units, 1)[:, None]
        self._correlation = scores @ scores.T

    def climb(self) -> bool:
        """Damped steps, clipped to the bounds. Returns whether they converged."""
        level = 0
        for _ in range(_MOST_ITERATIONS):
            self._measure()
            pressed = np.where(self._gradient > 0, self.x >= self._hi, self.x <= self._lo)
            free = (self._units > 0) & ~pressed
            values, vectors = np.linalg.eigh(self._correlation[np.ix_(free, free)])
            along = (self._gradient[free] / self._units[free]) @ vectors
            expected = along**2 @ (1 / np.maximum(values, _SINGULAR)) / 2
            if expected < _CONVERGED:
                return True
            for level in range(max(level - 2, 0), len(_DAMPINGS)):  # noqa: B020
                step = np.zeros(len(self.x))
                step[free] = vectors @ (along / (np.maximum(values, _SINGULAR) + _DAMPINGS[level])) / self._units[free]
                if gain := self._advance(step):
                    break
            if gain < max(_CONVERGED, self._rtol):
                # In a direction that is nearly flat, the expected gain promises too much.
                return bool(along**2 @ (1 / np.maximum(values, _SUSPECT)) / 2 < _NEGLIGIBLE)
        return False

    def _advance(self, step: Floats) -> float:
        """Move by the best multiple of `step` that a few parabolas find. Returns the gain, or 0 if there is none."""
        start, before, slope = self.x, self._logs, self._gradient @ step
        best, length = 0.0, 1.0
        for _ in range(12):
            x = np.clip(start + length * step, self._lo, self._hi)
            logs = self._logs_at(x)
            gain = -np.inf if logs is None else float((logs - before).sum())
            if logs is None or gain <= best:
                break
            self.x, self._logs, best = x, logs, gain
            factor = 1 / max(2 * (1 - gain / float(slope * length)), 0.25)
            if 0.8 < factor < 1.25:
                break
            length *= factor
        return best

    def covariance(self) -> tuple[Floats, list[int]]:
        """The inverse of the observed information, and the positions of parameters that are confounded."""
        varies = self._lo < self._hi
        used = varies & (self._units > 0)
        values, vectors = np.linalg.eigh(self._correlation[np.ix_(used, used)])
        flat = values < max(_SINGULAR, self._rtol)
        # Each column is one standard error along a principal direction.
        axes = np.zeros((len(self.x), len(values)))
        axes[used] = vectors / np.sqrt(np.maximum(values, _SINGULAR)) / self._units[used, None]
        doubtful = flat.copy()
        for k in np.flatnonzero(~flat & (values < _SUSPECT)):
            doubtful[k] = not all(-8 < self._gain(sign * 2 * axes[:, k]) < -0.5 for sign in (1, -1))
        axes = axes[:, ~flat]
        covariance = axes @ np.linalg.solve(self._information(axes), axes.T)

        def involved(directions: NDArray[np.bool_]) -> NDArray[np.bool_]:
            found = varies & ~used
            found[used] = (vectors[:, directions] ** 2).sum(axis=1) > 1e-3
            return found

        unknown = np.flatnonzero(involved(flat))
        covariance[unknown] = covariance[:, unknown] = np.nan
        covariance[unknown, unknown] = np.inf
        return covariance, np.flatnonzero(involved(doubtful)).tolist()

    def _information(self, axes: Floats) -> Floats:
        """Second differences along the axes. At an edge they fail, and the scores' estimate (identity) stands."""
        count, length = axes.shape[1], min(1.0, 10 * (self._rtol * len(self._logs) ** 0.5) ** 0.5)

        def curvature(direction: Floats) -> float:
            return -(self._gain(length * direction) + self._gain(-length * direction)) / length**2

        information = np.diag([curvature(axis) for axis in axes.T]).reshape(count, count)
        if np.isfinite(information).all():
            for i, j in itertools.combinations(range(count), 2):
                both = curvature(axes[:, i] + axes[:, j])
                information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
        is_sound = np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all()
        return information if is_sound else np.eye(count)
