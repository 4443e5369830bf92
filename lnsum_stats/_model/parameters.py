"""The user's parameters, checked."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import largest
from . import dependence
from .arrays import Terms, describe_entry
from .columns import checked, read_weights
from .covariance import Covariance, Equicorrelated
from .declared import Correlation, covariance_of, join
from .dependence import Corr
from .labels import Labels
from .limits import EXACT_ROUNDING, MAX_MU, MAX_SIGMA


@dataclass(frozen=True, eq=False)
class Parameters:
    """S = sum(weights * exp(X)), X ~ Normal(mu, covariance), with the terms as the user gave them."""

    mu: Floats
    weights: Floats
    covariance: Covariance
    labels: Labels | None
    corr: Corr | None  # and the sigmas, if those were given in place of `cov`
    sigma: Floats | None
    repaired_by: float = 0.0

    def __post_init__(self) -> None:
        self.mu.flags.writeable = self.weights.flags.writeable = False


class Statement(NamedTuple):
    """What a named constructor found: arguments for the public one, and what those cannot say."""

    arguments: dict[str, Any]
    labels: Labels | None
    repaired_by: float = 0.0


def read_parameters(
    mu: Any,
    sigma: Any = None,
    corr: Any = None,
    cov: Any = None,
    weights: Any = None,
    *,
    repair: Any = False,
    matrix_name: str = "cov",
) -> Parameters:
    """Check the arguments of a constructor, which calls `cov` by `matrix_name`."""
    name, repair = matrix_name, read_flag("repair", repair)
    if (sigma is None) == (cov is None):
        raise TypeError(f"Give either `sigma` (with `corr`, if the terms are correlated) or `{name}`, and not both.")
    if cov is not None and corr is not None:
        raise TypeError(f"`corr` goes with `sigma`. `{name}` already holds the correlations, so leave `corr` out.")
    if isinstance(cov, Correlation):
        raise TypeError(f"`{name}` is {cov}, which holds only correlations. Pass it as `corr`, with `sigma`.")
    if dependence.is_large_sparse(cov):
        variance, corr = dependence.read_large_sparse(name, cov)
        sigma, cov = np.sqrt(variance), None
    terms = Terms()
    mu = terms.vector("mu", mu, matrix_hint="Make one distribution per set of parameters.", gaps=True)
    if cov is None:
        sigma = terms.vector("sigma", sigma, matrix_hint=f"Pass a covariance matrix as `{name}`.", gaps=True)
        corr, weights = dependence.read_corr(terms, corr), read_weights(terms, weights)
        mu, sigma = checked(weights == 0, mu=mu, sigma=sigma)
        sigma = terms.spread(sigma)
        corr = dependence.checked_corr(corr, (weights == 0) | (sigma == 0), repair)
        _check_sigma_limit("sigma", sigma)
        covariance, corr, change = dependence.from_corr(sigma, corr, repair)
    else:
        cov, weights = dependence.read_matrix(terms, name, cov), read_weights(terms, weights)
        is_unused = np.logical_not(weights)
        (mu,), cov = checked(is_unused, mu=mu), dependence.checked_cov(name, cov, is_unused)
        _check_sigma_limit(name, np.sqrt(cov.diagonal()))
        covariance, change = dependence.from_cov(name, cov, repair)
    mu, weights = terms.spread(mu), terms.spread(weights)
    _check_levels(mu, weights)
    return Parameters(mu, weights, covariance, terms.labels, corr, sigma, change)


def affine(parameters: Parameters, factor: float, shift: float) -> Parameters:
    """Of factor S + shift. A shift is one more term, which is constant."""
    with np.errstate(over="ignore"):
        scaled = replace(parameters, weights=factor * parameters.weights)
    if not factor:
        raise ValueError("Zero times a distribution is a constant, which has no density.")
    _check_levels(scaled.mu, scaled.weights)
    if not shift:
        return scaled
    zero, labels = np.zeros(1), parameters.labels and ("constant",)
    return independent_sum(scaled, Parameters(zero, zero + shift, Equicorrelated(zero, 0.0), labels, None, None))


def independent_sum(*parts: Parameters) -> Parameters:
    """The terms of each in turn. If only some have labels, the rest are labelled by their positions."""
    mu, weights = np.concatenate([part.mu for part in parts]), np.concatenate([part.weights for part in parts])
    sigma, corr = np.concatenate([part.covariance.sigma for part in parts]), join([part.covariance for part in parts])
    labels: list[Any] = []
    if any(part.labels for part in parts):
        for part in parts:
            labels += part.labels or range(len(labels), len(labels) + len(part.mu))
    return Parameters(mu, weights, covariance_of(sigma, corr), tuple(labels) or None, corr, sigma)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"`{name}` must be True or False, but it is {value!r:.60}.")
    return bool(value)


def _check_sigma_limit(name: str, sigma: Floats) -> None:
    if largest(sigma) > MAX_SIGMA * (1 + EXACT_ROUNDING):
        raise ValueError(
            f"`{name}` gives term {sigma.argmax()} a sigma of {sigma.max():.6g}, above the limit of {MAX_SIGMA:g}. "
            "It describes the natural logarithms: divide percentages by 100, or use `from_db` or `from_moments`."
        )


def _check_levels(mu: Floats, weights: Floats) -> None:
    if (farthest := largest(abs(mu))) > MAX_MU:
        raise ValueError(
            f"{describe_entry('mu', mu, abs(mu) > MAX_MU)}, outside the limit of +-{MAX_MU:g} for `mu`. "
            "It is the mean of the natural logarithm: use `from_moments` for the means of the terms themselves."
        )
    if farthest + abs(math.log(largest(abs(weights)) or 1.0)) <= MAX_MU:  # a bound on the largest term's level
        return
    used = weights != 0
    if abs(level := (mu[used] + np.log(abs(weights[used]))).max()) > MAX_MU:
        raise ValueError(
            f"`mu` and `weights` put the largest term near exp({level:.0f}), outside the limit of exp(+-{MAX_MU:g}). "
            "Change the unit of the sum."
        )
