"""A sum with its `loc` and `scale` fixed."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._kernels import Floats
from .._model.format_version import FORMAT_VERSION, check_version
from .estimate import Estimate
from .scipy_private import ScipyFrozen

if TYPE_CHECKING:
    from .weighted_sum import WeightedSum


class FrozenSum(ScipyFrozen):
    """scipy's frozen distribution, with the methods that a sum adds. Each is that of ``loc + scale * S``."""

    dist: Any

    def __init__(self, dist: "WeightedSum", *args: Any, **kwds: Any) -> None:
        self.dist, self.args, self.kwds = dist._with_law(dist._law), args, kwds
        self.dist._split(*args, **kwds)
        self.a, self.b = dist.a, dist.b

    @property
    def _place(self) -> dict[str, Any]:
        _, loc, scale = self.dist._split(*self.args, **self.kwds)
        return {"loc": loc, "scale": scale}

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """See `lnsum.labels`."""
        return self.dist.labels

    def estimate(self, x: ArrayLike, kind: str = "cdf", **options: Any) -> Estimate:
        """See `lnsum.estimate`."""
        return self.dist.estimate(x, kind, **options, **self._place)

    def stop_loss(self, k: ArrayLike, tail: str = "upper") -> Any:
        """See `lnsum.stop_loss`."""
        return self.dist.stop_loss(k, tail, **self._place)

    def expected_shortfall(self, q: ArrayLike, tail: str = "upper") -> Any:
        """See `lnsum.expected_shortfall`."""
        return self.dist.expected_shortfall(q, tail, **self._place)

    def contributions(self, q: ArrayLike, measure: str = "es", tail: str = "upper") -> Floats:
        """See `lnsum.contributions`."""
        return self.dist.contributions(q, measure, tail, **self._place)

    def gradient(self, of: str, at: ArrayLike, tail: str = "upper") -> Any:
        """See `lnsum.gradient`."""
        return self.dist.gradient(of, at, tail, **self._place)

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "attributes": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        vars(self).update(state["attributes"])
