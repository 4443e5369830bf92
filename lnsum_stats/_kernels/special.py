"""Polynomials behind the kernels' normal tail and its inverse, fitted to `scipy.special`.

Both use the variable t = (x - pivot) / (x + pivot), in which they converge quickly.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy import special

from . import native

Floats = NDArray[np.float64]


def _powers(function: Callable[[Floats], Floats], pivot: float, terms: int, domain: list[float]) -> Floats:
    series = Chebyshev.interpolate(lambda t: function(pivot * (1 + t) / (1 - t)), terms - 1, domain=domain)
    return np.asarray(series.convert(kind=Polynomial, domain=[-1, 1]).coef, dtype=float)


def mills_ratio(x: Floats) -> Floats:
    """P(Z > x) over the normal density at x."""
    return np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))


def install_series() -> None:
    """Fit both polynomials and hand them to the kernels."""
    pivot = native.MILLS_PIVOT
    mills = _powers(lambda x: (x + pivot) * mills_ratio(x), pivot, native.MILLS_TERMS, [-1, 1])
    # In w = sqrt(-2 log p), from the median to the smallest tail that Sobol's digits can express.
    ends = np.sqrt(2 * np.log(2) * np.array([1, native.SOBOL_BITS + 1]))
    domain = list((ends - native.PROBIT_PIVOT) / (ends + native.PROBIT_PIVOT))
    probit = _powers(lambda w: w + special.ndtri_exp(-w * w / 2), native.PROBIT_PIVOT, native.PROBIT_TERMS, domain)
    native.set_series(mills, probit)
