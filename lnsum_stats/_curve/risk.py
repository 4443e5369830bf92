"""Tail expectations, from the engines' closed forms along each line."""

import numpy as np
from scipy import special

from .._engines import accuracy
from .._engines.base import Integrals, Quantity
from .._kernels import Floats
from .._model.limits import NEGLIGIBLE_SIGMA
from .._numerics.reductions import every
from .batches import integrate_all
from .kind import Kind
from .law import Law

SIDES = {"upper": 1.0, "lower": -1.0}
MEASURES = ("es", "var")


def _stop_loss(law: Law, k: Floats, side: float) -> tuple[Floats, Integrals]:
    """The intrinsic value, and the excess that is the time value.

    The option that is out of the money is integrated, so that parity only ever adds. Without a mean there is no parity.
    """
    x = k - law.model.offset
    if law.has_moments:
        distance = x - law.mean
        sides, intrinsic = np.copysign(1.0, distance), np.maximum(-side * distance, 0.0)
    else:
        is_certain = side * x <= side * law.model.ends[side < 0]
        sides, intrinsic = np.full(len(x), side), np.where(is_certain, np.inf, 0 * np.sign(x))
    return intrinsic, integrate_all(law, x, sides, Quantity.EXCESS, law.tolerance)


def stop_loss(law: Law, k: Floats, side: float) -> Floats:
    """E (side (S - k))+."""
    with np.errstate(all="ignore"):
        intrinsic, excess = _stop_loss(law, k, side)
        time_value, error = np.exp(excess.log_value[:, 1]), excess.error[:, 1]
        value = intrinsic + time_value
        if not every(error <= law.tolerance.rtol):
            error = np.where(time_value > 0, np.minimum(error, 1e10) * time_value / value, 0)
            accuracy.check(error, law.tolerance.allowed(excess.log_value[:, 0]))
    return value


def _tail(law: Law, q: Floats, side: float) -> tuple[Floats, Floats]:
    """The quantile, and the log of the probability beyond it. Both are nan for q outside [0, 1]."""
    x = np.where(q == 0, law.model.support[0], np.where(q == 1, law.model.support[1], np.nan))
    inside = (q > 0) & (q < 1)
    x[inside] = law.curve.evaluate(Kind.QUANTILE, special.ndtri(q[inside]))
    return x, np.log1p(-q) if side > 0 else np.log(q)


def expected_shortfall(law: Law, q: Floats, side: float) -> Floats:
    """The quantile plus the mean excess, a form that is stationary in the quantile (Rockafellar and Uryasev)."""
    with accuracy.one_warning(), np.errstate(all="ignore"):
        x, log_tail = _tail(law, q, side)
        intrinsic, found = _stop_loss(law, x, side)
        time_value = np.exp(found.log_value[:, 1] - log_tail)
        excess, error = time_value + intrinsic / np.exp(log_tail), time_value * np.minimum(found.error[:, 1], 1e10)
        value = np.where(log_tail == 0, law.model.offset + law.mean, x + side * excess)
        size = np.maximum(abs(value), excess if law.model.is_signed else 0)
        accuracy.check(np.where(error > 0, error / size, 0), law.tolerance.allowed(np.log(np.minimum(q, 1 - q))))
        return np.where(log_tail == -np.inf, x, value)


def contributions(law: Law, q: Floats, measure: str, side: float) -> Floats:
    """Per q and term: E[term | tail], or E[term | S = quantile]."""
    model = law.model
    with accuracy.one_warning(), np.errstate(all="ignore"):
        x = _tail(law, q, side)[0]
        total = (x if measure == "var" else expected_shortfall(law, q, side)) - model.offset
        x = x - model.offset
        inside = (model.ends[0] < x) & (x < model.ends[1])
        sides = np.where(q > 0.5, 1.0, -1.0) if measure == "var" else np.full(len(q), side)
        quantity = Quantity.SHARES if measure == "var" else Quantity.PARTIALS
        result = integrate_all(law, x, sides, quantity, law.tolerance)
        logs, errors = np.where(inside[:, None], result.log_value, np.nan), result.error
        log_divisor = law.curve.evaluate(Kind.LOGPDF, x + model.offset) if measure == "var" else logs[:, 0]
        sizes = np.exp(logs[:, 1:] - log_divisor[:, None])
        if measure == "es":
            sizes[q == (side < 0)] = np.exp(law.log_means)
        # What the parts lack of the total is an error of integration, shared out in proportion to their sizes.
        residual = (total - sizes @ model.sign) / sizes.sum(axis=1)
        error = np.maximum(errors.max(axis=1), abs(residual) / 2)
        accuracy.check(np.where(inside, error, 0), law.tolerance.allowed(np.log(np.minimum(q, 1 - q))))
        return in_users_terms(law, sizes * (model.sign + residual[:, None]))


def in_users_terms(law: Law, parts: Floats) -> Floats:
    """From a last axis of the model's terms. One that cancels against its twins has no part in the sum or its risk."""
    model, parameters = law.model, law.parameters
    is_constant = parameters.covariance.sigma <= NEGLIGIBLE_SIGMA
    fixed = np.where(is_constant, parameters.weights * np.exp(parameters.mu), 0)
    return np.where(model.multiple != 0, parts[:, model.owner], 0) * model.multiple + fixed
