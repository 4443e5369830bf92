"""The warning that comes with a value that may miss its tolerance."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import every
from .._numerics.user_warning import warn


class AccuracyWarning(UserWarning):
    """A value may miss its tolerance.

    The value is still the best that was found. The message states the error
    reached and what to change.
    """


@dataclass(frozen=True)
class Shortfall:
    error: float
    allowed: float
    advice: str

    def __str__(self) -> str:
        if self.error >= 0.1:
            reached = f"may reach {self.error:.1e}" if math.isfinite(self.error) else "has no finite bound (inf)"
            cure = f"No `rtol` admits that, so treat the value as a rough guide. {self.advice}"
        else:
            reached = f"may reach {self.error:.1e}"
            cure = f"Pass rtol={10 ** math.ceil(math.log10(self.error)):.0e} to accept it. {self.advice}"
        return f"The relative error {reached}, above the tolerance of {self.allowed:.1e}. {cure}".strip()


_held: ContextVar[list[Shortfall] | None] = ContextVar("held", default=None)


def check(error: Floats | float, allowed: Floats | float, advice: str = "") -> None:
    """Warn of the worst error, if it is above what is allowed."""
    if not every(np.less_equal(error, allowed)):
        error, allowed = np.broadcast_arrays(np.fmin(error, np.inf), allowed)
        excess = np.where(error > allowed, np.minimum(error, 1e200) / allowed, 0)
        if excess.any():
            _report(Shortfall(float(error.flat[excess.argmax()]), float(allowed.flat[excess.argmax()]), advice))


@contextmanager
def one_warning() -> Iterator[list[Shortfall]]:
    """Hold back the warnings of many evaluations, and give the worst of those still in the list at the end."""
    held: list[Shortfall] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
    if held:
        _report(max(held, key=lambda shortfall: shortfall.error / shortfall.allowed))


def _report(shortfall: Shortfall) -> None:
    held = _held.get()
    if held is None:
        warn(str(shortfall), AccuracyWarning)
    elif shortfall not in held:
        held.append(shortfall)
