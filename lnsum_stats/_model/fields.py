"""Parameters as each field states them, turned into those of the logarithms."""

import math
from typing import Any

import numpy as np

from .._kernels import Floats
from .arrays import Terms, describe_entry, real_array
from .covariance import Dense
from .limits import INPUT_ROUNDING, MAX_DENSE_TERMS, MAX_SIGMA
from .parameters import Parameters, check_not_negative, read_correlation, read_parameters, read_weights

_NEPERS_PER_DECIBEL = math.log(10) / 10


def _check_positive(name: str, values: Floats) -> None:
    if (values <= 0).any():
        where = describe_entry(name, values, values <= 0)
        raise ValueError(
            f"`{name}` must be positive, as a lognormal is, but {where}. A term's sign belongs in `weights`."
        )


def _check_sigma(name: str, sigma: Floats, hint: str) -> None:
    if sigma.max() > MAX_SIGMA:
        raise ValueError(
            f"`{name}` gives a logarithm a sigma of {sigma.max():.6g}, above the limit of {MAX_SIGMA:g}. {hint}"
        )


def from_moments(mean: Any, std: Any, corr: Any, weights: Any) -> Parameters:
    """Cov(log Y_i, log Y_j) = log(1 + corr cv_i cv_j), with cv = std / mean."""
    terms = Terms()
    mean, std = terms.vector("mean", mean), terms.vector("std", std, matrix_hint="Give correlations as `corr`.")
    corr, weights = read_correlation(terms, corr), read_weights(terms, weights)
    _check_positive("mean", mean)
    check_not_negative("std", std)
    with np.errstate(over="ignore"):
        ratio = np.broadcast_to(std / mean, terms.count)
        sigma = np.sqrt(np.log1p(ratio**2))
    _check_sigma("std", sigma, "Check that `mean` and `std` are in one unit.")
    mu = np.log(mean) - sigma**2 / 2
    if corr.ndim == 0 and (corr == 0 or np.ptp(ratio) == 0):
        log_corr = (
            _log_correlation(np.where(np.eye(2), 1, corr), ratio[[0, 0]], sigma[[0, 0]])[0, 1] if terms.count > 1 else 0
        )
    else:
        _check_dense_size(terms.count, "Unequal coefficients of variation with a `corr`")
        log_corr = _log_correlation(np.where(np.eye(terms.count), 1, corr), ratio, sigma)
    try:
        return read_parameters(mu, sigma, log_corr, weights=weights, terms=terms)
    except ValueError as error:
        if "semidefinite" not in str(error):
            raise
        raise ValueError(
            f"No lognormal terms have all the correlations in `corr` at once. On the scale of the logarithms, {error}"
        ) from None


def _log_correlation(corr: Floats, ratio: Floats, sigma: Floats) -> Floats:
    ratios, sigmas = np.outer(ratio, ratio), np.outer(sigma, sigma)
    random = sigmas > 1e-300
    ratios, sigmas = np.where(random, ratios, 1), np.where(random, sigmas, 1)
    lowest, highest = np.expm1(-sigmas) / ratios, np.expm1(sigmas) / ratios
    beyond = random & ((corr < lowest * (1 + INPUT_ROUNDING)) | (corr > highest * (1 + INPUT_ROUNDING)))
    if beyond.any():
        i, j = np.argwhere(beyond)[0]
        raise ValueError(
            f"`corr` is {corr[i, j]:.6g} for terms {i} and {j}, but lognormals with their means and deviations "
            f"can reach only the range [{lowest[i, j]:.6g}, {highest[i, j]:.6g}]. Choose a correlation in that range."
        )
    with np.errstate(divide="ignore"):
        logs = np.log1p(np.maximum(corr * ratios, -1)) / sigmas
    return np.where(np.eye(len(corr)), 1, np.where(random, np.clip(logs, -1, 1), 0))


def from_db(mean_db: Any, sigma_db: Any, corr: Any, weights: Any) -> Parameters:
    """Power decibels: a term is 10^(level / 10)."""
    terms = Terms()
    mu = terms.vector("mean_db", mean_db) * _NEPERS_PER_DECIBEL
    sigma_db = terms.vector("sigma_db", sigma_db, matrix_hint="Give correlations as `corr`.")
    check_not_negative("sigma_db", sigma_db)
    _check_sigma("sigma_db", sigma_db * _NEPERS_PER_DECIBEL, f"That limit is {MAX_SIGMA / _NEPERS_PER_DECIBEL:.1f} dB.")
    corr, weights = read_correlation(terms, corr), read_weights(terms, weights)
    return read_parameters(mu, sigma_db * _NEPERS_PER_DECIBEL, corr, weights=weights, terms=terms)


def from_gbm(spot: Any, volatility: Any, drift: Any, times: Any, corr: Any, weights: Any) -> Parameters:
    """One term per asset and time, the times running fastest."""
    assets = Terms()
    spot = assets.vector("spot", spot)
    volatility = assets.vector("volatility", volatility, matrix_hint="Give correlations as `corr`.")
    drift, corr, times = assets.vector("drift", drift), read_correlation(assets, corr), Terms().vector("times", times)
    _check_positive("spot", spot)
    check_not_negative("volatility", volatility)
    if (times < 0).any():
        raise ValueError(
            f"`times` count from now, but {describe_entry('times', times, times < 0)}. Add past fixings through `loc`."
        )
    _check_sigma("volatility", volatility * math.sqrt(times.max()), "If it is in percent, divide it by 100.")
    weights = _read_gbm_weights(assets, weights, len(times))
    spot, volatility, drift = (np.broadcast_to(part, assets.count) for part in (spot, volatility, drift))
    if len(times) > 1:
        _check_dense_size(assets.count * len(times), "These assets and `times`")
    mu = (np.log(spot)[:, None] + np.outer(drift - volatility**2 / 2, times)).ravel()
    weights = np.broadcast_to(weights, (assets.count, len(times))).ravel()
    if len(times) == 1:
        return read_parameters(mu, volatility * math.sqrt(times[0]), corr, weights=weights, terms=assets)
    corr = Dense.from_matrix(np.where(np.eye(assets.count), 1, corr), "corr").matrix
    return read_parameters(
        mu, cov=np.kron(corr * np.outer(volatility, volatility), np.minimum.outer(times, times)), weights=weights
    )


def _read_gbm_weights(assets: Terms, weights: Any, n_times: int) -> Floats:
    """With a row per asset and a column per time, or in a shape that broadcasts to that."""
    shape = real_array("weights", weights).shape if isinstance(weights, list | tuple) else getattr(weights, "shape", ())
    if n_times > 1 and assets.count == 1 and shape in ((n_times,), (1, n_times), (n_times, 1)):
        return real_array("weights", weights).reshape(1, n_times)
    if len(shape) != 2 or shape[1] == 1 or n_times == 1:
        return read_weights(assets, weights)[:, None] / n_times
    if shape[1] != n_times:
        raise ValueError(
            f"`weights` has {shape[1]} columns, but there are {n_times} `times`. Give one column per time."
        )
    labels = tuple(weights.index) if hasattr(weights, "iloc") else None
    return real_array("weights", weights)[assets.order("weights", labels, shape[0])]


def from_samples(samples: Any, weights: Any) -> Parameters:
    """The mean and the unbiased covariance of the logarithms."""
    terms, values = Terms(), real_array("samples", samples)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < 2 or not values.size:
        raise ValueError(
            f"`samples` needs a column per term and two or more rows of observations, but its shape is {values.shape}."
        )
    _check_dense_size(values.shape[1], "The columns of `samples`")
    _check_positive("samples", values)
    terms.order("samples", tuple(samples.columns) if hasattr(samples, "columns") else None, values.shape[1])
    logs = np.log(values)
    # Measured from the first row, a constant column has a variance of exactly zero.
    cov = np.atleast_2d(np.cov(logs - logs[0], rowvar=False))
    return read_parameters(logs.mean(axis=0), cov=cov, weights=read_weights(terms, weights), terms=terms)


def _check_dense_size(count: int, subject: str) -> None:
    if count > MAX_DENSE_TERMS:
        raise ValueError(
            f"{subject} need a matrix of {count:,} terms, above the limit of {MAX_DENSE_TERMS:,}. Use fewer terms."
        )
