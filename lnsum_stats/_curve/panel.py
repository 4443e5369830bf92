"""One polynomial piece of the probit g(u), fitted to an engine's values and slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from .._engines.tolerance import Tolerance
from .._kernels import Floats, mills_ratio, native

_TERMS = native.CURVE_TERMS
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)])
_GRID = chebyshev.chebpts2(65)
# Stands for an unbounded error, in sums and products.
_HUGE = 1e100

# These shares of a fit's two highest degrees stand for all that it leaves out. One degree alone can vanish by chance,
# as it does where the panel is nearly symmetric.
LEFT_OUT = np.array([0.25, 0.5])
# The degrees beyond the lowest with which a panel is bent to meet its breakpoints.
_BENDS = 2

# The rows of a panel's errors.
DENSITY, LOWER, UPPER, QUANTILE = range(4)
NO_ERRORS = np.tile([0.0, 1.0], (4, 1))


class Samples(NamedTuple):
    """The probit and its slope at some values of u, with the relative errors of the tail and density behind them."""

    u: Floats
    probit: Floats
    slope: Floats
    tail_error: Floats
    density_error: Floats
    rounding: Floats  # the part of both errors that is due to the digits of x
    is_random: Floats  # 1 or 0


@dataclass(frozen=True, eq=False)
class Scheme:
    """Least squares on Lobatto points. Unless it `is_free`, the data at both ends are met exactly."""

    n_nodes: int
    degree: int
    acceptable: float  # the error estimate, in tolerances, above which a fit is not good enough
    with_slopes: bool = True
    is_free: bool = False
    is_noisy: bool = False  # whether each node has noise of its own, which the polynomial may magnify
    safety_factor: float = 1.0  # how much more than the estimate the error that is reported may be

    @cached_property
    def nodes(self) -> Floats:
        return chebyshev.chebpts2(self.n_nodes)

    @cached_property
    def _derivative(self) -> Floats:
        return np.vstack([chebyshev.chebder(np.eye(self.degree + 1)), np.zeros(self.degree + 1)])

    def basis(self, t: Floats) -> Floats:
        """Values and slopes of the Chebyshev polynomials."""
        values = np.cos(np.outer(np.arccos(np.clip(t, -1, 1)), np.arange(self.degree + 1)))
        return np.array([values, values @ self._derivative])

    @cached_property
    def on_nodes(self) -> Floats:
        return self.basis(self.nodes)

    @cached_property
    def on_grid(self) -> Floats:
        return self.basis(_GRID)

    @cached_property
    def to_grid(self) -> Floats:
        """Linear interpolation from the nodes."""
        return np.array([np.interp(_GRID, self.nodes, row) for row in np.eye(self.n_nodes)])

    @cached_property
    def _on_ends(self) -> Floats:
        return self.on_nodes[: 1 + self.with_slopes, [0, -1]].reshape(-1, self.degree + 1)

    @cached_property
    def through_ends(self) -> Floats:
        """From the data at the ends to the series of lowest degree that meets them."""
        count = len(self._on_ends)
        return np.vstack([np.linalg.inv(self._on_ends[:, :count]), np.zeros((self.degree + 1 - count, count))])

    @cached_property
    def bubbles(self) -> Floats:
        """By column, series of rising degree that leave the ends alone."""
        return (np.eye(self.degree + 1) - self.through_ends @ self._on_ends)[:, len(self._on_ends) :]

    @cached_property
    def bendable(self) -> "Scheme":
        """With enough degrees to keep a change at the ends away from the middle."""
        least = len(self._on_ends) - 1 + _BENDS
        return self if self.degree >= least else replace(self, degree=least)

    @cached_property
    def unknowns(self) -> Floats:
        """Those that least squares may add."""
        return np.eye(self.degree + 1) if self.is_free else self.bubbles

    @cached_property
    def design(self) -> Floats:
        """The unknowns at the nodes: values, and then any slopes."""
        return np.concatenate(self.on_nodes[: 1 + self.with_slopes]) @ self.unknowns


@dataclass(frozen=True, eq=False)
class Panel:
    """A row for the kernel, and per kind of value its worst relative error beside the error allowed there."""

    row: Floats
    errors: Floats

    @property
    def misses(self) -> bool:
        """Whether some value from it would come with a warning."""
        return bool((self.errors[:, 0] > self.errors[:, 1]).any())

    @classmethod
    def of_series(cls, lo: float, hi: float, series: Floats, errors: Floats) -> "Panel":
        return cls(np.concatenate([[(lo + hi) / 2, 2 / (hi - lo)], series @ _TO_POWERS[: len(series)]]), errors)

    @classmethod
    def straight(cls, u: Floats, probit: Floats, tolerance: Tolerance) -> "Panel":
        """A stand-in of unknown accuracy."""
        errors = _worst(np.linspace(probit[0], probit[1], 9), np.full((2, 9), _HUGE), 0.0, tolerance)
        errors[errors[:, 0] > 1, 0] = np.inf
        return cls.of_series(u[0], u[1], np.array([probit.mean(), (probit[1] - probit[0]) / 2]), errors)


class Fit(NamedTuple):
    """`error` estimates the polynomial's own, and `noise` is that of its data. Both are in tolerances."""

    scheme: Scheme
    data: Samples
    tolerance: Tolerance
    series: Floats
    error: float
    noise: float
    errors: Floats  # on the grid: of the tail, of the density, and from rounding
    gain: float = 1.0  # the factor by which the polynomial magnifies the noise

    @property
    def panel(self) -> Panel:
        """For a degree that the kernel can hold."""
        u = self.data.u
        if self.error == np.inf:
            return Panel.straight(u[[0, -1]], self.data.probit[[0, -1]], self.tolerance)
        errors = _worst(self.scheme.on_grid[0] @ self.series, self.errors[:2], self.errors[2], self.tolerance)
        return Panel.of_series(u[0], u[-1], self.series, errors)

    def samples(self, u: Floats) -> Floats:
        """Read off the polynomial, with a field of `Samples` by row."""
        lo, hi = self.data.u[[0, -1]]
        t = (2 * u - lo - hi) / (hi - lo)
        probit, slope = self.scheme.basis(t) @ self.series
        tail, density, rounding = (np.interp(t, _GRID, row) for row in self.errors)
        errors = np.maximum([tail - rounding, density - rounding], 0)
        return np.array([u, probit, slope * 2 / (hi - lo), *errors, rounding, 0 * u + self.data.is_random.max()])

    def meeting(self, ends: Samples) -> "Fit":
        """Bent to meet these two ends, whose errors it inherits, where the tolerance has most room for that."""
        scheme, data = self.scheme, self.data
        moved = data._replace(probit=data.probit + np.interp(data.u, ends.u, ends.probit - data.probit[[0, -1]]))
        if self.error == np.inf:
            return self._replace(data=moved)
        scheme = scheme.bendable
        free = np.pad(self.series, (0, scheme.degree - self.scheme.degree))
        wanted = np.array([ends.probit, ends.slope * (ends.u[1] - ends.u[0]) / 2])
        change = (wanted - scheme.on_nodes[:, [0, -1]] @ free)[: 1 + scheme.with_slopes].ravel()
        probit, slope = scheme.on_grid @ free
        allowed, (values, slopes) = self.tolerance.allowed(special.log_ndtr(-abs(probit))), scheme.on_grid
        on_tail = values.T / mills_ratio(abs(probit))
        effect = np.hstack([on_tail, slopes.T / slope - probit * values.T])
        effect = (effect / np.tile(allowed, 2)).T
        shapes, bubbles = scheme.through_ends, scheme.bubbles[:, :_BENDS]
        shapes = shapes - bubbles @ np.linalg.lstsq(effect @ bubbles, effect @ shapes, rcond=None)[0]
        series = free + shapes @ change
        known = np.minimum([ends.tail_error, ends.density_error * scheme.with_slopes], _HUGE) / allowed[[0, -1]]
        errors = self.errors.copy()
        errors[:2] = np.maximum(errors[:2], known @ [1 - _GRID, 1 + _GRID] / 2 * allowed)
        # A change of the rise tilts the density. One of the slopes bows the tail, the more the further out it is.
        bow = abs(shapes[:, 2:] @ change[2:] @ on_tail)
        errors[:2] = errors[0] + bow, np.hypot(errors[1], slopes @ shapes[:, :2] @ change[:2] / slope)
        error = max(self.error, (bow / allowed).max() / 2) if (slopes @ series).min() > 0 else np.inf
        return self._replace(scheme=scheme, data=moved, series=series, error=error, errors=errors)


def fit_panel(scheme: Scheme, data: Samples, tolerance: Tolerance) -> Fit:
    """The polynomial's error is judged from its residuals, and from what its two highest degrees change."""
    target, used = np.array([data.probit, data.slope * ((data.u[-1] - data.u[0]) / 2)]), 1 + scheme.with_slopes
    depth = abs(data.probit)
    allowed = tolerance.allowed(special.log_ndtr(-depth))
    known = np.minimum(np.array([data.tail_error, data.density_error]) + data.rounding, _HUGE)
    unit = np.array([mills_ratio(depth), target[1]])  # the changes of value and slope that a relative error of 1 makes
    weight = 1 / (np.maximum(allowed, np.minimum(known, 1e10)) * unit)[:used].ravel()
    base = scheme.through_ends @ target[:used, [0, -1]].ravel()
    reflectors, tau = linalg.lapack.dgeqrf(weight[:, None] * scheme.design)[:2]
    orthogonal = linalg.lapack.dorgqr(reflectors, tau)[0] * weight[:, None]
    degrees = linalg.blas.dtrsm(1.0, reflectors[: len(tau)], scheme.unknowns, side=1)
    steps = degrees * ((target - scheme.on_nodes @ base)[:used].ravel() @ orthogonal)
    series = base + steps.sum(axis=1)
    probit, slope = scheme.on_grid @ series
    noise = float((known[:used] / allowed).max())
    if not slope.min() > 0.02 * target[1].min():
        return Fit(scheme, data, tolerance, series, np.inf, noise, np.full((3, len(_GRID)), _HUGE))

    depth = abs(probit)
    allowed_on_grid, mills = tolerance.allowed(special.log_ndtr(-depth)), mills_ratio(depth)
    residual = (scheme.on_nodes @ series - target) * [[1], [scheme.with_slopes]]
    at_nodes = np.concatenate([_relative(residual, target[0], target[1], unit[0]), known, data.rounding[None]])
    between = np.minimum(at_nodes, _HUGE) / allowed @ scheme.to_grid * allowed_on_grid  # errors follow the tolerance
    highest = (scheme.on_grid @ (steps[:, -2:] * LEFT_OUT)).transpose(0, 2, 1)
    own = np.maximum(between[:2], _relative(highest, probit, slope, mills).max(axis=1))
    errors, gain = between[2:], 1.0
    if scheme.is_noisy:
        influence = (scheme.on_grid @ degrees @ (orthogonal.T * (known * unit)[:used].ravel())).transpose(0, 2, 1)
        errors[:2] = np.linalg.norm(np.minimum(_relative(influence, probit, slope, mills), _HUGE), axis=1)
        gain = float((errors[:2] / allowed_on_grid).max()) / max(noise, 0.5)
    errors[:2] = np.maximum(errors[:2], scheme.safety_factor * own)
    return Fit(scheme, data, tolerance, series, float((own / allowed_on_grid).max()), noise, errors, gain)


def _relative(change: Floats, probit: Floats, slope: Floats, mills: Floats) -> Floats:
    """What a change of the probit and its slope does to the smaller tail and to the density."""
    return abs(np.array([change[0] / mills, change[1] / slope - probit * change[0]]))


def _worst(probit: Floats, errors: Floats, rounding: Floats | float, tolerance: Tolerance) -> Floats:
    """From errors of the smaller tail and of the density along a panel, to its rows of errors."""
    log_tail = special.log_ndtr(-abs(probit))
    rows = np.empty((4, 2, len(probit)))
    rows[:, 0], rows[:, 1], rows[DENSITY, 0] = errors[0], tolerance.allowed(log_tail), errors[1]
    of_rest = errors[0] * np.exp(log_tail) * 2
    for row, is_larger in (LOWER, probit >= 0), (UPPER, probit <= 0):
        rows[row, 0, is_larger], rows[row, 1, is_larger] = of_rest[is_larger], tolerance.rtol
    # A quantile that is off by a few roundings of x is as good as a double can be.
    rows[QUANTILE, 0, errors[0] <= 30 * rounding] = 0
    return rows[np.arange(len(rows)), :, (rows[:, 0] / rows[:, 1]).argmax(axis=1)]
