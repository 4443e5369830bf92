"""Ways to integrate exp(-h): the poster's estimators, and the package's own rules."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.sampling import sum_at
from ..._numerics import axis_map, work
from ..._numerics.log_space import EPS, LOG_SQRT_2PI
from ..._numerics.refinement import refine
from ..._numerics.replicates import sample_mean
from ..._numerics.sobol import REPLICATES, ROUND, Stream, replicate_bound
from ..._numerics.trapezoid import finer_grids
from .contour import Contour

_ENTRIES_PER_BATCH = 1 << 17
# Steps at which the trapezoid rule has about ten digits: in widths of the peak, and in units of a term's exponent.
_NORMAL_STEP, _ANALYTIC_STEP = 0.9, 0.55

# log|value| -> the relative error to reach
Aim = Callable[[float], float]


class Value(NamedTuple):
    log_value: complex
    error: float
    evaluations: int


def trapezoid(
    log_integrand: Callable[[Floats], NDArray], seed: Floats, steps: Floats, negligible: float, aim: Aim
) -> tuple[Value, float]:
    """The expectation of exp(log_integrand) under the standard normal, and its condition number."""

    def integrand(points: Floats, masks: Floats) -> tuple[Floats, Floats]:
        logs = (log_integrand(points) - (points**2).sum(axis=0) / 2 - len(steps) * LOG_SQRT_2PI).reshape(
            -1, native.LANES
        )
        scale = logs.real.max(axis=1)
        values = np.exp(logs - scale[:, None])
        by_block = masks.reshape(len(masks), *values.shape).swapaxes(0, 1)
        return scale[None], (by_block @ np.stack([values, abs(values)], axis=2))[None]

    def rounding(scale: Floats, value: NDArray) -> Floats:
        return (negligible + 8 * EPS * (1 + abs(scale))) * abs(value[:, 1]) / (abs(value[:, 0]) + 1e-300)

    def target(scale: Floats, value: NDArray) -> Floats:
        return np.maximum(aim(scale[0] + np.log(abs(value[0, 0]) + 1e-300)), rounding(scale, value))

    grids = finer_grids(integrand, seed[None], steps, negligible, work.BUDGET / work.per_point(len(steps)))
    scale, value, count, error, _ = refine(grids, np.abs, target, slice(1))
    total, gross = value[0]
    found = Value(scale[0] + np.log(total + 1e-300), error[0, 0] + rounding(scale, value)[0], count)
    return found, abs(gross) / (abs(total) + 1e-300)


def on_grid(contour: Contour, aim: Aim) -> Value:
    if EPS * abs(contour.log_peak) > 1:  # the integral around the peak is lost in the peak's last digit
        return Value(contour.log_peak + np.log(contour.widths).sum(), EPS * abs(contour.log_peak), 1)
    steps = np.hypot(1 / (_NORMAL_STEP * contour.widths), abs(contour.loadings).max(axis=0) / _ANALYTIC_STEP) ** -1.0
    log_rough = contour.log_peak.real + np.log(contour.widths).sum()
    negligible = float(np.clip(aim(log_rough) / 300, 1e-16, 1e-5))
    value = trapezoid(contour.log_ratio, 0 * steps, steps, negligible, lambda log: aim(log + contour.log_peak.real))[0]
    return value._replace(log_value=value.log_value + contour.log_peak)


def crude(model: Model, theta: complex, aim: Aim, n_samples: int | None, rng: np.random.Generator) -> Value:
    def draw(size: int) -> NDArray:
        sums = sum_at(model, rng.standard_normal((size, model.covariance.rank)))
        with np.errstate(over="ignore"):
            return np.nan_to_num(-theta * sums, neginf=-1e300)[None]

    mean = sample_mean(draw, len(model.sign), n_samples, lambda logs: aim(logs[0]))
    return Value(mean.log_value[0], mean.error[0], mean.count)


def shifted(contour: Contour, aim: Aim, n_samples: int | None, rng: np.random.Generator) -> Value:
    """The poster's importance sampler: (2) on pseudo-random points."""
    n_terms, rank = contour.loadings.shape
    mean = sample_mean(
        lambda size: contour.log_peak + contour.log_ratio(rng.standard_normal((rank, size)))[None],
        n_terms,
        n_samples,
        lambda logs: aim(logs[0]),
    )
    return Value(mean.log_value[0], mean.error[0], mean.count)


def on_sobol_points(
    contour: Contour, aim: Aim, n_samples: int | None, rng: np.random.Generator, *, matched: bool
) -> Value:
    """(2) as it stands, or if `matched`, with the points drawn in to the integrand's widths."""
    n_terms, rank = contour.loadings.shape
    maps = (
        axis_map.with_safe_tails(axis_map.linear(np.zeros(rank), contour.widths))
        if matched
        else axis_map.identity(rank)
    )
    stream, size = Stream.draw(rng, rank), ROUND
    goal = max(n_samples // size, 1) if n_samples else 4
    top, sums, done = -1e300, np.zeros(REPLICATES), 0
    while True:
        for blocks in _batches(done, goal, max(_ENTRIES_PER_BATCH // (n_terms * size), 1)):
            points, log_weight = stream.normals(maps, blocks)
            logs = (contour.log_ratio(points) + log_weight).reshape(REPLICATES, -1)
            before, top = top, max(top, logs.real.max())
            sums = sums * np.exp(before - top) + np.exp(logs - top).sum(axis=1)
        done = goal
        log_value = contour.log_peak + top + np.log(sums.sum() / (done * size) + 1e-300)
        error = float(replicate_bound(sums)) / (abs(sums.mean()) + 1e-300)
        if n_samples or error <= aim(log_value.real) or 2 * done * size * work.per_point(n_terms, rank) > work.BUDGET:
            return Value(
                log_value, error / (1 - error) + 8 * EPS * (1 + abs(log_value)) if error < 1 else np.inf, done * size
            )
        goal *= 2


def _batches(first: int, end: int, length: int) -> Iterator[range]:
    return (range(start, min(start + length, end)) for start in range(first, end, length))
