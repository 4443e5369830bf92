"""Expectations under a law, as integrals over the probit, where every law has the same weight and scale."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._engines import accuracy
from .._engines.tolerance import UNDERFLOW_PROBIT, Tolerance
from .._kernels import Floats
from .._numerics.bisection import integrate
from .._numerics.log_space import LOG_SQRT_2PI
from .direct import Direct
from .kind import Kind

# The integral grows outwards by pieces of this many probits. Their first cells have nodes 0.013 apart at most.
_PIECE, _CELLS = 1.5, 12
# From this probit on they are half as long, since values there may be dear or rough.
_FAR = 6
# If the function seems to be zero everywhere, the body is searched again with this many cells per piece.
_FINE_CELLS = 1500
_MOST_CELLS = 20_000
# Before a side ends, the function is probed further out, down to this share of the mass that is left.
_PROBES, _PROBED_SHARE = 128, 1e-25
_JUMPS = "If the function has jumps, kinks or poles, pass them as `points`."
_DIVERGES = "The function is not finite in a tail, so its expectation may not exist. Limit it with `lb` and `ub`."


class Variable(Protocol):
    """A law, or a monotone function of one."""

    @property
    def curve(self) -> Any: ...

    @property
    def tolerance(self) -> Tolerance: ...

    @property
    def has_moments(self) -> bool: ...


def probit_of(law: Variable, x: float) -> float:
    if math.isinf(x):
        return x
    lower = law.curve.evaluate(Kind.LOGCDF, np.array([x], float))[0]
    if lower < -1:
        return float(special.ndtri_exp(lower))
    return float(-special.ndtri_exp(law.curve.evaluate(Kind.LOGSF, np.array([x], float))[0]))


class _Expectation:
    """In units of the normal density at the centre, which is the probit nearest to 0."""

    def __init__(
        self, law: Variable, function: Callable[[Floats], NDArray], lo: float, hi: float, points: list[float]
    ) -> None:
        self.law, self.function = law, function
        self.inside = np.where(np.isinf([lo, hi]), [lo, hi], np.nextafter([lo, hi], [hi, lo]))
        self.low, self.high = probit_of(law, lo), probit_of(law, hi)
        # Over the whole line, any map of a normal that has the law will do, and a sum of rank one needs no roots.
        is_whole = (self.low, self.high) == (-np.inf, np.inf) and not points
        self.by_score = is_whole and isinstance(law.curve, Direct) and law.has_moments
        self.breaks = law.curve.turns if self.by_score else np.array([probit_of(law, point) for point in points])
        self.centre = min(max(0.0, self.low), self.high)
        self.total: Any = 0.0
        # The total where the integrand had died down, if it rose again. That is all there is to say of E exp(S).
        self.plateau: Any = None
        self.gross = self.error = self.largest = 0.0

    def weight(self, probit: Any) -> Any:
        return np.exp((self.centre - probit) * (self.centre + probit) / 2)

    def quantile(self, probit: Floats) -> Floats:
        if self.by_score:
            return self.law.curve.at_score(probit)
        return np.clip(self.law.curve.evaluate(Kind.QUANTILE, probit), *self.inside)

    def integrand(self, probit: Floats) -> NDArray:
        values = self.function(self.quantile(probit))
        self.largest = abs(values).max(initial=self.largest, where=np.isfinite(values))
        return values * self.weight(probit)

    def sweep(self, cells: int, reach: float, aim: float, may_probe: bool) -> None:
        """Add pieces on each side in turn, until what lies beyond them cannot count."""
        step, inner, breaks = _PIECE / max(1, abs(self.centre) / 5), self.centre, self.breaks
        ends = {1: min(self.high, reach), -1: max(self.low, -reach)}
        reached = {side: inner for side, end in ends.items() if end != inner}
        while reached and math.isfinite(self.gross):
            for side, inner in list(reached.items()):
                outer = reached[side] = side * min(side * inner + step / (1 + (abs(inner) >= _FAR)), side * ends[side])
                a, b = sorted([inner, outer])
                edges = np.union1d(np.linspace(a, b, cells + 1), breaks[(a < breaks) & (breaks < b)])
                with accuracy.one_warning() as held:
                    piece = integrate(self.integrand, edges, aim, aim * self.gross, _MOST_CELLS)
                    # A piece can be too small for its digits to matter.
                    negligible = self.law.tolerance.rtol * self.gross / 3
                    held[:] = [missed for missed in held if not piece.gross * min(missed.error, 1) < negligible]
                self.total, self.gross = self.total + piece.value, self.gross + piece.gross
                self.error += piece.error
                if outer == ends[side] or (
                    not (np.isfinite(breaks) & (side * breaks > side * outer)).any()
                    and self.is_done(inner, outer, may_probe)
                ):
                    del reached[side]

    def is_done(self, inner: float, outer: float, may_probe: bool) -> bool:
        """The mass beyond must not count at the largest value seen, nor at the values that lie further out."""
        negligible = min(self.law.tolerance.rtol, 1e-6) * self.gross / 30
        if not self.largest * self.weight(outer) / max(abs(outer), 1) < negligible:
            return False
        if not may_probe:
            return True
        with accuracy.one_warning() as held:
            is_regular = self.law.has_moments and not self.by_score
            probit, x = self.extrapolated(inner, outer) if is_regular else self.beyond(inner, outer)
            values = abs(self.function(x))
            held.clear()
        parts = np.where(np.isfinite(values), values, 0) * self.weight(probit) * abs(probit[1] - probit[0])
        if (
            self.plateau is None
            and self.law.has_moments
            and parts[abs(probit) < abs(outer) + 1].sum() < negligible < parts.sum()
        ):
            self.plateau = self.total
        return bool(parts.sum() < negligible)

    def extrapolated(self, inner: float, outer: float) -> tuple[Floats, Floats]:
        """Far quantiles are costly. These continue the last piece geometrically, at twice the pace to be safe."""
        x = self.quantile(np.linspace(inner, outer, 3))
        probit = np.linspace(abs(outer), math.sqrt(outer**2 - 2 * math.log(_PROBED_SHARE)), _PROBES)
        rate = np.nan_to_num(np.log((x[2] - x[1]) / (x[1] - x[0])), posinf=0, neginf=0)
        steps = 4 * (probit - abs(outer)) / abs(outer - inner)
        far = x[2] + (x[2] - x[1]) * steps * special.exprel(rate * steps) / special.exprel(-rate)
        return probit, np.clip(np.nan_to_num(far, nan=x[2]), *self.inside)

    def beyond(self, inner: float, outer: float) -> tuple[Floats, Floats]:
        """For values that are cheap, or that outgrow any extrapolation, as those of a law without moments do."""
        end = np.clip(math.copysign(math.hypot(outer, UNDERFLOW_PROBIT), outer - inner), self.low, self.high)
        probit = np.linspace(outer, end, _PROBES)
        return probit, self.quantile(probit)


def expectation(
    law: Variable,
    function: Callable[[Floats], NDArray],
    lo: float = -np.inf,
    hi: float = np.inf,
    *,
    conditional: bool = False,
    points: Iterable[float] = (),
    epsabs: float = 0.0,
    epsrel: float = 0.0,
    may_probe: bool = True,
) -> Any:
    """Of function(S) over lo < S < hi, where `function` maps a vector to a vector.

    `points` are where it may be rough. `epsabs` and `epsrel` are errors that need no warning.
    """
    with accuracy.one_warning(), np.errstate(all="ignore"):
        found, rtol = _Expectation(law, function, lo, hi, [x for x in points if lo < x < hi]), law.tolerance.rtol
        low, high, centre = found.low, found.high, found.centre
        if not low < high:
            return np.nan if conditional else 0.0
        aim = max(min(rtol / 100, 1e-8, epsrel or 1), 1e-14)
        found.sweep(_CELLS, math.hypot(centre, UNDERFLOW_PROBIT), aim, may_probe)
        if not found.gross:
            found.sweep(_FINE_CELLS, math.hypot(centre, 2 * _PIECE), aim, may_probe)
        log_mass = 0.0
        if conditional:
            larger, smaller = special.log_ndtr([high, low] if low + high < 0 or math.isinf(low) else [-low, -high])
            log_mass = larger + math.log(-math.expm1(smaller - larger))
        unit = math.exp(-(centre**2) / 2 - LOG_SQRT_2PI - log_mass)
        if not math.isfinite(found.gross):
            accuracy.check(np.inf, rtol, _DIVERGES)
            found.total = found.total if found.plateau is None else found.plateau
        elif found.error * unit > epsabs:
            accuracy.check(found.error / found.gross, max(rtol, epsrel), _JUMPS)
        return found.total * unit


def entropy(law: Variable, support: tuple[float, float]) -> float:
    """In nats."""
    lo, hi = np.nextafter(support, [np.inf, -np.inf])
    with accuracy.one_warning() as held:
        value = expectation(law, lambda x: -law.curve.evaluate(Kind.LOGPDF, np.clip(x, lo, hi)), may_probe=False)
        if isinstance(law.curve, Direct):  # its density loses digits only within a few roundings of its poles
            held.clear()
    return value


def layer(law: Variable, attachment: float, limit: float) -> float:
    """E min((S - attachment)+, limit), as a sum of two positive parts, which a difference of stop-losses is not."""
    top = attachment + limit
    above = limit * special.ndtr(-probit_of(law, top))
    return above + expectation(law, lambda x: x - attachment, attachment, top, epsabs=law.tolerance.rtol * above)
