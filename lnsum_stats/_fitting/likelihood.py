"""The likelihood of any parametrisation, with its scores: analytic where they can be, and else by differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Floats
from .._model.limits import MAX_DENSE_TERMS, NEGLIGIBLE_SIGMA
from .._numerics.progress import advance
from .differences import Differences
from .observations import Observations
from .shift import Placed, Rates, Scores, analytic_scores

# The rounding in a user's map to the means, sigmas, weights and correlations, and the least rate that is not rounding.
_MAP_NOISE, _LEAST_CHANGE = 1e-12, 1e-7
# Up to this many terms, the gradient in all pairs is cheaper than two more likelihoods: by whether the engine samples.
_MOST_PAIRED = {False: 24, True: 200}


class Point(NamedTuple):
    x: Floats
    distribution: Any
    logs: Floats  # per observation


class Likelihood:
    """Of `model(*x)` between the bounds `lo` and `hi`. Where the model raises a ValueError, x is out of range.

    `place` gives the law inside a distribution, or None if it has no gradient.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        place: Callable[[Any], Placed | None],
        observations: Observations,
        start: Point,
        lo: Floats,
        hi: Floats,
    ) -> None:
        self._model, self._place, self._observations = model, place, observations
        self.start, self.lo, self.hi = start, lo, hi
        rtol = getattr(getattr(start.distribution, "dist", start.distribution), "rtol", 1e-8)
        # The error of the total. A density's errors have both signs, since it integrates to one.
        self.noise = rtol * np.sqrt(len(observations))
        self._of_logs, self._of_map = Differences(start.x, rtol), Differences(start.x, _MAP_NOISE)

    def at(self, x: Floats) -> Point | None:
        """None out of range, or where an observation is impossible."""
        try:
            distribution = self._distribution(x)
            logs = self._observations.logs(distribution)
        except ValueError:
            return None
        advance(len(logs))
        return Point(x, distribution, logs) if np.isfinite(logs).all() else None

    def scores(self, point: Point) -> Scores:
        values, error = np.zeros((len(point.x), len(point.logs))), 0.0
        left = self.lo < self.hi
        placed = self._place(point.distribution)
        if placed is not None and len(placed.law.parameters.mu) <= MAX_DENSE_TERMS:
            known, rates = self._rates(point.x, placed, np.flatnonzero(left).tolist())
            marks = self._observations.marks(point.distribution, point.logs)
            if known and (found := analytic_scores(placed.law, rates, marks, len(point.logs))):
                values[known], error, left[known] = *found, False
        for k in np.flatnonzero(left).tolist():
            slope = self._of_logs.slope(self._logs_at, point.x, point.logs, k)
            values[k], error = 0.0 if slope is None else slope, max(error, np.sqrt(self._of_logs.noise))
        return Scores(values, error)

    def _distribution(self, x: Floats) -> Any:
        if not ((self.lo <= x) & (x <= self.hi)).all():
            raise ValueError("out of bounds")
        return self._model(*x)

    def _logs_at(self, x: Floats) -> Floats | None:
        point = self.at(x)
        return None if point is None else point.logs

    def _rates(self, x: Floats, placed: Placed, wanted: list[int]) -> tuple[list[int], Rates]:
        """The parameters whose effect the law's gradient gives, and their rates, by differences of the user's map."""
        law, n = placed.law, len(placed.law.parameters.mu)
        is_paired = n <= _MOST_PAIRED[law.engine.is_random]
        unit = np.exp(law.model.level.max())
        weight_units = unit * np.exp(-np.clip(law.parameters.mu, *np.log(unit) + np.array([-600, 600])))

        def describe(other: Placed) -> Floats:
            """In units in which a change of 1 is large. Beside many terms, one product stands for the correlations."""
            parameters, covariance = other.law.parameters, other.law.parameters.covariance
            sigma = np.maximum(covariance.sigma, NEGLIGIBLE_SIGMA)
            corr = covariance.correlations if is_paired else covariance.times(np.cos(np.arange(n) ** 2) / sigma) / sigma
            place = other.loc / placed.scale / unit, np.log(other.scale)
            return np.concatenate(
                [parameters.mu, covariance.sigma, parameters.weights / weight_units, place, corr.ravel()]
            )

        def described_at(x: Floats) -> Floats | None:
            try:
                other = self._place(self._distribution(x))
            except ValueError:
                return None
            return describe(other) if other is not None and len(other.law.parameters.mu) == n else None

        middle, is_constant = describe(placed), law.parameters.covariance.sigma <= NEGLIGIBLE_SIGMA
        known, rows = [], []
        for k in wanted:
            if (row := self._of_map.slope(described_at, x, middle, k)) is None:
                continue
            row[3 * n + 2 :] *= abs(row[3 * n + 2 :]).max() > _LEAST_CHANGE * abs(row).max()
            # At a sigma of zero, neither it nor the correlations need be smooth in the parameters.
            if not row[n : 2 * n][is_constant].any() and (is_paired or not row[3 * n + 2 :].any()):
                known.append(k)
                rows.append(row)
        mu, sigma, weights, (loc, log_scale), corr = np.split(
            np.reshape(rows, (-1, len(middle))).T, [n, 2 * n, 3 * n, 3 * n + 2]
        )
        return known, Rates(
            mu.T, sigma.T, weights.T * weight_units, corr.T if corr.any() else None, loc * unit, log_scale
        )
