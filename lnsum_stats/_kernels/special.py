"""Polynomials behind the kernels' special functions, fitted to `scipy.special`.

The normal tail and its inverse use the variable t = (x - pivot) / (x + pivot), in which they converge quickly.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy import special

from . import native

Floats = NDArray[np.float64]


def _powers(function: Callable[[Floats], Floats], terms: int, domain: list[float]) -> Floats:
    series = Chebyshev.interpolate(function, terms - 1, domain=domain)
    return np.asarray(series.convert(kind=Polynomial, domain=[-1, 1]).coef, dtype=float)


def _around(pivot: float, function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda t: function(pivot * (1 + t) / (1 - t))


def mills_ratio(x: Floats | float) -> Floats:
    """P(Z > x) over the normal density at x."""
    return math.sqrt(math.pi / 2) * special.erfcx(np.multiply(x, 0.5**0.5))


def install_series() -> None:
    """Fit the polynomials and hand them to the kernels."""
    pivot = native.MILLS_PIVOT
    scaled_mills = _around(pivot, lambda x: (x + pivot) * mills_ratio(x))
    mills = _powers(scaled_mills, native.MILLS_TERMS, [-1, 1])
    native.set_single_series(_powers(scaled_mills, native.SINGLE_MILLS_TERMS, [-1, 1]))
    # In w = sqrt(-2 log p), from the median to the smallest tail that Sobol's digits can express.
    ends = np.sqrt(2 * np.log(2) * np.array([1, native.SOBOL_BITS + 1]))
    domain = list((ends - native.PROBIT_PIVOT) / (ends + native.PROBIT_PIVOT))
    probit = _around(native.PROBIT_PIVOT, lambda w: w + special.ndtri_exp(-w * w / 2))
    native.set_series(mills, _powers(probit, native.PROBIT_TERMS, domain))
    exp_terms, log_terms, probit_terms = native.ROUGH_TERMS
    native.set_rough_series(
        _powers(np.exp2, exp_terms, [-0.5, 0.5]),
        _powers(lambda m: -2 * np.log1p(m) / m, log_terms, [0.5**0.5 - 1, 2**0.5 - 1]),
        _powers(probit, probit_terms, domain),
    )
