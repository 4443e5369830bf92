"""Rules for the mean over a sphere. The pole is the first axis, along which an integrand may be sharply peaked."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._kernels import Floats
from . import axis_map
from .sobol import REPLICATES, Stream

# Up to this dimension a product rule is affordable. Above it, Sobol points go around the pole.
PRODUCT_DIMENSION = 6
# Finding the nodes of Gauss's rule is quadratic work.
_HIGHEST_ORDER = 2000


def _with_pole(order: int, around: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Gauss's rule in the cosine with a new first axis, times a rule around it."""
    cosines, mass = special.roots_jacobi(order, len(around) / 2 - 1, len(around) / 2 - 1)
    rest = (around[:, :, None] * np.sqrt(1 - cosines**2)).reshape(len(around), -1)
    return np.vstack([np.tile(cosines, len(weights)), rest]), np.outer(weights, mass / mass.sum()).ravel()


def sphere_rules(dimension: int, polar_order: float, most_points: float, seed: int) -> Iterator[tuple[Floats, Floats]]:
    """Ever finer rules: unit vectors by column, and their weights with a row per independent replicate."""
    order, growth, blocks = 4.0, 1 + 1 / min(dimension, 4), 1
    stream = Stream.draw(np.random.default_rng(seed), dimension - 1)
    while True:
        if dimension <= PRODUCT_DIMENSION:
            around, weights, replicates = np.array([[1.0, -1.0]]), np.full(2, 0.5), 1
            for _ in range(dimension - 2):
                around, weights = _with_pole(round(order), around, weights)
        else:
            around, replicates = stream.normals(axis_map.identity(dimension - 1), range(blocks))[0], REPLICATES
            around, weights = around / np.linalg.norm(around, axis=0), np.full(around.shape[1], 1 / around.shape[1])
        count = round(polar_order + order)
        most_points -= count * len(weights)
        if blocks > 1 and (most_points < 0 or count > _HIGHEST_ORDER):
            return
        points, weights = _with_pole(min(count, _HIGHEST_ORDER), around, weights)
        yield points, replicates * weights.reshape(replicates, -1)
        order, polar_order, blocks = order * growth, polar_order * 1.1, 2 * blocks
