"""Maximum likelihood for any parametrisation of the sum."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from .._engines import accuracy
from .._fitting.likelihood import Likelihood
from .._fitting.maximum import maximise
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.format_version import FORMAT_VERSION, check_version
from .._numerics.progress import Progress
from .._numerics.user_warning import warn
from .arguments import read_flag
from .calls import quietly
from .fit_hooks import placed_law, read_observations


@dataclass(frozen=True, eq=False)
class FitResult:
    """The result of `fit`.

    Attributes
    ----------
    params : ndarray
        The parameters of greatest likelihood.
    standard_errors : ndarray
        From the observed information, widened for the likelihood's numerical error, and where it is far from
        quadratic. They are inf for parameters that the data do not determine.
    covariance : ndarray
        Of the parameters.
    log_likelihood : float
        At `params`.
    aic : float
        Akaike's criterion, ``2 * len(params) - 2 * log_likelihood``.
    distribution : lnsum
        ``model(*params)``.
    success : bool
        Whether the search ended at a maximum, which may be a local one, or lie on a bound or a flat ridge.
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


@quietly
def fit(
    model: Callable[..., Any], data: Any, x0: Any, *, bounds: Any = None, progress: bool | None = None
) -> FitResult:
    """Fit any parametrisation of the sum by maximum likelihood.

    Parameters
    ----------
    model : callable
        ``model(*params)`` returns an `lnsum` or an `ltsum`, frozen or not. Where it raises a
        ValueError, the search treats the parameters as out of range.
    data : array_like or scipy.stats.CensoredData
        Observations of the sum.
    x0 : array_like
        Starting parameters.
    bounds : sequence of (low, high) or scipy.optimize.Bounds, optional
        One pair per parameter, with None for no bound.
    progress : bool, optional
        Whether to show a bar on stderr. By default a long fit shows one in a terminal or a notebook.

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
    bounds = _read_bounds(bounds, x0)
    observations, bar = (
        read_observations(data),
        Progress(None if progress is None else read_flag("progress", progress), "fit"),
    )
    first = model(*x0)
    if not hasattr(first, "logpdf") or first is model:
        raise TypeError(f"`model` must return an lnsum, but it returned {first!r:.60}.")
    with accuracy.one_warning() as held, bar.watching():
        likelihood = Likelihood(model, placed_law, observations, x0, first, bounds)
        logs = likelihood.start.logs
        if not np.isfinite(logs).all():
            raise ValueError(
                f"{(~np.isfinite(logs)).sum()} values in `data` lie outside the support of `model(*x0)`. "
                "Change `x0` or `model`, or drop them."
            )
        top, covariance, confounded, success = maximise(likelihood)
        held.clear()  # only the accuracy at the result matters
        log_likelihood = float(observations.logs(top.distribution).sum())
    flaws = [_flatness(model, confounded)] if confounded else []
    if not success:
        flaws.append("The search did not converge to a maximum. Try another `x0`, or tighter `bounds`.")
    if flaws:
        warn(" ".join(flaws), optimize.OptimizeWarning)
    errors, aic = np.sqrt(np.diag(covariance)), 2 * len(x0) - 2 * log_likelihood
    return FitResult(top.x, errors, covariance, log_likelihood, aic, top.distribution, success)


def _flatness(model: Callable[..., Any], positions: list[int]) -> str:
    """With the parameters' names, where the model has them."""
    try:
        arguments = inspect.signature(model).parameters.values()
        names = [one.name for one in arguments if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
        named = f" ({', '.join(f'`{names[k]}`' for k in positions)})"
    except (ValueError, TypeError, IndexError):
        named = ""
    return (
        f"The data cannot tell the parameters at positions {positions} apart{named}: the likelihood is nearly flat "
        "along a combination of them, so they are not identifiable. Fix one, or fit the terms with `from_samples`."
    )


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
