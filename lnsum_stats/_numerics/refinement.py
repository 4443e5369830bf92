"""The one loop in which every deterministic rule is refined."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .progress import advance
from .reductions import largest, smallest


class Approximation(NamedTuple):
    """Integrals exp(scale) * value, with a row per integrand. They may be complex."""

    scale: Floats
    value: NDArray
    evaluations: int  # for this approximation alone
    error: Floats | None = None  # in the unit of `value`. Without one, the change from the last approximation serves.
    noise: Floats | float = 0.0  # what that change counts for at least, if the points are random


class Refined(NamedTuple):
    scale: Floats
    value: NDArray
    evaluations: int
    error: Floats  # relative
    converged: NDArray[np.bool_]


# Ever finer approximations, at least one, until the budget is spent. Each is answered with its worst error over the
# target, from which a rule may judge how much finer the next must be.
Approximations = Generator[Approximation, float, None]


def relative_error(error: Floats, size: Floats) -> Floats:
    """Against a size that is not positive, a value has no digits."""
    if size.size and smallest(size) > 1e-290:
        return error / size
    return np.divide(error, size, out=np.full(error.shape, np.inf), where=size > 1e-290)


def refine(
    approximations: Approximations,
    sizes: Callable[[NDArray], Floats],
    target: Callable[[Floats, NDArray], Floats | float],
    columns: slice = slice(None),
) -> Refined:
    """The first approximation whose error is on target in these columns, or else the last.

    `sizes(value)` is what each error is relative to, and `target(scale, value)` the relative error to reach, per row.
    """
    last, evaluations = None, 0
    step = next(approximations)
    while True:
        scale, value, count, error, noise = step
        evaluations += count
        advance(count)
        if error is None and last is not None:
            error = abs(value - last.value * np.exp(np.minimum(last.scale - scale, 300))[:, None])
            error = np.maximum(error, noise)
        error = np.full(value.shape, np.inf) if error is None else relative_error(error, sizes(value))
        excess = error[:, columns].T / target(scale, value)
        if (worst := largest(excess)) <= 1:
            return Refined(scale, value, evaluations, error, excess[0] <= 1)
        try:
            last, step = step, approximations.send(worst)
        except StopIteration:
            return Refined(scale, value, evaluations, error, excess.max(axis=0) <= 1)
