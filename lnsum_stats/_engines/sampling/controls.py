"""Control variates for shared lines: cubic polynomials in four statistics of a line, under normal windows.

A line's value is nearly a function of the sum and its slope at the start, once both are divided by the terms' geometric
mean. That mean and the sum of the terms' square roots are the other two statistics. All are sums of exponentials, so
their moments under any normal law have closed forms. A window is such a law, narrower than the proposal. It keeps the
polynomials from growing where one term is large, which no run would resolve.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from ..._kernels import Floats, native

COUNT = native.CONTROLS
_MONOMIALS = tuple(np.array(list(combinations_with_replacement(range(5), 3))).T)
# Per window: how hard it damps the squared exponents of the terms that push into the tail, and of the others. The unit
# is the standard deviation of their weighted sum. The constants were chosen as those of spreading.py.
_DAMPINGS = np.array([[0.13, 0.26], [0.24, 0.37], [0.16, 0.5]])
# A term's part in the geometric mean is its mean times this power of its rise. All parts shrink by this much per unit
# of their variance and of a depth between these two: in a tail the lines that matter have large terms of any slope.
_RISE_POWER, _SHRINKING, _DEPTHS = 0.75, 1.3, (0.7, 2.7)
# The ratios between the windows can shrink to this power of themselves.
_CLOSEST = 0.3
# Windows include a power of the importance weight, up to 1, which may take this much from their precision.
_MOST_WIDENING = 0.35
# In standard deviations: lines see a term up to here. Beyond, its cube keeps less than this much mass.
_SEEN, _UNSEEN_MASS = 6.5, 1e-3
# Differences of statistics below this share of their size are too near to rounding to be magnified.
_RESOLUTION = 1e-3
RIDGE = 1e-9
# Each group of replicates takes its coefficients from the other groups.
FOLDS = 4
# One squared mean says little, so those of about a dozen neighbours are pooled. Chance seldom triples that.
_NEIGHBOURS = special.softmax(-((np.subtract.outer(range(COUNT), range(COUNT)) / 5) ** 2) / 2, axis=0)
_BY_CHANCE = 3.0
# The integrand follows the controls over most of their unseen mass. Of its square, these shares count as misfit: when
# the coefficients are shrunk, and in the bound. On random trees the first gave the least error, and the second 99%.
_MISFIT, _MOST_MISFIT = 0.1, 0.3


def _single(array: Floats) -> Floats:
    """As the kernel will see it."""
    return array.astype(np.float32).astype(float)


class Controls:
    """For terms `sizes * exp(loadings @ point + slope * s)`, with signs, near the threshold x.

    `pushes` marks those that push into the tail, `depth` is that of a typical root in it, and `weighting` is that
    of the proposal.
    """

    def __init__(
        self,
        sizes: Floats,
        slope: Floats,
        loadings: Floats,
        x: float,
        pushes: NDArray[np.bool_],
        depth: float,
        weighting: tuple[float, Floats, Floats],
    ) -> None:
        self._loadings, self._weighting = loadings, weighting
        cov = loadings @ loadings.T
        variance = cov.diagonal() + 1e-20
        lift = np.exp(np.minimum(variance, 4) / 4)
        means = abs(sizes) * lift**2
        shares = means * np.maximum(np.sign(sizes) * slope, 1e-20) ** _RISE_POWER
        shares /= shares @ (1 + _SHRINKING * (np.clip(depth, *_DEPTHS) - _DEPTHS[0]) * variance * pushes.any())
        unit = math.sqrt(2 * means @ cov**2 @ means) + 1e-6 * means.sum()
        cube = 3 * (np.log(2 * abs(sizes) / unit) + _SEEN * np.sqrt(variance)) - _SEEN**2 / 2 - math.log(_UNSEEN_MASS)
        least = cube / (np.where(pushes, *_DAMPINGS.min(axis=0)) * _SEEN**2 * np.maximum(variance, 0.1))
        natural = means / unit * np.sqrt(variance)
        damping = np.maximum(natural, least)
        forms = np.column_stack([sizes, sizes * slope, sizes * lift, shares, damping * pushes, damping * ~pushes])
        self.forms = _single(np.vstack([forms, [-x, 0, -x, 0, 0, 0]]))
        constant, linear, quadratic = weighting
        power = 1 / max(1, 2 * quadratic.max() / _MOST_WIDENING, math.sqrt(linear @ linear))
        # Where wide terms have forced the damping up, the other windows stay nearer to the mildest.
        mildest, forced = _DAMPINGS.min(axis=0), (damping @ variance) / (natural @ variance)
        factors = mildest * (_DAMPINGS / mildest) ** max(1 / forced, _CLOSEST)
        typical = factors @ (variance @ forms[:, 4:]) - power * (constant + quadratic.sum())
        self.windows = _single(np.column_stack([typical, np.full(len(typical), power), -factors]))
        self.basis = _single(self._standardising(cov))

    @cached_property
    def arguments(self) -> dict[str, NDArray[np.float32]]:
        """For the kernel."""
        return {name: np.ascontiguousarray(getattr(self, name), np.float32) for name in ("forms", "basis", "windows")}

    @property
    def price(self) -> float:
        """Of the means, in the unit of `work`."""
        return 3 * len(self.forms) ** 3

    def _terms(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Given the law of the exponents: each statistic's terms at their means, and the covariance of their logs.

        The terms are first those of Y over the geometric mean, with the threshold last, and then their square roots.
        """
        shares, n = self.forms[:, 3], len(self.forms)
        mean, padded = np.append(mean, 0), np.zeros((n, n))
        padded[:-1, :-1] = cov
        with_mean = padded @ shares - shares @ padded @ shares / 2
        padded -= with_mean + with_mean[:, None]
        mean -= shares @ mean
        terms = np.zeros((4, 2, n))
        terms[:2, 0] = self.forms[:, :2].T * np.exp(mean + padded.diagonal() / 2)
        terms[2, 1], terms[3, 1, -1] = self.forms[:, 2], 1
        terms[2:, 1] *= np.exp(mean / 2 + padded.diagonal() / 8)
        powers = np.array([1, 0.5])
        return terms.reshape(4, -1), (np.outer(powers, powers)[:, None, :, None] * padded[:, None]).reshape(2 * n, -1)

    def _standardising(self, cov: Floats) -> Floats:
        """Roughly, since it only conditions the regression. Wide terms are narrowed, as the windows do."""
        narrowing = np.maximum(cov.diagonal(), 1) ** -0.5
        terms, logs = self._terms(0 * narrowing, cov * narrowing * narrowing[:, None])
        floor = _RESOLUTION * abs(terms).sum(axis=1) + 1e-20
        inverse = np.linalg.inv(np.linalg.cholesky(terms @ np.expm1(logs) @ terms.T + np.diag(floor**2)))
        return np.column_stack([-inverse @ terms.sum(axis=1), inverse])

    @cached_property
    def means(self) -> Floats:
        """In the kernel's order."""
        (constant, linear, quadratic), loadings, columns = self._weighting, self._loadings, []
        for typical, power, *factors in self.windows:
            squares = (loadings.T * (self.forms[:-1, 4:] @ factors)) @ loadings
            root = linalg.lapack.dpotrf(np.diag(1 - 2 * power * quadratic) - 2 * squares, lower=1)[0]
            solved = linalg.lapack.dtrtrs(root, np.vstack([power * linear, loadings]).T, lower=1)[0]
            centre, rows = solved[:, 0], solved[:, 1:].T
            log_mass = typical + power * constant + centre @ centre / 2 - np.log(root.diagonal()).sum()
            terms, logs = self._terms(rows @ centre, rows @ rows.T)
            columns.append(math.exp(log_mass) * _moments(terms, np.expm1(logs), self.basis)[_MONOMIALS])
        return np.append(1, np.transpose(columns))

    def corrected(self, rows: Floats) -> tuple[Floats, Floats]:
        """From means by replicate and group of lines, with the controls last: each replicate's other columns.

        Within a group Sobol points have already cancelled the smooth part of the noise, so a regression on groups finds
        the coefficients that suit what is left. Second comes each column's standard error from lines yet unseen, which
        all replicates share.
        """
        means = rows.mean(axis=1)
        folds = (rows - means.mean(axis=0)).reshape(FOLDS, -1, rows.shape[-1])
        products = folds[..., -COUNT:].transpose(0, 2, 1) @ folds
        total = products.sum(axis=0)
        ridge = np.diag(RIDGE * total[:, -COUNT:].diagonal() + 1e-30)
        others = total - products
        coefficients = np.array([linalg.lapack.dposv(one[:, -COUNT:] + ridge, one[:, :-COUNT])[1] for one in others])
        order, root = _uncorrelated(total[:, -COUNT:] + ridge)
        excess = linalg.lapack.dtrtrs(root, (means[:, -COUNT:] - self.means).T[order], lower=1)[0].T
        seen, unseen = _variances(excess)
        coefficients = (seen / (seen + _MISFIT * unseen))[:, None] * (root.T @ coefficients[:, order])
        correction = (excess.reshape(FOLDS, -1, COUNT) @ coefficients).reshape(len(means), -1)
        return means[:, :-COUNT] - correction, np.sqrt(_MOST_MISFIT * unseen @ coefficients.mean(axis=0) ** 2)


def _uncorrelated(products: Floats) -> tuple[NDArray[np.int32], Floats]:
    """The controls in order of how much of each is new, and the Cholesky factor of their products in that order."""
    sizes = np.sqrt(products.diagonal())
    root, order = linalg.lapack.dpstrf(products / sizes / sizes[:, None], tol=0.0, lower=1)[:2]
    return order - 1, sizes[order - 1, None] * np.tril(root)


def _variances(excess: Floats) -> tuple[Floats, Floats]:
    """Of each uncorrelated control's mean: what the replicates' spread shows, and the rest of its distance from 0.

    The rest is mass on lines too rare to have been drawn. The fit knows nothing of those, and extrapolates wildly.
    """
    seen, whole = np.array([excess.var(axis=0, ddof=1) / len(excess), excess.mean(axis=0) ** 2]) @ _NEIGHBOURS
    return seen + 1e-300, np.maximum(whole - _BY_CHANCE * seen, 0)


def _moments(terms: Floats, relative: Floats, basis: Floats) -> Floats:
    """Of the products of three among 1 and the standardised statistics, from the terms' `relative` covariance."""
    pairs = terms @ relative
    # The third central moment of lognormal terms is a sum over paths and triangles.
    paths = (terms[:, None] * pairs) @ pairs.T
    third = paths + paths.transpose(1, 0, 2) + paths.transpose(1, 2, 0)
    for k, row in enumerate(terms):
        some = relative[row != 0]
        third[k] += terms @ (relative * ((some.T * row[row != 0]) @ some)) @ terms.T
    central = np.zeros((5, 5, 5))
    central[0, 0, 0], central[1:, 1:, 1:] = 1, third
    central[0, 1:, 1:] = central[1:, 0, 1:] = central[1:, 1:, 0] = pairs @ terms.T
    change = np.vstack([np.eye(1, 5), basis])
    change[1:, 0] += basis[:, 1:] @ terms.sum(axis=1)
    return (change @ (change @ central @ change.T).reshape(5, -1)).reshape(5, 5, 5)
