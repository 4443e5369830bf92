"""The columns of a `Derivatives` question at many thresholds, from a few."""

import numpy as np
from numpy.polynomial import chebyshev

from .._engines.base import Integrals
from .._engines.derivatives import Derivatives
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._numerics.log_space import log_abs
from .batches import integrate_all
from .law import Law

# These give seven digits over about two standard deviations.
_NODES = chebyshev.chebpts2(13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# An interpolant may fail, so it is tried only where it would save half of the work.
_FEWEST_THRESHOLDS = 2 * len(_NODES)


def derivatives_at(law: Law, x: Floats, side: Floats, question: Derivatives, tolerance: Tolerance) -> Integrals:
    """As `integrate_all`, but long runs of thresholds on one side are interpolated, and halved where that fails."""
    if len(x) < _FEWEST_THRESHOLDS:
        return integrate_all(law, x, side, question, tolerance)
    model, (lo, hi) = law.model, law.model.ends
    result = Integrals.unknown(len(x), question.columns(len(model.sign)))
    # With terms of one sign, all is smoother in log|x|, and the columns grow as a power of x.
    u, power = (x, 0) if model.is_signed else (log_abs(x), question.power)
    runs = [np.flatnonzero((lo < x) & (x < hi) & (side == outward)) for outward in (-1, 1)]
    while runs := [rows for rows in runs if len(rows) >= _FEWEST_THRESHOLDS and np.ptp(u[rows]) > 0]:
        spans = [(u[rows].max() / 2 + u[rows].min() / 2, np.ptp(u[rows] / 2)) for rows in runs]
        nodes = np.concatenate([middle + half * _NODES for middle, half in spans])
        sides = side[[rows[0] for rows in runs]].repeat(len(_NODES))
        found = integrate_all(
            law, nodes if model.is_signed else model.sign[0] * np.exp(nodes), sides, question, tolerance
        )
        halves = []
        for k, (rows, (middle, half)) in enumerate(zip(runs, spans, strict=True)):
            known = found[k * len(_NODES) : (k + 1) * len(_NODES)]
            if not (known.converged.all() and np.isfinite(known.log_value[:, 0]).all()):
                continue
            if (answer := _interpolate(known, (u[rows] - middle) / half, power * half, tolerance)) is not None:
                result[rows] = answer
            elif not (is_low := u[rows] <= middle).all():
                halves += [rows[is_low], rows[~is_low]]
        runs = halves
    left = ~result.converged
    result[left] = integrate_all(law, x[left], side[left], question, tolerance)
    return result


def _interpolate(known: Integrals, t: Floats, growth: float, tolerance: Tolerance) -> Integrals | None:
    """From the nodes to the points t between -1 and 1, or None if the series has not converged.

    The columns are divided by the exp of a parabola, which follows the log of the tail plus `growth` times t.
    """
    trend = chebyshev.Chebyshev((_TO_SERIES @ known.log_value[:, 0])[:3] + growth * np.eye(3)[1])
    logs = known.log_value[:, 1:] - trend(_NODES)[:, None]
    top = max(logs.max(), -1e300)
    scaled = known.sign[:, 1:] * np.exp(logs - top)
    truncation, largest = abs(_TO_SERIES[-2:] @ scaled).sum(axis=0), abs(scaled).max(axis=1, keepdims=True)
    # Where all columns change sign together, a few rows may be left with larger errors.
    if not truncation.max() < tolerance.allowed(known.log_value[:, 0].max()) * np.median(largest):
        return None
    lagrange = chebyshev.chebvander(t, len(_NODES) - 1) @ _TO_SERIES
    values = lagrange @ scaled
    error = (abs(lagrange) @ (known.error[:, 1:] * largest) + truncation) / abs(values).max(axis=1, keepdims=True)
    # The tail only sets the tolerance, and claims no digits.
    log_value = np.column_stack(
        [np.interp(t, _NODES, known.log_value[:, 0]), top + trend(t)[:, None] + log_abs(values)]
    )
    sign = np.insert(np.sign(values), 0, 1, axis=1)
    return Integrals(log_value, np.insert(error, 0, np.inf, axis=1), 0, "interpolation", sign=sign)
