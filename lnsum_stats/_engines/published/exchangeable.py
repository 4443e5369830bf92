"""Dingec and Hormann's importance samplers across the lines, for the left tail of an exchangeable sum.

The lines run along (1, ..., 1), where every term has the same slope, so the root is a closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import integrate, interpolate, linalg, special
from scipy.stats import sampling

from ..._kernels import Floats
from ..._model.limits import EXACT_ROUNDING
from ..._model.model import Model
from ..._numerics.log_space import LOG_SQRT_2PI, log_sum
from ..lines.line_integral import Lines

# size -> points by column, and their log weights
Sampler = Callable[[int], tuple[Floats, Floats]]

_KNOTS, _NEGLIGIBLE_LOG = 257, 40.0
_PILOT_DIRECTIONS = 32


def _hadamard(n: int) -> Floats | None:
    """By Paley's two constructions on a prime, and Sylvester's doubling."""
    if n & (n - 1) == 0:
        return linalg.hadamard(n, float)
    if n % 4:
        return None
    for prime, residue in (n - 1, 3), (n // 2 - 1, 1):
        if prime % 4 == residue and all(prime % d for d in range(2, math.isqrt(prime) + 1)):
            character = -np.ones(prime)
            character[np.arange(prime) ** 2 % prime] = 1
            core = np.pad(linalg.circulant(character), (1, 0), constant_values=1)
            np.fill_diagonal(core, 0)
            if residue == 1:
                return np.kron(core, [[1, 1], [1, -1]]) + np.kron(np.eye(prime + 1), [[1, -1], [-1, -1]])
            core[1:, 0] = -1
            return core + np.eye(n)
    half = _hadamard(n // 2)
    return None if half is None else np.block([[half, half], [half, -half]])


def rotation(n: int) -> Floats:
    """An orthogonal matrix with a constant first column: Hadamard's, or else Hartley's, with nearly even entries."""
    matrix = _hadamard(n)
    if matrix is None:
        angles = 2 * np.pi / n * (np.outer(np.arange(n), np.arange(n)) % n)
        matrix = np.cos(angles) + np.sin(angles)
    return matrix * matrix[:, :1] / np.sqrt(n)


@dataclass(frozen=True, eq=False)
class Exchangeable:
    """Term i's exponent is level + along t + across (A z)_i."""

    lines: Lines
    along: float
    across: float

    @classmethod
    def of(cls, model: Model, method: str) -> "Exchangeable":
        n, cov = len(model.sign), model.covariance.matrix
        variance, shared = cov[0, 0], cov[0, -1]
        alike = abs(cov - shared - (variance - shared) * np.eye(n)).max() <= EXACT_ROUNDING * variance
        alike = alike and np.ptp(model.level) <= EXACT_ROUNDING * (1 + abs(model.level[0]))
        if not alike or model.n_positive < n or model.covariance.rank < max(n, 2):
            raise ValueError(
                f"`method` = {method!r} needs an iid or exchangeable sum: two or more terms with one mu, one sigma, "
                "one positive weight and one correlation, and a covariance that is not singular. Use 'cmc'."
            )
        along, across = math.sqrt((variance + (n - 1) * shared) / n), math.sqrt(variance - shared)
        loadings = np.ascontiguousarray(across * rotation(n)[:, 1:])
        return cls(Lines(model.sign, model.level, np.full(n, along), loadings), along, across)

    def _log_cdf(self, log_x: float, log_total: Floats) -> Floats:
        """On a line whose terms add up to exp(level + log_total) at t = 0."""
        return special.log_ndtr((log_x - self.lines.base[0] - log_total) / self.along)

    def product_sampler(self, log_x: float, rng: np.random.Generator) -> Sampler:
        """Each coordinate from the optimal density's section through the origin, which is a log cosh."""
        n = len(self.lines.base)

        def log_normal(z: Floats) -> Floats:
            return -(z**2) / 2 - LOG_SQRT_2PI

        def log_section(z: Floats) -> Floats:
            swing = self.across / math.sqrt(n) * z
            return log_normal(z) + self._log_cdf(log_x, math.log(n / 2) + np.logaddexp(swing, -swing))

        density = _Density(log_section, -12.0, 12.0)

        def sample(size: int) -> tuple[Floats, Floats]:
            points, log_density = density.draw(rng, (n - 1, size))
            return points, (log_normal(points) - log_density).sum(axis=0)

        return sample

    def radial_sampler(self, log_x: float, rng: np.random.Generator) -> Sampler:
        """A uniform direction, and a radius from the density that minimises the variance given that.

        That is the chi density times the root mean square, over directions, of the antithetic estimate.
        """
        dimension = self.lines.dimension
        log_norm = (dimension / 2 - 1) * math.log(2) + math.lgamma(dimension / 2)

        def directions(size: int) -> Floats:
            normals = rng.standard_normal((dimension, size))
            return normals / np.linalg.norm(normals, axis=0)

        def log_chi(radius: Floats) -> Floats:
            return special.xlogy(dimension - 1, radius) - radius**2 / 2 - log_norm

        swings = (self.lines.loadings @ directions(_PILOT_DIRECTIONS)).T

        def log_profile(radius: Floats) -> Floats:
            pairs = [[self._log_cdf(log_x, log_sum(sign * r * swings)) for sign in (1, -1)] for r in radius]
            return log_chi(radius) + log_sum(2 * log_sum(np.array(pairs), axis=1)) / 2

        density = _Density(log_profile, 1e-12, math.sqrt(dimension) + 12)

        def sample(size: int) -> tuple[Floats, Floats]:
            radius, log_density = density.draw(rng, (size,))
            return radius * directions(size), log_chi(radius) - log_density

        return sample


class _Density:
    """A unimodal density, as a spline of its logarithm, drawn with scipy's PINV."""

    def __init__(self, log_shape: Callable[[Floats], Floats], lo: float, hi: float) -> None:
        for _ in range(20):
            knots = np.linspace(lo, hi, _KNOTS)
            logs = log_shape(knots)
            heavy = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE_LOG)
            if len(heavy) > _KNOTS // 2:
                break
            lo, hi = knots[max(heavy[0] - 1, 0)], knots[min(heavy[-1] + 1, _KNOTS - 1)]
        # The weights use this very spline, so its distance from `log_shape` costs variance but no bias.
        self._spline = interpolate.CubicSpline(knots, np.logaddexp(logs - logs.max(), -_NEGLIGIBLE_LOG / 4))
        fine = np.linspace(lo, hi, 32 * (_KNOTS - 1) + 1)
        self._log_mass = math.log(integrate.simpson(np.exp(self._spline(fine)), x=fine))
        shape = SimpleNamespace(pdf=lambda x: math.exp(self._spline(x)))
        self._inverse = sampling.NumericalInversePolynomial(shape, center=knots[logs.argmax()], domain=(lo, hi))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
        points = np.asarray(self._inverse.ppf(rng.random(shape)))
        return points, self._spline(points) - self._log_mass
