"""Maximum likelihood for any parametrisation of the sum."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from .._engines import accuracy
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.format_version import FORMAT_VERSION, check_version
from .._numerics.log_space import log_abs
from .scoring import Scoring


@dataclass(frozen=True, eq=False)
class FitResult:
    """The result of `fit`.

    Attributes
    ----------
    params : ndarray
        The parameters of greatest likelihood.
    standard_errors : ndarray
        From the observed information. They are inf for parameters that the data do not determine.
    covariance : ndarray
        Of the parameters.
    log_likelihood : float
        At `params`.
    aic : float
        Akaike's criterion, ``2 * len(params) - 2 * log_likelihood``.
    distribution : lnsum
        ``model(*params)``.
    success : bool
        Whether the search converged.
    """

    params: Floats
    standard_errors: Floats
    covariance: Floats
    log_likelihood: float
    aic: float
    distribution: Any
    success: bool

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "fields": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        vars(self).update(state["fields"])


def fit(model: Callable[..., Any], data: Any, x0: Any, *, bounds: Any = None) -> FitResult:
    """Fit any parametrisation of the sum by maximum likelihood.

    Parameters
    ----------
    model : callable
        ``model(*params)`` returns an `lnsum`, frozen or not. Where it raises a
        ValueError, the search treats the parameters as out of range.
    data : array_like or scipy.stats.CensoredData
        Observations of the sum.
    x0 : array_like
        Starting parameters.
    bounds : sequence of (low, high) or scipy.optimize.Bounds, optional
        One pair per parameter, with None for no bound.

    Returns
    -------
    FitResult

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If the data cannot tell parameters apart, which is common when only the sum
        is seen, or if the search does not converge.

    Examples
    --------
    >>> def model(mu, sigma):
    ...     return lnsum([mu, 0.0], sigma=sigma, weights=[1, -1])
    >>> data = model(0.5, 0.3).rvs(size=2000, random_state=1)
    >>> result = fit(model, data, x0=[0.0, 1.0], bounds=[(None, None), (0.01, 3)])
    >>> print(result.params.round(2), result.standard_errors.round(3))
    [0.5 0.3] [0.008 0.005]
    """
    if not callable(model):
        raise TypeError(f"`model` must be a function from parameters to an lnsum, but it is {model!r:.60}.")
    x0 = real_array("x0", x0).ravel()
    lo, hi = _read_bounds(bounds, x0)
    observe = _observer(data)
    first = model(*x0)
    if not hasattr(first, "logpdf") or first is model:
        raise TypeError(f"`model` must return an lnsum, but it returned {first!r:.60}.")

    def logs_at(params: Floats) -> Floats | None:
        try:
            logs = observe(model(*params))
        except ValueError:
            return None
        return logs if np.isfinite(logs).all() else None

    with accuracy.one_warning() as held:
        logs = observe(first)
        if not np.isfinite(logs).all():
            raise ValueError(
                f"{(~np.isfinite(logs)).sum()} values in `data` lie outside the support of `model(*x0)`. "
                "Change `x0` or `model`, or drop them."
            )
        search = Scoring(logs_at, x0, logs, lo, hi, getattr(getattr(first, "dist", first), "rtol", 1e-8))
        success = search.climb()
        covariance, confounded = search.covariance()
        held.clear()
        distribution = model(*search.x)
        log_likelihood = float(observe(distribution).sum())
    if confounded:
        _warn(
            f"The data cannot tell the parameters at positions {confounded} apart: the likelihood is nearly flat along "
            "a combination of them, so they are not identifiable. Fix one, or fit the terms with `from_samples`."
        )
    elif not success:
        _warn("The search did not converge. Try another `x0`, or tighter `bounds`.")
    errors = np.sqrt(np.diag(covariance))
    return FitResult(
        search.x, errors, covariance, log_likelihood, 2 * len(x0) - 2 * log_likelihood, distribution, success
    )


def _warn(message: str) -> None:
    warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)


def _read_bounds(bounds: Any, x0: Floats) -> tuple[Floats, Floats]:
    if not x0.size:
        raise ValueError("`x0` is empty. Give a starting value for each parameter.")
    if isinstance(bounds, optimize.Bounds):
        bounds = np.broadcast_to(np.column_stack([bounds.lb, bounds.ub]), (max(np.size(bounds.lb), len(x0)), 2))
    pairs = np.array([(None, None)] * len(x0) if bounds is None else bounds, dtype=float)
    if pairs.shape != (len(x0), 2):
        raise ValueError(
            f"`bounds` needs a pair (low, high) for each of {len(x0)} parameters, but its shape is {pairs.shape}."
        )
    lo, hi = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    if (outside := np.flatnonzero((x0 < lo) | (x0 > hi))).size:
        k = outside[0]
        raise ValueError(f"x0[{k}] is {x0[k]:g}, outside its `bounds` ({lo[k]:g}, {hi[k]:g}). Start inside them.")
    return lo, hi


def _observer(data: Any) -> Callable[[Any], Floats]:
    """From a distribution to the log-likelihood of each observation."""
    if not isinstance(data, stats.CensoredData):
        values = real_array("data", data)
        if sum(size > 1 for size in values.shape) > 1:
            raise ValueError(
                f"`data` must be a vector of sums, but its shape is {values.shape}. For the terms, use `from_samples`."
            )
        data = stats.CensoredData(values.ravel())
    if not len(data):
        raise ValueError("`data` is empty.")

    def observe(distribution: Any) -> Floats:
        logs = [distribution.logpdf(data._uncensored), distribution.logcdf(data._left), distribution.logsf(data._right)]
        below, above = distribution.logcdf(data._interval.T), distribution.logsf(data._interval.T)
        larger, smaller = np.where(below[1] < above[0], below[::-1], above)
        with np.errstate(invalid="ignore"):
            return np.concatenate([*logs, larger + log_abs(np.expm1(smaller - larger))])

    return observe
