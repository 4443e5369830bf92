"""The covariance of the logarithms, as types that know their own structure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .._kernels import Floats
from .._numerics.log_space import EPS
from .._numerics.reductions import every, largest, smallest
from .arrays import describe_entry
from .forest import Forest, Indices
from .limits import EXACT_ROUNDING, INPUT_ROUNDING, MAX_DENSE_TERMS
from .recognition import Match, find_forest

# A product with a smaller block is not worth a call of its own.
_SMALL_BLOCK = 16


class NotSemidefinite(ValueError):
    """A matrix is no covariance, though one nearby may be."""


def check_dense_size(count: int) -> None:
    if count > MAX_DENSE_TERMS:
        raise ValueError(
            f"This needs a dense matrix for {count:,} terms, above the limit of {MAX_DENSE_TERMS:,}. "
            "A larger sum needs a scalar `corr` of 0 or more, or a tree from `lnsum_stats.correlation`, "
            "and cannot use the methods that sample, as `ltsum` does."
        )


class Covariance(ABC):
    """Of n terms."""

    if TYPE_CHECKING:  # each type holds some of these, and computes the others

        @property
        def sigma(self) -> Floats: ...

        @property
        def matrix(self) -> Floats: ...

        @property
        def factor(self) -> Floats:
            """n x rank, with ``matrix = factor @ factor.T``."""

        @property
        def rank(self) -> int: ...

    @abstractmethod
    def take(self, index: Indices) -> "Covariance":
        """Of the terms at these distinct positions."""

    @abstractmethod
    def first_twins(self) -> Indices:
        """For each term, the first one with the same random part."""

    @abstractmethod
    def times(self, vector: NDArray) -> NDArray:
        """``matrix @ vector``, for a real or complex vector."""

    @abstractmethod
    def correlate(self, normals: Floats) -> Floats:
        """``factor @ normals.T``."""

    @abstractmethod
    def find_forest(self) -> Match | None:
        """The Gaussian forest that the correlations form, if any."""

    @abstractmethod
    def shared_variance(self) -> float | None:
        """The one non-negative value that all entries off the diagonal have, if there is one. For two terms or more."""

    def is_walk(self) -> bool:
        """Whether every entry is the smaller of the two variances."""
        return False

    def column(self, i: int | np.intp) -> Floats:
        return self.times((np.arange(len(self.sigma)) == i).astype(float))

    @property
    def normals_per_draw(self) -> int:
        return self.rank

    def simulate(self, normals: Floats) -> Floats:
        """A column of the logarithms' deviations for each row of `normals_per_draw` normals."""
        return self.correlate(normals)

    @property
    def correlations(self) -> Floats:
        """As a matrix, in which a constant term is independent."""
        sigma = np.where(self.sigma > 0, self.sigma, 1.0)
        corr = np.divide(self.matrix / sigma, sigma[:, None], order="C")
        np.fill_diagonal(corr, 1.0)
        return corr


@dataclass(frozen=True, eq=False)
class Equicorrelated(Covariance):
    """One correlation for every pair. Only `matrix` and `factor` take n x n memory."""

    sigma: Floats
    rho: float

    def take(self, index: Indices) -> "Equicorrelated":
        return Equicorrelated(self.sigma[index], self.rho)

    def first_twins(self) -> Indices:
        if self.rho < 1:
            return np.arange(len(self.sigma))
        _, first, inverse = np.unique(self.sigma, return_index=True, return_inverse=True)
        return first[inverse]

    def times(self, vector: NDArray) -> NDArray:
        return self.sigma * ((1 - self.rho) * self.sigma * vector + self.rho * (self.sigma @ vector))

    @property
    def matrix(self) -> Floats:
        check_dense_size(len(self.sigma))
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
            check_dense_size(len(self.sigma))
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

    def find_forest(self) -> Match | None:
        n = len(self.sigma)
        if self.rho < 0:
            return Match(Forest.chain(np.full(n - 1, self.rho))) if n <= 2 else None
        return Match(Forest.star(np.full(n, self.rho**0.5), np.full(n, 1 - self.rho)))

    def shared_variance(self) -> float | None:
        sigma = self.sigma
        alike = len(sigma) == 2 or self.rho == 0 or np.ptp(sigma) <= EXACT_ROUNDING * sigma[0]
        return self.rho * sigma[0] * sigma[1] if alike and self.rho >= 0 else None


@dataclass(frozen=True, eq=False)
class Dense(Covariance):
    """A full matrix, with a factor such that ``matrix = factor @ factor.T``."""

    matrix: Floats
    factor: Floats

    @classmethod
    def from_matrix(cls, matrix: Floats, name: str) -> "Dense":
        """Check and factor a matrix with a non-negative diagonal. Errors refer to the argument `name`."""
        sigma = np.sqrt(matrix.diagonal())
        scale = sigma if every(sigma) else np.where(sigma > 0, sigma, sigma.max() or 1.0)
        corr = _scaled(matrix, scale)
        if matrix.tobytes() != matrix.T.tobytes():
            _check_symmetric(matrix, corr, name)
            matrix = (matrix + matrix.T) / 2
            corr = _scaled(matrix, scale)
        return cls(matrix, np.multiply(sigma[:, None], _factor(corr, matrix, name), order="C"))

    @cached_property
    def sigma(self) -> Floats:
        return np.sqrt(self.matrix.diagonal())

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    def take(self, index: Indices) -> "Dense":
        matrix = self.matrix.take(index, axis=0).take(index, axis=1)
        return Dense(matrix, self.factor[index]) if len(index) == len(self.matrix) else Dense.from_matrix(matrix, "cov")

    def first_twins(self) -> Indices:
        if self.rank == len(self.matrix):
            return np.arange(self.rank)
        variance = np.diag(self.matrix)
        limit = EXACT_ROUNDING * variance
        first = np.argmax((abs(self.matrix - variance) <= limit) & (abs(variance[:, None] - variance) <= limit), axis=0)
        while (first[first] != first).any():
            first = first[first]
        return first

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

    def find_forest(self) -> Match | None:
        return find_forest(self.correlations, int(self.sigma.argmin()))

    def shared_variance(self) -> float | None:
        sigma, first = self.sigma, float(self.matrix[0, 1])
        slack = EXACT_ROUNDING * float(sigma[0] * sigma[1])
        # The first entries settle most matrices, and a small sum's price has no time for more.
        if first < -slack or abs(self.matrix[0, -1] - first) > EXACT_ROUNDING * sigma[0] * sigma[-1] + slack:
            return None
        for shared in [0.0, first] if abs(first) <= slack else [first]:
            if len(sigma) == 2:
                return shared
            is_far = abs(self.matrix - shared) > EXACT_ROUNDING * sigma[:, None] * sigma
            if shared >= 0 and np.count_nonzero(is_far) == np.count_nonzero(is_far.diagonal()):
                return shared
        return None

    def is_walk(self) -> bool:
        expected = np.minimum.outer(self.matrix.diagonal(), self.matrix.diagonal())
        return every(abs(self.matrix - expected) <= EXACT_ROUNDING * expected)


@dataclass(frozen=True, eq=False)
class Tree(Covariance):
    """Correlations declared as a forest. Only `matrix`, `factor` and `correlate` take n x n memory."""

    sigma: Floats
    forest: Forest

    @cached_property
    def rank(self) -> int:
        return int(np.count_nonzero(np.bincount(self.forest.node[self.sigma > 0])))

    @cached_property
    def matrix(self) -> Floats:
        check_dense_size(len(self.sigma))
        corr = np.tril(self.forest.columns(np.arange(len(self.sigma))), -1)
        return (corr + corr.T + np.eye(len(corr))) * np.outer(self.sigma, self.sigma)

    @cached_property
    def factor(self) -> Floats:
        forest = self.forest
        if len(forest.parent) > 1:
            check_dense_size(len(self.sigma))
        factor = self.simulate(np.eye(len(forest.parent)))
        if factor.shape[1] == self.rank:
            return factor
        # Hidden nodes add columns but no rank. A rotation removes them, and unlike Cholesky's method cannot fail.
        leaders = np.flatnonzero(self.sigma)[np.unique(forest.node[self.sigma > 0], return_index=True)[1]]
        return factor @ np.linalg.qr(factor[leaders].T)[0]

    def take(self, index: Indices) -> "Tree":
        return Tree(self.sigma[index], self.forest.take(index))

    def first_twins(self) -> Indices:
        if self.rank == len(self.sigma):
            return np.arange(self.rank)
        keys = self.forest.node + 1j * self.forest.sign * self.sigma
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return first[inverse]

    def times(self, vector: NDArray) -> NDArray:
        if np.iscomplexobj(vector):
            return self.times(vector.real) + 1j * self.times(vector.imag)
        return self.sigma * self.forest.times((self.sigma * vector)[:, None])[:, 0]

    def correlate(self, normals: Floats) -> Floats:
        return self.factor @ normals.T

    @property
    def normals_per_draw(self) -> int:
        return len(self.forest.parent)

    def simulate(self, normals: Floats) -> Floats:
        noise = np.multiply(normals.T, np.sqrt(self.forest.variance)[:, None], order="C")
        return self.sigma[:, None] * self.forest.propagate(noise)

    def find_forest(self) -> Match | None:
        return Match(self.forest)

    def shared_variance(self) -> float | None:
        forest = self.forest
        if self.rank < len(self.sigma) or (forest.parent > 0).any():
            return None
        loadings = (
            self.sigma * forest.sign * np.where(forest.node > 0, forest.rho[forest.node], forest.parent.max() + 1)
        )
        return loadings[0] ** 2 if (abs(loadings - loadings[0]) <= EXACT_ROUNDING * self.sigma).all() else None

    def is_walk(self) -> bool:
        forest, n = self.forest, len(self.sigma)
        if self.rank < n or not np.array_equal(forest.parent, np.arange(n) - 1):
            return False
        scale = (self.sigma * forest.sign)[forest.by_node[0]]
        return bool((abs(forest.rho[1:] * scale[1:] - scale[:-1]) <= EXACT_ROUNDING * abs(scale[:-1])).all())


def _scaled(matrix: Floats, scale: Floats) -> Floats:
    if largest(abs(matrix)) < 1e100 * smallest(scale) ** 2:
        return matrix / scale / scale[:, None]
    with np.errstate(over="ignore"):
        return np.clip(matrix / scale / scale[:, None], -1e100, 1e100)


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
    raise NotSemidefinite(
        f"`{name}` must be symmetric, but {describe_entry(name, matrix, uneven)} "
        f"and {name}[{j}, {i}] is {matrix[j, i]:.6g}."
    )


def _factor(corr: Floats, matrix: Floats, name: str) -> Floats:
    """Cholesky's factor, or for a singular matrix a pivoted one with a column per unit of rank."""
    n = len(corr)
    noise = 8 * n * EPS
    factor, failed = linalg.lapack.dpotrf(corr, lower=True)
    # Pivots alone can hide a singular matrix, so ask LAPACK for the norm of the inverse.
    if not failed and linalg.lapack.dpocon(factor, 1.0, uplo="L")[0] > noise:
        return factor
    values, vectors = linalg.eigh(corr, check_finite=False)
    if values[0] < -INPUT_ROUNDING * np.sqrt(n) / 2:
        raise NotSemidefinite(
            f"`{name}` is not positive semidefinite: its smallest eigenvalue is {linalg.eigvalsh(matrix)[0]:.3g}."
        )
    # A negative eigenvalue shows how large the rounding is, so positive ones of that size are rounding too.
    keep = values > max(noise, EPS * values[-1] * 8, -4 * values[0])
    if not keep.any():
        return np.zeros((n, 0))
    triangle, pivots = linalg.qr((vectors[:, keep] * np.sqrt(values[keep])).T, mode="r", pivoting=True)
    factor = np.empty((n, len(triangle)))
    factor[pivots] = triangle.T * np.sign(np.diag(triangle))
    return factor
