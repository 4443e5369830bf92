"""A growing list of rows, held as combinations of a few."""

import math

import numpy as np

from .._kernels import Floats
from .log_space import EPS

# At least so many rows are added between two compressions.
SPARE_ROWS = 16


class LowRankRows:
    """Each compression changes a row by at most `tolerance`, as a sum of absolute values.

    To apply a linear map to every row, apply it to those that are `held`: the newest, and then a basis for the rest.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self.held, self._mix = tolerance, np.empty((0, 1)), np.empty((0, 0))

    def prepend(self, row: Floats) -> None:
        self.held = np.concatenate([row, self.held])
        if len(self.held) == 2 * self._mix.shape[1] + SPARE_ROWS:
            self._compress()

    def dot(self, vectors: Floats) -> Floats:
        """For each vector, its product with every row."""
        values, newest = vectors.dot(self.held.T), len(self.held) - self._mix.shape[1]
        return np.concatenate([values[:, :newest], values[:, newest:].dot(self._mix.T)], axis=1)

    def _compress(self) -> None:
        """Unless rounding would exceed the tolerance. The rows are then kept as they are from here on."""
        smallest = self._tolerance / math.sqrt(self.held.shape[1])
        left, sizes, _ = np.linalg.svd(self.held, full_matrices=False)
        if smallest > 8 * EPS * sizes[0]:
            left, newest = left[:, sizes > smallest], len(self.held) - self._mix.shape[1]
            self.held, self._mix = left.T @ self.held, np.vstack([left[:newest], self._mix @ left[newest:]])
