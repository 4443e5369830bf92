"""The stationary point of h: the poster's minimiser for real theta, and its continuation to complex theta."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats

_MOST_STAGES, _NEWTON_STEPS = 400, 7
# A stage may end this near its root, in exponents. The next stage or the final polish does the rest.
_NEAR = 1e-3
_LARGEST_LOG = 700.0


@dataclass(frozen=True, eq=False)
class Exponent:
    """h, by log c and the factor. Its arrays are real or complex."""

    log_c: NDArray
    factor: Floats

    def terms(self, z: NDArray) -> NDArray:
        """The diagonal of the poster's Lambda."""
        logs = self.log_c + self.factor @ z
        return np.exp(logs - np.maximum(logs.real - _LARGEST_LOG, 0))

    def __call__(self, z: NDArray) -> complex:
        return self.terms(z).sum() + z @ z / 2

    def hessian(self, terms: NDArray) -> NDArray:
        return (self.factor.T * terms) @ self.factor + np.eye(self.factor.shape[1])

    def solve(self, terms: NDArray, right: NDArray) -> NDArray:
        """The diagonal is raised by a rounding, which keeps the system regular where the terms dwarf the identity."""
        hessian = self.hessian(terms)
        return np.linalg.solve(hessian + 1e-14 * np.diag(np.diag(hessian)), right)

    def polish(self, z: NDArray, near: float) -> tuple[NDArray, bool]:
        """Newton's method, and whether it settled."""
        size = np.inf
        for _ in range(_NEWTON_STEPS):
            terms = self.terms(z)
            step = self.solve(terms, z + terms @ self.factor)
            before, size = size, abs(self.factor @ step).max()
            if not size < 1.2 * before or size > 1e6:
                return z, False
            z = z - step
            if size < near:
                return z, True
        return z, False


def find_saddle(h: Exponent) -> NDArray:
    """Follow the root of z + factor' terms = 0 from a small theta, first out along the real axis and then around.

    Newton's method alone would gain only one unit of log theta in each step.
    """
    start = min(0.0, -float(h.log_c.real.max() + np.log((h.factor**2).sum())))
    z = np.zeros(h.factor.shape[1])
    corners = [h.log_c.real + start, h.log_c.real] + ([h.log_c] if np.iscomplexobj(h.log_c) else [])
    with np.errstate(all="ignore"):
        z = Exponent(corners[0], h.factor).polish(z, _NEAR)[0]
        for first, last in pairwise(corners):
            z = _follow(first, last - first, h.factor, z)
        return h.polish(z, 1e-9)[0]


def _follow(log_c: NDArray, change: NDArray, factor: Floats, z: NDArray) -> NDArray:
    done, stride = 0.0, 2 / float(abs(change).max(initial=2))
    for _ in range(_MOST_STAGES if change.any() else 0):
        here = Exponent(log_c + done * change, factor)
        terms, stride = here.terms(z), min(stride, 1 - done)
        guess = z - stride * here.solve(terms, (terms * change) @ factor)
        moved, settled = Exponent(log_c + (done + stride) * change, factor).polish(guess, _NEAR)
        if settled:
            z, done = moved, done + stride
        stride *= 2 if settled else 0.25
        if done >= 1 - 1e-15:
            break
    return z


def log_approximation(h: Exponent, z: NDArray) -> complex:
    """The poster's (1): Laplace's method at the saddle."""
    terms = h.terms(z)
    unit = float(abs(terms).max(initial=1))
    values = (
        np.linalg.eigvals(h.hessian(terms) / unit)
        if np.iscomplexobj(z)
        else np.linalg.eigvalsh(h.hessian(terms) / unit).clip(1 / unit)
    )
    return -h(z) - (np.log(values) + np.log(unit)).sum() / 2
