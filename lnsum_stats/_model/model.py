"""The sum in its simplest form: a constant, plus distinct random terms with the positive ones first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels import Floats
from .._numerics.log_space import EPS
from .._numerics.reductions import every, smallest, some
from .covariance import Covariance
from .forest import Indices
from .limits import NEGLIGIBLE_SIGMA
from .parameters import Parameters
from .recognition import Match
from .structure import Structure, find_structure
from .support import Cone, lowest_value, rising_cone


@dataclass(frozen=True, eq=False)
class Model:
    """S = offset + sum(sign * exp(level + X)), X ~ Normal(0, covariance)."""

    offset: float
    sign: Floats
    level: Floats
    covariance: Covariance
    # The user's term i is multiple[i] times the random term owner[i], or a constant where that is -1.
    owner: Indices
    multiple: Floats

    def scaled(self, log_factor: float) -> "Model":
        """The model of exp(log_factor) (S - offset)."""
        return replace(self, offset=0.0, level=self.level + log_factor)

    @cached_property
    def n_positive(self) -> int:
        return int(np.count_nonzero(self.sign > 0))

    @property
    def is_signed(self) -> bool:
        return bool(self.sign[0] != self.sign[-1])

    @cached_property
    def structure(self) -> Structure | None:
        return find_structure(self.sign, self.level, self.covariance)

    @cached_property
    def tree(self) -> Match | None:
        return self.covariance.find_forest()

    @cached_property
    def cone(self) -> Cone | None:
        """The directions along which the sum rises and no term falls, if there are any."""
        return rising_cone(self.sign[:, None] * self.covariance.factor)

    @cached_property
    def is_monotone(self) -> bool:
        """Whether every term rises along some direction."""
        if self.covariance.rank == len(self.sign) or self.structure is not None:
            return True
        return self.cone is not None and bool(self.cone.rising.all())

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The support of S - offset."""
        if self.is_monotone:
            return 0.0 if self.sign[-1] > 0 else -np.inf, 0.0 if self.sign[0] < 0 else np.inf
        factor = self.covariance.factor
        return lowest_value(self.sign, self.level, factor), -lowest_value(-self.sign, self.level, factor)

    @property
    def support(self) -> tuple[float, float]:
        return self.offset + self.ends[0], self.offset + self.ends[1]

    @cached_property
    def kinds(self) -> tuple[Indices, Indices, Indices]:
        """Of terms with one sign, level and sigma: the first of each kind, each term's kind, and their counts."""
        keys = self.sign * self.covariance.sigma + 1j * self.level
        return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]

    @cached_property
    def log_means(self) -> Floats:
        return self.level + self.covariance.sigma**2 / 2


def reduce_terms(parameters: Parameters) -> Model:
    """Drop zero weights, move constants to the offset, and merge terms that move as one."""
    mu, weights, covariance = parameters.mu, parameters.weights, parameters.covariance
    offset, index, count = 0.0, np.arange(len(mu)), len(mu)
    if not (smallest(covariance.sigma) > NEGLIGIBLE_SIGMA and every(weights)):
        random = (covariance.sigma > NEGLIGIBLE_SIGMA) & (weights != 0)
        offset, index = float(np.sum(weights[~random] * np.exp(mu[~random]))), index[random]
        if not index.size:
            raise ValueError(
                f"The sum is the constant {offset:g}, which has no density: every term has a zero in `weights` "
                "or a zero variance. Give at least one term both a weight and a positive `sigma`."
            )
        mu, weights, covariance = mu[index], weights[index], covariance.take(index)
    sign, level = np.sign(weights), mu + np.log(abs(weights))
    if covariance.rank == count:  # nothing is dropped or merged
        if some(sign[1:] > sign[:-1]):
            order = (-sign).argsort(kind="stable")
            sign, level, covariance, index = sign[order], level[order], covariance.take(order), order.argsort()
        return Model(offset, sign, level, covariance, index, sign * sign)
    twin = covariance.first_twins()
    top = np.full(len(index), -np.inf)
    np.maximum.at(top, twin, level)
    size = sign * np.exp(level - top[twin])
    net, gross = (np.bincount(twin, part, len(index)) for part in (size, abs(size) * (1 + abs(level))))
    kept = np.flatnonzero(abs(net) > 2 * EPS * gross)
    if not kept.size:
        raise ValueError(
            f"The sum is the constant {offset:g}, which has no density: its terms are perfectly correlated, "
            "and their `weights` cancel."
        )
    kept = kept[np.argsort(net[kept] < 0, kind="stable")]
    position = np.full(len(index), -1)
    position[kept] = np.arange(len(kept))
    owner, multiple = np.full(count, -1), np.zeros(count)
    owner[index] = position[twin]
    multiple[index] = size / np.where(position[twin] < 0, np.inf, net[twin])
    if not np.array_equal(kept, np.arange(len(index))):
        covariance = covariance.take(kept)
    return Model(offset, np.sign(net[kept]), top[kept] + np.log(abs(net[kept])), covariance, owner, multiple)
