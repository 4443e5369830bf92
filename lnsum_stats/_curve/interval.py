"""The line of u between two breakpoints."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import Floats
from .._numerics.log_space import EPS
from .panel import Panel, Samples
from .probe import is_sound


@dataclass(frozen=True, eq=False)
class Interval:
    """Each breakpoint holds the fields of one `Samples`. An outermost one has an infinite u."""

    left: Floats
    right: Floats
    panel: Panel | None = None
    # The error estimate of the parent. For an outermost interval, the length of the next step outwards.
    before: float = np.inf
    plateaus: float = 0  # splits among its ancestors that did not reduce the error

    @classmethod
    def outwards(cls, inner: Floats, outer: Floats, before: float = np.inf) -> "Interval":
        """From breakpoints in either order."""
        return cls(inner, outer, before=before) if inner[0] < outer[0] else cls(outer, inner, before=before)

    @property
    def ends(self) -> Samples:
        return Samples(*np.array([self.left, self.right]).T)

    @property
    def side(self) -> float:
        """Of the tail in which it lies."""
        return 1.0 if self.left[1] + self.right[1] > 0 else -1.0

    @property
    def depth(self) -> float:
        """The size of the probit at the inner end."""
        return float(min(abs(self.left[1]), abs(self.right[1])))

    def at(self, t: Floats) -> Floats:
        return between(self.left[0], self.right[0], t)

    def cut(self, middle: Floats) -> list["Interval"]:
        """Two halves, or nothing if the engine has failed at `middle`."""
        if not (is_sound(middle) and self.left[1] < middle[1] < self.right[1]):
            return []
        return [replace(self, right=middle), replace(self, left=middle)]

    def around(self, inside: Floats) -> Samples:
        return Samples(*np.concatenate([self.left[:, None], inside, self.right[:, None]], axis=1))


def between(lo: float, hi: float, t: Floats) -> Floats:
    """From [-1, 1] to u, with both ends exact."""
    return np.where(t < 0, lo + (hi - lo) / 2 * (1 + t), hi - (hi - lo) / 2 * (1 - t))


def infinity(side: float) -> Floats:
    """The outermost breakpoint."""
    return np.array([side * np.inf, side * np.inf, 1, 0, 0, 0, 0])


def resolution(u: float) -> float:
    """The narrowest panel whose nodes are distinct thresholds."""
    return 256 * EPS * (1 + abs(u))
