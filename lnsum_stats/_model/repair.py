"""The nearest correlation matrix."""

import numpy as np
from scipy import linalg, optimize

from .._kernels import Floats


def nearest_correlation(matrix: Floats) -> Floats:
    """In the Frobenius norm, by Malick's dual method (SIAM J. Matrix Anal. Appl. 26, 2004).

    It is the positive part of ``matrix + diag(y)``, for the y that leaves ones on the diagonal. That y
    minimises a smooth convex function, whose gradient is the diagonal's excess.
    """
    matrix = (matrix + matrix.T) / 2

    def factor(shift: Floats) -> Floats:
        values, vectors = linalg.eigh(matrix + np.diag(shift), check_finite=False)
        return vectors[:, values > 0] * np.sqrt(values[values > 0])

    def dual(shift: Floats) -> tuple[float, Floats]:
        squares = factor(shift) ** 2
        return (squares.sum(axis=0) ** 2).sum() / 2 - shift.sum(), squares.sum(axis=1) - 1

    found = optimize.minimize(
        dual, np.zeros(len(matrix)), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-9}
    )
    # Rows of unit length make the result valid, however far the search got.
    rows = factor(found.x)
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    return np.where(np.eye(len(matrix)), 1, np.clip(rows @ rows.T, -1, 1))
