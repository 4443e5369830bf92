"""Importance sampling across the lines: one normal proposal per mode of the tail, tuned by a pilot run."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import Floats, native
from .._model.model import Model
from .design_point import Event, cover, find_modes, log_masses
from .engine import Quantity, Thresholds, log_sum
from .line import Frame, Lines, made_monotone, rising_normal, tangent_distance
from .sobol import REPLICATES, Stream

# Components hold this many matrix entries at most. Past that, one stands in for several.
_MAX_ENTRIES, _MOST_COMPONENTS, _FEWEST_COMPONENTS = 3e7, 128, 4
# Follow the normal and count all roots if the surface turns parallel no nearer than this.
_SAFE_TANGENT = 6.0
# Below this cosine with the normal, a monotone line is worse than counting all roots.
_POOREST_COSINE = 0.15
_WIDEST = 1.6
_PILOT_BLOCKS, _PILOT_ROUNDS = 2, 4


@dataclass(frozen=True, eq=False)
class Component:
    """Lines through the points centre + scale * normal. Its integral counts exp(log_multiple) times."""

    lines: Lines
    centre: Floats
    scale: Floats
    log_mass: float  # a rough guess of that integral
    log_multiple: float = 0.0

    @property
    def dimension(self) -> int:
        """A partition takes one more coordinate, for a point on the line itself."""
        return self.lines.dimension + self.lines.has_partition

    def sample(self, stream: Stream, blocks: range, replicates: slice = slice(None)) -> tuple[Floats, Floats, Floats | None]:
        """Points, their log weights, and the draws that a partition needs."""
        if not self.lines.has_partition:
            return *stream.normals(self.centre, self.scale, blocks, replicates), None
        points, log_weight = stream.normals(np.append(0.0, self.centre), np.append(1.0, self.scale), blocks, replicates)
        return points[1:], log_weight, points[0]


def choose_direction(model: Model, event: Event, z: Floats, side: float) -> tuple[Floats, bool]:
    """The best direction for lines through z, and whether they can have several roots."""
    normal = rising_normal(event, z, side)
    monotone = made_monotone(model, normal)
    cosine = 0.0 if monotone is None else monotone @ normal
    if monotone is None or cosine < _POOREST_COSINE or (cosine < 0.98 and tangent_distance(event, z, normal) > _SAFE_TANGENT):
        return normal, True
    return monotone, False


def matched_component(model: Model, event: Event, at: Thresholds, centres: Floats, own: int) -> Component:
    """The proposal that has the integrand's mode and curvature at centres[own]."""
    z = centres[own]
    direction, all_roots = choose_direction(model, event, z, at.side[0])
    frame = Frame(event, z, direction)
    bend, slope = frame.curvature(z)
    # Where the lines cross the surface at a slant, the density is a thin ridge but the tail extends beyond it.
    slant = slope**2 / (1 + slope**2)
    ridge = 1 / (1 - slant * (1 - min(1, 2 / (1 + z @ z))) + 1e-300)
    precision = np.maximum(ridge + bend + pocket_precision(model, event, at, frame, z), _WIDEST**-2)
    lines = frame.with_partition(frame.lines(model, z, all_roots=all_roots), centres, own)
    return Component(lines, frame.rotate(z[None])[0, 1:], precision**-0.5, float(log_masses(z[None])[0]))


def pocket_precision(model: Model, event: Event, at: Thresholds, frame: Frame, z: Floats) -> Floats | float:
    """Next to an end of the support that is a stationary value, the whole tail is a small ellipsoid."""
    end = model.ends[int(at.side[0] > 0)]
    if not np.isfinite(end) or end == 0:
        return 0.0
    rows, weights = event.centred_rows(event.measure(z[None])[1][0])
    log_gross = log_sum(event.level + event.rows @ z) - np.log(2)
    distance = abs(at.sign[0] * np.exp(at.log_size[0] - log_gross) - np.sign(end) * np.exp(np.log(abs(end)) - log_gross))
    return np.maximum(-weights @ frame.rotate(rows)[:, 1:] ** 2, 0) * (len(z) + 2) / (4 * max(distance, 1e-16))


def plan(model: Model, levels: Floats, at: Thresholds, negligible: float) -> tuple[list[Component], Floats]:
    """A component for each mode that matters, and the main mode. `levels` stand in for the model's."""
    event = Event(model.sign, levels, model.covariance.factor, at)
    centres = cover(find_modes(event), negligible)
    entries = (len(model.sign) + len(centres)) * model.covariance.rank
    most = int(np.clip(_MAX_ENTRIES / entries, _FEWEST_COMPONENTS, _MOST_COMPONENTS))
    components = []
    for own, log_multiple in _representatives(log_masses(centres), most):
        components.append(replace(matched_component(model, event, at, centres, own), log_multiple=log_multiple))
    return components, centres[0]


def _representatives(log_mass: Floats, most: int) -> list[tuple[int, float]]:
    """All modes if there is room. Otherwise a systematic sample in proportion to mass, with its weights."""
    if len(log_mass) <= most:
        return [(own, 0.0) for own in range(len(log_mass))]
    order = np.argsort(-np.round(log_mass - log_mass.max(), 4), kind="stable")
    mass = np.maximum(np.exp(log_mass[order] - log_mass.max()), 1e-300)
    # The first mode can differ in kind from the rest, and those heavier than a stratum need no sampling.
    left = np.cumsum(mass[::-1])[::-1][:most] / np.arange(most, 0, -1)
    certain = min(max(1, int(np.argmax(mass[:most] <= left))), most - 2)
    stratum = mass[certain:].sum() / (most - certain)
    picks = certain + np.searchsorted(np.cumsum(mass[certain:]), stratum * (np.arange(most - certain) + 0.5))
    sampled = [(int(order[pick]), float(np.log(stratum / mass[pick]))) for pick in picks]
    return [(int(own), 0.0) for own in order[:certain]] + sampled


@dataclass(frozen=True, eq=False)
class _Pilot:
    component: Component
    log_spread: float  # of the replicates' means
    adapted: Component
    efficiency: float  # effective over actual sample size


def _run_pilot(component: Component, stream: Stream, at: Thresholds, log_unit: Floats) -> _Pilot:
    """Measure a proposal, and move it to the weighted sample's mean and variance where these differ clearly."""
    points, log_weight, draws = component.sample(stream, range(_PILOT_BLOCKS))
    logs = np.empty((1, 2, len(log_weight)))
    component.lines.sums(points, log_weight, at, log_unit, Quantity.DENSITY, 1e-4, draws, logs)
    weights = np.exp(logs[0] - logs[0].max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    spread = np.sqrt(weights.reshape(2, REPLICATES, -1).sum(axis=2).var(axis=1).sum())
    weight = weights.mean(axis=0)
    efficiency = 1 / (weight @ weight) / len(weight)
    if efficiency < 0.05:  # too few points count: go part of the way
        weight = np.sqrt(weight) / np.sqrt(weight).sum()
    noise = np.sqrt(max(weight @ weight - 0.9 / len(weight), 0))
    normals = (points - component.centre[:, None]) / component.scale[:, None]
    mean = normals @ weight
    log_ratio = np.log(np.maximum(normals**2 @ weight - mean**2, 0.01)) / 2
    pooled = np.median(log_ratio)
    threshold = noise * np.sqrt(2 * np.log(len(mean) + 1))
    centre = component.centre + component.scale * _shrink(mean, threshold)
    scale = component.scale * np.exp(pooled + _shrink(log_ratio - pooled, threshold))
    adapted = replace(component, centre=centre, scale=np.minimum(scale, 1.5 * _WIDEST))
    found_mass = logs[0, 0].max() > -1e299
    return _Pilot(component, float(np.log(spread + 1e-300)) if found_mass else np.inf, adapted, efficiency)


def _shrink(estimate: Floats, threshold: float) -> Floats:
    """The non-negative garrote: zero within the noise, and nearly unbiased beyond it."""
    return estimate * np.maximum(1 - threshold**2 / np.maximum(estimate**2, 1e-300), 0)


def tune(component: Component, stream: Stream, at: Thresholds, log_unit: Floats) -> tuple[Component, int]:
    """The best by measured spread of several proposals near this one, and the evaluations that took."""
    pilots = [_run_pilot(component, stream, at, log_unit)]
    for _ in range(_PILOT_ROUNDS):
        pilots.append(_run_pilot(pilots[-1].adapted, stream, at, log_unit))
        if pilots[-2].efficiency > 0.2:
            break
    best = min(pilots, key=lambda pilot: pilot.log_spread).component
    return best, len(pilots) * _PILOT_BLOCKS * REPLICATES * native.LANES
