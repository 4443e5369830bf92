"""Increasing maps of a standard normal, one per axis, that shape an importance sampling density.

A row holds the coefficients of a centre, a scale, a skew, and a further slope in both tails.
A tail event cuts off one side of an axis and leaves the other as wide as ever, and a normal
proposal that is narrow enough for the first gives the second unbounded weights.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels import Floats, native

# No slope may fall below this fraction of the slope at the centre.
_FLATTEST = 0.3
_WIDEST = 2.5
_LONGEST_STEP = 1.0


def _basis(x: Floats) -> tuple[Floats, Floats]:
    """The kernel's four functions, and their derivatives."""
    radius = np.sqrt(x * x + native.MAP_KNEE**2)
    near, one = native.MAP_KNEE / radius, np.ones_like(x)
    return np.array([one, x, radius - native.MAP_KNEE, x * (1 - near)]), np.array([0 * x, one, x / radius, 1 - near**3])


def _scores(x: Floats) -> Floats:
    """How the log-density changes when the points move along each basis function."""
    value, slope = _basis(x)
    return x * value - slope


_NODES, _WEIGHTS = special.roots_hermitenorm(15)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_AT_NODES = _basis(_NODES)[0]
_PROJECT = np.linalg.solve((_AT_NODES * _WEIGHTS) @ _AT_NODES.T, _AT_NODES * _WEIGHTS).T
# Combinations of the basis whose scores are uncorrelated, with unit variance.
_WHITEN = np.linalg.inv(np.linalg.cholesky((_scores(_NODES) * _WEIGHTS) @ _scores(_NODES).T))


def linear(centre: Floats, scale: Floats) -> Floats:
    return np.column_stack([centre, scale, np.zeros((len(centre), 2))])


def identity(dimension: int) -> Floats:
    return linear(np.zeros(dimension), np.ones(dimension))


def with_safe_tails(maps: Floats, strength: float = 1.0) -> Floats:
    """Let the narrowed axes of linear maps widen again in their tails, towards the width of z itself."""
    scale = maps[:, 1]
    tails = strength * np.clip(1 - scale, 0, scale)
    return np.column_stack([maps[:, 0], scale - 0.2 * tails / strength, maps[:, 2], tails])


def widened(maps: Floats, amount: float) -> Floats:
    """Steeper in both tails, by this fraction of the central slope."""
    return maps + np.outer(amount * maps[:, 1], [0, 0, 0, 1])


def features(normals: Floats) -> NDArray[np.float32]:
    """The scores of the basis, up to constants, by function, axis and point."""
    scores = np.empty((4, *normals.shape), np.float32)
    scores[0] = normals
    # One axis at a time stays in the cache.
    for x, square, skew, tails in scores.swapaxes(0, 1):
        square[:] = x * x
        radius = np.sqrt(square + native.MAP_KNEE**2)
        near = native.MAP_KNEE / radius
        skew[:] = x * (radius - native.MAP_KNEE - 1 / radius)
        tails[:] = square * (1 - near) + near * near * near
    return scores


def adapted(maps: Floats, scores: NDArray[np.float32], weight: Floats, gain: float) -> Floats:
    """One scoring step towards the law of the points with these `features`, under weights that sum to 1.

    Steps within the noise are dropped, or replaced by the step that the axes share.
    """
    weight = (weight - 1 / len(weight)).astype(np.float32)
    step, noise = _WHITEN @ (scores @ weight), float(np.linalg.norm(weight))
    shared = _shrink(np.median(step, axis=1, keepdims=True), 2 * noise / np.sqrt(len(maps)))
    step = gain * (shared + _shrink(step - shared, noise * np.sqrt(np.log(len(maps) + 1))))
    step *= _LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=0), _LONGEST_STEP)
    moved = _NODES + step.T @ _WHITEN @ _AT_NODES
    return _increasing(np.einsum("jb,bjn->jn", maps, _basis(moved)[0]) @ _PROJECT, maps[:, 1])


def _shrink(estimate: Floats, threshold: float) -> Floats:
    """The non-negative garrote: zero within the noise, and nearly unbiased beyond it."""
    return estimate * np.maximum(1 - threshold**2 / np.maximum(estimate**2, 1e-300), 0)


def _increasing(maps: Floats, old_scale: Floats) -> Floats:
    centre, scale, skew, tails = maps.T
    scale = np.clip(scale, old_scale / 4, _WIDEST)
    tails = np.clip(tails, 0, _WIDEST)
    # The slope is at least scale - |skew| u + tails u^2 for some u in [0, 1].
    room = (1 - _FLATTEST) * scale
    most_skew = np.where(tails > room, 2 * np.sqrt(room * tails), room + tails)
    return np.column_stack([centre, scale, np.clip(skew, -most_skew, most_skew), tails])
