"""From an engine's smaller tail to the cdf, sf or pdf at any x."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .._model.model import Model
from .._numerics.log_space import log_abs
from .base import Integrals, Quantity, Thresholds

KINDS = ("cdf", "sf", "pdf")


class PointValues(NamedTuple):
    log_value: Floats
    error: Floats
    log_tail: Floats  # the probability that sets the tolerance
    evaluations: NDArray[np.int64]
    is_random: NDArray[np.bool_]


def point_values(
    model: Model, x: Floats, kind: str, integrate: Callable[[Thresholds, Quantity], Integrals], pivot: float
) -> PointValues:
    """For values x of S - offset. Each integral runs over the tail that lies away from `pivot`."""
    lo, hi = model.ends
    is_one = x >= hi if kind == "cdf" else (x <= lo) & (kind == "sf")
    log_value = np.where(np.isnan(x), np.nan, np.where(is_one, 0.0, -np.inf))
    found = PointValues(log_value, *(np.zeros(len(x), dtype) for dtype in (float, float, np.int64, bool)))
    inside = (lo < x) & (x < hi)
    if not inside.any():
        return found
    at = Thresholds.at(x[inside], pivot)
    result = integrate(at, Quantity.DENSITY if kind == "pdf" else Quantity.TAIL)
    log_tail, logs, error = np.minimum(result.log_value[:, 0], 0), result.log_value[:, -1], result.error[:, -1]
    if kind != "pdf":
        other = at.side != (1 if kind == "sf" else -1)
        with np.errstate(all="ignore"):
            log_rest = np.where(log_tail < -1, np.log1p(-np.exp(log_tail)), log_abs(np.expm1(log_tail)))
            # An unbounded error of a remote tail still leaves its complement at 1.
            error_of_rest = np.where(log_tail < -100, np.minimum(error, 1e20), error) * np.exp(log_tail - log_rest)
        logs = log_tail = np.where(other, log_rest, log_tail)
        error = np.where(other, error_of_rest, error)
    for whole, part in zip(found, (logs, error, log_tail, result.evaluations, result.is_random), strict=True):
        whole[inside] = part
    return found
