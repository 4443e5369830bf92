"""Polar coordinates for a sum whose terms have one sign, and whose covariance is singular or nearly so.

Such a sum is convex, and its level surfaces can close around its body. Parallel lines would graze them, which
makes the integrand singular. Each ray from a point inside crosses them once at most, so the integrand is smooth.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.support import lowest_point
from ..._numerics import work
from ..._numerics.log_space import EPS, LOG_SQRT_2PI, log_abs, log_sum
from ..._numerics.refinement import Approximation, Approximations
from ..._numerics.sobol import replicate_bound
from ..._numerics.sphere import PRODUCT_DIMENSION, sphere_rules
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..lines.direction import OBLIQUE, rising_normal, tangent_distance
from ..lines.tails import Tails
from ..tolerance import Tolerance
from .ray_derivatives import Rays
from .rule import CubatureRule

# Gauss's rule along each ray.
_NODES, _WEIGHTS = special.roots_sh_legendre(40)
# An integral along a ray ends where the integrand has fallen by exp(-_DEPTH).
_DEPTH = 28.0
# That rule and the root on each ray limit the accuracy to this. The root takes about this many steps.
_ROUNDING, _NEWTON_STEPS = 1e-11, 5
# Lines do better once they graze the surface no nearer to its mode than this many standard deviations:
# per root of a digit against a product rule on the sphere, and in all against Sobol points.
_GRAZING, _GRAZING_SAMPLED = 3.0, 1.5
# No ray needs to be followed further.
_FARTHEST = 1e3


class RayRule(CubatureRule):
    """Refines a rule on the sphere until two in a row agree. Where lines will do, it declines."""

    name = "rays"

    def __init__(self, tails: Tails, seed: int = 0) -> None:
        super().__init__(tails)
        self._seed = seed

    @cached_property
    def _centre(self) -> tuple[Floats, Floats, float]:
        """The lowest point or else the origin, the terms' shares of the sum there, and the log of its size."""
        factor = self._model.covariance.factor
        z = np.zeros(factor.shape[1]) if self._model.cone else lowest_point(self._model.level, factor)
        logs = self._model.level + self._model.covariance.factor @ z
        return z, np.exp(logs - log_sum(logs)), float(log_sum(logs))

    def _can_share(self, at: Thresholds) -> bool:
        return False

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if not (self._is_needed(at, tolerance) and 0 < at.log_size[0] - self._centre[2] < 30):
            return Integrals.unknown(1, quantity.columns(len(self._model.sign)))
        log_unit = self._centre[2]
        spheres = self._spheres(math.expm1(at.log_size[0] - log_unit), at.side[0], quantity)
        result = self._converge(spheres, np.array([log_unit]), quantity, tolerance, _ROUNDING)
        result.is_random[:] = self._model.covariance.rank > PRODUCT_DIMENSION
        return result

    def _spheres(self, rise: float, side: float, quantity: Question) -> Approximations:
        (centre, shares, _), factor = self._centre, self._model.covariance.factor
        n, rank = factor.shape
        # Axes in which the surface is nearly round, where it is smaller than the normal law itself.
        values, axes = np.linalg.eigh((factor.T * shares) @ factor)
        axes = axes / np.sqrt(1 + values.clip(0) * rank / (2 * rise))
        axes = axes @ np.linalg.qr((centre @ axes)[:, None], mode="complete")[0]
        peak = np.linalg.norm(centre @ axes) * math.sqrt(rank)
        is_per_term = quantity not in (Quantity.TAIL, Quantity.DENSITY, Quantity.SHARES)
        price = work.per_point(
            len(_NODES) + n * (len(_NODES) if is_per_term else _NEWTON_STEPS) + quantity.columns(n), rank
        )
        for points, weights in sphere_rules(rank, 2 + 3 * math.sqrt(peak), work.BUDGET / price, self._seed):
            batches = np.array_split(axes @ points, points.shape[1] * price // work.CHUNK + 1, axis=1)
            logs, signs = map(
                np.hstack, zip(*(self._along(rays, rise, side, quantity) for rays in batches), strict=True)
            )
            top = max(logs[0].max(), -1e300)
            replicates = ((signs * np.exp(logs - top)).reshape(len(logs), *weights.shape) * weights).sum(axis=2).T
            noise = replicate_bound(replicates)[None] if len(weights) > 1 else 0.0
            scale = np.array([top + np.linalg.slogdet(axes)[1]])
            yield Approximation(scale, replicates.mean(axis=0)[None], weights.size, noise=noise)

    def _is_needed(self, at: Thresholds, tolerance: Tolerance) -> bool:
        cone, factor = self._model.cone, self._model.covariance.factor
        if cone and (factor @ cone.axis / self._model.covariance.sigma).min() > OBLIQUE:
            return False
        _, event, (mode, *_), _ = self._tails.ends(at)[0]
        normal = rising_normal(event, mode, at.side[0])
        if cone and (mode @ mode < 1 or cone.axis @ normal > OBLIQUE):
            return False
        is_sampled = len(mode) > PRODUCT_DIMENSION
        limit = _GRAZING_SAMPLED if is_sampled else _GRAZING * math.sqrt(-math.log10(tolerance.rtol))
        return tangent_distance(event, mode, normal) < limit

    def _along(self, rays: Floats, rise: float, side: float, quantity: Question) -> tuple[Floats, Floats]:
        """Logs and signs of the columns on each ray, in units of the sum at the centre. The surface is at 1 + rise."""
        (centre, shares, log_unit), rank = self._centre, len(rays)
        lengths = np.linalg.norm(rays, axis=0)
        slopes, shift = self._model.covariance.factor @ rays / lengths, centre @ rays / lengths
        log_area = math.log(2) + rank / 2 * math.log(math.pi) - math.lgamma(rank / 2)
        log_norm = log_area - rank * (LOG_SQRT_2PI + np.log(lengths)) - centre @ centre / 2

        def log_normal(r: Floats) -> Floats:
            return log_norm + (rank - 1) * np.log(r) - r * (shift + r / 2)

        root, rate = _crossing(shares, slopes, rise)
        lo, hi = _range(root, shift, rank, side * self._model.sign[0], abs(slopes).max(axis=0))
        r = lo + (hi - lo) * _NODES[:, None]
        log_mass = log_normal(r) + log_abs((hi - lo) * _WEIGHTS[:, None])
        log_tail, log_density = log_sum(log_mass, axis=0), log_normal(root) - np.log(rate)
        if isinstance(quantity, Derivatives):
            on = Rays(quantity, self._model.covariance.factor @ centre, slopes, log_unit)
            if quantity.order:
                log_scale, values = log_density, on.density_columns(root, shift, rank, self._model.sign[0])
            else:
                log_scale, values = log_tail, on.tail_columns(r, np.exp(log_mass - np.maximum(log_tail, -1e300)))
            return np.vstack([log_tail, log_scale + log_abs(values)]), np.vstack([np.ones_like(root), np.sign(values)])
        if quantity is Quantity.EXCESS:
            excess = np.tensordot(shares, np.expm1(np.minimum(slopes[:, None] * r, 600)), 1) - rise
            further = log_sum(log_mass + log_abs(excess), axis=0)
        elif quantity is Quantity.PARTIALS:
            further = log_abs(shares)[:, None] + log_sum(log_mass + slopes[:, None] * r, axis=1)
        elif quantity is Quantity.SHARES:
            further = log_density + log_abs(shares)[:, None] + slopes * root
        else:
            further = log_density
        logs = np.vstack([log_tail, further])[: quantity.columns(len(shares))]
        return logs, np.ones(logs.shape)


def _crossing(shares: Floats, slopes: Floats, rise: float) -> tuple[Floats, Floats]:
    """Where each ray's sum has risen by `rise`, and its slope there. Newton's method on log S descends to it."""

    def measure(r: Floats) -> tuple[Floats, Floats]:
        growth = np.expm1(np.minimum(slopes * r, 600))
        return shares @ growth, np.maximum(shares @ (slopes * (1 + growth)), 1e-100)

    alone = (math.log1p(rise) - np.log(np.maximum(shares, 1e-300)))[:, None] / slopes.clip(1e-100)
    root = np.minimum(alone.min(axis=0), _FARTHEST)
    guess = np.minimum(root, 2 * np.sqrt(rise / (shares @ slopes**2 + 1e-100)))
    root = np.where(measure(guess)[0] > rise, guess, root)
    for _ in range(60):
        height, rate = measure(root)
        step = np.log1p(np.maximum(height - rise, 0) / (1 + rise)) * (1 + height) / rate
        if (step <= (1e-11 + 8 * EPS / math.sqrt(rise)) * root).all():
            break
        root = root - step
    return root, rate


def _range(root: Floats, shift: Floats, rank: int, outward: float, tilt: Floats) -> tuple[Floats, Floats]:
    """The part of each ray, beyond or before its root, where r^(rank - 1) exp(-(r + shift)^2 / 2) has its mass.

    A term's weight may `tilt` that mass outwards.
    """
    start, end = (root, np.inf) if outward > 0 else (0.0, root)

    def edge(shift: Floats, side: float) -> Floats:
        peak = np.clip((np.sqrt(shift**2 + 4 * (rank - 1)) - shift) / 2, start, end)
        fall = abs(peak + shift - (rank - 1) / peak)
        return np.clip(peak + side * 2 * _DEPTH / (np.sqrt(fall**2 + 2 * _DEPTH) + fall), start, end)

    return edge(shift, -1), edge(shift - tilt, 1)
