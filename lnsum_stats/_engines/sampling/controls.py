"""Control variates for shared lines: cubic polynomials in five statistics of a line, under normal windows.

A line's value is nearly a function of the sum, its slope and its curvature at the start, once these are divided by the
terms' geometric mean. That mean and the sum of the terms' square roots are the other two statistics. All are sums of
exponentials, so their moments under any normal law have closed forms. A window is such a law, narrower than the
proposal. It keeps the polynomials from growing where one term is large, which no run would resolve.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._kernels import Floats, native

_STATISTICS = native.STATISTICS
_MONOMIALS = tuple(np.array(list(combinations_with_replacement(range(1 + _STATISTICS), 3))).T)
# The constants of the forms and windows were fitted to lower the mean log variance that a regression leaves, over 500
# batches of random factor, chain, banded, spatial and estimated sums. With any others the means are as exact.
#
# Per unit of slope into the tail: the change of a term's log part in the square roots, and in the geometric mean.
_ROOT_TILT, _MEAN_TILT = 0.34, -0.66
# The parts of that mean add up to at most this. Steep terms would raise it, until small sums gave huge statistics.
_MOST_SHARES = 0.9
# In the curvature a term's squared slope counts for this many times its variance across the lines.
_BENDING = 39.0
# Per window: how hard it damps the squared exponents of the terms that push into the tail, and of the others. The unit
# is the standard deviation of their weighted sum. Third is the rate at which the first falls, down to this depth.
_DAMPINGS, _DEEPEST = np.array([[0.13, 0.32, 1.15], [0.115, 0.34, 0.51], [0.52, 0.26, 0.42], [0.44, 0.3, 0.52]]), 2.7
# A term's damping has these powers of its width, and of that unit over the rise of the sum.
_WIDTH_POWER, _NOISE_POWER = 0.25, 0.33
# For a term that pushes, and for another: the change of its log damping per unit of its squared slope, up to the
# steepest, and per unit of the share by which the pushing terms outweigh the others.
_DAMPING_RATES, _STEEPEST = np.array([[-1.2, 0.54], [1.2, -0.75]]), 0.5
# The ratios between the windows can shrink to this power of themselves.
_CLOSEST = 0.3
# Windows include a power of the importance weight, up to 1, which may take this much from their precision.
_MOST_WIDENING = 0.35
# In standard deviations: lines see a term up to here. Beyond, its cube keeps less than this much mass.
_SEEN, _UNSEEN_MASS = 6.5, 5e-3
# Differences of statistics below this share of their size are too near to rounding to be magnified.
_RESOLUTION = 1e-3


def _single(array: Floats) -> Floats:
    """As the kernel will see it."""
    return array.astype(np.float32).astype(float)


def _lift(variance: Floats) -> Floats:
    """The root of a term's mean across the lines. That of a very wide term lies on lines that are never drawn."""
    return np.exp(np.minimum(variance, 4) / 4)


def _forms(sizes: Floats, slope: Floats, variance: Floats, side: float) -> Floats:
    """Each term's factors: of its square root, of itself in the sum, the slope and the curvature, and of its log."""
    lift, inwards = _lift(variance), np.clip(side * slope, -2, 2)
    rises = sizes * lift**2 * slope
    shares = rises / (abs(rises).sum() + 1e-30) * np.exp(_MEAN_TILT * inwards)
    shares /= max(abs(shares).sum() / _MOST_SHARES, 1)
    curvature = abs(sizes) * variance - _BENDING * side * sizes * slope**2
    return np.column_stack([sizes * lift * np.exp(_ROOT_TILT * inwards), sizes, sizes * slope, curvature, shares])


def _dampings(
    sizes: Floats, slope: Floats, cov: Floats, side: float, depth: float, shares: Floats
) -> tuple[Floats, Floats]:
    """Two columns by term, for those that push and for the others, and by window the factors of the two."""
    variance, pushes = cov.diagonal() + 1e-20, side * sizes > 0
    signed = sizes * _lift(variance) ** 2
    means = abs(signed)
    unit = math.sqrt(2 * means @ cov**2 @ means) + 1e-6 * means.sum()
    noise = unit / max(signed @ slope, 0.1 * unit)
    per_square, per_excess = np.where(pushes, *_DAMPING_RATES[..., None])
    natural = means / unit * variance ** (_WIDTH_POWER / 2) * noise**_NOISE_POWER
    natural *= np.exp(per_square * np.minimum(slope**2, _STEEPEST**2) + per_excess * side * signed.sum() / means.sum())
    factors = _DAMPINGS[:, :2] * np.exp(-np.outer(_DAMPINGS[:, 2], [np.clip(depth, 0, _DEEPEST), 0]))
    mildest, reach = factors.min(axis=0), _SEEN * np.sqrt(variance) * (1 - shares)
    cube = 3 * (np.log(2 * abs(sizes) / unit) + reach) - _SEEN**2 / 2 - math.log(_UNSEEN_MASS)
    damping = np.maximum(natural, cube / (np.where(pushes, *mildest) * _SEEN**2 * np.maximum(variance, 0.1)))
    # Where wide terms have forced the damping up, the other windows stay nearer to the mildest.
    factors = mildest * (factors / mildest) ** max((natural @ variance) / (damping @ variance), _CLOSEST)
    return np.column_stack([damping * pushes, damping * ~pushes]), factors


class Controls:
    """For terms `sizes * exp(loadings @ point + slope * s)`, with signs, near the threshold x.

    The tail lies on this `side`, `depth` is that of a typical root in it, and `weighting` is that of the proposal.
    """

    def __init__(
        self,
        sizes: Floats,
        slope: Floats,
        loadings: Floats,
        x: float,
        side: float,
        depth: float,
        weighting: tuple[float, Floats, Floats],
    ) -> None:
        self._loadings, self._weighting = loadings, weighting
        cov = loadings @ loadings.T
        forms = _forms(sizes, slope, cov.diagonal(), side)
        dampings, factors = _dampings(sizes, slope, cov, side, depth, forms[:, -1])
        self.forms = _single(np.vstack([np.hstack([forms, dampings]), [-x, -x, 0, 0, 0, 0, 0]]))
        constant, linear, quadratic = weighting
        power = 1 / max(1, 2 * quadratic.max() / _MOST_WIDENING, math.sqrt(linear @ linear))
        typical = factors @ (cov.diagonal() @ dampings) - power * (constant + quadratic.sum())
        self.windows = _single(np.column_stack([typical, np.full(len(typical), power), -factors]))
        self.basis = _single(self._standardising(cov))
        self._means = [np.ones(1)]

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
        shares, n = self.forms[:, 4], len(self.forms)
        mean, padded = np.append(mean, 0), np.zeros((n, n))
        padded[:-1, :-1] = cov
        with_mean = padded @ shares - shares @ padded @ shares / 2
        padded -= with_mean + with_mean[:, None]
        mean -= shares @ mean
        terms = np.zeros((_STATISTICS, 2, n))
        terms[1:4, 0] = self.forms[:, 1:4].T * np.exp(mean + padded.diagonal() / 2)
        terms[0, 1], terms[4, 1, -1] = self.forms[:, 0], 1
        terms[:, 1] *= np.exp(mean / 2 + padded.diagonal() / 8)
        powers = np.array([1, 0.5])
        logs = np.outer(powers, powers)[:, None, :, None] * padded[:, None]
        return terms.reshape(_STATISTICS, -1), logs.reshape(2 * n, -1)

    def _standardising(self, cov: Floats) -> Floats:
        """Roughly, since it only conditions the regression. Wide terms are narrowed, as the windows do."""
        narrowing = np.maximum(cov.diagonal(), 1) ** -0.5
        terms, logs = self._terms(0 * narrowing, cov * narrowing * narrowing[:, None])
        floor = _RESOLUTION * abs(terms).sum(axis=1) + 1e-20
        inverse = np.linalg.inv(np.linalg.cholesky(terms @ np.expm1(logs) @ terms.T + np.diag(floor**2)))
        return np.column_stack([-inverse @ terms.sum(axis=1), inverse])

    def means(self, windows: int = native.WINDOWS) -> Floats:
        """Of the weight, and of the controls under so many windows, in the kernel's order."""
        self._means += [self._means_under(*window) for window in self.windows[len(self._means) - 1 : windows]]
        return np.concatenate(self._means[: 1 + windows])

    def _means_under(self, typical: float, power: float, *factors: float) -> Floats:
        (constant, linear, quadratic), loadings = self._weighting, self._loadings
        squares = (loadings.T * (self.forms[:-1, -2:] @ factors)) @ loadings
        root = linalg.lapack.dpotrf(np.diag(1 - 2 * power * quadratic) - 2 * squares, lower=1)[0]
        solved = linalg.lapack.dtrtrs(root, np.vstack([power * linear, loadings]).T, lower=1)[0]
        centre, rows = solved[:, 0], solved[:, 1:].T
        log_mass = typical + power * constant + centre @ centre / 2 - np.log(root.diagonal()).sum()
        terms, logs = self._terms(rows @ centre, rows @ rows.T)
        return math.exp(log_mass) * _moments(terms, np.expm1(logs), self.basis)[_MONOMIALS]


def _moments(terms: Floats, relative: Floats, basis: Floats) -> Floats:
    """Of the products of three among 1 and the standardised statistics, from the terms' `relative` covariance."""
    pairs = terms @ relative
    # The third central moment of lognormal terms is a sum over paths and triangles.
    paths = (terms[:, None] * pairs) @ pairs.T
    third = paths + paths.transpose(1, 0, 2) + paths.transpose(1, 2, 0)
    for k, row in enumerate(terms):
        some = relative[row != 0]
        third[k] += terms @ (relative * ((some.T * row[row != 0]) @ some)) @ terms.T
    size = 1 + _STATISTICS
    central = np.zeros((size, size, size))
    central[0, 0, 0], central[1:, 1:, 1:] = 1, third
    central[0, 1:, 1:] = central[1:, 0, 1:] = central[1:, 1:, 0] = pairs @ terms.T
    change = np.vstack([np.eye(1, size), basis])
    change[1:, 0] += basis[:, 1:] @ terms.sum(axis=1)
    return (change @ (change @ central @ change.T).reshape(size, -1)).reshape(central.shape)
