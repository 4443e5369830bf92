"""The arguments `corr` and `cov`: read, checked, and on request repaired."""

from typing import Any

import numpy as np
from scipy import sparse

from .._kernels import Floats
from .._numerics.reductions import every, largest, smallest
from .arrays import Terms, describe_entry, real_array
from .columns import check_finite
from .covariance import Covariance, Dense, Equicorrelated, NotSemidefinite
from .declared import Correlation, aligned, covariance_of, from_sparse
from .limits import EXACT_ROUNDING, INPUT_ROUNDING, MAX_DENSE_TERMS, MAX_REPAIRABLE
from .repair import nearest_correlation

Corr = Correlation | Floats
OFFER = "Check the entries, or pass `repair=True` to take the nearest valid correlations."


def read_corr(terms: Terms, corr: Any) -> Corr:
    """A scalar (zero by default), a matrix or a structure, in the order of the terms. `checked_corr` comes next."""
    if is_large_sparse(corr):
        diagonal, corr = read_large_sparse("corr", corr)
        if (abs(diagonal - 1) > INPUT_ROUNDING).any():
            raise ValueError("`corr` must have ones on its diagonal. Pass a covariance matrix as `cov`.")
    if isinstance(corr, Correlation):
        return aligned(corr, terms)
    if corr is None or _is_scalar(corr):
        return real_array("corr", 0.0 if corr is None else corr)
    return read_matrix(terms, "corr", corr)


def read_matrix(terms: Terms, name: str, value: Any) -> Floats:
    """Dense, sparse or one of scipy's covariances. A scalar is for one term."""
    if _is_scalar(value):
        value = [[value]]
    elif _is_sparse(value):
        value = value.toarray()
    elif not hasattr(type(value), "columns"):  # a data frame has an attribute for each of its columns
        value = getattr(value, "covariance", value)
    return terms.matrix(name, value)


def _is_scalar(value: Any) -> bool:
    return value.ndim == 0 if hasattr(type(value), "ndim") else np.isscalar(value)


def _is_sparse(value: Any) -> bool:
    return type(value) is not np.ndarray and sparse.issparse(value)


def is_large_sparse(value: Any) -> bool:
    return _is_sparse(value) and max(value.shape) > MAX_DENSE_TERMS


def read_large_sparse(name: str, matrix: Any) -> tuple[Floats, Correlation]:
    """The diagonal, and the correlations."""
    if matrix.shape != (matrix.shape[0],) * 2:
        raise ValueError(f"`{name}` must be a square matrix, but its shape is {matrix.shape}.")
    real_array(name, matrix.tocoo().data)
    diagonal = matrix.diagonal().astype(float)
    if (diagonal < 0).any():
        raise ValueError(f"`{name}` has a negative entry on its diagonal, in row {diagonal.argmin()}.")
    return diagonal, from_sparse(name, matrix)


def checked_corr(corr: Corr, is_idle: Any, repair: bool) -> Corr:
    """With ones on its diagonal, and entries in [-1, 1] unless they await repair. Idle terms may have gaps."""
    if isinstance(corr, Correlation):
        return corr
    if corr.ndim:
        corr = _without_gaps("corr", corr, is_idle, 1.0)
        diagonal = corr.diagonal()
        if largest(abs(diagonal - 1)) > INPUT_ROUNDING:
            if np.allclose(diagonal, 100):
                raise ValueError("`corr` has 100 on its diagonal, so it seems to be in percent. Divide it by 100.")
            where = describe_entry("corr", corr, np.diag(abs(diagonal - 1) > INPUT_ROUNDING))
            raise ValueError(f"`corr` must have ones on its diagonal, but {where}. Pass a covariance matrix as `cov`.")
        np.fill_diagonal(corr, 1.0)
    if largest(abs(corr)) <= 1:
        return corr
    beyond = abs(corr) > (MAX_REPAIRABLE if repair else 1 + INPUT_ROUNDING)
    if beyond.any():
        raise ValueError(
            f"`corr` must lie between -1 and 1, but {describe_entry('corr', corr, beyond)}. "
            f"If it is in percent, divide it by 100. {OFFER if abs(corr).max() <= MAX_REPAIRABLE else ''}".strip()
        )
    return np.where(abs(corr) > 1 + INPUT_ROUNDING, corr, np.clip(corr, -1, 1))


def checked_cov(name: str, matrix: Floats, is_unused: Any) -> Floats:
    """With a diagonal that is not negative. Unused terms may have gaps."""
    matrix = _without_gaps(name, matrix, is_unused, 0.0)
    variance = matrix.diagonal()
    if smallest(variance) < 0:
        if variance.min() < -EXACT_ROUNDING * variance.max():
            raise ValueError(
                f"`{name}` is not positive semidefinite: {describe_entry(name, matrix, np.diag(variance < 0))}, "
                f"and its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}. Check its entries."
            )
        np.fill_diagonal(matrix, np.maximum(variance, 0))
    return matrix


def _without_gaps(name: str, matrix: Floats, is_idle: Any, diagonal: float) -> Floats:
    """An idle term with a gap becomes independent of the rest."""
    if not every(finite := np.isfinite(matrix)):
        blank = is_idle & ~(finite.all(axis=0) & finite.all(axis=1))
        matrix = np.where(blank | blank[:, None], diagonal * np.eye(len(matrix)), matrix)
        check_finite(name, matrix)
    return matrix


def as_matrix(corr: Corr, n: int) -> Floats:
    return corr.matrix(n) if isinstance(corr, Correlation) else np.where(np.eye(n), 1, corr)


def from_corr(sigma: Floats, corr: Corr, repair: bool) -> tuple[Covariance, Corr, float]:
    """The covariance, the correlations that went into it, and the largest change that repair made to them."""
    try:
        return _combine(sigma, corr), corr, 0.0
    except NotSemidefinite as error:
        if not repair:
            raise NotSemidefinite(f"{error} {OFFER}") from None
    if isinstance(corr, Correlation) or corr.ndim:
        given = as_matrix(corr, len(sigma))
        given = np.where(np.outer(sigma > 0, sigma > 0), given, np.eye(len(sigma)))
        nearest = nearest_correlation(given)
    else:
        given, nearest = corr, np.asarray(np.clip(corr, -1 / max(len(sigma) - 1, 1), 1))
    return _combine(sigma, nearest), nearest, float(abs(nearest - given).max())


def from_cov(name: str, matrix: Floats, repair: bool) -> tuple[Covariance, float]:
    """The covariance, and the largest change that repair made to a correlation. The variances stay."""
    try:
        return Dense.from_matrix(matrix, name), 0.0
    except NotSemidefinite as error:
        if not repair:
            raise NotSemidefinite(f"{error} {OFFER}") from None
    sigma = np.sqrt(matrix.diagonal())
    scale = np.outer(sigma, sigma)
    given = np.divide(matrix, scale, out=np.eye(len(sigma)), where=scale > 0)
    nearest = nearest_correlation(np.clip(given, -MAX_REPAIRABLE, MAX_REPAIRABLE))
    # A covariance with a constant term has no correlation. Dropping it counts on the scale of the largest variance.
    change = np.where(scale > 0, abs(nearest - given), abs(matrix) / (scale.max() or 1.0))
    return Dense.from_matrix(nearest * scale, name), float(change.max())


def _combine(sigma: Floats, corr: Corr) -> Covariance:
    if isinstance(corr, Correlation) or corr.ndim:
        return covariance_of(sigma, corr)
    n, rho = len(sigma), float(corr)
    least = min(1 + (n - 1) * rho, 1 - abs(rho))
    if least < -INPUT_ROUNDING:
        raise NotSemidefinite(
            f"`corr` = {rho:g} for every pair of {n} terms is not positive semidefinite: the smallest eigenvalue is "
            f"{least:.3g}. It must be at least -1/(n - 1) = {-1 / max(n - 1, 1):.6g}."
        )
    return Equicorrelated(sigma, -1 / (n - 1) if least < 0 else rho)
