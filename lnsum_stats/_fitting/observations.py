"""Observed sums, exact or censored: their log-likelihoods, and how those change with the probit of the cdf."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels import Floats
from .._numerics.log_space import EPS, LOG_SQRT_2PI, log_abs


class Marks(NamedTuple):
    """If the probit u of the cdf changes by a(u), mark k adds of_shift[k] a + of_slope[k] a' to the log `owner[k]`."""

    owner: NDArray[np.intp]
    probit: Floats
    of_shift: Floats
    of_slope: Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """The kinds of a `scipy.stats.CensoredData`, in the order in which their logs are returned."""

    exact: Floats
    left: Floats
    right: Floats
    interval: Floats  # a row of two ends each

    def __len__(self) -> int:
        return len(self.exact) + len(self.left) + len(self.right) + len(self.interval)

    def count_outside(self, lo: float, hi: float) -> int:
        """Of those that are impossible under this support."""
        too_low = np.concatenate([self.exact, self.left, self.interval[:, 1]]) <= lo
        too_high = np.concatenate([self.exact, self.right, self.interval[:, 0]]) >= hi
        return int(too_low.sum() + too_high.sum())

    def logs(self, distribution: Any) -> Floats:
        """The log-likelihood of each."""
        kinds = (distribution.logpdf, self.exact), (distribution.logcdf, self.left), (distribution.logsf, self.right)
        logs = [method(values) for method, values in kinds if values.size]
        if self.interval.size:
            below, above = distribution.logcdf(self.interval.T), distribution.logsf(self.interval.T)
            larger, smaller = np.where(below[1] < above[0], below[::-1], above)
            with np.errstate(invalid="ignore"):
                logs.append(larger + log_abs(np.expm1(smaller - larger)))
        return np.concatenate(logs)

    def marks(self, distribution: Any, logs: Floats) -> Marks:
        """The density is phi(u) u', so its log changes by a' - u a. A cdf changes by phi(u) a."""
        parts = self.exact, self.left, self.right, self.interval[:, 1], self.interval[:, 0]
        x, sign = np.concatenate(parts), np.repeat([0, 1, -1, 1, -1], [len(part) for part in parts])
        owner = np.append(np.arange(len(self)), np.arange(len(self) - len(self.interval), len(self)))
        below, above = distribution.logcdf(x), distribution.logsf(x)
        probit = special.ndtri_exp(np.minimum(below, above)) * np.where(below < above, 1, -1)
        with np.errstate(over="ignore"):
            hazard = np.exp(np.where(sign == 0, 0, -(probit**2) / 2 - LOG_SQRT_2PI - logs[owner]))
        kept = hazard > EPS
        return Marks(
            owner[kept], probit[kept], np.where(sign == 0, -probit, sign * hazard)[kept], 1.0 * (sign == 0)[kept]
        )
