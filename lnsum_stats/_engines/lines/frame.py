"""The axes across the lines, and how the integrand varies along them."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._kernels import Floats, mills_ratio
from ..._model.model import Model
from ..._numerics.log_space import log_sum
from ..._numerics.reductions import largest
from ..base import Thresholds
from .limit_state import LimitState, length
from .line_integral import Lines

# Axes beyond this many are not worth ordering, and leaving them keeps a frame at O(n^2).
_ORDERED_AXES, _LARGEST_FULL_FRAME = 24, 128
# The power to which a partition raises the likelihood ratios of its design points.
_SHARPNESS = 2.0
# Roots further than this beyond the mode carry less than exp(-45) of the mass.
_ROOT_REACH = 9.5
# Unequal nudges to the terms' weights, so that equal eigenvalues do not leave the axes to rounding.
_TIE_BREAK = 0.05


def _normal_hazard(r: float) -> float:
    """phi(r) / P(Z > r)."""
    return 1 / float(mills_ratio(max(r, -30.0)))


class Frame:
    """Orthonormal axes: first `direction`, then the principal axes of the integrand's variation at z.

    If not `ordered`, the others stay close to the factor's own columns, which for weakly
    correlated terms are the terms themselves.
    """

    def __init__(self, event: LimitState, z: Floats, direction: Floats, *, ordered: bool = True) -> None:
        self.event, self.direction = event, direction
        self._reflect(direction[:, None])
        if ordered:
            self._order_axes(z)

    def _order_axes(self, z: Floats) -> None:
        direction, rank = self.direction, len(self.direction)
        rows, weights, slope, _, hazard = self._bend(z)
        nudged = weights * (1 + _TIE_BREAK * np.linspace(0, 1, len(weights))) * (hazard + 0.1)
        rows, weights = np.vstack([rows, slope]), np.append(nudged, 1.0)
        across = self.rotate(rows)[:, 1:]
        if rank > _LARGEST_FULL_FRAME:
            basis = np.random.default_rng(0).standard_normal((rank - 1, _ORDERED_AXES))
            for _ in range(3):
                basis = np.linalg.qr(across.T @ (abs(weights)[:, None] * (across @ basis)))[0]
        else:
            basis = np.eye(rank - 1)
        across = across @ basis
        values, vectors = np.linalg.eigh(across.T @ (weights[:, None] * across))
        axes = basis @ vectors[:, np.argsort(-abs(values))]
        axes *= np.where(np.cos(np.arange(rank - 1) ** 2) @ axes < 0, -1, 1)
        axes = self._apply(np.vstack([np.zeros(axes.shape[1]), axes]).T, "T")
        self._reflect(np.column_stack([direction, axes.T]))

    def _reflect(self, leading: Floats) -> None:
        self._reflectors, self._tau = linalg.lapack.dgeqrf(leading)[:2]
        self._signs = np.ones(len(leading))
        self._signs[: len(self._tau)] = np.copysign(1, self._reflectors.diagonal())

    def _apply(self, rows: Floats, transpose: str) -> Floats:
        if not len(rows):
            return rows
        return linalg.lapack.dormqr("R", transpose, self._reflectors, self._tau, rows, 64 * (len(rows) + 65))[0]

    def rotate(self, rows: Floats) -> Floats:
        """The coordinates of each row on the axes."""
        return self._apply(rows, "N") * self._signs

    def _bend(self, z: Floats) -> tuple[Floats, Floats, Floats, float, float]:
        """The root r near z: its Hessian as rows and weights, its gradient, its value outwards, and its hazard."""
        g, shares, gradient, steepness = self.event.at(z)
        rows, weights = self.event.centred_rows(shares)
        rate = float(gradient.dot(self.direction))
        rate = math.copysign(max(abs(rate), 1e-9 * steepness, 1e-14 * largest(abs(rows)), 1e-150), rate)
        slope = self.direction - gradient / rate
        rows += rows.dot(self.direction)[:, None] * slope
        outward = math.copysign(1, rate) * float(z.dot(self.direction)) - g / abs(rate)
        return rows, -weights / abs(rate), slope, outward, _normal_hazard(outward)

    def curvature(self, z: Floats) -> tuple[Floats, Floats]:
        """Per axis across the lines: what bending adds to the integrand's precision at z, and the root's slope."""
        rows, weights, slope, _, hazard = self._bend(z)
        across = self.rotate(np.concatenate([rows, slope[None]]))[:, 1:]
        return (hazard * weights).dot(across[:-1] ** 2), across[-1]

    def lines(self, model: Model, z: Floats, *, all_roots: bool) -> Lines:
        """The lines along the first axis, for an integrand whose mass lies near z."""
        rotated = self.rotate(model.covariance.factor)
        slope, loadings = rotated[:, 0].copy(), np.ascontiguousarray(rotated[:, 1:])
        reach = np.hypot(length(z), _ROOT_REACH) + abs(slope).max() if all_roots else 0.0
        return Lines(model.sign, model.level, slope, loadings, float(z.dot(self.direction)), reach)

    def with_partition(self, lines: Lines, points: Floats, own: int) -> Lines:
        """Restrict the lines to the share exp(m . z - |m|^2) / total that belongs to m = points[own]."""
        if len(points) == 1:
            return lines
        rotated, squares = self.rotate(points - points[own]), (points**2).sum(axis=1)
        return replace(
            lines,
            base=np.append(lines.base, _SHARPNESS * (squares[own] - squares)),
            slope=np.append(lines.slope, _SHARPNESS * rotated[:, 0]),
            loadings=np.vstack([lines.loadings, _SHARPNESS * rotated[:, 1:]]),
        )


def pocket_precision(model: Model, event: LimitState, at: Thresholds, frame: Frame, z: Floats) -> Floats | float:
    """Next to an end of the support that is a stationary value, the whole tail is a small ellipsoid."""
    end = model.ends[int(at.side[0] > 0)]
    if not math.isfinite(end) or end == 0:
        return 0.0
    rows, weights = event.centred_rows(event.at(z).shares)
    log_gross = log_sum(event.level + event.rows @ z) - np.log(2)
    distance = abs(
        at.sign[0] * np.exp(at.log_size[0] - log_gross) - np.sign(end) * np.exp(np.log(abs(end)) - log_gross)
    )
    return np.maximum(-weights @ frame.rotate(rows)[:, 1:] ** 2, 0) * (len(z) + 2) / (4 * max(distance, 1e-16))
