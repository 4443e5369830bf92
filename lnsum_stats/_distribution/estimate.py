"""Direct evaluation by a named method, with an error bound."""

from typing import Any, NamedTuple

import numpy as np

from .._curve.law import Law
from .._engines import accuracy, selection
from .._engines.base import Integrals, Quantity, Thresholds
from .._engines.lines.typical import rough_quantiles
from .._engines.pointwise import KINDS, point_values
from .._engines.published import dingec_hormann
from .._engines.tolerance import SAMPLED, Tolerance
from .._engines.transform.inversion import INVERSION_RTOL, invert
from .._engines.transform.laplace import has_exact_rule
from .._model.arrays import real_array
from .arguments import read_choice, read_sampling

METHODS = (*selection.METHODS, *dingec_hormann.METHODS, "laplace")


class Estimate(NamedTuple):
    """The result of `lnsum.estimate`. Every field but `method` has the shape of ``x``.

    Attributes
    ----------
    value : float or ndarray
        The estimate.
    log_value : float or ndarray
        Its logarithm, which stays finite where `value` underflows.
    rel_error : float or ndarray
        A 99% bound on the relative error, or inf if the method found none.
    method : str
        The method that ran, with ``"auto"`` resolved.
    n_evaluations : int or ndarray
        Evaluations of the integrand, pilot runs included.
    """

    value: Any
    log_value: Any
    rel_error: Any
    method: str
    n_evaluations: Any


def estimate(law: Law, x: Any, kind: str, method: str, n_samples: Any, rng: Any) -> Estimate:
    """See `lnsum.estimate`."""
    x, kind, method = (
        real_array("x", x, finite=False),
        read_choice("kind", kind, KINDS),
        read_choice("method", method, METHODS),
    )
    count, seed = read_sampling(n_samples, rng)
    model, engine, tolerance = law.model, law.engine, law.tolerance
    named = law.choice.method if method == "auto" else method
    if named in selection.METHODS and (named != law.choice.method or (named == "cmc" and (seed or count))):
        engine, tolerance, *_ = law.choose(model, named, law.rtol, law.workers, seed, count)
    elif method == "laplace" and has_exact_rule(model):
        tolerance = Tolerance(law.rtol or INVERSION_RTOL)
    elif method not in selection.METHODS:
        tolerance = SAMPLED.overridden(law.rtol)
    is_own = method in selection.METHODS or (method == "cmc-opt" and model.covariance.rank == 1)
    is_sampled = engine.is_random if is_own else method != "laplace" or not has_exact_rule(model)

    def at_one(at: Thresholds, quantity: Quantity) -> Integrals:
        if method == "laplace":
            return invert(model, at, quantity, tolerance.rtol, count, seed)
        if not is_own:
            return dingec_hormann.estimate_by_name(method, model, at, quantity, tolerance, count, seed)
        return engine.integrate(at, quantity, tolerance)

    def at_each(at: Thresholds, quantity: Quantity) -> Integrals:
        return Integrals.stack([at_one(at[[k]], quantity) for k in range(len(at))])

    # Only the law's own engine is worth asking for the median: another would do its whole work for it.
    with law.progress.watching(), np.errstate(over="ignore"):
        pivot = (engine.quantiles if is_own else rough_quantiles(model))[1]
        found = point_values(model, x.ravel() - model.offset, kind, at_each, pivot)
        value = np.exp(found.log_value)
    if count is None or not is_sampled:
        advice = "Or pass a large `n_samples`." if is_sampled else ""
        accuracy.check(found.error, tolerance.allowed(found.log_tail), advice)
    value, log_value, error, evaluations = (
        part.reshape(x.shape)[()] for part in (value, found.log_value, found.error, found.evaluations)
    )
    return Estimate(value, log_value, error, named, evaluations)
