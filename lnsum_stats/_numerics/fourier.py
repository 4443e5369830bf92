"""Fourier transforms of densities, held on Legendre panels in log omega and inverted by Filon's method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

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

    def pieces(self) -> tuple[Floats, Complexes]:
        """Edges, and the values at the nodes between each two."""
        if self.lo == 0:
            return np.array([0, self.hi]), self.values[None]
        count = max(math.ceil(math.log(self.hi / self.lo) / _PIECE), 2)
        edges = self.lo * (self.hi / self.lo) ** (np.arange(count + 1) / count)
        edges[-1] = self.hi
        omega = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        t = np.log(omega / self.lo) * (2 / math.log(self.hi / self.lo)) - 1
        return edges, _interpolation(t) @ self.values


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
        omega = lo * (hi / lo) ** _NODES if lo else hi * _NODES
        raw = given.evaluate(omega)
        self.evaluations += _TERMS
        sizes = abs(raw + given.offset).max(axis=1)
        if lo:
            leading = raw[:, abs(raw).sum(axis=0).argmax()] + given.offset
            carrier = _best_carrier(omega, leading, [carrier, given.mean, given.origin])
        turn = np.expm1(-1j * carrier * omega)[:, None]
        values = (raw + given.offset) * (1 + turn)
        if not lo:
            values = (raw + (given.offset - given.at_zero)) * (1 + turn) + given.at_zero * turn
        series = abs(_TO_SIZES @ (values - values[_TERMS // 2])).max(axis=1)
        envelope = np.maximum.accumulate(series[::-1])[::-1]
        size, last = max(sizes.max(), given.size(lo)), envelope[-2]
        wanted = max(self._accuracy * size, 4 * last if envelope[-8] < min(6 * last, _PLATEAU * size) else 0)
        # Where the series is too short, its rate of decay says by how much.
        fall = math.log(max(envelope[4] / (last + 1e-300), 1.01)) / (_TERMS - 6)
        degree = (envelope > wanted).sum() if last <= wanted else _TERMS + 1 + math.log(last / wanted) / fall
        excess = max(degree, 4) / _TERMS if np.isfinite(last) else np.inf
        has_vanished = sizes[-4:].max() < max(4 * self._accuracy * given.size(hi), 8 * last)
        return _Panel(lo, hi, carrier, values, last + self._accuracy * size / 4), excess, bool(has_vanished)

    @property
    def highest_frequency(self) -> float:
        return self._panels[-1].hi

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Complexes, Floats]:
        """Rows of middle, half width and carrier; and per piece its nodes, the values there, and their error."""
        edges, values = zip(*(panel.pieces() for panel in self._panels), strict=True)
        counts = [len(part) for part in values]
        lo, hi = np.concatenate([part[:-1] for part in edges]), np.concatenate([part[1:] for part in edges])
        carrier, error = np.repeat([(panel.carrier, panel.error) for panel in self._panels], counts, axis=0).T
        rows = np.column_stack([(lo + hi) / 2, (hi - lo) / 2, carrier])
        return rows, lo[:, None] + (hi - lo)[:, None] * _NODES, np.concatenate(values), error

    def invert(self, x: Floats, orders: tuple[int, ...]) -> list[tuple[Floats, Floats]]:
        """Per order: a row of the functions for each x, and a bound on each row's errors.

        Order 1 is E[W delta(S - x)], and higher ones are its derivatives in x. Order 0 is E[W sign(x - S)] / 2, by
        Gil-Pelaez's formula. Order -1 is E|S - x| / 2, and needs W = 1.
        """
        rows, omega, values, error = self._pieces
        moments = native.fourier_moments(rows, x)
        # A piece that was left out adds no error.
        exposure = np.where(moments[..., :2].any(axis=2), 2 * rows[:, 1] * error, 0) / np.pi
        at_zero, end, y = self.at_zero, 2 * rows[0, 1], (x - rows[0, 2])[:, None]
        results = []
        for order in orders:
            if order not in self._series:
                whole = values + np.eye(len(values), 1)[..., None] * at_zero if order > 0 else values
                scaled = whole * ((-1j) ** (order - 1) * omega ** (order - 1.0))[..., None]
                self._series[order] = (_TO_SERIES @ scaled).reshape(-1, len(at_zero))
            integral = (moments.reshape(len(x), -1) @ self._series[order]).real
            if order <= 0:
                sine_integral = special.sici(end * y)[0]
                integral += at_zero * (y * sine_integral + np.cos(end * y) / end if order else sine_integral)
            # What the first panel misses lies far out, and so counts at its lowest frequencies.
            bound = exposure @ rows[:, 0] ** (order - 1.0) + (order < 0) * exposure[:, 0] * 8 * _FIRST_PHASE / end**2
            rounding = EPS * abs(at_zero).max() * (abs(y[:, 0]) + 1 / end if order < 0 else order == 0)
            safety = _UNANCHORED if order <= 0 and not self._transforms.offset else 1
            results.append((integral / np.pi, safety * (bound + rounding)))
        return results
