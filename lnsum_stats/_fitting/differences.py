"""Central differences of a vector function, with steps that find each parameter's scale."""

from collections.abc import Callable

import numpy as np

from .._kernels import Floats

# Of one search for a step, which changes it a hundredfold at most.
_MOST_TRIES = 4


class Differences:
    """For a function whose values have an absolute error of `noise`. It remembers its steps from call to call."""

    def __init__(self, x: Floats, noise: float) -> None:
        self.noise, self._target = noise, np.sqrt(noise)
        self.steps = self._target * np.where(x == 0, 1, abs(x))

    def slope(self, function: Callable[[Floats], Floats | None], x: Floats, middle: Floats, k: int) -> Floats | None:
        """In parameter k, by a step that changes the values by about the root of the noise.

        `function` gives None out of range. The difference is then one-sided, or None if neither side is in range.
        """
        for _ in range(_MOST_TRIES):
            step = self.steps[k]
            sides = [function(x + sign * step * (np.arange(len(x)) == k)) for sign in (1, -1)]
            count = sum(side is not None for side in sides)
            up, down = (middle if side is None else side for side in sides)
            slope = (up - down) / (max(count, 1) * step)
            change = np.sqrt(np.mean(slope**2)) * step / self._target if count else 100.0
            largest = 0.1 * max(abs(x[k]), 1e-2 / max(change, 1e-3) * step / self._target)
            self.steps[k] = min(step / np.clip(change, 1e-2, 1e2), max(largest, step))
            if 0.1 < self.steps[k] / step < 10:
                break
        # Differences within the noise are not the parameter's doing.
        return slope * (abs(slope).max() * step > self.noise) if count else None
