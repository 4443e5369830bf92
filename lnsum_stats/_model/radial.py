"""The law of the radius: X = mu + scale * (a normal vector), with one random scale for all the terms."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from .._kernels import Floats, native

# Past this scale every term is 0 or infinite. Its square is still a double.
LARGEST_SCALE = 1e140
# A trapezoid rule in log w for the integral of exp(-w) / sqrt(w) times a smooth factor, to full precision.
_STEP = 0.2
_NODES = np.exp(np.arange(-76, 4, _STEP))
# The same rule in the log of the scale has this error, at a step of _MIXTURE_STEP / sqrt(df + _STEP_OFFSET).
MIXTURE_ERROR = 1e-11
_MIXTURE_STEP, _STEP_OFFSET, _LOG_LEAST_WEIGHT = 0.6, 14, -28.0

# The fields of a StudentLaw in line_law.h.
LineLaw = tuple[float, float, Floats, Floats]


class RadialLaw(Protocol):
    """A law of the scale, and what it implies for y = scale * z, where z is a standard normal vector."""

    @property
    def tail_index(self) -> float:
        """The power with which the upper tail of the scale falls, or any large number if it falls faster."""

    @property
    def spread(self) -> float:
        """Roughly the standard deviation of the log of the scale, given one coordinate of y."""

    def typical_scale(self, squares: Any, dimension: int = 1) -> Any:
        """Given the sum of the squares of so many coordinates of y."""

    def log_density(self, log_scale: Floats) -> Floats:
        """Of the log of the scale."""

    def draw(self, count: int, rng: np.random.Generator | np.random.RandomState) -> Floats:
        """Independent scales, up to `LARGEST_SCALE`."""

    def log_marginal(self, squares: Floats, dimension: int) -> Floats:
        """The density of so many coordinates of y, given the sum of their squares."""

    def along_lines(self, dimension: int) -> LineLaw:
        """For line_law.h: the law of one more coordinate given these, over their `typical_scale`."""

    def reach(self, negligible: Any, dimension: int) -> Any:
        """The point beyond which that law has this mass."""


@dataclass(frozen=True)
class Student:
    """The scale is sqrt(df / chi-square), and y is multivariate t. Given k coordinates, the next has df + k degrees."""

    df: float

    @property
    def tail_index(self) -> float:
        return self.df

    @property
    def spread(self) -> float:
        return (2 * self.df + 2) ** -0.5

    def typical_scale(self, squares: Any, dimension: int = 1) -> Any:
        return np.sqrt((self.df + squares) / (self.df + dimension))

    def log_density(self, log_scale: Floats) -> Floats:
        half, w = self.df / 2, np.minimum(-2 * log_scale, 600)
        excess = np.where(abs(w) < 1e-4, w * w * (1 / 2 + w / 6 + w * w / 24), np.expm1(w) - w)
        if half < 1e3:
            constant = half * (math.log(half) - 1) - math.lgamma(half)
        else:  # Stirling's series, where those terms would cancel
            constant = math.log(half / (2 * math.pi)) / 2 - (1 - 1 / (30 * half * half)) / (12 * half)
        return math.log(2) + constant - half * np.minimum(excess, 1e300 / max(half, 1))

    def draw(self, count: int, rng: np.random.Generator | np.random.RandomState) -> Floats:
        return np.maximum(rng.chisquare(self.df, count) / self.df, LARGEST_SCALE**-2) ** -0.5

    def log_marginal(self, squares: Floats, dimension: int) -> Floats:
        df = self.df
        log_peak = sum(self.along_lines(k)[1] + math.log1p(k / df) / 2 for k in range(dimension))
        return log_peak - (df + dimension) / 2 * np.log1p(squares / df)

    def along_lines(self, dimension: int) -> LineLaw:
        return _line_law(self.df + dimension)

    def reach(self, negligible: Any, dimension: int) -> Any:
        """Inverts the bound P(|T| > r) < (1 + r^2 / df)^(-df / 2)."""
        df = self.df + dimension
        return np.sqrt(df * np.expm1(np.minimum(-2 * np.log(negligible) / df, 2 * math.log(LARGEST_SCALE))))


@lru_cache(maxsize=64)
def _line_law(df: float) -> LineLaw:
    """With s = q^2 / df, the incomplete beta function makes F(q) proportional to the integral over w > 0 of
    exp(-w) / sqrt(s + (1 - s) (1 - exp(-2 w / df))). That neither underflows nor cancels, whatever df.
    """
    pivot, root = native.MILLS_PIVOT, math.sqrt(df)

    def ratio(q: Floats) -> Floats:
        square = (q[:, None] / root) ** 2
        return (square - (1 - square) * np.expm1(-2 * _NODES / df)) ** -0.5 @ (_NODES * np.exp(-_NODES)) * _STEP / root

    def series(t: Floats) -> Floats:
        share = (1 + t) / 2 * root / (root + pivot)
        return pivot / (1 - share) * ratio(pivot * share / (1 - share))

    peak = 0.5 / ratio(np.zeros(1))[0]
    nodes = chebyshev.chebpts1(native.STUDENT_TERMS)
    coefficients = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), peak * series(nodes))
    return df, math.log(peak), np.asarray(coefficients, float), _as_mixture(df)


def _as_mixture(df: float) -> Floats:
    step = _MIXTURE_STEP / math.sqrt(df + _STEP_OFFSET)
    logs = step * np.arange(-60, min(30 - _LOG_LEAST_WEIGHT / df / step, math.log(LARGEST_SCALE) / step))
    rows = np.column_stack([np.exp(logs), math.log(step) + Student(df).log_density(logs), df / 2 * np.expm1(-2 * logs)])
    return rows[rows[:, 1] > _LOG_LEAST_WEIGHT]
