"""The user's parameters, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import Floats
from .arrays import Labels, Terms, describe_entry, real_array
from .covariance import Covariance, Dense, Equicorrelated
from .limits import EXACT_ROUNDING, INPUT_ROUNDING, MAX_MU, MAX_SIGMA


@dataclass(frozen=True, eq=False)
class Parameters:
    """S = sum(weights * exp(X)), X ~ Normal(mu, covariance), with the terms as the user gave them."""

    mu: Floats
    weights: Floats
    covariance: Covariance
    labels: Labels | None
    corr: Floats | None  # and the sigmas, if those were given in place of `cov`
    sigma: Floats | None

    def __post_init__(self) -> None:
        self.mu.flags.writeable = self.weights.flags.writeable = False


def read_parameters(
    mu: Any, sigma: Any = None, corr: Any = None, cov: Any = None, weights: Any = None, terms: Terms | None = None
) -> Parameters:
    """Check the arguments of `lnsum`. Plain arrays that `terms` has already aligned keep its labels."""
    if (sigma is None) == (cov is None):
        raise TypeError("Give either `sigma` (with `corr`, if the terms are correlated) or `cov`, and not both.")
    if cov is not None and corr is not None:
        raise TypeError("`corr` goes with `sigma`. `cov` already holds the correlations, so leave `corr` out.")
    reader = Terms()
    mu = reader.vector("mu", mu, matrix_hint="Make one lnsum per set of parameters.")
    if cov is None:
        sigma = reader.vector("sigma", sigma, matrix_hint="Pass a covariance matrix as `cov`.")
        corr = read_correlation(reader, corr)
    else:
        cov = _read_cov(reader, cov)
    weights = read_weights(reader, weights)
    mu, weights = np.full(reader.count, mu), np.full(reader.count, weights)
    _check_levels(mu, weights)
    if cov is None:
        sigma = np.full(reader.count, sigma)
        covariance = _combine(sigma, corr)
    else:
        covariance = Dense.from_matrix(cov, "cov")
    return Parameters(mu, weights, covariance, (terms or reader).labels, corr, sigma)


def read_weights(terms: Terms, weights: Any) -> Floats:
    """Unit weights by default."""
    hint = "Make one lnsum per set of weights."
    return terms.vector("weights", 1.0 if weights is None else weights, matrix_hint=hint)


def read_correlation(terms: Terms, corr: Any) -> Floats:
    """A scalar (zero by default) or a matrix, with entries in [-1, 1] and ones on its diagonal."""
    if corr is None or np.isscalar(corr) or getattr(corr, "ndim", None) == 0:
        values = real_array("corr", 0.0 if corr is None else corr)
    else:
        values = terms.matrix("corr", getattr(corr, "covariance", corr))
    diagonal = np.diag(values) if values.ndim else np.ones(1)
    if np.allclose(diagonal, 100):
        raise ValueError("`corr` has 100 on its diagonal, so it seems to be in percent. Divide it by 100.")
    if (abs(diagonal - 1) > INPUT_ROUNDING).any():
        where = describe_entry("corr", values, np.diag(abs(diagonal - 1) > INPUT_ROUNDING))
        raise ValueError(f"`corr` must have ones on its diagonal, but {where}. Pass a covariance matrix as `cov`.")
    if (abs(values) > 1 + INPUT_ROUNDING).any():
        where = describe_entry("corr", values, abs(values) > 1 + INPUT_ROUNDING)
        raise ValueError(f"`corr` must lie between -1 and 1, but {where}. If it is in percent, divide it by 100.")
    if values.ndim:
        np.fill_diagonal(values, 1.0)
    return np.clip(values, -1, 1)


def check_not_negative(name: str, values: Floats) -> None:
    """For standard deviations under any name."""
    if (values < 0).any():
        where = describe_entry(name, values, values < 0)
        raise ValueError(f"`{name}` must not be negative, but {where}. A term's sign belongs in `weights`.")


def _read_cov(terms: Terms, cov: Any) -> Floats:
    if np.isscalar(cov) or getattr(cov, "ndim", None) == 0:
        cov = [[cov]]
    matrix = terms.matrix("cov", getattr(cov, "covariance", cov))
    variance = matrix.diagonal()
    if (variance < 0).any():
        if variance.min() < -EXACT_ROUNDING * variance.max():
            raise ValueError(
                f"`cov` is not positive semidefinite: {describe_entry('cov', matrix, np.diag(variance < 0))}, "
                f"and its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}. Check its entries."
            )
        np.fill_diagonal(matrix, np.maximum(variance, 0))
    _check_sigma_limit("cov", np.sqrt(matrix.diagonal()))
    return matrix


def _check_sigma_limit(name: str, sigma: Floats) -> None:
    if sigma.max() > MAX_SIGMA * (1 + EXACT_ROUNDING):
        raise ValueError(
            f"`{name}` gives term {sigma.argmax()} a sigma of {sigma.max():.6g}, above the limit of {MAX_SIGMA:g}. "
            "It describes the natural logarithms: divide percentages by 100, or use `from_db` or `from_moments`."
        )


def _check_levels(mu: Floats, weights: Floats) -> None:
    if abs(mu).max() > MAX_MU:
        raise ValueError(
            f"{describe_entry('mu', mu, abs(mu) > MAX_MU)}, outside the limit of +-{MAX_MU:g} for `mu`. "
            "It is the mean of the natural logarithm: use `from_moments` for the means of the terms themselves."
        )
    used = weights != 0
    if used.any() and abs(level := (mu[used] + np.log(abs(weights[used]))).max()) > MAX_MU:
        raise ValueError(
            f"`mu` and `weights` put the largest term near exp({level:.0f}), outside the limit of exp(+-{MAX_MU:g}). "
            "Change the unit of the sum."
        )


def _combine(sigma: Floats, corr: Floats) -> Covariance:
    check_not_negative("sigma", sigma)
    _check_sigma_limit("sigma", sigma)
    if corr.ndim:
        unit = Dense.from_matrix(corr, "corr")
        return Dense(unit.matrix * np.outer(sigma, sigma), sigma[:, None] * unit.factor)
    n, rho = len(sigma), float(corr)
    smallest = 1 + (n - 1) * rho
    if smallest < -INPUT_ROUNDING:
        raise ValueError(
            f"`corr` = {rho:g} for every pair of {n} terms is not positive semidefinite: the smallest eigenvalue is "
            f"{smallest:.3g}. It must be at least -1/(n - 1) = {-1 / (n - 1):.6g}."
        )
    return Equicorrelated(sigma, -1 / (n - 1) if smallest < 0 else rho)
