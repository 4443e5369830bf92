"""Draws of the sum, through the Cholesky factor."""

import numpy as np

from .._kernels import Floats, native
from .model import Model

# Normals per block: few enough to stay in cache, and enough rows to keep a matrix product efficient.
_BLOCK_SIZE, _FEWEST_ROWS = 1 << 16, 256
_LARGEST_BLOCK = 1 << 21


def sum_at(model: Model, normals: Floats) -> Floats:
    """S - offset, for each row of standard normals."""
    return _sum_of_terms(model, model.covariance.correlate(normals))


def _sum_of_terms(model: Model, deviations: Floats) -> Floats:
    sums = np.empty(deviations.shape[1])
    native.exponential_sums(deviations, model.level, model.sign, sums)
    if model.is_signed and (lost := np.isnan(sums)).any():  # both sides overflowed, and the largest term decides
        sums[lost] = np.inf * model.sign[(deviations[:, lost] + model.level[:, None]).argmax(axis=0)]
    return sums


def draw(
    model: Model, count: int, rng: np.random.Generator | np.random.RandomState, scales: Floats | None = None
) -> Floats:
    """`count` draws, whose logarithms' deviations are multiplied by `scales`.

    The stream is used row by row, so the size of a block does not affect them.
    """
    n = len(model.sign)
    rows = max(_BLOCK_SIZE // n, min(_FEWEST_ROWS, _LARGEST_BLOCK // n))
    draws = np.empty(count)
    for first in range(0, count, rows):
        block = draws[first : first + rows]
        normals = rng.standard_normal((len(block), model.covariance.normals_per_draw))
        if scales is not None:
            normals *= scales[first : first + rows, None]
        np.add(_sum_of_terms(model, model.covariance.simulate(normals)), model.offset, out=block)
    return draws
