"""Direct evaluation by a named method, with an error bound."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._curve.law import Law
from .._engines import accuracy, selection
from .._engines.base import Choice, Engine, Integrals, Quantity, Thresholds
from .._engines.lines.typical import rough_quantiles
from .._engines.pointwise import KINDS, point_values
from .._engines.published import dingec_hormann
from .._engines.tolerance import SAMPLED, Tolerance
from .._engines.transform.inversion import INVERSION_RTOL, invert
from .._engines.transform.laplace import has_exact_rule
from .._model.arrays import real_array
from .arguments import read_choice, read_sampling
from .signatures import Value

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

    value: Value
    log_value: Value
    rel_error: Value
    method: str
    n_evaluations: int | NDArray[np.int64]


def estimate(law: Law, x: Any, kind: str, method: str, n_samples: Any, rng: Any) -> Estimate:
    """See `lnsum.estimate`."""
    x, kind, method = (
        real_array("x", x, finite=False),
        read_choice("kind", kind, KINDS),
        read_choice("method", method, METHODS),
    )
    count, seed = read_sampling(n_samples, rng)
    model, named = law.model, law.choice.method if method == "auto" else method
    integrate: Callable[[Thresholds, Quantity], Integrals]
    engine: Engine | None = None
    if named in selection.METHODS or (named == "cmc-opt" and model.covariance.rank == 1):
        engine, tolerance, *_ = _choice(law, method, seed, count)
        integrate = partial(engine.integrate, tolerance=tolerance)
        may_sample = engine.is_random
    elif method == "laplace":
        may_sample = not has_exact_rule(model)
        tolerance = (SAMPLED if may_sample else Tolerance(INVERSION_RTOL)).overridden(law.rtol)
        integrate = lambda at, quantity: invert(model, at, quantity, tolerance.rtol, count, seed)  # noqa: E731
    else:
        may_sample, tolerance = True, SAMPLED.overridden(law.rtol)
        integrate = partial(
            dingec_hormann.estimate_by_name, method, model, tolerance=tolerance, n_samples=count, seed=seed
        )

    def one_by_one(at: Thresholds, quantity: Quantity) -> Integrals:
        return Integrals.stack([integrate(at[[k]], quantity) for k in range(len(at))])

    with law.progress.watching(), np.errstate(over="ignore"):
        # Only an engine is worth asking for the median: another method would do its whole work for it.
        pivot = (engine.quantiles if engine else rough_quantiles(model))[1]
        found = point_values(model, x.ravel() - model.offset, kind, one_by_one, pivot)
        value = np.exp(found.log_value)
    if count is None or not may_sample:
        advice = "Or pass a large `n_samples`." if may_sample else ""
        accuracy.check(found.error, tolerance.allowed(found.log_tail), advice)
    if method == "auto" and found.evaluations.any():
        named = "cmc" if found.is_random.any() else "convolution" if may_sample else named
    shaped: list[Any] = [part.reshape(x.shape)[()] for part in (value, found.log_value, found.error, found.evaluations)]
    return Estimate._make([*shaped[:3], named, shaped[3]])


def _choice(law: Law, method: str, seed: int, count: int | None) -> Choice:
    """The law's own engine, with what it has cached, unless the call asks for something else."""
    named = method if method in ("convolution", "cmc") else law.choice.method
    insists_on_sampling = named == "cmc" and (seed or count or (method == "cmc" and law.method != "cmc"))
    if named != law.choice.method or insists_on_sampling:
        return law.choose(law.model, named, law.rtol, law.workers, seed, count)
    return law.choice
