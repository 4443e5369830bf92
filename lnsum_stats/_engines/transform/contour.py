"""The plane of integration: real displacements from a centre that is complex if theta is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats
from .saddle import Exponent

_RIGHT_ANGLE = np.pi / 2 + 1e-12
# The plane is raised beyond the saddle by about this many sigmas, at a cancellation of exp(half its square).
_DAMPING = 1.3


@dataclass(frozen=True, eq=False)
class Contour:
    """The plane z = centre + axes u, for real u. The axes are orthonormal, and widest first."""

    log_peak: complex  # -h at the centre
    terms: NDArray
    loadings: Floats  # factor @ axes
    gradient: NDArray  # of h along the axes
    widths: Floats  # of the integrand's modulus

    @classmethod
    def through(cls, h: Exponent, saddle: NDArray, *, damped: bool) -> "Contour":
        centre = saddle.real + 1j * _height(h, saddle, damped) if np.iscomplexobj(saddle) else saddle
        terms = h.terms(centre)
        unit = max(abs(terms).max(), 1.0)
        values, axes = np.linalg.eigh((h.factor.T * (terms.real / unit)) @ h.factor)
        axes, widths = axes[:, ::-1], (1 + unit * values[::-1].clip(0)) ** -0.5
        return cls(-h(centre), terms, h.factor @ axes, (centre + terms @ h.factor) @ axes, widths)

    def log_ratio(self, u: Floats) -> NDArray:
        """For points by column: the log of the integrand, over its peak and the normal's shape. This is v in (2)."""
        exponents = np.minimum(self.loadings @ u, 300)
        excess = np.expm1(exponents) - exponents
        with np.errstate(over="ignore", invalid="ignore"):
            real = np.maximum(-self.terms.real.clip(0) @ excess - self.gradient.real @ u, -1e300)
            if not np.iscomplexobj(self.terms):
                return real
            return real - 1j * np.nan_to_num(self.terms.imag @ excess + self.gradient.imag @ u)


def _height(h: Exponent, saddle: NDArray, damped: bool) -> Floats:
    """The imaginary part of the centre. It must leave every term a real part that is not negative.

    If `damped`, the terms' phases are pulled further towards zero. Far out, the integrand
    then decays where it would otherwise oscillate ever faster, which a grid could not follow.
    """
    factor, height = h.factor, saddle.imag
    sigma, phases = np.linalg.norm(factor, axis=1), h.log_c.imag + factor @ saddle.imag
    sizes, pull = abs(h.terms(saddle)), damped * _DAMPING / sigma / np.sqrt(factor.shape[1])
    for _ in range(40):
        height = saddle.imag - h.solve(sizes + pull, (pull * phases) @ factor)
        outside = abs(h.log_c.imag + factor @ height) > _RIGHT_ANGLE
        if not outside.any():
            return height
        pull = np.where(outside, 2 * pull + 0.01 / sigma, pull)
    rise = factor @ height
    return height * ((np.sign(rise) * _RIGHT_ANGLE - h.log_c.imag)[outside] / rise[outside]).min()
