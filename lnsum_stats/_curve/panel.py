"""One polynomial piece of the probit g(u), fitted to an engine's values and slopes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .._engines.tolerance import Tolerance
from .._kernels import Floats, mills_ratio, native

_TERMS = native.CURVE_TERMS
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - 1 - k)) for k in range(_TERMS)])
_GRID = chebyshev.chebpts2(65)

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

    def shifted_to(self, ends: Floats) -> "Samples":
        """With these probits at the ends, and those between moved along."""
        return self._replace(probit=self.probit + np.interp(self.u, self.u[[0, -1]], ends - self.probit[[0, -1]]))


@dataclass(frozen=True, eq=False)
class Scheme:
    """Least squares on Lobatto points, with the data at both ends met exactly so that panels join."""

    n_nodes: int
    degree: int
    with_slopes: bool
    # The probits that the first panel spans, and the misfit, in tolerances, above which a panel is split.
    span: float
    acceptable: float
    richer: "Scheme | None" = None  # with a node between each two of these, to try before splitting
    doubt: float = 1.0  # how much more the misfit can be between the nodes, if they are few

    @cached_property
    def nodes(self) -> Floats:
        return chebyshev.chebpts2(self.n_nodes)

    @cached_property
    def _derivative(self) -> Floats:
        return np.vstack([chebyshev.chebder(np.eye(self.degree + 1)), np.zeros(self.degree + 1)])

    def basis(self, t: Floats) -> Floats:
        """Values and slopes of the Chebyshev polynomials."""
        values = chebyshev.chebvander(t, self.degree)
        return np.array([values, values @ self._derivative])

    @cached_property
    def on_nodes(self) -> Floats:
        return self.basis(self.nodes)

    @cached_property
    def on_grid(self) -> Floats:
        return self.basis(_GRID)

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
        """Series of rising degree that leave the ends alone, by column."""
        return (np.eye(self.degree + 1) - self.through_ends @ self._on_ends)[:, len(self._on_ends) :]


@dataclass(frozen=True, eq=False)
class Panel:
    """A row for the kernel, and per kind of value its worst relative error beside the error allowed there."""

    row: Floats
    errors: Floats

    @classmethod
    def of_series(cls, lo: float, hi: float, series: Floats, errors: Floats) -> "Panel":
        return cls(np.concatenate([[(lo + hi) / 2, 2 / (hi - lo)], series @ _TO_POWERS[: len(series)]]), errors)

    @classmethod
    def straight(cls, u: Floats, probit: Floats, tolerance: Tolerance) -> "Panel":
        """A stand-in of unknown accuracy."""
        errors = _worst(np.linspace(probit[0], probit[1], 9), np.full((2, 9), 1e100), 0.0, tolerance)
        errors[errors[:, 0] > 1, 0] = np.inf
        return cls.of_series(u[0], u[1], np.array([probit.mean(), (probit[1] - probit[0]) / 2]), errors)


class Fit(NamedTuple):
    """`misfit` is the polynomial's error, and `noise` that of its data, both in tolerances."""

    scheme: Scheme
    data: Samples
    tolerance: Tolerance
    series: Floats
    misfit: float
    noise: float
    errors: Floats  # on the grid: of the tail, of the density, and from rounding

    @property
    def panel(self) -> Panel:
        """For a degree that the kernel can hold."""
        u, probit = self.data.u[[0, -1]], self.scheme.on_grid[0] @ self.series
        if self.misfit == np.inf:
            return Panel.straight(u, self.data.probit[[0, -1]], self.tolerance)
        errors = _worst(probit, self.errors[:2], self.errors[2], self.tolerance)
        return Panel.of_series(u[0], u[1], self.series, errors)

    def samples(self, u: Floats) -> Floats:
        """Read off the polynomial, with a field of `Samples` by row."""
        lo, hi = self.data.u[[0, -1]]
        t = (2 * u - lo - hi) / (hi - lo)
        probit, slope = self.scheme.basis(t) @ self.series
        tail, density, rounding = (np.interp(t, _GRID, row) for row in self.errors)
        errors = np.maximum([tail - rounding, density - rounding], 0)
        return np.array([u, probit, slope * 2 / (hi - lo), *errors, rounding])


def _weigh(scheme: Scheme, data: Samples, tolerance: Tolerance) -> tuple[Floats, Floats, Floats, Floats]:
    """At the nodes: values and slopes, the weights of those that the scheme uses, their errors, and those allowed."""
    target = np.array([data.probit, data.slope * (data.u[-1] - data.u[0]) / 2])
    allowed = tolerance.allowed(special.log_ndtr(-abs(data.probit)))
    known = np.array([data.tail_error, data.density_error]) + data.rounding
    weight = 1 / (np.maximum(allowed, np.minimum(known, 1e10)) * [mills_ratio(abs(data.probit)), target[1]])
    return target, weight[: 1 + scheme.with_slopes], known, allowed


def with_free_ends(scheme: Scheme, data: Samples, tolerance: Tolerance) -> Samples:
    """The probits at the ends move to where all the data would put them."""
    target, weight, *_ = _weigh(scheme, data, tolerance)
    basis = scheme.on_nodes[: len(weight)]
    target[0] -= data.probit[0]
    design = (weight[..., None] * basis).reshape(weight.size, -1)
    series = np.linalg.lstsq(design, (weight * target[: len(weight)]).ravel(), rcond=None)[0]
    probit = data.probit.copy()
    probit[[0, -1]] = data.probit[0] + basis[0, [0, -1]] @ series
    return data._replace(probit=probit)


def fit_panel(scheme: Scheme, data: Samples, tolerance: Tolerance) -> Fit:
    """The polynomial's error is judged from its residuals, and from what its two highest degrees change."""
    target, weight, known, allowed = _weigh(scheme, data, tolerance)
    used = slice(len(weight))
    base = scheme.through_ends @ target[used, [0, -1]].ravel()
    design = (weight[..., None] * scheme.on_nodes[used] @ scheme.bubbles).reshape(weight.size, -1)
    orthogonal, triangle = np.linalg.qr(design)
    steps = (
        scheme.bubbles
        @ np.linalg.inv(triangle)
        * ((weight * (target - scheme.on_nodes @ base)[used]).ravel() @ orthogonal)
    )
    series = base + steps.sum(axis=1)
    probit, slope = scheme.on_grid @ series
    noise = float((known[used] / allowed).max())
    if slope.min() <= 0.02 * target[1].min():
        return Fit(scheme, data, tolerance, series, np.inf, noise, np.full((3, len(_GRID)), np.inf))

    allowed_on_grid = tolerance.allowed(special.log_ndtr(-abs(probit)))

    def on_grid(at_nodes: Floats) -> Floats:
        """Errors between the nodes, which follow the tolerance."""
        ratios = np.minimum(at_nodes, 1e100) / allowed
        return np.array([np.interp(_GRID, scheme.nodes, row) for row in ratios]) * allowed_on_grid

    residual = (scheme.on_nodes @ series - target) * [[1], [scheme.with_slopes]]
    # One degree alone can vanish by chance, as it does where the panel is nearly symmetric.
    last, before = (_relative(scheme.on_grid @ steps[:, -k], probit, slope) / 2**k for k in (1, 2))
    misfit = scheme.doubt * np.maximum(on_grid(_relative(residual, *target)), np.maximum(last, before))
    errors = np.vstack([np.maximum(misfit, on_grid(known)), on_grid(data.rounding[None])])
    return Fit(scheme, data, tolerance, series, float((misfit / allowed_on_grid).max()), noise, errors)


def _relative(change: Floats, probit: Floats, slope: Floats) -> Floats:
    """What a change of the probit and its slope does to the smaller tail and to the density."""
    return abs(np.array([change[0] / mills_ratio(abs(probit)), change[1] / slope - probit * change[0]]))


def _worst(probit: Floats, errors: Floats, rounding: Floats | float, tolerance: Tolerance) -> Floats:
    """From errors of the smaller tail and of the density along a panel, to its rows of errors."""
    log_tail = special.log_ndtr(-abs(probit))
    tail, density = errors
    smaller, larger = (
        (tail, tolerance.allowed(log_tail)),
        (tail * np.exp(log_tail) * 2, np.full(len(tail), tolerance.rtol)),
    )
    # A quantile that is off by a few roundings of x is as good as a double can be.
    quantile = np.where(tail > 30 * rounding, tail, 0), smaller[1]
    rows = np.array(
        [(density, smaller[1]), np.where(probit < 0, smaller, larger), np.where(probit > 0, smaller, larger), quantile]
    )
    return rows[np.arange(len(rows)), :, (rows[:, 0] / rows[:, 1]).argmax(axis=1)]
