"""Fourier transforms of densities, held on Legendre panels in log omega and inverted by Filon's method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

from .._kernels import Floats, native
from .log_space import EPS

Complexes = NDArray[np.complex128]

_TERMS = native.FILON_TERMS
_T = legendre.leggauss(_TERMS)[0]
_NODES = (1 + _T) / 2
_TO_SERIES = np.linalg.inv(legendre.legvander(_T, _TERMS - 1))
# The same, scaled so that a coefficient is the root mean square of its term.
_TO_SIZES = _TO_SERIES / np.sqrt(2 * np.arange(_TERMS) + 1)[:, None]
# The first panel follows exp(i omega x) over this many radians.
_FIRST_PHASE = 24.0
# Widths in log omega: of the widest panel, and of the pieces that become polynomials in omega.
_WIDEST, _PIECE = 8.0, 0.7
# The more the function has changed in the first panel, the sooner it will end, and the narrower is the second.
_SECOND_WIDTHS = (0.01, 0.3, 0.6, 0.85), (5.0, 2.5, 2.0, 1.15)
_MOST_PANELS = 80
# Without an offset, the values near omega = 0 need not meet `at_zero`, and their integral over omega feels that.
_UNANCHORED = 3
# Below this share of the function, last coefficients that have stopped falling are its noise.
_PLATEAU = 1e-11


@dataclass(frozen=True, eq=False)
class Transforms:
    """Some functions psi(omega) = E[W exp(i omega S)] of one variable S, each with its own weight W.

    Attributes
    ----------
    evaluate
        From `native.FILON_TERMS` frequencies to a row of the functions for each, less `offset`.
    offset
        What to add. With that of `at_zero`, small changes keep their digits.
    at_zero
        E W, per function.
    size
        The errors of `evaluate` are relative to the largest function, or to this function of omega if larger.
    mean, reach
        The mean of S, and a distance from it beyond which nothing counts.
    origin
        The value of S around which a wide density gathers.
    """

    evaluate: Callable[[Floats], Complexes]
    offset: float
    at_zero: Floats
    size: Callable[[float], float]
    mean: float
    reach: float
    origin: float


@dataclass(frozen=True, eq=False)
class _Panel:
    """psi exp(-i omega carrier) at the nodes. The first starts at 0, is linear in omega, and leaves out psi(0)."""

    lo: float
    hi: float
    carrier: float
    values: Complexes
    error: float  # of the worst function
    raw: Complexes  # as `evaluate` gave them
    faded: int  # the node from which on the functions are within their error of 0, or else the number of nodes

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """Edges, and the matrices that take the values to the nodes between each two."""
        if self.lo == 0:
            return np.array([0, self.hi]), np.eye(_TERMS)[None]
        # Beyond that node there is only noise, which a derivative would magnify.
        end = np.append(_frequencies(self.lo, self.hi), self.hi)[self.faded]
        count = max(math.ceil(math.log(end / self.lo) / _PIECE), 2)
        edges = self.lo * (end / self.lo) ** (np.arange(count + 1) / count)
        edges[-1] = end
        omega = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        return edges, _interpolation(np.log(omega / self.lo) * (2 / math.log(self.hi / self.lo)) - 1)


def _frequencies(lo: float, hi: float) -> Floats:
    return lo * (hi / lo) ** _NODES if lo else hi * _NODES


def _times(matrix: NDArray[np.floating], values: Complexes) -> Complexes:
    """At a quarter of the work of a complex product."""
    return (matrix @ np.ascontiguousarray(values).view(float)).view(complex)


@cache
def _barycentric_weights() -> Floats:
    return 1 / (2 * (_T[:, None] - _T) + np.eye(_TERMS)).prod(axis=1)


def _interpolation(t: Floats) -> Floats:
    ratios = _barycentric_weights() / (t[..., None] - _T + 1e-200)
    return ratios / ratios.sum(axis=-1, keepdims=True)


def _best_carrier(omega: Floats, values: Complexes, guesses: list[float]) -> float:
    """Of the guesses, and the slopes of the phase between nodes, the one whose removal leaves the shortest series."""
    turns = values[1:] * values[:-1].conj() * np.exp(-1j * guesses[0] * np.diff(omega))
    carriers = np.append(guesses, guesses[0] + (np.angle(turns) / np.diff(omega))[::2])
    series = (values * np.exp(-1j * np.outer(carriers, omega))) @ _TO_SIZES[-12:].T
    return float(carriers[abs(series).sum(axis=1).argmin()])


class Spectrum:
    """Transforms from omega = 0 to where they vanish, each panel within `accuracy` times their size."""

    def __init__(self, transforms: Transforms, accuracy: float) -> None:
        self._transforms, self._accuracy, self.at_zero = transforms, accuracy, transforms.at_zero
        self._series: dict[int, Complexes] = {}
        self._panels: list[_Panel] = []
        self.converged, self.evaluations = False, 0
        lo, hi, carrier = 0.0, _FIRST_PHASE / transforms.reach, transforms.mean
        while not self.converged and self.evaluations < _MOST_PANELS * _TERMS and 0 < hi < 1e290:
            panel, excess, has_vanished = self._fit(lo, hi, carrier)
            if excess > 1:
                hi = lo * (hi / lo) ** max(0.5, 0.85 / excess) if lo else hi / 3
                continue
            self._panels.append(panel)
            if lo:
                width = min(math.log(hi / lo) * min(0.9 / excess, 2), _WIDEST)
            else:
                width = np.interp(abs(panel.values[-1]).sum() / abs(self.at_zero).sum(), *_SECOND_WIDTHS)
            lo, hi, carrier, self.converged = hi, hi * math.exp(width), panel.carrier, has_vanished

    def _fit(self, lo: float, hi: float, carrier: float) -> tuple[_Panel, float, bool]:
        """A panel, the degree that it needs over the one that it has, and whether the functions end in it."""
        given = self._transforms
        omega = _frequencies(lo, hi)
        raw = given.evaluate(omega)
        self.evaluations += _TERMS
        whole = raw + given.offset
        sizes = (moduli := abs(whole)).max(axis=1)
        if lo:
            carrier = _best_carrier(omega, whole[:, moduli.sum(axis=0).argmax()], [carrier, given.mean, given.origin])
        turn = np.expm1(-1j * carrier * omega)[:, None]
        if lo:
            values = whole * (1 + turn)
        else:
            values = (raw + (given.offset - given.at_zero)) * (1 + turn) + given.at_zero * turn
        series = abs(_times(_TO_SIZES, values - values[_TERMS // 2])).max(axis=1)
        envelope = np.maximum.accumulate(series[::-1])[::-1]
        size, last = max(sizes.max(), given.size(lo)), envelope[-2]
        wanted = max(self._accuracy * size, 4 * last if envelope[-8] < min(6 * last, _PLATEAU * size) else 0)
        # Where the series is too short, its rate of decay says by how much.
        fall = math.log(max(envelope[4] / (last + 1e-300), 1.01)) / (_TERMS - 6)
        degree = (envelope > wanted).sum() if last <= wanted else _TERMS + 1 + math.log(last / wanted) / fall
        excess = max(degree, 4) / _TERMS if np.isfinite(last) else np.inf
        has_vanished = sizes[-4:].max() < max(4 * self._accuracy * given.size(hi), 8 * last)
        error = last + self._accuracy * size / 4
        faded = 1 + np.flatnonzero(sizes > error).max(initial=0) if has_vanished else _TERMS
        return _Panel(lo, hi, carrier, values, error, raw, faded), excess, bool(has_vanished)

    @property
    def highest_frequency(self) -> float:
        return self._panels[-1].hi

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, NDArray[np.intp]]:
        """Rows of middle, half width and carrier; and per piece its nodes, and its panel."""
        edges = [panel.pieces[0] for panel in self._panels]
        owner = np.arange(len(edges)).repeat([len(part) - 1 for part in edges])
        lo, hi = np.concatenate([part[:-1] for part in edges]), np.concatenate([part[1:] for part in edges])
        carrier = np.array([panel.carrier for panel in self._panels])[owner]
        rows = np.column_stack([(lo + hi) / 2, (hi - lo) / 2, carrier])
        return rows, lo[:, None] + (hi - lo)[:, None] * _NODES, owner

    def _values(self, order: int) -> list[Complexes]:
        """What each panel integrates. At an order above 0 nothing is singular, and psi(0) is put back."""
        first, *others = (panel.values for panel in self._panels)
        return [first + self.at_zero if order > 0 else first, *others]

    def _kernel(self, order: int) -> Complexes:
        """What multiplies psi at the nodes of each piece."""
        return np.multiply((-1j) ** (order - 1), self._pieces[1] ** (order - 1.0))

    def _rules(self, moments: Complexes, order: int) -> list[Complexes]:
        """Per panel: for each x, the weights of its values."""
        at_nodes, owner = (moments.reshape(-1, _TERMS) @ _TO_SERIES).reshape(moments.shape), self._pieces[2]
        at_nodes *= self._kernel(order)
        return [
            _times(panel.pieces[1].reshape(-1, _TERMS).T, at_nodes[:, owner == k].reshape(len(moments), -1).T).T
            for k, panel in enumerate(self._panels)
        ]

    def _integral(self, moments: Complexes, order: int) -> Floats:
        """The linear maps from the values to the result are applied to whichever side has fewer rows."""
        if len(moments) < len(self.at_zero):
            return (np.hstack(self._rules(moments, order)) @ np.concatenate(self._values(order))).real
        if order not in self._series:
            values = [
                _times(panel.pieces[1], part) for panel, part in zip(self._panels, self._values(order), strict=True)
            ]
            scaled = np.concatenate(values) * self._kernel(order)[..., None]
            self._series[order] = _times(_TO_SERIES, scaled).reshape(-1, len(self.at_zero))
        return (moments.reshape(len(moments), -1) @ self._series[order]).real

    def _exposure(self, moments: Complexes) -> Floats:
        """Per x and piece: what the panels' errors add to an integral with a kernel of 1. One left out adds none."""
        (rows, _, owner), errors = self._pieces, np.array([panel.error for panel in self._panels])
        return np.where(moments[..., :2].any(axis=2), 2 * rows[:, 1] * errors[owner], 0) / np.pi

    def invert(self, x: Floats, orders: tuple[int, ...]) -> list[tuple[Floats, Floats]]:
        """Per order: a row of the functions for each x, and a bound on each row's errors.

        Order 1 is E[W delta(S - x)], and higher ones are its derivatives in x. Order 0 is E[W sign(x - S)] / 2, by
        Gil-Pelaez's formula. Order -1 is E|S - x| / 2, and needs W = 1.
        """
        rows = self._pieces[0]
        moments = native.fourier_moments(rows, x)
        exposure = self._exposure(moments)
        at_zero, end, y = self.at_zero, 2 * rows[0, 1], (x - rows[0, 2])[:, None]
        results = []
        for order in orders:
            integral = self._integral(moments, order)
            if order <= 0:
                sine_integral = special.sici(end * y)[0]
                integral += at_zero * (y * sine_integral + np.cos(end * y) / end if order else sine_integral)
            # What the first panel misses lies far out, and so counts at its lowest frequencies.
            bound = exposure @ rows[:, 0] ** (order - 1.0) + (order < 0) * exposure[:, 0] * 8 * _FIRST_PHASE / end**2
            rounding = EPS * abs(at_zero).max() * (abs(y[:, 0]) + 1 / end if order < 0 else order == 0)
            safety = _UNANCHORED if order <= 0 and not self._transforms.offset else 1
            results.append((integral / np.pi, safety * (bound + rounding)))
        return results

    def rule(self, x: Floats, order: int) -> "Rule":
        """For `invert` at an order above 0, on further functions that are as smooth as these."""
        panels, moments = self._panels, native.fourier_moments(self._pieces[0], x)
        omega = np.array([_frequencies(panel.lo, panel.hi) for panel in panels])
        turn = np.exp(-1j * np.array([[panel.carrier] for panel in panels]) * omega)
        # The last two coefficients show whether a function is resolved, and its last value whether it has ended.
        nulls = _TO_SIZES[-2:] * turn[:, None]
        nulls[-1, -1, min(panels[-1].faded, _TERMS - 1)] += 1
        weights = np.stack(self._rules(moments, order), axis=1) * turn / np.pi
        return Rule(omega, weights, nulls, np.array([panel.raw for panel in panels]))


class Rule(NamedTuple):
    """The real part of `weights` times a function's values at `omega` is its inverse. Those have a row per panel."""

    omega: Floats
    weights: Complexes  # for each x
    nulls: Complexes  # for each panel, two rows of weights that give about its error
    known: Complexes  # what `evaluate` gave, with a last axis of functions
