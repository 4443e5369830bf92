"""The columns of a `Derivatives` question on rays: gradient.h's closed forms, with a radial weight and own slopes."""

import numpy as np

from ..._kernels import Floats
from ..derivatives import Derivatives

# Of a row's logarithm in the unit of the sum: no product of two overflows.
_LARGEST_LOG_ROW = 150.0


def _rows(question: Derivatives, origin: Floats, slopes: Floats, r: Floats, log_unit: float) -> tuple[Floats, Floats]:
    """X and W at the distances r, each with a first axis of rows and a last of rays."""
    x = question.of_rows(origin)[:, None, None] + question.of_rows(slopes)[:, None] * r
    return x, np.exp(np.minimum(x + (question.level - log_unit)[:, None, None], _LARGEST_LOG_ROW))


def tail_columns(
    question: Derivatives, origin: Floats, slopes: Floats, log_unit: float, r: Floats, mass: Floats
) -> Floats:
    """At order 0, a column for each ray, on which term i has X = origin[i] + slopes[i] r.

    The tail on a ray is a quadrature rule: a column of distances `r`, with weights `mass`.
    """
    x, size = _rows(question, origin, slopes, r, log_unit)
    return np.concatenate([(size * mass).sum(axis=1), (size * x * mass).sum(axis=1) / question.sigma[:, None]])


def density_columns(
    question: Derivatives, origin: Floats, slopes: Floats, log_unit: float, root: Floats, shift: Floats, rank: int
) -> Floats:
    """At a higher order and over each ray's density, for a sum of positive terms and the radial weight
    r^(rank - 1) exp(-(r + shift)^2 / 2). For negative terms, order 2 changes its sign.
    """
    x, size = (array[:, 0] for array in _rows(question, origin, slopes, root[None], log_unit))
    terms = np.exp((question.term_level - log_unit + origin)[:, None] + slopes * root)
    rate, second, third = ((terms * slopes**power).sum(axis=0) for power in (1, 2, 3))
    second, third = second / rate, third / rate
    lag, bend = (rank - 1) / root - shift - root - second, -(rank - 1) / root**2 - 1

    def polynomial(slope: Floats) -> tuple[Floats | float, Floats | float]:
        """In the slope of log W, with its derivative."""
        if question.order < 3:
            return (1.0, 0.0) if question.order == 1 else ((lag + slope) / rate, 1 / rate)
        value = (lag + slope) * (lag + slope - second) + bend - third + second**2
        return value / rate**2, (2 * (lag + slope) - second) / rate**2

    a = question.of_rows(slopes)
    if question.pairs:
        first, other = np.tril_indices(len(a))
        return size[first] * size[other] * polynomial(a[first] + a[other])[0]
    value, change = polynomial(a)
    return np.concatenate([size * value, size * (x * value + a * change) / question.sigma[:, None]])
