"""Many thresholds for little more than the price of a few."""

import numpy as np
from numpy.polynomial import chebyshev

from .._engines.base import Integrals, Quantity, Question, Thresholds
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.covariance import Indices
from .._numerics.log_space import log_abs
from .law import Law

# Thresholds times columns in one question. More would share little further, and the sums for each take memory.
_ENTRIES_PER_BATCH = 256
# An engine may do most of the work for derivatives once, whatever the thresholds.
_DERIVATIVES_PER_BATCH = 64
# With their slopes, these nodes give ten digits of a price over two standard deviations of strikes.
_NODES = chebyshev.chebpts2(9)
_TO_SERIES = np.linalg.inv(
    np.vstack([chebyshev.chebval(_NODES, chebyshev.chebder(np.eye(2 * len(_NODES)), order)).T for order in (0, 1)])
)
# An interpolant may fail, so it is tried only where it would save two thirds of the work.
_FEWEST_STRIKES = 3 * len(_NODES)
# The last three coefficients estimate its error, and must be within this share of the tolerance.
_TRUNCATION = 0.2


def _thresholds(x: Floats, side: Floats) -> Thresholds:
    return Thresholds(np.sign(x), log_abs(x), side)


def integrate_all(law: Law, x: Floats, side: Floats, quantity: Question, tolerance: Tolerance) -> Integrals:
    """For values of S - offset in any order, sharing work between them. Outside the support, an exact zero."""
    (lo, hi), at = law.model.ends, _thresholds(x, side)
    with law.progress.watching():
        if len(x) == 1 and lo < x[0] < hi:
            return law.engine.integrate(at, quantity, tolerance)
        shape = len(x), quantity.columns(len(law.model.sign))
        result = Integrals(np.full(shape, -np.inf), np.zeros(shape), 0, "support")
        order = x.argsort()
        order = order[((lo < x) & (x < hi))[order]]
        if quantity is Quantity.EXCESS:
            runs = np.split(order, np.diff(side[order]).nonzero()[0] + 1)
            order = np.concatenate([_interpolate(law, x, side, run, tolerance, result) for run in runs])
        size = max(_ENTRIES_PER_BATCH // shape[1], 1 if isinstance(quantity, Quantity) else _DERIVATIVES_PER_BATCH)
        for rows in (order[first : first + size] for first in range(0, len(order), size)):
            result[rows] = law.engine.integrate(at[rows], quantity, tolerance)
    return result


def _interpolate(law: Law, x: Floats, side: Floats, rows: Indices, tolerance: Tolerance, result: Integrals) -> Indices:
    """Fill in these rows, which are in order and on one side, and return those that are left to the engine.

    The tail is the slope of the excess, so one answer gives both for Hermite interpolation of its logarithm.
    """
    if len(rows) < _FEWEST_STRIKES or x[rows[1]] == x[rows[-1]]:
        return rows
    if law.engine.is_random:  # noise cannot be interpolated, so one strike shows first whether there is any
        first, rows = rows[:1], rows[1:]
        result[first] = law.engine.integrate(_thresholds(x[first], side[first]), Quantity.EXCESS, tolerance)
        if result.is_random[first].any():
            return rows
    # With terms of one sign, the logarithm of the excess is nearly a parabola in log|x|.
    u = x[rows] if law.model.is_signed else np.log(abs(x[rows]))
    middle, half, outward = u[-1] / 2 + u[0] / 2, u[-1] / 2 - u[0] / 2, side[rows[0]]
    nodes = middle + half * _NODES
    nodes, jacobian = (nodes, 1.0) if law.model.is_signed else (law.model.sign[0] * np.exp(nodes),) * 2
    at = _thresholds(nodes, np.full(len(nodes), outward))
    found = law.engine.integrate(at, Quantity.EXCESS, tolerance)
    if found.is_random.any() or not found.converged.all():
        return rows
    log_tail, log_excess = found.log_value.T
    with np.errstate(all="ignore"):
        slope = -outward * half * jacobian * np.exp(log_tail - log_excess)
        series = _TO_SERIES @ np.append(log_excess - log_excess[0], slope)
        truncation = abs(series[-3:]).sum()
    if not truncation <= _TRUNCATION * tolerance.allowed(log_tail.max()):
        halves = np.array_split(rows, 2)
        return np.concatenate([_interpolate(law, x, side, part, tolerance, result) for part in halves])
    t = np.clip((u - middle) / half, -1, 1)
    # The tail only sets the tolerance, and claims no digits.
    logs = np.interp(t, _NODES, log_tail), log_excess[0] + chebyshev.chebval(t, series)
    error = np.broadcast_to([np.inf, found.error[:, 1].max() + truncation], (len(rows), 2))
    result[rows] = Integrals(np.column_stack(logs), error, found.evaluations.sum() // len(rows), "interpolation")
    return rows[:0]
