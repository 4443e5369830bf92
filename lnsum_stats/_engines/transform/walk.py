"""The characteristic function of a random walk's sum, for many frequencies on one grid in log omega."""

import math

import numpy as np

from ..._kernels import Floats, native
from ..._model.structure import Walk
from ..._numerics.fourier import Complexes

# Nanoseconds per grid point: of each entry in a step's band, and of the rest of a step.
_ENTRY_COST, _POINT_COST = 0.25, 1.0


class WalkGrid:
    """For these ascending frequencies, with errors of about exp(-depth). It pays where the steps are many and small."""

    def __init__(self, walk: Walk, log_unit: float, omega: Floats, depth: float) -> None:
        self._walk, self._omega, self._level, self._sd = walk, omega, walk.level - log_unit, np.sqrt(walk.steps)
        self._reach = math.sqrt(2 * depth)
        spread = np.sqrt(np.cumsum(walk.steps))
        margins = spread * (self._reach + spread)
        # A step leaves no frequency above reach / sd, the next factor adds its own, and the grid must resolve both.
        fastest = omega[-1] * math.exp(min((self._level + margins).max(), 600))
        self._spacing = 2 * math.pi / (math.sqrt(2) * self._reach / self._sd.min() + fastest)
        self._margin = margins[-1] + self._spacing
        self._size = (math.log(omega[-1] / omega[0]) + 2 * self._margin) / self._spacing

    @property
    def cost(self) -> float:
        """In the unit of `work.BUDGET`."""
        entries = 2 * self._reach * self._sd.sum() / self._spacing
        return self._size * (_ENTRY_COST * entries + _POINT_COST * len(self._sd)) + 100 * (
            10 * self._size + np.ptp(self._level) / self._spacing
        )

    def evaluate(self) -> Complexes:
        """The function less 1."""
        h, size = self._spacing, math.ceil(self._size / native.LANES) * native.LANES
        # Each term's window starts at the same grid point of exp(i exp(u)) that is nearest to its own level.
        place = (self._level - self._level.min()) / h
        first = np.rint(place).astype(np.intp)
        lowest = math.exp(self._level.min() - self._margin) * self._omega[0]
        factors = np.expm1(1j * lowest * np.exp(h * np.arange(first.max() + size)))
        sd = self._sd / h
        steps = np.column_stack([np.diff(place - first, prepend=0), sd, np.ceil(sd * (self._reach + self._sd) + 1)])
        message = native.walk_messages(first, steps, np.array([factors.real, factors.imag]), size)
        centres = (np.log(self._omega / self._omega[0]) + self._margin) / h + (place[0] - first[0])
        weights = np.exp(-(((np.arange(size) - centres[:, None]) / sd[0]) ** 2).clip(max=900) / 2)
        real, imaginary = message @ weights.T / weights.sum(axis=1)
        return real + 1j * self._walk.sign * imaginary
