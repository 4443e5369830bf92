"""Randomly shifted Korobov lattices in up to three dimensions, stretched over both far tails of the normal law."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats

# The points end at this probit. On the way they thin out as 1 / cosh(probit / _CORE)^2.
REACH, _CORE = 13.5, 3.3
_CANDIDATES = 256


class Axis(NamedTuple):
    """One coordinate of all points is `probits[order]`. The probits ascend."""

    probits: Floats
    weights: Floats
    order: NDArray[np.intp]


@cache
def _multiplier(size: int) -> int:
    """The spectral test: of some candidates, the one whose longest aliased wave is shortest."""
    span = round(1.2 * size ** (1 / 3))
    second, third = np.mgrid[-span : span + 1, : span + 1].reshape(2, -1)
    across = np.where((second == 0) & (third == 0), size, second**2 + third**2)

    def shortest(multiplier: int) -> int:
        first = (second * multiplier + third * (multiplier**2 % size)) % size
        return int((np.minimum(first, size - first) ** 2 + across).min())

    return max((2 * np.random.default_rng(0).integers(size // 2, size=_CANDIDATES) + 1).tolist(), key=shortest)


def draw_axis(rng: np.random.Generator, size: int, index: int) -> Axis:
    """Coordinate `index` of a lattice whose size is a power of two, with weights that make it standard normal."""
    uniform = ((np.arange(size) + rng.random()) * (2 / size) - 1) * np.tanh(REACH / _CORE)
    probits = _CORE * np.arctanh(uniform)
    weights = np.exp(-(probits**2) / 2) / (1 - uniform**2)
    order = (np.arange(size) * pow(_multiplier(size), index, size) + rng.integers(size)) & (size - 1)
    return Axis(probits, weights / weights.sum(), order)
