"""What every engine is asked, and what it answers."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels import Floats
from .._model.model import Model
from .._numerics.log_space import log_abs
from .._numerics.reductions import smallest
from .derivatives import Derivatives
from .tolerance import Tolerance

Rows = slice | list[int] | NDArray[np.intp] | NDArray[np.bool_]


class Quantity(IntEnum):
    """What to compute besides the tail probability. Y_i is the size of term i, without its sign.

    The numbers are those of line.h.
    """

    TAIL = 0  # nothing more
    DENSITY = 1
    EXCESS = 2  # E[|S - x|; tail]
    PARTIALS = 3  # E[Y_i; tail], per term
    SHARES = 4  # E[Y_i | S = x] times the density, per term

    def columns(self, n_terms: int) -> int:
        """With the tail's."""
        return 1 + (n_terms if self in (Quantity.PARTIALS, Quantity.SHARES) else self is not Quantity.TAIL)

    @property
    def power(self) -> int:
        """Of the unit of the sum, in the quantity's own unit."""
        return _POWERS.get(self, 0)

    @property
    def needed(self) -> slice:
        """The columns that must meet the tolerance. Nothing is divided by the tail beside an excess."""
        return slice(int(self is Quantity.EXCESS), None)

    def sizes(self, value: Floats) -> Floats:
        """What the error of each column is relative to: itself, or for per-term columns their total."""
        if value.shape[-1] <= 2:
            return value
        size = value.copy()
        size[..., 1:] = value[..., 1:].sum(axis=-1, keepdims=True)
        return size


_POWERS = {Quantity.DENSITY: -1, Quantity.EXCESS: 1, Quantity.PARTIALS: 1}
Question = Quantity | Derivatives


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Values x of S - offset, as sign and log|x| so that none overflows. `side` is +1 for an upper tail, else -1."""

    sign: Floats
    log_size: Floats
    side: Floats
    # Two that closely enclose these, and have been integrated before. Their design points serve for the whole batch.
    bounds: "Thresholds | None" = None

    @classmethod
    def at(cls, x: Floats, pivot: float) -> "Thresholds":
        """Each with the tail that lies away from `pivot`."""
        return cls(np.sign(x), log_abs(x), np.where(x > pivot, 1.0, -1.0))

    def __len__(self) -> int:
        return len(self.sign)

    def __getitem__(self, index: Rows) -> "Thresholds":
        part = self.sign[index], self.log_size[index], self.side[index]
        return Thresholds(*part, self.bounds if len(part[0]) == len(self) else None)


def _filled(shape: int | tuple[int, ...], value: ArrayLike, dtype: type) -> NDArray:
    """`numpy.full` at a third of its overhead."""
    array: NDArray = np.empty(shape, dtype)
    array[:] = value
    return array


class Integrals:
    """An answer, with one row per threshold. All but the first two arguments may be given once for all rows.

    Attributes
    ----------
    log_value
        The first column is the tail probability, and the quantity's columns follow.
    sign
        Of each value, whose size is exp(log_value). Only `Derivatives` can be negative.
    error
        Of each value, relative to the quantity's `sizes`. It is inf where nothing is known.
    evaluations
        Of the integrand, failed attempts included.
    rule
        How the row was got, in words. It is for people and tests, and no numerics may branch on it.
    is_random
        Whether the row was sampled. Its error is then a 99% bound on noise.
    is_shared
        Whether the same samples served the whole batch. Only then is the noise a smooth function of the threshold.
    converged
        Whether the rule met its own stopping criterion, and did not fail, decline or run out of budget.
    """

    __slots__ = ("converged", "error", "evaluations", "is_random", "is_shared", "log_value", "rule", "sign")

    def __init__(
        self,
        log_value: Floats,
        error: Floats,
        evaluations: ArrayLike,
        rule: ArrayLike = "",
        *,
        is_random: ArrayLike = False,
        is_shared: ArrayLike = False,
        converged: ArrayLike = True,
        sign: ArrayLike = 1.0,
    ) -> None:
        rows = len(log_value)
        self.log_value, self.error = log_value, error
        self.sign = _filled(log_value.shape, sign, float)
        self.evaluations, self.rule = _filled(rows, evaluations, np.int64), _filled(rows, rule, object)
        self.is_shared = _filled(rows, is_shared, bool)
        self.is_random, self.converged = _filled(rows, is_random, bool), _filled(rows, converged, bool)

    @classmethod
    def of_sums(
        cls, scale: Floats, sums: Floats, log_unit: Floats, quantity: Question, *rest: Any, **flags: Any
    ) -> "Integrals":
        """From exp(scale) * sums, in which sizes have the unit exp(log_unit). The other arguments are the class's."""
        size, sign = (sums, 1.0) if isinstance(quantity, Quantity) else (abs(sums), np.copysign(1, sums))
        log_value = (np.log(size) if smallest(size) > 0 else log_abs(np.fmax(size, 0))) + scale[:, None]
        log_value[:, 1:] += quantity.power * log_unit[:, None]
        return cls(log_value, *rest, sign=sign, **flags)

    @classmethod
    def unknown(cls, rows: int, columns: int) -> "Integrals":
        """The answer of a rule that leaves the question to another."""
        return cls(np.full((rows, columns), -np.inf), np.full((rows, columns), np.inf), 0, converged=False)

    @classmethod
    def stack(cls, parts: list["Integrals"]) -> "Integrals":
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in cls.__slots__})

    def __getitem__(self, rows: Rows) -> "Integrals":
        return Integrals(**{name: getattr(self, name)[rows] for name in self.__slots__})

    def __setitem__(self, rows: Rows, other: "Integrals") -> None:
        for name in self.__slots__:
            getattr(self, name)[rows] = getattr(other, name)


class Rule(Protocol):
    """A method for one model. Its answers depend on nothing but the question, and it never warns."""

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        """The tail beyond each threshold, and the quantity there.

        Parameters
        ----------
        thresholds
            One or more, inside the support. Several come in order, so as to share work, and their sides may differ.
        quantity
            Only its `needed` columns must meet the tolerance.
        tolerance
            When to stop. The work for each threshold is bounded by `work.BUDGET` as well.

        Returns
        -------
        Integrals
            New arrays, which the caller may change. Where the rule does not suit, it returns `Integrals.unknown`.
        """


class Guide(Protocol):
    """What the rule that answers in the body of a law knows about that law."""

    @property
    def is_random(self) -> bool:
        """Whether it samples in the body of the law. Each answer says what was done for it."""

    @property
    def advice(self) -> str:
        """What a user can do about a value that misses its tolerance, besides accepting it."""

    @property
    def quantiles(self) -> Floats:
        """Rough quantiles of S - offset, at the probits -1, 0 and 1."""


class Engine(Rule, Guide, Protocol):
    """A rule that a law can rely on, because it declines nothing."""

    @property
    def breakpoints(self) -> Floats:
        """Values of S - offset at which a curve's panels should end, because cost or accuracy changes there."""


class Choice(NamedTuple):
    """The engine for a model, with what it promises."""

    engine: Engine
    tolerance: Tolerance
    method: str  # as users name it: "convolution" or "cmc"
    name: str  # of the row that chose it


class Chooser(Protocol):
    def __call__(
        self, model: Model, method: str, rtol: float | None, workers: int, seed: int = 0, n_samples: int | None = None
    ) -> Choice:
        """The engine for the user's `method`, `rtol` and `workers`, or a ValueError if that method does not apply.

        `seed` selects the stream of an engine that samples. With `n_samples` it spends that, whatever the tolerance.
        """
