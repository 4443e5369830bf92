"""The scipy hooks that `lnsum` and `lnsum_equicorr` share: each hands over to the law for its shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._curve.expectation import entropy
from .._curve.kind import Kind
from .._curve.law import Law
from .._engines import accuracy
from .._kernels import Floats
from .._model import moments, sampling
from .calls import quietly
from .expect import expect
from .scipy_private import Continuous
from .signatures import typed_like


class LawDistribution(Continuous):
    """A subclass supplies `_law_for`, and `_pdf` and `_cdf`, from whose signatures scipy reads the shapes."""

    def _law_for(self, *shapes: float) -> Law:
        raise NotImplementedError

    @property
    def _shape_names(self) -> list[str]:
        return self.shapes.replace(",", " ").split() if self.shapes else []

    @quietly
    def _per_law(self, function: Callable[[Law, Floats], Any], x: Any, *shapes: Any, **named: Any) -> Floats:
        """Apply `function` once for each distinct set of shapes, to its part of x. Invalid shapes give nan.

        `make_distribution` passes the shapes by name.
        """
        if named:
            shapes = tuple(named[name] for name in self._shape_names)
        if not shapes:
            x = np.asarray(x, float)
            return np.asarray(function(self._law_for(), x.ravel())).reshape(x.shape)
        x, *arrays = np.broadcast_arrays(x, *shapes)
        result, flat = np.full(x.size, np.nan), np.ascontiguousarray(x, float).ravel()
        groups: list[tuple[Any, Any]] = []
        if x.size and all(np.ptp(shape) == 0 for shape in shapes):
            groups = [([shape.flat[0] for shape in arrays], slice(None))]
        elif x.size:
            distinct, which = np.unique(np.reshape(arrays, (len(arrays), -1)).T, axis=0, return_inverse=True)
            members = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(np.bincount(which.ravel()))[:-1])
            groups = list(zip(distinct, members, strict=True))
        with accuracy.one_warning():
            for values, where in groups:
                if self._argcheck(*values):
                    result[where] = function(self._law_for(*map(float, values)), flat[where])
        return result.reshape(x.shape)

    def _evaluate(self, kind: Kind, x: Any, *shapes: Any, **named: Any) -> Floats:
        return self._per_law(lambda law, part: law.curve.evaluate(kind, part), x, *shapes, **named)

    def _logpdf(self, x: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.LOGPDF, x, *shapes, **named)

    def _logcdf(self, x: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.LOGCDF, x, *shapes, **named)

    def _sf(self, x: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.SF, x, *shapes, **named)

    def _logsf(self, x: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.LOGSF, x, *shapes, **named)

    def _ppf(self, q: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.QUANTILE, special.ndtri(np.asarray(q, float)), *shapes, **named)

    def _isf(self, q: Any, *shapes: Any, **named: Any) -> Any:
        return self._evaluate(Kind.QUANTILE, -special.ndtri(np.asarray(q, float)), *shapes, **named)

    def _rvs(self, *shapes: Any, size: Any = None, random_state: Any = None, **named: Any) -> Any:
        slots = np.empty(() if size is None else size)
        return self._per_law(lambda law, part: self._draw(law, len(part), random_state), slots, *shapes, **named)

    def _draw(self, law: Law, count: int, rng: Any) -> Floats:
        return sampling.draw(law.model, count, rng)

    def _stats(self, *shapes: Any, moments: str = "mv", **named: Any) -> Any:
        order = max(("mvsk".index(letter) + 1 for letter in moments if letter in "mvsk"), default=1)
        index = np.arange(order).reshape(-1, *[1] * np.broadcast(0, *shapes, *named.values()).ndim)
        values = self._per_law(lambda law, k: np.take(law.summary(order), k.astype(int)), index, *shapes, **named)
        return (*values, *[None] * (4 - order))

    def _munp(self, order: Any, *shapes: Any, **named: Any) -> Any:
        return self._per_law(
            lambda law, ks: [moments.raw_moment(law.model, int(k)) for k in ks], order, *shapes, **named
        )

    def _entropy(self, *shapes: Any, **named: Any) -> Any:
        return self._per_law(lambda law, _: entropy(law, law.model.support), 0.0, *shapes, **named)

    def _deviation(self, law: Law) -> float:
        return moments.standard_deviation(law.model)

    @typed_like(Continuous.std)
    def std(self, *args: Any, **kwds: Any) -> Any:
        """Standard deviation, which is finite even where the variance overflows."""
        shapes, loc, scale = self._split(*args, **kwds)
        unit = self._per_law(lambda law, _: self._deviation(law), 0.0, *shapes)
        return np.where((np.asarray(scale) > 0) & ~np.isnan(loc), unit * np.asarray(scale), self.badvalue)[()]

    @typed_like(Continuous.interval)
    def interval(self, confidence: Any, *args: Any, **kwds: Any) -> Any:
        """Interval around the median with equal tails. See `scipy.stats.rv_continuous.interval`."""
        with accuracy.one_warning():
            return super().interval(confidence, *args, **kwds)

    @typed_like(Continuous.expect)
    @quietly
    def expect(
        self,
        func: Callable[[float], Any] | None = None,
        args: tuple[float, ...] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Any:
        """Expected value of a function. See `scipy.stats.rv_continuous.expect`.

        The integral runs over the probit of the cdf, so it works at any scale of the sum. `func` may have jumps,
        and be zero over long ranges. A spike that holds under 0.6% of the probability may need `points`.
        """
        if not isinstance(args, tuple | list | np.ndarray):
            raise TypeError(
                "The second argument of `expect` holds shapes. Name the limits: `expect(f, lb=..., ub=...)`."
            )
        self._split(*args)
        loc, scale = float(loc), float(scale)
        if not (self._argcheck(*args) and scale > 0):
            return np.float64(self.badvalue)
        limits = float(-np.inf if lb is None else lb), float(np.inf if ub is None else ub)
        if lb is None and str(kwds.get("weight")).startswith("alg"):
            limits = loc + scale * float(self.support(*args)[0]), limits[1]
        if np.isnan(limits).any() or not np.isfinite([loc, scale]).all():
            return np.float64(np.nan)
        return expect(self._law_for(*args), func, loc, scale, limits, conditional, **kwds)
