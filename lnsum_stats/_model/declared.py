"""Correlations that are stated by their structure, and not as a matrix."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from .._kernels import Floats
from .arrays import Labels, Terms
from .covariance import Covariance, Dense, Tree, check_dense_size
from .forest import Forest
from .format_version import FORMAT_VERSION, check_version
from .limits import MAX_DENSE_TERMS


@dataclass(frozen=True, eq=False, repr=False)
class Correlation:
    """The correlations of the terms, as the functions of `lnsum_stats.correlation` return them.

    Attributes
    ----------
    labels : tuple or None
        Of the terms, if the arguments had them.
    """

    _text: str
    # A forest or a matrix. Or for any number of terms: the one rho of a chain, or a vector of autocorrelations.
    _form: Forest | Floats
    labels: Labels | None = None

    @property
    def n_terms(self) -> int | None:
        """The number of terms, or None if it suits any number."""
        if isinstance(self._form, Forest):
            return len(self._form.node)
        return len(self._form) if self._form.ndim == 2 else None

    def matrix(self, n_terms: int | None = None) -> Floats:
        """The correlation matrix.

        Parameters
        ----------
        n_terms : int, optional
            Its size. Needed only where the attribute `n_terms` is None.

        Returns
        -------
        ndarray
        """
        n = n_terms if self.n_terms is None else self.n_terms
        if not isinstance(n, int | np.integer) or n < 1 or n_terms not in (None, n):
            raise ValueError(f"`n_terms` is {n_terms!r}, but {self} needs {self.n_terms or 'a positive whole number'}.")
        form = self._sized(n)
        with np.errstate(under="ignore"):
            return Tree(np.ones(n), form).matrix if isinstance(form, Forest) else form.copy()

    def _sized(self, n: int) -> Forest | Floats:
        form = self._form
        if isinstance(form, Forest) or form.ndim == 2:
            return form
        if form.ndim == 0 or not form.any():
            return Forest.chain(np.full(n - 1, form.sum()))
        check_dense_size(n)
        return linalg.toeplitz(np.concatenate([[1.0], form, np.zeros(n)])[:n])

    def __repr__(self) -> str:
        return self._text

    def __getstate__(self) -> dict[str, Any]:
        form = {"forest": astuple(self._form)} if isinstance(self._form, Forest) else {"values": self._form}
        return {"format_version": FORMAT_VERSION, "text": self._text, "labels": self.labels, **form}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        form = Forest(*state["forest"]) if "forest" in state else state["values"]
        vars(self).update(_text=state["text"], _form=form, labels=state["labels"])


def aligned(corr: Correlation, terms: Terms) -> Correlation:
    """In the order of the terms, and so without labels of its own."""
    if corr.n_terms is None:
        return corr
    index, form = np.arange(corr.n_terms)[terms.order("corr", corr.labels, corr.n_terms)], corr._form
    return replace(corr, _form=form.take(index) if isinstance(form, Forest) else form[index][:, index], labels=None)


def covariance_of(sigma: Floats, corr: Correlation | Floats) -> Covariance:
    """From a structure or a matrix for these terms."""
    form = corr._sized(len(sigma)) if isinstance(corr, Correlation) else corr
    if isinstance(form, Forest):
        return Tree(sigma, form)
    unit = Dense.from_matrix(form, "corr")
    return Dense(unit.matrix * (sigma[:, None] * sigma), sigma[:, None] * unit.factor)


def _exact_forest(covariance: Covariance) -> Forest | None:
    match = covariance.find_forest()
    return match.forest if match and match.residual is None else None


def join(parts: Sequence[Covariance]) -> Correlation | Floats:
    """The `corr` of independent groups of terms, one after the other."""
    forests = [forest for part in parts if (forest := _exact_forest(part))]
    if len(forests) == len(parts):
        return Correlation("<independent groups>", Forest.join(forests))
    check_dense_size(sum(len(part.sigma) for part in parts))
    return linalg.block_diag(*(part.correlations for part in parts))


def from_sparse(name: str, matrix: Any) -> Correlation:
    """The correlations in a square sparse matrix that is too large to fill in. Its diagonal is not negative."""
    matrix = matrix.tocsr().astype(float)
    matrix.eliminate_zeros()
    group = csgraph.connected_components(matrix, directed=False)[1]
    sizes = np.bincount(group)
    order = np.argsort(np.where(sizes[group] > 1, group, -1), kind="stable")
    matrix, start = matrix[order][:, order], int((sizes == 1).sum())
    forests = [Forest.independent(start)]
    for size in sizes[sizes > 1]:
        block, start = matrix[start : start + size, start : start + size], start + size
        forest = _exact_forest(Dense.from_matrix(block.toarray(), name)) if size <= MAX_DENSE_TERMS else None
        if forest is None:
            raise ValueError(
                f"`{name}` has {len(order):,} rows, above the limit of {MAX_DENSE_TERMS:,} for a matrix. A larger "
                f"sparse one must fall into blocks that are trees, and that of row {order[start - size]} is not."
            )
        forests.append(forest)
    return Correlation("<sparse blocks>", Forest.join(forests).take(np.argsort(order)))
