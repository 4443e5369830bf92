"""A positive sum on the decibel scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._curve.expectation import entropy, expectation
from .._curve.kind import Kind
from .._curve.mapped import Logarithmic
from .._engines import accuracy
from .._engines.tolerance import Tolerance
from .._model.format_version import FORMAT_VERSION, check_version
from .calls import guarded
from .frozen import Frozen
from .hooks import LawDistribution
from .summary import Summary, describe

if TYPE_CHECKING:
    from .weighted_sum import WeightedSum


@dataclass(eq=False)
class _Level:
    """What scipy's hooks need of a law."""

    curve: Logarithmic
    tolerance: Tolerance
    has_moments: bool

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    def moment(self, order: int, about: float = 0.0) -> float:
        return expectation(self, lambda x: (x - about) ** order)

    def summary(self, order: int) -> list[float]:
        """As `Law.summary`."""
        with accuracy.one_warning():
            central = [self.moment(k, self.mean) for k in range(2, order + 1)]
            shape = [moment / central[0] ** (k / 2) - 3 * (k == 4) for k, moment in enumerate(central[1:], 3)]
            return [self.mean, *central[:1], *shape]


@guarded
class Decibels(LawDistribution):
    """The law of ``sign * 10 log10(S)``, where `power` is the distribution of S."""

    _example = "lnsum.from_db(mean_db, sigma_db).to_db()"

    def __init__(self, *, power: "WeightedSum", sign: int = 1, seed: Any = None) -> None:
        self.power, self.sign = power, sign
        self._level = _Level(Logarithmic(power._law, sign), power._law.tolerance, power._law.has_moments)
        lo, hi = sorted(self._level.curve.of(np.array(power._law.model.support)))
        super().__init__(a=lo, b=hi, name="decibels", seed=seed)

    def _law_for(self, *shapes: float) -> Any:
        return self._level

    def _pdf(self, x: Any) -> Any:
        return self._evaluate(Kind.PDF, x)

    def _cdf(self, x: Any) -> Any:
        return self._evaluate(Kind.CDF, x)

    def _rvs(self, size: Any = None, random_state: Any = None) -> Any:
        return self._level.curve.of(self.power._rvs(size=size, random_state=random_state))

    def _munp(self, order: Any) -> Any:
        return self._per_law(lambda _, orders: [self._level.moment(k) for k in orders], order)

    def _entropy(self) -> float:
        return entropy(self._level, (self.a, self.b))

    def _deviation(self, law: Any) -> float:
        return np.sqrt(law.moment(2, law.mean))

    def _shape_info(self) -> list[Any]:
        return []

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"power": self.power, "sign": self.sign, "seed": self._seed}

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._updated_ctor_param()
        return {"format_version": FORMAT_VERSION, "arguments": arguments, "random_state": self.random_state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        Decibels.__init__(self, **state["arguments"])
        self.random_state = state["random_state"]


class FrozenDecibels(Frozen):
    """scipy's frozen distribution, of a level in decibels. It comes from `lnsum.to_db` or `sinr_db`."""

    def __init__(self, power: "WeightedSum", sign: int = 1) -> None:
        if power.a < 0:
            raise ValueError(
                f"Decibels need a positive sum, and this one reaches down to {power.a:g}. Check `weights` and `loc`."
            )
        super().__init__(Decibels(power=power, sign=sign, seed=power._seed))

    @property
    def _sum(self) -> "WeightedSum":
        return self.dist.power

    def describe(self) -> Summary:
        """See `lnsum.describe`."""
        return describe(self, self._sum._law, self.repaired_by, with_terms=False)

    def _approximation(self, name: Any) -> Any:
        raise ValueError("The approximations are of the sum itself. Plot them on that distribution, not in decibels.")
