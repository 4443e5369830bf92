"""The question behind every gradient.

For a function g of the sum, with Y_i the size of term i, X_i its centred logarithm and Z_i = X_i / sigma_i,

    d/d mu_i    E g(S) = sign_i E[Y_i g'(S)]
    d/d sigma_i E g(S) = sign_i E[Y_i Z_i g'(S)]
    d/d cov_ij  E g(S) = (sign_i sign_j E[Y_i Y_j g''(S)] + [i = j] d/d mu_i E g(S)) / 2    (Price's theorem)

and for a stop-loss, a tail or a density, g' and g'' are a step or a derivative of one.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats

# A gradient's part can vanish, as that of `sigma` does at a median. It counts as at least this share of the largest.
SMALLEST_PART = 0.1


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Stands wherever a `Quantity` does. Its columns follow the tail's, and can be negative.

    Each column belongs to a weight W. At `order` 0 it is E[W; tail]. At 1 it is E[W delta(S - x)], the density times
    E[W | S = x]. At 2 and 3 it is the first and the second derivative of that in x.

    The weights are made of rows W_k = exp(level[k] + X_k). Row 0 is a constant, with X = Z = 0. The model's terms
    follow, and then the `others`. The columns are those of every W_k, and then of every W_k Z_k. With `pairs` they are
    instead those of W_k W_l for l <= k, in the order of `numpy.tril_indices`.
    """

    order: int
    level: Floats
    others: Floats  # a row for each variable outside the sum: X_k = others[k] @ X
    sigma: Floats  # per row and positive: Z_k = X_k / sigma[k]
    term_level: Floats  # the model's, which turns a term's exponent into its X
    pairs: bool = False
    # A sampler keeps its latest runs here, to go on with them if it is asked again for more digits.
    runs: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    needed = slice(1, None)

    def columns(self, n_terms: int) -> int:
        """With the tail's."""
        rows = len(self.level)
        return 1 + (rows * (rows + 1) // 2 if self.pairs else 2 * rows)

    @property
    def power(self) -> int:
        """Of the unit of the sum, in the unit of the columns."""
        return 1 + self.pairs - self.order

    def sizes(self, value: Floats) -> Floats:
        """What the error of each column is relative to: the tail for itself, and the largest column for the rest."""
        size = value.copy()
        size[..., 1:] = abs(value[..., 1:]).max(axis=-1, keepdims=True)
        return size

    def of_rows(self, of_terms: Floats) -> Floats:
        """From a linear function of each term's X, along the first axis, to that of each row's."""
        return np.concatenate([np.zeros((1, *of_terms.shape[1:])), of_terms, self.others.dot(of_terms)])


def pair_columns(rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each two of these rows: the place of their product among the columns after the tail's."""
    high, low = np.maximum.outer(rows, rows), np.minimum.outer(rows, rows)
    return high * (high + 1) // 2 + low
