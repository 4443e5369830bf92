"""The mean of independent draws, kept in logarithms, with a 99% bound on its error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels import native
from . import work

_NORMAL_FACTOR = float(special.ndtri(0.995))
# With fewer effective draws than this, their spread says too little about their mean.
_FEWEST_EFFECTIVE = 10
_FIRST_DRAWS = 1 << 14
# Seeded draws come in batches of this many entries, and so depend on it.
_ENTRIES_PER_BATCH = 1 << 18
# Of the budget, for a run without a set size. Random draws converge too slowly for more to help much.
_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Mean:
    """One entry per column. Logarithms are complex if the draws are."""

    log_value: NDArray
    error: NDArray
    count: int


def sample_mean(
    draw: Callable[[int], NDArray], n_terms: int, count: int | None, aim: Callable[[NDArray], NDArray | float]
) -> Mean:
    """Of `count` draws, or else of as many as bring the error to `aim(log_value)` within a budget.

    `draw(size)` returns logarithms, with a row per column of the result. Sizes are multiples of the kernel's block.
    """
    batch = max(_ENTRIES_PER_BATCH // n_terms // native.LANES, 1) * native.LANES
    top, sums, done = np.array(-1e300), np.zeros((4, 1)), 0
    goal = count or _FIRST_DRAWS
    while True:
        while done < goal:
            size = min(batch, goal - done)
            logs = draw(size + -size % native.LANES)[:, :size]
            before, top = top, np.maximum(top, logs.real.max(axis=1))
            values = np.exp(logs - top[:, None])
            sizes = abs(values)
            powers = np.array([values, sizes, sizes**2, sizes**3]).sum(axis=2)
            sums, done = sums * np.exp(np.outer([1, 1, 2, 3], before - top)) + powers, done + size
        mean = _summary(top, sums, done)
        if (
            count
            or (mean.error <= aim(mean.log_value.real)).all()
            or 2 * done * work.per_point(n_terms) > _SHARE * work.BUDGET
        ):
            return mean
        goal *= 2


def _summary(top: NDArray, sums: NDArray, count: int) -> Mean:
    """The normal bound, widened by the leading term of the Edgeworth expansion for a studentised mean."""
    mean, (size, square, cube) = sums[0] / count, sums[1:].real / count
    with np.errstate(all="ignore"):
        variance = np.maximum(square - abs(mean) ** 2, 1e-15 * square)
        skew = np.where(variance > 1e-8 * square, abs(cube - 3 * size * square + 2 * size**3) / variance**1.5, 0)
        factor = _NORMAL_FACTOR + (2 * _NORMAL_FACTOR**2 + 1) / 6 * skew / np.sqrt(count)
        error = factor * np.sqrt(variance / (count - 1)) / abs(mean)
        trusted = (count * size**2 > _FEWEST_EFFECTIVE * square) & (top > -1e299) & (error < 1)
        return Mean(
            np.where(top > -1e299, top + np.log(mean), -np.inf), np.where(trusted, error / (1 - error), np.inf), count
        )
