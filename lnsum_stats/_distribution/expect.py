"""scipy's `expect`, with the options that it passes to `quad`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate

from .._curve.expectation import Variable, expectation
from .._curve.kind import Kind
from .._engines import accuracy
from .._kernels import Floats
from .arguments import read_choice

# These size or report the work of QUADPACK's own routines, or allow what is allowed here anyway.
_NEEDLESS = {"full_output", "limit", "limlst", "maxp1", "wopts", "complex_func"}
_WEIGHTS = "cos", "sin", "cauchy", "alg", "alg-loga", "alg-logb", "alg-log"
# Around a pole of the weight, `quad` takes over for this share of the interquartile range.
_PATCH = 1e-2


class _Vectorised:
    """A user's function of one float. Where it raises it counts as not finite, since that point may not matter."""

    def __init__(self, function: Callable[[float], Any]) -> None:
        self.function = function
        self.error: Exception | None = None

    def __call__(self, x: Floats) -> NDArray:
        values = np.array([self._at(one) for one in x.tolist()])
        return values.astype(complex if np.iscomplexobj(values) else float)

    def _at(self, x: float) -> Any:
        try:
            value = self.function(x)
            return value if type(value) is float else np.asarray(value).item() + 0
        except Exception as error:
            self.error = self.error or error
            return math.inf if isinstance(error, OverflowError) else math.nan


def expect(
    law: Variable,
    func: Callable[[float], Any] | None,
    loc: float,
    scale: float,
    limits: tuple[float, float],
    conditional: bool,
    *,
    points: Any = None,
    weight: str | None = None,
    wvar: Any = None,
    epsabs: float = 0.0,
    epsrel: float = 0.0,
    **others: Any,
) -> Any:
    """Of func(loc + scale S) between the `limits`, which may be reversed."""
    if unknown := set(others) - _NEEDLESS:
        raise TypeError(f"`expect` passes its keywords to `scipy.integrate.quad`, which takes no `{min(unknown)}`.")
    function: Any = np.asarray if func is None else _Vectorised(func)
    lb, ub = sorted(limits)
    breaks = [] if points is None else (np.ravel(points).astype(float) - loc) / scale

    def between(of: Callable[[Floats], NDArray], lo: float, hi: float, conditional: bool = False) -> Any:
        options: Any = {"conditional": conditional, "points": breaks, "epsabs": epsabs, "epsrel": epsrel}
        return expectation(law, lambda s: of(loc + scale * s), (lo - loc) / scale, (hi - loc) / scale, **options)

    def with_density(of: Callable[[Floats], NDArray], x: float) -> Any:
        return of(np.array([x]))[0] * law.curve.evaluate(Kind.PDF, np.array([(x - loc) / scale]))[0] / scale

    with accuracy.one_warning() as held, np.errstate(all="ignore"):
        if weight is None:
            value = between(function, lb, ub, conditional)
        else:
            spread = scale * np.ptp(law.curve.evaluate(Kind.QUANTILE, np.array([-0.67, 0.67])))
            factor, patches = _weight(read_choice("weight", weight, _WEIGHTS), wvar, lb, ub, _PATCH * spread)
            edges = [lb, *(edge for lo, hi, _, _ in patches for edge in (lo, hi)), ub]
            pairs = zip(edges[::2], edges[1::2], strict=True)
            value = sum(between(lambda x: function(x) * factor(x), lo, hi) for lo, hi in pairs)
            for lo, hi, regular, options in patches:
                options |= {"epsabs": 0, "epsrel": 1e-10, "complex_func": bool(others.get("complex_func"))}
                rest = (lambda x, regular=regular: function(x) * regular(x),)
                value += integrate.quad(lambda x, of: with_density(of, x), lo, hi, rest, **options)[0]
            value = value / np.float64(between(np.ones_like, lb, ub)) if conditional else value
        if not np.isfinite(value) and func is None and not law.has_moments:
            held.clear()  # the mean is known not to exist
        if not np.isfinite(value) and getattr(function, "error", None):
            held.clear()
            raise function.error
    return np.array(value if conditional or limits[0] <= limits[1] else -value)[()]


def _weight(name: str, wvar: Any, lb: float, ub: float, width: float) -> tuple[Callable[..., Any], list[Any]]:
    """The weight as a function, and a patch at each of its poles: the ends, the regular factor and `quad`'s options."""
    if wvar is None:
        raise ValueError(f"`weight` = {name!r} needs `wvar`. See `scipy.integrate.quad`.")
    if name in ("cos", "sin"):
        return lambda x: getattr(np, name)(wvar * x), []
    if name == "cauchy":
        if wvar in (lb, ub):
            raise ValueError("`wvar` is a limit of the integral, where a Cauchy weight has no principal value.")
        half = min(width, wvar - lb, ub - wvar)
        patch = wvar - half, wvar + half, np.ones_like, {"weight": name, "wvar": wvar}
        return lambda x: 1 / (x - wvar), [patch] if half > 0 else []
    if math.isinf(ub - lb):
        raise ValueError(f"`weight` = {name!r} needs finite limits. Give `lb` and `ub`.")
    (alpha, beta), half = wvar, min(width, (ub - lb) / 2)
    logs_left, logs_right = name in ("alg-loga", "alg-log"), name in ("alg-logb", "alg-log")

    def left(x: Floats) -> Floats:
        return (x - lb) ** alpha * (np.log(x - lb) if logs_left else 1)

    def right(x: Floats) -> Floats:
        return (ub - x) ** beta * (np.log(ub - x) if logs_right else 1)

    return lambda x: left(x) * right(x), [
        (lb, lb + half, right, {"weight": "alg-loga" if logs_left else "alg", "wvar": (alpha, 0)}),
        (ub - half, ub, left, {"weight": "alg-logb" if logs_right else "alg", "wvar": (0, beta)}),
    ]
