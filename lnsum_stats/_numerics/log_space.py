"""Arithmetic on logarithms, and the constants of double precision."""

import math

import numpy as np

from .._kernels import Floats
from .reductions import every

EPS = float(np.finfo(float).eps)
LOG_SQRT_2PI = math.log(2 * math.pi) / 2


def log_abs(x: Floats | float) -> Floats:
    """log|x|, with no warning at zero."""
    size = np.abs(x)
    if every(size):  # at half the overhead
        return np.log(size)
    with np.errstate(divide="ignore"):
        return np.log(size)


def log_sum(logs: Floats, axis: int = -1) -> Floats:
    """`scipy.special.logsumexp` at a tenth of its overhead, which dominates on small arrays."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    return np.squeeze(top, axis) + log_abs(np.exp(logs - top).sum(axis=axis))


def from_asinh(w: Floats, log_knee: float) -> tuple[Floats, Floats]:
    """The sign and log size of exp(log_knee) sinh(w)."""
    return np.sign(w), log_knee - math.log(2) + abs(w) + log_abs(np.expm1(-2 * abs(w)))
