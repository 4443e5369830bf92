"""Expectations under a law, as integrals over the probit, where every law has the same weight and scale."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import integrate, special

from .._engines import accuracy
from .._engines.tolerance import UNDERFLOW_PROBIT
from .._model.sampling import sum_at
from .._numerics.log_space import LOG_SQRT_2PI
from .direct import Direct
from .kind import Kind
from .law import Law

_PIECE = 3.0


def probit_of(law: Law, x: float) -> float:
    lower = law.at(Kind.LOGCDF, x)
    return float(special.ndtri_exp(lower) if lower < -1 else -special.ndtri_exp(law.at(Kind.LOGSF, x)))


def expectation(
    law: Law,
    function: Callable[[float], Any],
    lo: float = -np.inf,
    hi: float = np.inf,
    *,
    conditional: bool = False,
    points: Iterable[float] = (),
    **options: Any,
) -> Any:
    """Of function(S) over lo < S < hi. Pieces are added outwards until they stop counting. `options` go to `quad`."""
    with accuracy.one_warning():
        low, high = probit_of(law, lo), probit_of(law, hi)
        centre, rtol = min(max(0.0, low), high), law.tolerance.rtol
        if not low < high:
            return np.nan if conditional else 0.0
        breaks = np.array([probit_of(law, point) for point in points])
        reach = math.hypot(centre, UNDERFLOW_PROBIT)

        # Over the whole line, any map of a normal that has the law will do, and this one needs no roots.
        is_whole = isinstance(law.curve, Direct) and (low, high) == (-np.inf, np.inf) and not breaks.size

        def integrand(probit: float) -> Any:
            x = (
                law.model.offset + sum_at(law.model, np.array([[probit]]))[0]
                if is_whole
                else law.at(Kind.QUANTILE, probit)
            )
            return function(x) * math.exp((centre - probit) * (centre + probit) / 2)

        total = gross = error = 0.0
        for side, end in (1, min(high, reach)), (-1, max(low, -reach)):
            inner, before = centre, 0.0
            while inner != end:
                outer = inner + side * _PIECE / max(1, abs(centre) / 10)
                a, b = sorted([inner, inner := min(outer, end) if side > 0 else max(outer, end)])
                settings: Any = {"epsabs": rtol * gross / 100, "epsrel": min(rtol, 1e-6) / 100, "limit": 200} | options
                inside = breaks[(a < breaks) & (breaks < b)]
                piece, bound = integrate.quad(
                    integrand, a, b, points=inside if inside.size else None, full_output=True, **settings
                )[:2]
                total, gross, error = total + piece, gross + abs(piece), error + abs(bound)
                # The next piece is judged by the last two, and by the integrand where it would start.
                if (
                    before
                    and abs(piece) < before
                    and max(abs(piece) ** 2 / before, abs(integrand(inner))) < rtol * gross / 30
                ):
                    break
                if gross and not piece:
                    break
                before = abs(piece)
        if gross and not {"epsabs", "epsrel"} & set(options):
            accuracy.check(error / gross, rtol, "If the function has jumps or kinks, pass them as `points`.")
    log_mass = 0.0
    if conditional:
        larger, smaller = special.log_ndtr([high, low] if low + high < 0 or math.isinf(low) else [-low, -high])
        log_mass = larger + math.log(-math.expm1(smaller - larger))
    return total * math.exp(-(centre**2) / 2 - LOG_SQRT_2PI - log_mass)


def entropy(law: Law) -> float:
    """In nats."""
    lo, hi = np.nextafter(law.model.support, [np.inf, -np.inf])
    with accuracy.one_warning() as held:
        value = expectation(law, lambda x: -law.at(Kind.LOGPDF, min(max(x, lo), hi)))
        if isinstance(law.curve, Direct):  # its density loses digits only within a few roundings of its poles
            held.clear()
    return value
