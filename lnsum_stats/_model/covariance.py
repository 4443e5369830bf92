"""Two ways to hold the covariance of the logarithms, and the check that a matrix is a correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .._kernels import Floats
from .._numerics.log_space import EPS
from .arrays import describe_entry
from .limits import EXACT_ROUNDING, INPUT_ROUNDING, MAX_DENSE_TERMS

Indices = NDArray[np.intp]
# A product with a smaller block is not worth a call of its own.
_SMALL_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Equicorrelated:
    """One correlation for every pair. Only `matrix` and `factor` take n x n memory."""

    sigma: Floats
    rho: float

    def take(self, index: Indices) -> "Equicorrelated":
        return Equicorrelated(self.sigma[index], self.rho)

    def first_twins(self) -> Indices:
        """For each term, the first one with the same random part."""
        if self.rho < 1:
            return np.arange(len(self.sigma))
        _, first, inverse = np.unique(self.sigma, return_index=True, return_inverse=True)
        return first[inverse]

    def column(self, i: int) -> Floats:
        return self.sigma * self.sigma[i] * np.where(np.arange(len(self.sigma)) == i, 1.0, self.rho)

    def times(self, vector: NDArray) -> NDArray:
        return self.sigma * ((1 - self.rho) * self.sigma * vector + self.rho * (self.sigma @ vector))

    @property
    def matrix(self) -> Floats:
        self._check_size()
        matrix = self.rho * np.outer(self.sigma, self.sigma)
        np.fill_diagonal(matrix, self.sigma**2)
        return matrix

    @cached_property
    def _cholesky(self) -> tuple[Floats, Floats]:
        """The diagonal of the correlation's factor, and the one value below it in each column."""
        rho, j = self.rho, np.arange(1 if self.rho == 1 else len(self.sigma))
        j = j[1 + j * rho > EXACT_ROUNDING]
        left = np.append(1.0, (1 - rho) / (1 + (j[1:] - 1) * rho))
        diagonal = np.sqrt(left * (1 + j * rho))
        return diagonal, rho * left / diagonal

    @property
    def rank(self) -> int:
        return len(self._cholesky[0])

    @cached_property
    def factor(self) -> Floats:
        if self.rank > 1:
            self._check_size()
        return self.correlate(np.eye(self.rank))

    def correlate(self, normals: Floats) -> Floats:
        """``factor @ normals.T``, in linear time."""
        diagonal, below = (column[:, None] for column in self._cholesky)
        result = np.zeros((len(self.sigma), len(normals)))
        np.multiply(normals.T, diagonal, out=result[: self.rank])
        if self.rho:
            shared = np.cumsum(normals.T * below, axis=0)
            result[1 : self.rank] += shared[:-1]
            result[self.rank :] += shared[-1]
        result *= self.sigma[:, None]
        return result

    def _check_size(self) -> None:
        if len(self.sigma) > MAX_DENSE_TERMS:
            raise ValueError(
                f"This needs a dense matrix for {len(self.sigma):,} terms, above the limit of {MAX_DENSE_TERMS:,}. "
                "Larger sums are evaluated by convolution alone, and need `corr` = 0, or one `sigma` and `corr` > 0."
            )


@dataclass(frozen=True, eq=False)
class Dense:
    """A full matrix, with a factor such that ``matrix = factor @ factor.T``."""

    matrix: Floats
    factor: Floats

    @classmethod
    def from_matrix(cls, matrix: Floats, name: str) -> "Dense":
        """Check and factor a matrix with a non-negative diagonal. Errors refer to the argument `name`."""
        sigma = np.sqrt(matrix.diagonal())
        scale = sigma if sigma.all() else np.where(sigma > 0, sigma, sigma.max() or 1.0)
        corr = _scaled(matrix, scale)
        if (matrix != matrix.T).any():
            _check_symmetric(matrix, corr, name)
            matrix = (matrix + matrix.T) / 2
            corr = _scaled(matrix, scale)
        return cls(matrix, sigma[:, None] * _factor(corr, matrix, name))

    @cached_property
    def sigma(self) -> Floats:
        return np.sqrt(self.matrix.diagonal())

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    def take(self, index: Indices) -> "Dense":
        matrix = self.matrix[np.ix_(index, index)]
        return Dense(matrix, self.factor[index]) if len(index) == len(self.matrix) else Dense.from_matrix(matrix, "cov")

    def first_twins(self) -> Indices:
        """For each term, the first one with the same random part."""
        if self.rank == len(self.matrix):
            return np.arange(self.rank)
        variance = np.diag(self.matrix)
        limit = EXACT_ROUNDING * variance
        first = np.argmax((abs(self.matrix - variance) <= limit) & (abs(variance[:, None] - variance) <= limit), axis=0)
        while (first[first] != first).any():
            first = first[first]
        return first

    def column(self, i: int) -> Floats:
        return self.matrix[i]

    def times(self, vector: NDArray) -> NDArray:
        return self.matrix @ vector

    def correlate(self, normals: Floats) -> Floats:
        """``factor @ normals.T``, skipping the block of zeros in a triangular factor."""
        result, half = np.empty((len(self.factor), len(normals))), self._zeros_from
        np.matmul(self.factor[:half, :half], normals.T[:half], out=result[:half])
        np.matmul(self.factor[half:], normals.T, out=result[half:])
        return result

    @cached_property
    def _zeros_from(self) -> int:
        half = self.rank // 2
        return half if half > _SMALL_BLOCK and not self.factor[:half, half:].any() else 0


Covariance = Equicorrelated | Dense


def _scaled(matrix: Floats, scale: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.maximum(np.minimum(matrix / scale / scale[:, None], 1e100), -1e100)


def _check_symmetric(matrix: Floats, corr: Floats, name: str) -> None:
    uneven = abs(corr - corr.T) > INPUT_ROUNDING
    if not uneven.any():
        return
    if not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any():
        raise ValueError(
            f"`{name}` is not symmetric: only one triangle is filled in. Mirror it with "
            f"`{name} + {name}.T - np.diag(np.diag({name}))`, or if it is a Cholesky factor L, pass `L @ L.T`."
        )
    i, j = np.argwhere(uneven)[0]
    raise ValueError(
        f"`{name}` must be symmetric, but {describe_entry(name, matrix, uneven)} "
        f"and {name}[{j}, {i}] is {matrix[j, i]:.6g}. Make them equal."
    )


def _factor(corr: Floats, matrix: Floats, name: str) -> Floats:
    """Cholesky's factor, or for a singular matrix a pivoted one with a column per unit of rank."""
    n = len(corr)
    noise = 8 * n * EPS
    factor, failed = linalg.lapack.dpotrf(corr, lower=True)
    # Pivots alone can hide a singular matrix, so ask LAPACK for the norm of the inverse.
    if not failed and linalg.lapack.dpocon(factor, 1.0, uplo="L")[0] > noise:
        return np.ascontiguousarray(factor)
    values, vectors = linalg.eigh(corr, check_finite=False)
    if values[0] < -INPUT_ROUNDING * np.sqrt(n) / 2:
        raise ValueError(
            f"`{name}` is not positive semidefinite: its smallest eigenvalue is {linalg.eigvalsh(matrix)[0]:.3g}. "
            "Check its entries, or replace it by the nearest positive semidefinite matrix."
        )
    # A negative eigenvalue shows how large the rounding is, so positive ones of that size are rounding too.
    keep = values > max(noise, EPS * values[-1] * 8, -4 * values[0])
    if not keep.any():
        return np.zeros((n, 0))
    triangle, pivots = linalg.qr((vectors[:, keep] * np.sqrt(values[keep])).T, mode="r", pivoting=True)
    factor = np.empty((n, len(triangle)))
    factor[pivots] = triangle.T * np.sign(np.diag(triangle))
    return factor
