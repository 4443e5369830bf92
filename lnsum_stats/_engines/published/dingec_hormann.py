"""The estimators of Dingec and Hormann (2018), on pseudo-random points, for comparing methods."""

from collections.abc import Callable

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from ..._model.sampling import sum_at
from ..._numerics.log_space import log_abs, log_sum
from ..._numerics.replicates import sample_mean
from ..base import Integrals, Quantity, Thresholds
from ..lines.design_point import find_design_points, log_masses
from ..lines.direction import rising_normal
from ..lines.frame import Frame
from ..lines.limit_state import LimitState
from ..lines.line_integral import Lines, in_natural_units, log_unit_at
from ..tolerance import Tolerance
from .exchangeable import Exchangeable

METHODS = ("naive", "is", "cmc-opt", "cmc-is", "cmc-is-av", "cmc-ris")
_INDICATORS, _ANTITHETIC = ("naive", "is"), ("cmc-is-av", "cmc-ris")
_ACCURACY = 1e-10
# A mode at distance d from the proposal's mean counts as seen after this many times exp(d^2) draws.
_DRAWS_TO_SEE = 10
# The half-space beyond a mode gives its mass only roughly, and its density less well still.
_UNSEEN_MARGIN = 3

# size -> the logarithms of that many draws, with a row for the tail and maybe one for the density
Draw = Callable[[int], Floats]


def estimate_by_name(
    method: str,
    model: Model,
    at: Thresholds,
    quantity: Quantity,
    tolerance: Tolerance,
    n_samples: int | None,
    seed: int,
) -> Integrals:
    """At one threshold. An antithetic pair is one sample and two evaluations."""
    if method in _INDICATORS and quantity is Quantity.DENSITY:
        raise ValueError(f"`method` = {method!r} counts hits, so it has no `kind` = 'pdf'. Use 'cmc' or 'cmc-opt'.")
    rng, event = np.random.default_rng(seed), LimitState.of(model, at)
    # Lines can leave so little noise that the faintest mode is the largest error.
    negligible = tolerance.rtol if method in _INDICATORS else _ACCURACY
    modes = np.zeros((1, model.covariance.rank)) if method == "naive" else find_design_points(event, negligible)
    if method in _INDICATORS:
        draw, offsets = _shifted_hits(model, at, modes, rng), np.zeros(len(modes))
    else:
        lines, direction, sample = _lines_and_sampler(method, model, event, at, modes[0], rng)
        draw = _along_lines(lines, sample, at, log_unit_at(model, modes[0], at), quantity, method in _ANTITHETIC)
        offsets = (modes**2).sum(axis=1) - (modes @ direction) ** 2
    mean = sample_mean(draw, len(model.sign), n_samples, lambda logs: tolerance.aim(logs[0], sampled=True))
    # The spread of the draws cannot show a mode that none of them came near.
    unseen = np.where(offsets > np.log(mean.count / _DRAWS_TO_SEE), log_masses(modes), -np.inf)
    missed = _UNSEEN_MARGIN * np.exp(np.minimum(log_sum(unseen) - max(mean.log_value[0], -1e300), 600))
    converged = (mean.error + missed).max() <= tolerance.allowed(mean.log_value[0])
    evaluations = mean.count * (1 + (method in _ANTITHETIC))
    return Integrals(
        mean.log_value[None],
        mean.error[None] + missed + _ACCURACY,
        evaluations,
        method,
        is_random=True,
        converged=converged,
    )


def _shifted_hits(model: Model, at: Thresholds, shifts: Floats, rng: np.random.Generator) -> Draw:
    """Mean shifting, as a mixture if the tail has several modes."""
    log_share = log_masses(shifts) - log_sum(log_masses(shifts))
    x = at.sign[0] * np.exp(at.log_size[0])

    def draw(size: int) -> Floats:
        z = rng.standard_normal((size, shifts.shape[1]))
        z += shifts[rng.choice(len(shifts), size, p=np.exp(log_share) / np.exp(log_share).sum())]
        sums = sum_at(model, z)
        log_weight = -log_sum(z @ shifts.T + (log_share - (shifts**2).sum(axis=1) / 2))
        return np.where(sums > x if at.side[0] > 0 else sums < x, log_weight, -1e300)[None]

    return draw


def _lines_and_sampler(
    method: str, model: Model, event: LimitState, at: Thresholds, mode: Floats, rng: np.random.Generator
) -> tuple[Lines, Floats, Callable[[int], tuple[Floats, Floats]]]:
    factor = model.covariance.factor
    if method != "cmc-opt":
        terms = Exchangeable.of(model, method)
        sampler = terms.radial_sampler if method == "cmc-ris" else terms.product_sampler
        direction = factor.sum(axis=0)
        # The densities are shaped for a left tail. For a right one they reduce to the normal itself.
        return (
            terms.lines,
            direction / np.linalg.norm(direction),
            sampler(at.log_size[0] if at.side[0] < 0 else 1e300, rng),
        )
    direction = rising_normal(event, mode, at.side[0])
    all_roots = bool((model.sign * (factor @ direction)).min() <= 0)
    lines = Frame(event, mode, direction, ordered=False).lines(model, mode, all_roots=all_roots)
    return lines, direction, lambda size: (rng.standard_normal((lines.dimension, size)), np.zeros(size))


def _along_lines(
    lines: Lines,
    sample: Callable[[int], tuple[Floats, Floats]],
    at: Thresholds,
    log_unit: Floats,
    quantity: Quantity,
    antithetic: bool,
) -> Draw:
    signs, rows = (1, -1) if antithetic else (1,), 1 + (quantity is Quantity.DENSITY)

    def draw(size: int) -> Floats:
        points, log_weight = sample(size)
        logs = np.empty((len(signs), 1, 2, size))
        for sign, pointwise in zip(signs, logs, strict=True):
            lines.sums((sign * points, log_weight), at, log_unit, Quantity.DENSITY, _ACCURACY, pointwise=pointwise)
        return in_natural_units(log_sum(logs[:, 0, :rows], axis=0).T - log_abs(len(signs)), log_unit, quantity).T

    return draw
