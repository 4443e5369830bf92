"""Central differences of a vector function, with steps that find each parameter's scale."""

from collections.abc import Callable

import numpy as np

from .._kernels import Floats

# Of one search for a step, which changes it a hundredfold at most.
_MOST_TRIES = 4


class Differences:
    """It remembers its steps from call to call."""

    def __init__(self, x: Floats) -> None:
        self._scales = np.where(x == 0, 1, abs(x))  # the changes of the parameters that change the values by 1

    def slope(
        self, function: Callable[[Floats], Floats | None], x: Floats, middle: Floats, k: int, noise: float
    ) -> Floats | None:
        """In parameter k, by a step that changes the values by about the root of their `noise`.

        `function` gives None out of range. The difference is then one-sided, or None if neither side is in range.
        """
        for _ in range(_MOST_TRIES):
            scale = self._scales[k]
            step = np.sqrt(noise) * scale
            sides = [function(x + sign * step * (np.arange(len(x)) == k)) for sign in (1, -1)]
            count = sum(side is not None for side in sides)
            up, down = (middle if side is None else side for side in sides)
            slope = (up - down) / (max(count, 1) * step)
            change = np.sqrt(np.mean(slope**2)) * scale if count else 100.0
            # A parameter without effect would grow its step for ever.
            largest = max(0.1 * abs(x[k]), 1e-3 * scale / max(change, 1e-3), step) / np.sqrt(noise)
            self._scales[k] = min(scale / np.clip(change, 1e-2, 1e2), largest)
            if 0.1 < self._scales[k] / scale < 10:
                break
        # Differences within the noise are not the parameter's doing.
        return slope * (abs(slope).max() * step > noise) if count else None
