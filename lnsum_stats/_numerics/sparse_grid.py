"""Genz and Keister's nested sparse grids for the standard normal, which at level L are exact to degree 2 L + 1.

Along one axis, interpolate the even part of a function in y^2, in Newton's form. Term k has the mean
E prod_{j < k} (y^2 - node_j^2), and the nodes are chosen to make half of those means vanish.
A grid keeps the products of terms whose indices add up to its level or less.
"""

from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels import Floats, native

# Each row is the Kronrod extension of the rows above: rules of 1, 3, 9, 19 and 35 points.
_NODES = np.concatenate(
    [
        [0.0],
        [1.7320508075688772],
        [0.7410953499945409, 2.861279576057058, 4.184956017672732],
        [1.230423634027306, 2.5960831150492023, 3.2053337944991944, 5.187016039913656, 6.36339449433637],
        [
            0.2489922975799606,
            2.2336260616769414,
            3.6353185190372783,
            4.736433085952297,
            5.69817776848811,
            7.122106700804617,
            7.980771798590561,
            9.016939789890303,
        ],
    ]
)
_LIVE_TERMS = np.array([0, 1, 3, 4, 8, 9, 15, 16, 17])
_EXTENSIONS = np.array([1, 3, 8, 15])  # the first live term of each
HIGHEST_LEVEL = 25
# At these a long extension has only just joined, on the axes alone. The null rules then miss the error off the axes.
BLIND_LEVELS = tuple(_EXTENSIONS[2:].tolist())
# Small grids are kept. They depend on nothing but dimension and level.
_KEPT_POINTS, _KEPT_GRIDS = 70_000, 16
# The step before last counts for this much of an error, in case the last is small by chance.
_EARLIER_STEP = 0.3


class Grid(NamedTuple):
    """Points by column, in whole blocks. The first row of weights is the rule. The others measure its error."""

    points: Floats
    weights: Floats


@cache
def _axis_weights() -> Floats:
    """Per node and term: the term's mean, times the node's coefficient in the divided difference."""
    y, mass = special.roots_hermitenorm(len(_NODES) + 1)
    squares, weights = _NODES**2, np.zeros((len(_NODES), HIGHEST_LEVEL + 1))
    for k in _LIVE_TERMS:
        mean = np.prod(y**2 - squares[:k, None], axis=0) @ mass / mass.sum()
        weights[: k + 1, k] = mean / np.prod(squares[: k + 1, None] - squares[: k + 1] + np.eye(k + 1), axis=1)
    weights[1:] /= 2  # a node stands for two points
    return weights


@cache
def grid_sizes(dimension: int) -> Floats:
    """The number of points at each level."""
    joins = _LIVE_TERMS[np.searchsorted(_LIVE_TERMS, np.arange(len(_NODES)))]
    per_axis = np.bincount(joins, np.where(_NODES > 0, 2, 1), HIGHEST_LEVEL + 1)
    return np.cumsum(reduce(np.convolve, [per_axis] * dimension)[: HIGHEST_LEVEL + 1])


def grid(dimension: int, level: int) -> Grid:
    """For a level of 2 or more."""
    return (_kept if grid_sizes(dimension)[level] <= _KEPT_POINTS else _build)(dimension, level)


def _build(dimension: int, level: int) -> Grid:
    # A point's weight is a polynomial, whose power is the sum of the indices. Its twin leaves out each axis's
    # last extension. Differences of levels would miss a function of few variables, which most levels leave alone.
    axis = _axis_weights()[:, : level + 1]
    axis = np.stack([axis, axis * (np.arange(level + 1) < _EXTENSIONS[level >= _EXTENSIONS][-1])], axis=1)
    shifts = np.arange(level + 1) - np.arange(level + 1)[:, None]
    times_node = np.where(shifts >= 0, axis[..., shifts], 0)
    joins = np.where(axis[:, 0].any(axis=1), (axis[:, 0] != 0).argmax(axis=1), level + 1)
    nodes, spent, series = np.zeros((0, 1), np.uint8), np.zeros(1, int), np.tile(np.eye(level + 1)[0], (2, 1, 1))
    for _ in range(dimension):
        new, old = np.nonzero(joins[:, None] + spent <= level)
        series = np.concatenate([series[:, old[new == k]] @ times_node[k] for k in range(new[-1] + 1)], axis=1)
        nodes, spent = np.vstack([nodes[:, old], new.astype(np.uint8)]), spent[old] + joins[new]
    full, twin = series
    rules = [full.sum(axis=1), full[:, -1], _EARLIER_STEP * full[:, -2], (full - twin).sum(axis=1)]
    # Bit by bit, the copies of a point give the signs of its coordinates that are not zero.
    moves = nodes > 0
    copies = 2 ** moves.sum(axis=0)
    copy = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
    size = len(copy)
    points, weights = np.zeros((dimension, size + -size % native.LANES)), np.zeros((4, size + -size % native.LANES))
    weights[:, :size] = np.repeat(rules, copies, axis=1)
    bits: NDArray[np.intp] = np.cumsum(moves, axis=0) - moves
    for j in range(dimension):
        points[j, :size] = np.repeat(_NODES[nodes[j]], copies) * (1 - 2 * (copy >> np.repeat(bits[j], copies) & 1))
    return Grid(points, weights)


_kept = lru_cache(_KEPT_GRIDS)(_build)
