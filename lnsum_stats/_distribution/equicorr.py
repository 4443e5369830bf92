"""`lnsum_equicorr`: equal terms with one correlation, as an ordinary scipy family."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from .._curve.kind import Kind
from .._curve.law import Law
from .._kernels import Floats
from .._model.format_version import FORMAT_VERSION, check_version
from .._model.limits import EXACT_ROUNDING, MAX_DENSE_TERMS, MAX_SIGMA, MAX_TERMS, NEGLIGIBLE_SIGMA
from .._model.parameters import read_parameters
from .fit_hooks import FittableDistribution
from .normal_law import normal_law
from .scipy_private import shape_info
from .signatures import typed_like

_KEPT_LAWS = 16
# Starting correlations stay inside the range where the exact convolution applies.
_START_RHO = 0.05, 0.9


@lru_cache(_KEPT_LAWS)
def _law(n: int, s: float, rho: float) -> Law:
    return normal_law(read_parameters(np.zeros(n), s, rho))


class lnsum_equicorr_gen(FittableDistribution):
    r"""The sum of `n` equal lognormal terms with one correlation, as a scipy family.

    Its methods are those of `scipy.stats.rv_continuous`, with the shapes ``n, s, rho``.

    Notes
    -----
    This is the law of :math:`\sum_{i=1}^n e^{X_i}`, where each :math:`X_i` is normal with mean 0 and
    standard deviation ``s``, and every pair of the :math:`X_i` has correlation ``rho``. A common mean
    :math:`\mu` is ``scale=exp(mu)``, as for `scipy.stats.lognorm`.

    ``n`` is a whole number, ``0 < s <= 10`` and ``-1/(n - 1) <= rho <= 1``. Other shapes give nan.
    With ``rho >= 0`` or ``n <= 4`` the exact convolution applies. A negative ``rho`` for more terms
    needs the sampling engine, which is slower and has the wider tolerance.

    `fit` needs ``n`` to be fixed, as in ``fn=5``. `scipy.stats.fit` can search over it.

    Examples
    --------
    >>> from lnsum_stats import lnsum_equicorr
    >>> lnsum_equicorr.cdf(4.0, n=[3, 5], s=0.5, rho=0.3).round(6)
    array([0.73438 , 0.191912])
    """

    def _shape_info(self) -> list[Any]:
        return [
            shape_info("n", (1, MAX_TERMS), (True, True), is_whole=True),
            shape_info("s", (0, MAX_SIGMA), (False, True)),
            shape_info("rho", (-1, 1), (True, True)),
        ]

    def _argcheck(self, n: Any, s: Any, rho: Any) -> Any:
        n, s, rho = map(np.asarray, (n, s, rho))
        with np.errstate(invalid="ignore", over="ignore"):
            count = (n >= 1) & (n == np.floor(n)) & (n <= np.where(rho < 0, MAX_DENSE_TERMS, MAX_TERMS))
            return (
                count
                & (s > NEGLIGIBLE_SIGMA)
                & (s <= MAX_SIGMA)
                & (abs(rho) <= 1)
                & (1 + (n - 1) * rho >= -EXACT_ROUNDING)
            )

    def _get_support(self, n: Any, s: Any, rho: Any, **of_wrappers: Any) -> Any:
        # At the lowest correlation the logarithms add up to zero, and the inequality of the means bounds the sum.
        with np.errstate(invalid="ignore", over="ignore"):
            lowest = np.where(1 + (np.asarray(n) - 1) * np.asarray(rho) <= EXACT_ROUNDING, n, self.a)
        is_valid = self._argcheck(n, s, rho)
        return np.where(is_valid, lowest, np.nan)[()], np.where(is_valid, self.b, np.nan)[()]

    def _law_for(self, *shapes: float) -> Law:
        n, s, rho = shapes
        return _law(int(n), float(s), float(rho))

    def _pdf(self, x: Any, n: Any, s: Any, rho: Any) -> Any:
        return self._evaluate(Kind.PDF, x, n, s, rho)

    def _cdf(self, x: Any, n: Any, s: Any, rho: Any) -> Any:
        return self._evaluate(Kind.CDF, x, n, s, rho)

    def _start_shapes(self, values: Floats, known: dict[str, float]) -> tuple[float, ...]:
        """Fenton and Wilkinson's lognormal, read backwards from the mean and variance of the logarithms."""
        n, s, rho = known.get("n", 2), known.get("s"), known.get("rho")
        if not self._argcheck(n, 1.0 if s is None else s, rho or 0.0):
            raise ValueError(f"The shapes {known} are outside their range. See the notes of `lnsum_equicorr`.")
        shifted = values - known.get("loc", _lower_end(values))
        logs = np.log(shifted[shifted > 0]) if (shifted > 0).any() else np.zeros(1)
        variance = float(np.clip(logs.var(), 1e-12, 25))

        def excess(s: float, rho: float) -> float:
            return math.log1p((math.expm1(s**2) + (n - 1) * math.expm1(rho * s**2)) / n) - variance

        def spread_for(rho: float) -> float:
            return optimize.brentq(excess, 0, MAX_SIGMA, args=(rho,))

        if s is None and rho is None and "scale" in known:
            from_mean = 2 * (logs.mean() + variance / 2 - math.log(n * known["scale"]))
            s = float(np.clip(math.sqrt(max(from_mean, 0)), spread_for(_START_RHO[1]), spread_for(_START_RHO[0])))
        if rho is None:
            rhos = np.linspace(*_START_RHO, 86)
            rho = 0.5 if s is None else float(rhos[np.argmin([abs(excess(s, one)) for one in rhos])])
        return n, spread_for(rho) if s is None else s, rho

    def _shape_bounds(self, known: dict[str, float]) -> dict[str, tuple[float, float]]:
        return {"s": (0, MAX_SIGMA), "rho": (-1 / max(known["n"] - 1, 1), 1)}

    @typed_like(stats.rv_continuous.fit)
    def fit(self, data: Any, *args: Any, **kwds: Any) -> Any:
        """Estimate parameters from data, with ``n`` fixed. See `scipy.stats.rv_continuous.fit`."""
        if "n" not in self._fixed(kwds):
            raise ValueError(
                "`n` is an integer, which this optimiser cannot vary. Fix it, as in `fit(data, fn=5)`, or search over "
                "it with `scipy.stats.fit(lnsum_equicorr, data, bounds={'n': (2, 10), ...})`."
            )
        return super().fit(data, *args, **kwds)

    def __getstate__(self) -> dict[str, Any]:
        habits = {"random_state": self.random_state, "seed": self._seed, "attributes": self._attributes()}
        return {"format_version": FORMAT_VERSION} | habits

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        super().__init__(a=0.0, name="lnsum_equicorr", seed=state.get("seed"))
        vars(self).update(state.get("attributes", {}))
        self.random_state = state["random_state"]


def _lower_end(values: Floats) -> float:
    """Of the three-parameter lognormal through three quantiles, but below all of the data."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    spread = high - low or 1.0
    end = middle - (middle - low) * (high - middle) / max(high + low - 2 * middle, spread / 50)
    return float(min(end, values.min() - 1e-3 * (middle - low or 1.0)))


lnsum_equicorr = lnsum_equicorr_gen(a=0.0, name="lnsum_equicorr")
