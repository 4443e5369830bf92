"""Gauss-Hermite product rules, with more nodes on the axes along which the integrand varies more."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from .._kernels import Floats, native

_POINTS_PER_CALL = 1 << 15
_MOST_NODES = 200


@cache
def _rule(order: int) -> tuple[Floats, Floats]:
    nodes, weights = special.roots_hermitenorm(order)
    return nodes, np.log(weights / weights.sum())


def orders(sizes: Floats, first: float, most_points: float) -> Iterator[list[int]]:
    """Ever larger rules, within `most_points` in all. Every axis gains a node each time, so none is left untested.

    On a function of b z the error of m nodes falls about as (b / sqrt(1 + b^2))^(2 m), and the orders
    level that across the axes, starting from `first` digits.
    """
    digits_per_node = np.log10(1 + 1 / np.maximum(sizes, 1e-8) ** 2)
    counts, digits = np.zeros(len(sizes), int), first
    while True:
        counts = np.maximum(counts + 1, np.minimum(np.ceil(digits / digits_per_node), _MOST_NODES // 2).astype(int))
        most_points -= np.prod(counts, dtype=float)
        if most_points < 0 or counts.max() > _MOST_NODES:
            return
        yield counts.tolist()
        digits += digits_per_node.max().clip(1.0, 2.0)


def product_rule(
    counts: list[int], centre: Floats, scale: Floats, negligible: float
) -> Iterator[tuple[Floats, Floats]]:
    """Batches of points centre + scale * node, with log weights for the standard normal, in whole blocks.

    Corners of the grid whose weight is negligible are left out.
    """
    index, log_size = np.zeros((0, 1), np.uint8), np.zeros(1)
    floor = np.log(negligible / np.prod(counts, dtype=float))
    for count in counts:
        candidates = log_size[:, None] + _rule(count)[1]
        old, new = np.nonzero(candidates > floor)
        index, log_size = np.vstack([index[:, old], new.astype(np.uint8)]), candidates[old, new]
    axes = [
        (c + s * _rule(count)[0], _rule(count)[0], np.log(s)) for count, c, s in zip(counts, centre, scale, strict=True)
    ]
    for first in range(0, len(log_size), _POINTS_PER_CALL):
        part = slice(first, first + _POINTS_PER_CALL)
        size = len(log_size[part])
        padded = size + -size % native.LANES
        points, log_weight = np.repeat(centre[:, None], padded, axis=1), np.full(padded, -1e300)
        log_weight[:size] = log_size[part]
        for j, (moved, nodes, log_scale) in enumerate(axes):
            points[j, :size] = moved[index[j, part]]
            log_weight[:size] += ((nodes - moved) * (nodes + moved) / 2 + log_scale)[index[j, part]]
        yield points, log_weight
