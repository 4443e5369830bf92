"""The payoff behind each method that has a gradient."""

import numpy as np
from scipy import special

from .._kernels import Floats
from .._numerics.reductions import every
from .kind import Kind
from .law import Law
from .sensitivity import Payoff, Sensitivity

MEASURES = ("cdf", "sf", "logpdf", "ppf", "stop_loss", "expected_shortfall")
OF_LEVELS = ("ppf", "expected_shortfall")
# A gradient's tolerance, in tolerances of its value.
_SLACK = 100


def sensitivity(law: Law, of: str, at: Floats, side: float, log_factor: Floats) -> Sensitivity:
    """Of exp(log_factor) times a method of the law. It is nan where the method's value is nan or infinite."""
    with np.errstate(all="ignore"):
        x = _quantiles(law, at) if of in OF_LEVELS else at
        if of == "expected_shortfall":
            # The shortfall is the quantile plus a stop-loss over the tail's mass, and stationary in the quantile.
            payoff = _excess(law, x, side, log_factor - (np.log1p(-at) if side > 0 else np.log(at)), side)
        elif of == "stop_loss":
            payoff = _excess(law, x, side, log_factor, 1.0)
        elif of in ("cdf", "sf"):
            payoff = at_threshold(law, 1, x, -1.0 if of == "cdf" else 1.0, log_factor)
        else:
            # A quantile moves by minus the change of the cdf over the density.
            order, sign = (1, 1.0) if of == "ppf" else (2, -1.0)
            payoff = at_threshold(law, order, x, sign, log_factor - _log_density(law, x))
    if not every(is_defined := np.isfinite(payoff.log_factor) & (x == x)):
        payoff = payoff._replace(
            x=np.where(is_defined, payoff.x, np.nan), linear=np.where(is_defined, payoff.linear, np.nan)
        )
    return Sensitivity(law, payoff, law.tolerance.times(_SLACK))


def at_threshold(law: Law, order: int, x: Floats, sign: float, log_factor: Floats) -> Payoff:
    """A payoff that changes only where the sum is x."""
    x = x - law.model.offset
    side = np.where(x > law.engine.quantiles[1], 1.0, -1.0)
    return Payoff(order, x, side, np.full(len(x), sign), log_factor, np.zeros(len(x)))


def _excess(law: Law, k: Floats, side: float, log_factor: Floats, sign: float) -> Payoff:
    """Of sign (side (S - k))+. As for its value, the tail that is out of the money is integrated."""
    x = k - law.model.offset
    outward = np.where(x > law.mean, 1.0, -1.0)
    linear = np.where(outward == side, 0.0, sign * side * np.exp(log_factor))
    return Payoff(0, x, outward, sign * outward, log_factor, linear)


def _quantiles(law: Law, q: Floats) -> Floats:
    """With -inf and inf at 0 and 1, whatever the support."""
    x = special.ndtri(q)
    inside = np.isfinite(x)
    x[inside] = law.curve.evaluate(Kind.QUANTILE, x[inside])
    return x


def _log_density(law: Law, x: Floats) -> Floats:
    logs, (lo, hi) = np.full(len(x), -np.inf), law.model.support
    inside = (lo < x) & (x < hi)
    logs[inside] = law.curve.evaluate(Kind.LOGPDF, x[inside])
    return logs
