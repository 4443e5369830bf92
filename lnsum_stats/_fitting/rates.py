"""How a model's parameters move the means, sigmas, weights and correlations of its sum."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._curve.law import Law
from .._kernels import Floats
from .._model.limits import MAX_DENSE_TERMS, MAX_MU, NEGLIGIBLE_SIGMA

# The rounding in a description.
MAP_NOISE = 1e-12
# A change of the correlations below this share of the largest change is rounding.
_LEAST_CHANGE = 1e-7
# The most terms for which a change of the correlations goes through the gradient in all pairs. Beyond the first,
# differences are cheaper, if the tolerance makes them accurate. Lines get their pairs far more cheaply than trees do.
_FEW_PAIRED, _MOST_PAIRED, _MOST_SAMPLED_PAIRED = 12, 50, 200
_ACCURATE_RTOL = 1e-6


class Placed(NamedTuple):
    """The law of loc + scale * S."""

    law: Law
    loc: Any
    scale: Any


def has_gradient(placed: Placed) -> bool:
    """For normal logarithms, one `loc` and `scale`, and not so many terms that differences would be quicker."""
    is_scalar = np.ndim(placed.loc) == np.ndim(placed.scale) == 0
    return is_scalar and placed.law.has_moments and len(placed.law.parameters.mu) <= MAX_DENSE_TERMS


@dataclass(frozen=True, eq=False)
class Rates:
    """Of change with each of some parameters, which run along the first axis."""

    mu: Floats
    sigma: Floats
    weights: Floats
    loc: Floats  # over the scale
    log_scale: Floats
    corr: Floats | None  # flattened, or None if no correlation changes


class Description:
    """Laws near a given one as vectors, in units in which a change of 1 is large."""

    def __init__(self, placed: Placed) -> None:
        law, n = placed.law, len(placed.law.parameters.mu)
        most = _MOST_SAMPLED_PAIRED if law.engine.is_random else _MOST_PAIRED
        self._is_paired = n <= (most if law.tolerance.rtol > _ACCURATE_RTOL else _FEW_PAIRED)
        self._is_constant = law.parameters.covariance.sigma <= NEGLIGIBLE_SIGMA
        top = law.model.level.max()
        self._unit, self._scale = np.exp(top), placed.scale
        self._weight_units = np.exp(np.clip(top - law.parameters.mu, -MAX_MU, MAX_MU))
        self._cuts = np.cumsum([n, n, n, 1, 1])
        self.middle = self._vector(placed)

    def of(self, other: Placed | None) -> Floats | None:
        """None for a law of another form."""
        is_alike = other is not None and has_gradient(other) and len(other.law.parameters.mu) == len(self._is_constant)
        return self._vector(other) if other and is_alike else None

    def covers(self, slope: Floats) -> bool:
        """Whether the gradient gives this change. At a sigma of zero, a smooth `cov` need not give a smooth sigma."""
        rates = self.rates([slope])
        return not rates.sigma[0, self._is_constant].any() and (self._is_paired or rates.corr is None)

    def rates(self, slopes: list[Floats]) -> Rates:
        rows = np.reshape(slopes, (-1, len(self.middle)))
        mu, sigma, weights, loc, log_scale, corr = np.split(rows, self._cuts, axis=1)
        corr = corr * (abs(corr).max(axis=1) > _LEAST_CHANGE * abs(rows).max(axis=1))[:, None]
        return Rates(mu, sigma, weights * self._weight_units, loc * self._unit, log_scale, corr if corr.any() else None)

    def _vector(self, placed: Placed) -> Floats:
        """Without pairs, one product with the correlations is enough to show whether they change."""
        parameters, covariance = placed.law.parameters, placed.law.parameters.covariance
        if self._is_paired:
            corr = covariance.correlations.ravel()
        else:
            sigma = np.maximum(covariance.sigma, NEGLIGIBLE_SIGMA)
            corr = covariance.times(np.cos(np.arange(len(sigma)) ** 2) / sigma) / sigma
        place = placed.loc / self._scale / self._unit, np.log(placed.scale)
        return np.concatenate([parameters.mu, covariance.sigma, parameters.weights / self._weight_units, place, corr])
