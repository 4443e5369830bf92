"""Parameters as each field states them, turned into those of the logarithms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from .._kernels import Floats
from .._numerics.user_warning import warn
from .arrays import Terms, real_array, with_gaps
from .columns import check_sigma, checked, read_weights
from .covariance import check_dense_size
from .declared import Correlation
from .dependence import OFFER, Corr, as_matrix, checked_corr, read_corr
from .labels import Labels, as_mapping, unlabel
from .limits import EXACT_ROUNDING, INPUT_ROUNDING, MAX_REPAIRABLE, MAX_SIGMA
from .parameters import Statement, read_parameters
from .prices import Prices

NEPERS_PER_DECIBEL = math.log(10) / 10
# With fewer returns than this, a correlation is uncertain by 0.2 or more.
_FEW_RETURNS = 30


def _read(terms: Terms, corr: Any, weights: Any, **columns: Any) -> tuple[Any, ...]:
    """The columns, `corr` and `weights`, aligned but not yet checked."""
    hint = "Give correlations as `corr`."
    vectors = [terms.vector(name, column, matrix_hint=hint, gaps=True) for name, column in columns.items()]
    return *vectors, read_corr(terms, corr), read_weights(terms, weights)


def _statement(terms: Terms, mu: Floats, sigma: Floats, corr: Corr, weights: Floats) -> Statement:
    mu, sigma, weights = (np.broadcast_to(part, terms.count) for part in (mu, sigma, weights))
    return Statement({"mu": mu, "sigma": sigma, "corr": corr, "weights": weights}, terms.labels)


def from_moments(mean: Any, std: Any, corr: Any, weights: Any, repair: bool) -> Statement:
    """Cov(log Y_i, log Y_j) = log(1 + corr cv_i cv_j), with cv = std / mean."""
    terms = Terms()
    mean, std, corr, weights = _read(terms, corr, weights, mean=mean, std=std)
    weights = np.where((mean == 0) & (std == 0), 0, weights)
    mean, std = checked(weights == 0, mean=mean, std=std)
    with np.errstate(over="ignore"):
        ratio = np.broadcast_to(std / mean, terms.count)
        sigma = np.sqrt(np.log1p(ratio**2))
    check_sigma("std", sigma, "Check that `mean` and `std` are in one unit.")
    corr = checked_corr(corr, (weights == 0) | (sigma == 0), repair)
    is_scalar = not isinstance(corr, Correlation) and corr.ndim == 0
    if terms.count == 1 or (is_scalar and corr == 0):
        corr = np.zeros(())
    elif is_scalar and np.ptp(ratio) == 0:
        corr = _log_correlation(as_matrix(corr, 2), ratio[:2], repair, terms.labels)[0, 1]
    else:
        check_dense_size(terms.count)
        corr = _log_correlation(as_matrix(corr, terms.count), ratio, repair, terms.labels)
    return _statement(terms, np.log(mean) - sigma**2 / 2, sigma, corr, weights)


def _log_correlation(corr: Floats, ratio: Floats, repair: bool, labels: Labels | None) -> Floats:
    """For repair, a correlation that is out of reach comes back beyond [-1, 1]."""
    sigma = np.sqrt(np.log1p(ratio**2))
    ratios, sigmas = np.outer(ratio, ratio), np.outer(sigma, sigma)
    random = sigmas > 1e-300
    ratios, sigmas = np.where(random, ratios, 1), np.where(random, sigmas, 1)
    lowest, highest = np.expm1(-sigmas) / ratios, np.expm1(sigmas) / ratios
    beyond = random & ((corr < lowest * (1 + INPUT_ROUNDING)) | (corr > highest * (1 + INPUT_ROUNDING)))
    if beyond.any() and not repair:
        i, j = np.argwhere(beyond)[0]
        names = labels or range(len(corr))
        raise ValueError(
            f"`corr` is {corr[i, j]:.6g} for terms {names[i]!r} and {names[j]!r}, but lognormals with their means and "
            f"deviations can reach only the range [{lowest[i, j]:.6g}, {highest[i, j]:.6g}]. {OFFER}"
        )
    with np.errstate(divide="ignore"):
        logs = np.log1p(np.maximum(corr * ratios, -1)) / sigmas
    limit = np.where(beyond, MAX_REPAIRABLE, 1)
    return np.where(np.eye(len(corr)), 1, np.where(random, np.clip(logs, -limit, limit), 0))


def from_db(mean_db: Any, sigma_db: Any, corr: Any, weights: Any) -> Statement:
    """Power decibels: a term is 10^(level / 10)."""
    terms = Terms()
    mean_db, sigma_db, corr, weights = _read(terms, corr, weights, mean_db=mean_db, sigma_db=sigma_db)
    weights = np.where(mean_db == -np.inf, 0, weights)
    mu, sigma = (part * NEPERS_PER_DECIBEL for part in checked(weights == 0, mean_db=mean_db, sigma_db=sigma_db))
    check_sigma("sigma_db", sigma, f"That limit is {MAX_SIGMA / NEPERS_PER_DECIBEL:.1f} dB.")
    return _statement(terms, mu, sigma, corr, weights)


def inverse_sinr(mean_db: Any, sigma_db: Any, corr: Any, noise_db: Any, weights: Any, repair: bool) -> Statement:
    """(I + N) / S, whose logarithms are the differences from that of the signal. Noise is one more interferer."""
    noise = real_array("noise_db", noise_db, finite=False)
    if noise.ndim or not noise < np.inf:
        raise ValueError(f"`noise_db` must be one number, or -inf for no noise, but it is {noise_db!r:.60}.")
    links = read_parameters(**from_db(mean_db, sigma_db, corr, weights).arguments, repair=repair)
    mu, weights, cov = links.mu, links.weights, links.covariance.matrix
    if weights[0] <= 0 or (weights < 0).any():
        raise ValueError("`weights` must not be negative, and the signal, which is the first term, needs some power.")
    if noise > -np.inf:
        mu, weights, cov = np.append(mu, noise * NEPERS_PER_DECIBEL), np.append(weights, 1), np.pad(cov, (0, 1))
    if not weights[1:].any():
        raise ValueError("With neither an interferer nor noise the ratio is infinite. Add a term, or give `noise_db`.")
    relative = (cov[1:, 1:] + cov[0, 0]) - np.add.outer(cov[0, 1:], cov[0, 1:])
    is_random = relative.diagonal() > EXACT_ROUNDING * cov[0, 0]
    if not weights[1:][is_random].any():
        raise ValueError("The ratio is a constant: with this `sigma_db` and `corr`, no level moves against the signal.")
    check_sigma("sigma_db", np.sqrt(abs(relative.diagonal())), "It applies to each level's difference from the signal.")
    arguments = {"mu": mu[1:] - mu[0], "cov": relative * np.outer(is_random, is_random)}
    return Statement(arguments | {"weights": weights[1:] / weights[0]}, None, links.repaired_by)


def from_quantiles(low: Any, high: Any, corr: Any, q: Any, weights: Any) -> Statement:
    """A logarithm's quantile is mu + sigma ndtri(q)."""
    levels = real_array("q", q)
    if levels.shape != (2,) or not 0 < levels[0] < levels[1] < 1:
        raise ValueError(
            f"`q` must be two rising probabilities between 0 and 1, as in (0.1, 0.9), but it is {q!r:.60}."
        )
    terms = Terms()
    low, high, corr, weights = _read(terms, corr, weights, low=low, high=high)
    weights = np.where((low == 0) & (high == 0), 0, weights)
    low, high = np.broadcast_arrays(*checked(weights == 0, low=low, high=high))
    if (low > high).any():
        k = int((low > high).argmax())
        raise ValueError(
            f"`low` must not exceed `high`, but for term {terms.labels[k] if terms.labels else k!r} they are "
            f"{low[k]:.6g} and {high[k]:.6g}. If your P90 is the value exceeded with 90%, it is `low`."
        )
    probits = special.ndtri(levels)
    sigma = (np.log(high) - np.log(low)) / (probits[1] - probits[0])
    check_sigma("high", sigma, "Check `q`, and that `low` and `high` are in one unit.")
    return _statement(terms, np.log(low) - sigma * probits[0], sigma, corr, weights)


def from_samples(samples: Any, weights: Any) -> Statement:
    """The mean and the unbiased covariance of the logarithms."""
    terms, (values, axes) = Terms(), unlabel("samples", samples)
    values, axes = with_gaps("samples", values), [*axes, None, None][:2]
    if values.ndim == 2 and isinstance(as_mapping(samples), Mapping):
        values, axes = values.T, axes[::-1]
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < 2 or not values.size:
        raise ValueError(
            f"`samples` needs a column per term and two or more rows of observations, but its shape is {values.shape}."
        )
    check_dense_size(values.shape[1])
    terms.order("samples", axes[1], values.shape[1])
    weights = np.where((values == 0).all(axis=0), 0, read_weights(terms, weights))
    is_blank = (weights == 0) & ~(np.isfinite(values) & (values > 0)).all(axis=0)
    logs = np.log(checked(False, samples=np.where(is_blank, 1.0, values))[0])
    # Measured from the first row, a constant column has a variance of exactly zero.
    cov = np.atleast_2d(np.cov(logs - logs[0], rowvar=False))
    return Statement({"mu": logs.mean(axis=0), "cov": cov, "weights": weights}, terms.labels)


def from_prices(prices: Prices, weights: Any) -> Statement:
    """Log-returns add over the horizon. Each moment of theirs comes from all the rows that have it."""
    terms, returns = prices.terms, prices.returns()
    weights = np.broadcast_to(read_weights(terms, weights), terms.count)
    exists = np.isfinite(returns).astype(float)
    pairs = exists.T @ exists
    _check_pairs(prices, np.where(np.outer(weights != 0, weights != 0), pairs, len(returns)), len(returns))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(returns, axis=0) / pairs.diagonal()
        deviations = np.nan_to_num(returns - mean)
        # Entry (i, j) is about asset i, over the rows that it shares with asset j.
        sums, gross = deviations.T @ exists, (deviations**2).T @ exists
        squares = np.where(pairs > 1, gross - sums**2 / pairs, np.nan)
        varies = squares > INPUT_ROUNDING**2 * (gross + pairs * mean[:, None] ** 2)
        corr = (deviations.T @ deviations - sums * sums.T / pairs) / np.sqrt(squares * squares.T)
        variance = squares.diagonal() * varies.diagonal() / (pairs.diagonal() - 1)
    corr = np.where(np.eye(terms.count), 1, np.where(varies & varies.T, np.clip(corr, -1, 1), 0))
    sigma = np.sqrt(prices.horizon * variance)
    check_sigma("horizon", np.nan_to_num(sigma), "It counts rows of `prices`.")
    return _statement(terms, prices.horizon * mean, sigma, corr, weights)


def _check_pairs(prices: Prices, pairs: Floats, most: int) -> None:
    fewest = int(pairs.min())
    i, j = np.argwhere(pairs == fewest)[0]
    alone = [k for k in np.flatnonzero(pairs.diagonal() == fewest)[:1] if fewest < most]
    if alone:
        found = f"{prices.name(alone[0])} of `prices` has only {fewest} returns"
    else:
        found = f"{prices.name(i)} and {prices.name(j)} of `prices` have only {fewest} returns in common"
    cure = "A return needs prices in two rows running. Use a longer history, or a weight of zero for such a column."
    if fewest < 2:
        raise ValueError(f"The {found}, which is too few for an estimate. {cure}")
    if fewest < min(_FEW_RETURNS, most / 2):
        warn(f"The {found}, out of {most}, so those estimates are rough. {cure}")
