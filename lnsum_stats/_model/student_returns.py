"""A multivariate t law for log-returns over a horizon, by maximum likelihood."""

from typing import Any

import numpy as np
from scipy import optimize, special

from .._kernels import Floats
from .._numerics.user_warning import warn
from . import fields
from .limits import INPUT_ROUNDING
from .parameters import Statement
from .prices import Prices

# At the upper end the law is normal to six digits. Towards 0 the likelihood of tied returns has no maximum.
_FEWEST_DF, _MOST_DF = 0.5, 1e6
_FEWEST_RETURNS, _FEW_PERIODS = 3, 20
# It makes the shape of collinear assets invertible. It is in units of each asset's variance.
_RIDGE = 1e-9
_CONVERGED, _MOST_STEPS = 1e-7, 500


def from_prices(prices: Prices, weights: Any, df: float | None) -> tuple[Statement, float]:
    """The arguments of the constructor, and `df`, which is estimated if it is None."""
    one_row = fields.from_prices(prices, weights)
    returns = prices.returns(prices.horizon)
    counts = np.isfinite(returns).sum(axis=0)
    _check_counts(prices, np.where(one_row.arguments["weights"] != 0, counts, len(returns)))
    known = counts >= _FEWEST_RETURNS
    mu, sigma, corr = np.full(len(known), np.nan), np.full(len(known), np.nan), np.eye(len(known))
    mu[known], sigma[known] = np.nanmean(returns[:, known], axis=0), np.nanstd(returns[:, known], axis=0)
    sigma[sigma <= INPUT_ROUNDING * abs(mu)] = 0
    if (varies := sigma > 0).any():
        location, shape, df = fit_student((returns[:, varies] - mu[varies]) / sigma[varies], df)
        spread = np.sqrt(shape.diagonal())
        mu[varies] += sigma[varies] * location
        sigma[varies] *= spread
        corr[np.ix_(varies, varies)] = np.clip(shape / np.outer(spread, spread), -1, 1)
    arguments = one_row.arguments | {"mu": mu, "sigma": sigma, "corr": corr}
    return Statement(arguments, one_row.labels), df or _MOST_DF


def _check_counts(prices: Prices, counts: Any) -> None:
    fewest, horizon = int(counts.min()), prices.horizon
    found = f"The {prices.name(int(counts.argmin()))} of `prices` has only {fewest} returns over {horizon} rows"
    cure = "Use a longer history or a shorter `horizon`."
    if fewest < _FEWEST_RETURNS:
        raise ValueError(f"{found}, which is too few for an estimate. {cure}")
    if (periods := (fewest - 1) // horizon + 1) < _FEW_PERIODS:
        warn(f"{found}, in {periods} separate periods, so the estimates of the tails are rough. {cure}")


def fit_student(data: Floats, df: float | None = None) -> tuple[Floats, Floats, float]:
    """Location, shape and degrees of freedom of standardised rows, with nan in the gaps.

    This is the ECME algorithm (Liu and Rubin 1995). The shape is divided by the total weight and not by the number
    of rows, which has the same fixed point and is quicker (Kent, Tyler and Vardi 1994).
    """
    data = data[np.isfinite(data).any(axis=1)]
    is_gap, n = np.isnan(data), data.shape[1]
    patterns, which = np.unique(is_gap, axis=0, return_inverse=True)
    gaps = [(np.flatnonzero(which == k), np.flatnonzero(gap)) for k, gap in enumerate(patterns) if gap.any()]
    location, shape, found = np.zeros(n), np.eye(n), df or _MOST_DF
    for step in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(shape)
        precision = vectors / (np.maximum(values, 0) + _RIDGE) @ vectors.T
        deviations, unseen = np.nan_to_num(data - location), np.zeros((n, n))
        for rows, gap in gaps:  # each gap gets its conditional mean, and adds its conditional variance
            variance = np.linalg.inv(precision[np.ix_(gap, gap)])
            deviations[np.ix_(rows, gap)] = -deviations[rows] @ precision[:, gap] @ variance
            unseen[np.ix_(gap, gap)] += len(rows) * variance
        squares = np.maximum((deviations @ precision * deviations).sum(axis=1), 0)
        ranks = np.maximum(np.count_nonzero(values > 100 * _RIDGE) - is_gap.sum(axis=1), 1)
        found = found if df or not step else _likeliest_df(squares, ranks)
        weight = (found + ranks) / (found + squares)
        shift, before = weight @ deviations / weight.sum(), shape
        location, deviations = location + shift, deviations - shift
        shape = ((deviations.T * weight) @ deviations + unseen) / weight.sum()
        if step and max(abs(shift).max(), abs(shape - before).max()) < _CONVERGED * shape.diagonal().min():
            break
    else:
        warn("The likelihood of the returns did not reach a maximum. Look for stale prices, or pass `df`.")
    return location, (shape + shape.T) / 2, found


def _likeliest_df(squares: Floats, ranks: Any) -> float:
    """Given each row's squared Mahalanobis distance and its dimension."""

    def score(log_df: float) -> float:
        df = np.exp(log_df)
        gammas = special.digamma((df + ranks) / 2) - special.digamma(df / 2)
        return float(np.mean(gammas - np.log1p(squares / df) + (squares - ranks) / (df + squares)))

    ends = np.log([_FEWEST_DF, _MOST_DF])
    if score(ends[1]) >= 0:
        return _MOST_DF
    return _FEWEST_DF if score(ends[0]) <= 0 else float(np.exp(optimize.brentq(score, *ends)))
