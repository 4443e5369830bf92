"""The classical approximations to a sum with positive weights."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy import optimize, special, stats

from .._curve.expectation import expectation
from .._curve.kind import Kind
from .._curve.law import Law
from .._engines import accuracy
from .._kernels import Floats
from .._model.moments import mean_of_terms, standard_deviation
from .._model.structure import SharedFactor
from .._model.support import nearest_in_hull
from .arguments import read_choice
from .expansions import LogHermite, LogSkewNormal

HERMITE_DEGREE = 4


def _mean_and_spread(law: Law, offset: float) -> tuple[float, float]:
    """The mean, and the square of the coefficient of variation."""
    mean = offset + mean_of_terms(law.model)
    return mean, (standard_deviation(law.model) / mean) ** 2


def _fenton_wilkinson(law: Law) -> Any:
    mean, spread = _mean_and_spread(law, law.model.offset)
    return stats.lognorm(math.sqrt(math.log1p(spread)), scale=mean / math.sqrt(1 + spread))


def _reciprocal_gamma(law: Law) -> Any:
    mean, spread = _mean_and_spread(law, law.model.offset)
    return stats.invgamma(2 + 1 / spread, scale=mean * (1 + 1 / spread))


def _log_moments(law: Law) -> tuple[float, float]:
    """The geometric mean of S, and the standard deviation of log S."""
    median = law.at(Kind.QUANTILE, 0.0)
    centre = median * math.exp(expectation(law, lambda x: np.log(x / median)))
    return centre, math.sqrt(expectation(law, lambda x: np.log(x / centre) ** 2))


def _schwartz_yeh(law: Law) -> Any:
    centre, sigma = _log_moments(law)
    return stats.lognorm(sigma, scale=centre)


def _log_skew_normal(law: Law) -> Any:
    """Match the mean, the variance, and the limiting slope of the left tail on lognormal paper.

    That slope is one over the volatility of the long-only portfolio of least variance.
    """
    model = law.model
    if not model.is_monotone:
        raise ValueError(
            "`name` = 'log-skew-normal' matches the left tail at zero, which this singular sum never nears. "
            "Use another approximation."
        )
    if isinstance(model.structure, SharedFactor) and model.structure.own.all():
        least = math.sqrt(model.structure.shared + 1 / (1 / model.structure.own).sum())
    else:
        least = float(np.linalg.norm(nearest_in_hull(model.covariance.factor)))
    mean, spread = _mean_and_spread(law, 0.0)

    def excess(skew: float) -> float:
        tilts = special.log_ndtr(skew * least * np.array([2, 1])) + math.log(2)
        return (1 + skew**2) * least**2 + tilts[0] - 2 * tilts[1] - math.log1p(spread)

    skew = math.sqrt(math.log1p(spread)) / least
    while excess(skew) < 0:  # at tiny sigmas, rounding can hide the sign
        skew *= 2
    skew = optimize.brentq(excess, 0, skew, xtol=1e-14) if excess(0) < 0 else 0.0
    sigma = least * math.hypot(1, skew)
    scale = mean * math.exp(-(sigma**2) / 2) / (2 * special.ndtr(skew * least))
    return LogSkewNormal(a=0.0, name="log_skew_normal")(skew, sigma, loc=model.offset, scale=scale)


def _hermite(law: Law) -> Any:
    centre, sigma = _log_moments(law)

    def coefficient(degree: int) -> float:
        unit: Floats = np.eye(degree + 1)[degree] / math.factorial(degree)
        return expectation(law, lambda x: hermite_e.hermeval(np.log(x / centre) / sigma, unit))

    series = [1.0, 0.0, 0.0, *map(coefficient, range(3, HERMITE_DEGREE + 1))]
    return LogHermite(series, sigma)(scale=centre)


_BY_NAME: dict[str, Callable[[Law], Any]] = {
    "fenton-wilkinson": _fenton_wilkinson,
    "schwartz-yeh": _schwartz_yeh,
    "reciprocal-gamma": _reciprocal_gamma,
    "log-skew-normal": _log_skew_normal,
    "hermite": _hermite,
}


def approximate(law: Law, name: str) -> Any:
    """See `lnsum.approximate`."""
    name = read_choice("name", name, _BY_NAME)
    if law.model.n_positive < len(law.model.sign) or law.model.offset < 0:
        raise ValueError(
            f"`name` = {name!r} is a law on the positive numbers, and does not apply to a sum with negative `weights`. "
            "Use the exact law."
        )
    with accuracy.one_warning():
        return _BY_NAME[name](law)
