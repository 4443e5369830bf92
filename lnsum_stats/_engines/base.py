"""What every engine is asked, and what it answers."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .._numerics.log_space import log_abs
from .tolerance import Tolerance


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
        return {Quantity.DENSITY: -1, Quantity.EXCESS: 1, Quantity.PARTIALS: 1}.get(self, 0)

    @property
    def needed(self) -> slice:
        """The columns that must meet the tolerance. Nothing is divided by the tail beside an excess."""
        return slice(int(self is Quantity.EXCESS), None)


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Values x of S - offset, as sign and log|x| so that none overflows. `side` is +1 for an upper tail, else -1."""

    sign: Floats
    log_size: Floats
    side: Floats
    # Two that closely enclose these, and have been integrated before. Their modes serve for the whole batch.
    bounds: "Thresholds | None" = None

    @classmethod
    def at(cls, x: Floats, pivot: float) -> "Thresholds":
        """Each with the tail that lies away from `pivot`."""
        return cls(np.sign(x), log_abs(x), np.where(x > pivot, 1.0, -1.0))

    def __len__(self) -> int:
        return len(self.sign)

    def __getitem__(self, index: slice | list[int] | NDArray[np.intp] | NDArray[np.bool_]) -> "Thresholds":
        part = self.sign[index], self.log_size[index], self.side[index]
        return Thresholds(*part, self.bounds if len(part[0]) == len(self) else None)


@dataclass(frozen=True, eq=False)
class Integrals:
    """One row per threshold. The first column is the tail probability, and the quantity's columns follow."""

    log_value: Floats
    error: Floats  # relative; for per-term columns, to their total
    evaluations: NDArray[np.int64]

    @classmethod
    def unknown(cls, rows: int, columns: int) -> "Integrals":
        """The answer of a rule that leaves the question to another."""
        return cls(np.full((rows, columns), -np.inf), np.full((rows, columns), np.inf), np.zeros(rows, np.int64))

    @classmethod
    def stack(cls, parts: list["Integrals"]) -> "Integrals":
        return cls(
            np.concatenate([part.log_value for part in parts]),
            np.concatenate([part.error for part in parts]),
            np.concatenate([part.evaluations for part in parts]),
        )


class Rule(Protocol):
    """A method for one model. Its answers depend on nothing but the question."""

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals: ...


class Engine(Rule, Protocol):
    """A rule that a law can rely on."""

    @property
    def name(self) -> str: ...

    @property
    def advice(self) -> str:
        """What a user can do about a value that misses its tolerance, besides accepting it."""

    @property
    def quantiles(self) -> Floats:
        """Rough quantiles of S - offset, at the probits -1, 0 and 1."""
