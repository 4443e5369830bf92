"""scipy's frozen distribution, with the methods that this package adds."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels import Floats
from .._model.format_version import FORMAT_VERSION, check_version
from .arguments import read_names, read_place
from .arithmetic import Arithmetic
from .estimate import Estimate
from .gradient import Gradient
from .plotting import plot
from .scipy_private import ScipyFrozen
from .signatures import (
    Approximation,
    Differentiated,
    Estimated,
    Estimator,
    LaplaceMethod,
    Measure,
    Method,
    Plotted,
    Seed,
    Tail,
    Value,
)
from .summary import Summary
from .transform import LaplaceEstimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from .decibels import FrozenDecibels
    from .lnsum import lnsum
    from .weighted_sum import WeightedSum


class Frozen(ScipyFrozen):
    """Of a sum or of a function of one. A subclass supplies `_sum` and `_approximation`."""

    dist: Any

    def __init__(self, dist: Any, *args: Any, **kwds: Any) -> None:
        """Takes over `dist`, where scipy's would build it again."""
        dist._split(*args, **kwds)
        vars(self).update(dist=dist, args=args, kwds=kwds, a=dist.a, b=dist.b)

    @property
    def _sum(self) -> "WeightedSum":
        raise NotImplementedError

    def _approximation(self, name: Any) -> Any:
        raise NotImplementedError

    @property
    def method(self) -> Method:
        """See `lnsum.method`."""
        return self._sum.method

    @property
    def rtol(self) -> float:
        """See `lnsum.rtol`."""
        return self._sum.rtol

    @property
    def repaired_by(self) -> float:
        """See `lnsum.repaired_by`."""
        return self._sum.repaired_by

    def plot(
        self,
        kind: Plotted = "pdf",
        *,
        ax: "Axes | None" = None,
        data: ArrayLike | None = None,
        approximation: Approximation | Sequence[Approximation] = (),
        **style: Any,
    ) -> "Axes":
        """See `lnsum.plot`."""
        _scalars(*self.dist._split(*self.args, **self.kwds)[1:])
        return plot(
            self, kind, ax, data, {name: self._approximation(name) for name in read_names(approximation)}, style
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "attributes": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        vars(self).update(state["attributes"])


def _scalars(loc: Any, scale: Any) -> tuple[float, float]:
    place = np.array(read_place(loc, scale))
    if place.size > 2 or not np.isfinite(place).all():
        raise ValueError(f"This needs one finite `loc` and one positive `scale`, but they are {loc} and {scale}.")
    return place.flat[0], place.flat[1]


class FrozenSum(Frozen, Arithmetic):
    """What calling a sum returns: scipy's frozen distribution of ``loc + scale * S``, with the methods of `lnsum`."""

    @property
    def _sum(self) -> "WeightedSum":
        return self.dist

    @property
    def _place(self) -> dict[str, Any]:
        _, loc, scale = self.dist._split(*self.args, **self.kwds)
        return {"loc": loc, "scale": scale}

    def _operand(self) -> "lnsum":
        loc, scale = _scalars(**self._place)
        return self.dist._mapped(scale, loc)

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """See `lnsum.labels`."""
        return self.dist.labels

    def estimate(
        self,
        x: ArrayLike,
        kind: Estimated = "cdf",
        *,
        method: Estimator = "auto",
        n_samples: int | None = None,
        rng: Seed = None,
    ) -> Estimate:
        """See `lnsum.estimate`."""
        return self.dist.estimate(x, kind, method=method, n_samples=n_samples, rng=rng, **self._place)

    @overload
    def stop_loss(self, k: float, tail: Tail = "upper") -> float: ...
    @overload
    def stop_loss(self, k: ArrayLike, tail: Tail = "upper") -> Floats: ...
    def stop_loss(self, k: ArrayLike, tail: Tail = "upper") -> Value:
        """See `lnsum.stop_loss`."""
        return self.dist.stop_loss(k, tail, **self._place)

    @overload
    def expected_shortfall(self, q: float, tail: Tail = "upper") -> float: ...
    @overload
    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> Floats: ...
    def expected_shortfall(self, q: ArrayLike, tail: Tail = "upper") -> Value:
        """See `lnsum.expected_shortfall`."""
        return self.dist.expected_shortfall(q, tail, **self._place)

    @overload
    def layer(self, attachment: float, limit: float) -> float: ...
    @overload
    def layer(self, attachment: ArrayLike, limit: ArrayLike) -> Floats: ...
    def layer(self, attachment: ArrayLike, limit: ArrayLike) -> Value:
        """See `lnsum.layer`."""
        return self.dist.layer(attachment, limit, **self._place)

    def contributions(self, q: ArrayLike, measure: Measure = "es", tail: Tail = "upper") -> Floats:
        """See `lnsum.contributions`."""
        return self.dist.contributions(q, measure, tail, **self._place)

    def allocation(self, q: float, measure: Measure = "es", tail: Tail = "upper") -> "DataFrame":
        """See `lnsum.allocation`. A `loc` has a row of its own."""
        return self._operand().allocation(q, measure, tail)

    def gradient(self, of: Differentiated, at: ArrayLike, tail: Tail = "upper") -> Gradient:
        """See `lnsum.gradient`."""
        return self.dist.gradient(of, at, tail, **self._place)

    def laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> complex | NDArray[Any]:
        """See `lnsum.laplace`."""
        return self._operand().laplace(theta, method, n_samples=n_samples, rng=rng)

    def log_laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> complex | NDArray[Any]:
        """See `lnsum.log_laplace`."""
        return self._operand().log_laplace(theta, method, n_samples=n_samples, rng=rng)

    def laplace_estimate(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> LaplaceEstimate:
        """See `lnsum.laplace_estimate`."""
        return self._operand().laplace_estimate(theta, method, n_samples=n_samples, rng=rng)

    def laplace_minimiser(self, theta: ArrayLike) -> NDArray[Any]:
        """See `lnsum.laplace_minimiser`. It does not depend on `loc`."""
        return (self.dist * _scalars(**self._place)[1]).laplace_minimiser(theta)

    def laplace_asymptote(self) -> tuple[Floats, Floats]:
        """See `lnsum.laplace_asymptote`. It does not depend on `loc`."""
        return (self.dist * _scalars(**self._place)[1]).laplace_asymptote()

    def approximate(self, name: Approximation) -> ScipyFrozen:
        """See `lnsum.approximate`. The approximation of S gets the same `loc` and `scale`."""
        unit, (loc, scale) = self.dist.approximate(name), read_place(**self._place)
        return unit.dist(*unit.args, loc=loc + scale * unit.kwds.get("loc", 0), scale=scale * unit.kwds["scale"])

    _approximation = approximate

    def describe(self) -> Summary:
        """See `lnsum.describe`."""
        return self._operand().describe()

    def to_db(self) -> "FrozenDecibels":
        """See `lnsum.to_db`."""
        return self._operand().to_db()
