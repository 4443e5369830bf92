"""Take from sampled columns the part of their noise that control variates explain."""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from ..._kernels import Floats

_RIDGE = 1e-9
# Each group of replicates takes its coefficients from the other groups.
_FOLDS = 4
# One squared mean says little, so those of about a dozen neighbours are pooled. Chance seldom triples that.
# On a lattice one aliased wave can move them all together, so pooling is no help, and chance goes further.
_POOLING, _BY_CHANCE = 5.0, (3.0, 10.0)
# The integrand follows the controls over most of their unseen mass. Of its square, these shares count as misfit: when
# the coefficients are shrunk, and in the bound. On random trees the first gave the least error, and the second 99%.
_MISFIT, _MOST_MISFIT = 0.1, 0.3


def corrected(rows: Floats, known: Floats, *, is_lattice: bool = False) -> tuple[Floats, Floats]:
    """From means by replicate and group of lines, with controls of `known` means last: each replicate's other columns.

    Within a group Sobol points have already cancelled the smooth part of the noise, so a regression on groups finds
    the coefficients that suit what is left. Second comes each column's standard error from lines yet unseen, which
    all replicates share.
    """
    means, count = rows.mean(axis=1), len(known)
    centre, squares, products = means.mean(axis=0), [], []
    for fold in rows.reshape(_FOLDS, -1, rows.shape[-1]):
        controls = fold[:, -count:] - centre[-count:]
        squares.append(controls.T @ controls)
        products.append(controls.T @ (fold[:, :-count] - centre[:-count]))
    all_squares, all_products = reduce(np.add, squares), reduce(np.add, products)
    all_squares[np.diag_indices(count)] += _RIDGE * all_squares.diagonal() + 1e-30
    others = (((all_squares - one).T, all_products - two) for one, two in zip(squares, products, strict=True))
    coefficients = np.array([linalg.lapack.dposv(*pair, lower=1, overwrite_a=1)[1] for pair in others])
    order, root = _uncorrelated(all_squares)
    excess = linalg.lapack.dtrtrs(root, (means[:, -count:] - known).T[order], lower=1)[0].T
    seen, unseen = _variances(excess, _BY_CHANCE[is_lattice])
    coefficients = (seen / (seen + _MISFIT * unseen))[:, None] * (root.T @ coefficients[:, order])
    correction = (excess.reshape(_FOLDS, -1, count) @ coefficients).reshape(len(means), -1)
    return means[:, :-count] - correction, np.sqrt(_MOST_MISFIT * unseen @ coefficients.mean(axis=0) ** 2)


def residuals(values: Floats, controls: Floats) -> Floats:
    """Many small regressions at once, on controls with a mean of zero.

    Both end in an axis of variables, and one of groups of lines, replicate after replicate.
    """
    folds, centred, own = (
        part.reshape(*part.shape[:-1], _FOLDS, -1).swapaxes(-2, -3)
        for part in (values, controls - controls.mean(axis=-1, keepdims=True), controls)
    )
    squares = centred @ centred.swapaxes(-1, -2)
    products = (folds - values.mean(axis=-1)[..., None, :, None]) @ centred.swapaxes(-1, -2)
    squares, products = (part.sum(axis=-3, keepdims=True) - part for part in (squares, products))
    inverse = np.linalg.inv(squares + np.eye(controls.shape[-2]) * (_RIDGE * squares + 1e-100))
    return (folds - products @ (inverse @ own)).swapaxes(-2, -3).reshape(values.shape)


def _uncorrelated(products: Floats) -> tuple[NDArray[np.int32], Floats]:
    """The controls in order of how much of each is new, and the Cholesky factor of their products in that order."""
    sizes = np.sqrt(products.diagonal())
    root, order = linalg.lapack.dpstrf((products / sizes / sizes[:, None]).T, tol=0.0, lower=1, overwrite_a=1)[:2]
    return order - 1, sizes[order - 1, None] * np.tril(root)


@cache
def _neighbours(count: int) -> Floats:
    return special.softmax(-((np.subtract.outer(range(count), range(count)) / _POOLING) ** 2) / 2, axis=0)


def _variances(excess: Floats, by_chance: float) -> tuple[Floats, Floats]:
    """Of each uncorrelated control's mean: what the replicates' spread shows, and the rest of its distance from 0.

    The rest is mass on lines too rare to have been drawn. The fit knows nothing of those, and extrapolates wildly.
    """
    squares = np.array([excess.var(axis=0, ddof=1) / len(excess), excess.mean(axis=0) ** 2])
    seen, whole = squares @ _neighbours(excess.shape[1])
    return seen + 1e-300, np.maximum(whole - by_chance * seen, 0)
