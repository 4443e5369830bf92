"""Tail expectations, from the engines' closed forms along each line."""

import numpy as np
from scipy import special

from .._engines import accuracy
from .._engines.base import Integrals, Quantity, Question, Thresholds
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.limits import NEGLIGIBLE_SIGMA
from .._numerics.log_space import log_abs
from .kind import Kind
from .law import Law

SIDES = {"upper": 1.0, "lower": -1.0}
MEASURES = ("es", "var")
# Thresholds times columns in one question. More would share little further, and the sums for each take memory.
_ENTRIES_PER_BATCH = 256


def integrate_all(law: Law, x: Floats, side: Floats, quantity: Question, tolerance: Tolerance) -> Integrals:
    """For values of S - offset in any order, sharing work between them. Outside the support, an exact zero."""
    lo, hi = law.model.ends
    order = x.argsort()
    order = order[((lo < x) & (x < hi))[order]]
    at = Thresholds(np.sign(x), log_abs(x), side)
    with law.progress.watching():
        if len(x) == len(order) == 1:
            return law.engine.integrate(at, quantity, tolerance)
        shape = len(x), quantity.columns(len(law.model.sign))
        result = Integrals(np.full(shape, -np.inf), np.zeros(shape), 0, "support")
        size = max(_ENTRIES_PER_BATCH // shape[1], 1)
        for rows in (order[first : first + size] for first in range(0, len(order), size)):
            result[rows] = law.engine.integrate(at[rows], quantity, tolerance)
    return result


def _stop_loss(law: Law, k: Floats, side: float, log_divisor: Floats) -> tuple[Floats, Floats, Floats]:
    """Over exp(log_divisor), with its absolute error and the log of the tail behind it.

    The option that is out of the money is integrated, so that parity only ever adds.
    """
    x, mean, (lo, hi) = k - law.model.offset, law.mean, law.model.ends
    sides = np.where(x > mean, 1.0, -1.0) if law.has_moments else np.full(len(x), side)
    result = integrate_all(law, x, sides, Quantity.EXCESS, law.tolerance)
    logs, errors = result.log_value, result.error
    time_value = np.exp(logs[:, 1] - log_divisor)
    intrinsic = (
        np.maximum(side * (mean - x), 0)
        if law.has_moments
        else np.where(x <= lo if side > 0 else x >= hi, np.inf, 0 * np.sign(x))
    )
    value = time_value + intrinsic / np.exp(log_divisor)
    return value, time_value * np.minimum(errors[:, 1], 1e10), logs[:, 0]


def stop_loss(law: Law, k: Floats, side: float) -> Floats:
    """E (side (S - k))+."""
    with np.errstate(all="ignore"):
        value, error, log_tail = _stop_loss(law, k, side, np.zeros(len(k)))
        accuracy.check(np.where(error > 0, error / value, 0), law.tolerance.allowed(log_tail))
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
        excess, error, _ = _stop_loss(law, x, side, log_tail)
        value = np.where(log_tail == 0, law.model.offset + law.mean, x + side * excess)
        size = np.maximum(abs(value), excess if law.model.is_signed else 0)
        accuracy.check(np.where(error > 0, error / size, 0), law.tolerance.allowed(np.log(np.minimum(q, 1 - q))))
        return np.where(log_tail == -np.inf, x, value)


def contributions(law: Law, q: Floats, measure: str, side: float) -> Floats:
    """Per q and term: E[term | tail], or E[term | S = quantile]."""
    model, parameters = law.model, law.parameters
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
        parts = sizes * (model.sign + residual[:, None])
        # A term that cancels against its twins has no part in the sum, and so none in its risk.
        is_constant = parameters.covariance.sigma <= NEGLIGIBLE_SIGMA
        fixed = np.where(is_constant, parameters.weights * np.exp(parameters.mu), 0)
        return parts[:, model.owner] * model.multiple + fixed
