"""Where a law lies, from its characteristic function: rough quantiles, and quadrature rules over its tails."""

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..tolerance import TREE_TAIL
from .messages import Messages

# The last landmark is at this many times the spectrum's accuracy, and at this tail at least.
_LAST_TAIL = 1e3, 1.5e-10
_INNER_TAILS = TREE_TAIL / 2, TREE_TAIL / 16
# Quantiles are interpolated between points whose probits differ by this much at most.
_PROBIT_GAP, _MOST_POINTS = 0.6, 500
# The probit beyond which a tail is lost in the noise.
_LAST_PROBIT = 8.0
_FINE, _COARSE = special.roots_sh_legendre(48), special.roots_sh_legendre(36)


class Landmarks:
    """Quantiles at the probits 0 and +-1, at two tails just beyond `TREE_TAIL`, and where the digits begin to end.

    They are found in v = asinh((y - origin) / knee), in which the probit is smooth. Here y is as `Messages` has it.
    """

    def __init__(self, messages: Messages) -> None:
        self._messages, self._knee = messages, 1 / messages.plain.highest_frequency
        # Measured from zero if the sum is wide enough to come near it, and otherwise from its centre.
        self._origin = -messages.centre if abs(messages.centre) < 1e3 * self._knee or messages.is_wide else 0.0
        last_tail = max(_LAST_TAIL[0] * messages.accuracy, _LAST_TAIL[1])
        last = -special.ndtri(last_tail)
        outer = np.array([1, *np.minimum(-special.ndtri(_INNER_TAILS), last - 1), last])
        self._probits = np.concatenate([-outer[::-1], [0], outer])
        self._v = self._bisect(last_tail / 10)

    @property
    def x(self) -> Floats:
        """Of S - offset."""
        messages = self._messages
        with np.errstate(over="ignore"):
            return ((messages.centre + self._origin) + self._knee * np.sinh(self._v)) * np.exp(messages.log_unit)

    def _y(self, v: Floats) -> Floats:
        return self._origin + self._knee * np.sinh(v)

    def _bisect(self, noise: float) -> Floats:
        """On one grid, whose cells are divided where they hold a quantile."""
        (v, probits), wanted = np.empty((2, 0)), self._probits
        new = np.linspace(-1, 1, 24) * np.arcsinh((2 * self._messages.reach(0) + abs(self._origin)) / self._knee)
        while new.size and len(v) < _MOST_POINTS:
            cdf = 0.5 + self._messages.plain.invert(self._y(new), (0,))[0][0][:, 0]
            v, order = np.unique(np.append(v, new), return_index=True)
            probits = np.maximum.accumulate(np.append(probits, special.ndtri(np.clip(cdf, noise, 1 - noise)))[order])
            above = np.unique(np.searchsorted(probits, wanted).clip(1, len(v) - 1))
            ends = np.array([probits[above - 1], probits[above]])
            wide = above[(ends[1] - ends[0] > _PROBIT_GAP) | (abs(ends).max(axis=0) > wanted[-1] + _PROBIT_GAP / 2)]
            new = np.setdiff1d(np.linspace(v[wide - 1], v[wide], 5)[1:-1], v)
        return np.interp(wanted, probits, v)

    def tail_rule(self, y: float, side: float) -> tuple[Floats, Floats]:
        """Nodes from y outwards, and rows of weights: Gauss's rule, and its difference from a shorter one."""
        (last, before), start = self._v[[-1, -2] if side > 0 else [0, 1]], np.arcsinh((y - self._origin) / self._knee)
        reach = 1.3 * (_LAST_PROBIT - self._probits[-1]) / (self._probits[-1] - self._probits[-2])
        length = side * max(side * (last + reach * (last - before) - start), abs(last - before))
        v = start + length * np.append(_FINE[0], _COARSE[0])
        weights = np.array([np.append(_FINE[1], 0 * _COARSE[1]), np.append(_FINE[1], -_COARSE[1])])
        return self._y(v), weights * (abs(length) * self._knee * np.cosh(v))
