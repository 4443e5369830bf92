"""The two approximating laws that scipy lacks."""

from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special, stats

from .._engines.tolerance import UNDERFLOW_PROBIT
from .._kernels import Floats
from .._numerics.roots import find_roots
from .calls import quietly
from .scipy_private import shape_info


class LogSkewNormal(stats.rv_continuous):
    """The law of exp(s Y), where Y is skew-normal with shape `skew`."""

    def _shape_info(self) -> list[Any]:
        return [shape_info("skew", (-np.inf, np.inf), (False, False)), shape_info("s", (0, np.inf), (False, False))]

    def _argcheck(self, skew: Any, s: Any) -> Any:
        return np.isfinite(skew) & (s > 0)

    def _pdf(self, x: Any, skew: Any, s: Any) -> Any:
        return np.exp(self._logpdf(x, skew, s))

    def _logpdf(self, x: Any, skew: Any, s: Any) -> Any:
        log_x = np.log(np.clip(x, 5e-324, 1e308))
        return np.where(x > 0, stats.skewnorm.logpdf(log_x / s, skew) - log_x - np.log(s), -np.inf)

    def _cdf(self, x: Any, skew: Any, s: Any) -> Any:
        return stats.skewnorm.cdf(np.log(x) / s, skew)

    def _sf(self, x: Any, skew: Any, s: Any) -> Any:
        return stats.skewnorm.sf(np.log(x) / s, skew)

    def _ppf(self, q: Any, skew: Any, s: Any) -> Any:
        return np.exp(s * stats.skewnorm.ppf(q, skew))

    def _isf(self, q: Any, skew: Any, s: Any) -> Any:
        return np.exp(s * stats.skewnorm.isf(q, skew))

    def _munp(self, n: Any, skew: Any, s: Any) -> Any:
        return 2 * np.exp((n * s) ** 2 / 2) * special.ndtr(n * s * skew / np.hypot(1, skew))


class LogHermite(stats.rv_continuous):
    """The law of exp(sigma Y), where Y has the normal density times a series of Hermite polynomials.

    Where the series is negative the density is zero, and the rest is scaled to a total of one.
    """

    def __init__(self, series: Any, sigma: float, **options: Any) -> None:
        defaults: dict[str, Any] = {"a": 0.0, "name": "log_hermite"}
        super().__init__(**defaults | options)
        self.series, self.sigma = np.array(series, dtype=float), sigma
        roots = hermite_e.hermeroots(hermite_e.hermetrim(self.series, 1e-300))
        edges = np.unique(np.clip(np.append(roots[roots.imag == 0].real, [-60, 60]), -60, 60))
        positive = hermite_e.hermeval((edges[1:] + edges[:-1]) / 2, self.series) > 0
        self._intervals = np.array([edges[:-1], edges[1:]])[:, positive]
        self._mass = float(self._tail(np.array(60.0), -1))

    def _updated_ctor_param(self) -> dict[str, Any]:
        return super()._updated_ctor_param() | {"series": self.series, "sigma": self.sigma}  # type: ignore[misc]

    def _shape_info(self) -> list[Any]:
        return []

    @quietly
    def _tail(self, y: Floats, side: int) -> Floats:
        """Before scaling. The derivative of -He(k - 1) phi is He(k) phi."""

        def beyond(y: Floats) -> Floats:
            return special.ndtr(-side * y) + side * hermite_e.hermeval(y, self.series[1:]) * stats.norm.pdf(y)

        return (beyond(np.clip(y[..., None], *self._intervals)) - beyond(self._intervals[int(side > 0)])).sum(axis=-1)

    @quietly
    def _density(self, y: Floats) -> Floats:
        return np.maximum(hermite_e.hermeval(y, self.series), 0) * stats.norm.pdf(y) / self._mass

    def _quantile(self, q: Floats, side: int) -> Floats:
        wanted = np.ravel(q)

        def miss(y: Floats, which: Any) -> tuple[Floats, Floats]:
            gap = side * (wanted[which] - self._tail(y, side) / self._mass)
            return np.where(abs(gap) > 1e-14 * wanted[which], gap, 0), self._density(y)

        ends = np.full(len(wanted), UNDERFLOW_PROBIT + 1)
        return np.exp(self.sigma * find_roots(miss, -ends, ends, -side * special.ndtri(wanted))).reshape(np.shape(q))

    def _pdf(self, x: Any) -> Any:
        x = np.clip(x, 5e-324, 1e308)
        return self._density(np.log(x) / self.sigma) / x / self.sigma

    def _cdf(self, x: Any) -> Any:
        return np.clip(self._tail(np.log(x) / self.sigma, -1) / self._mass, 0, 1)

    def _sf(self, x: Any) -> Any:
        return np.clip(self._tail(np.log(x) / self.sigma, 1) / self._mass, 0, 1)

    def _ppf(self, q: Any) -> Any:
        return self._quantile(q, -1)

    def _isf(self, q: Any) -> Any:
        return self._quantile(q, 1)
