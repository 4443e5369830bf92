"""Importance sampling across the lines: one normal proposal per mode of the tail."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import axis_map
from ..._numerics.sobol import Stream
from ..base import Thresholds
from ..lines.design_point import find_design_points, log_masses
from ..lines.direction import line_directions, main_line
from ..lines.frame import Frame, pocket_precision
from ..lines.limit_state import LimitState
from ..lines.line_integral import Lines, log_unit_at
from .ridges import Ridges

# Components hold this many matrix entries at most. Past that, one stands in for several.
_MAX_ENTRIES, _MOST_COMPONENTS, _FEWEST_COMPONENTS = 3e7, 512, 4
_WIDEST = 1.6
# Along a monotone line, every term rises at this multiple of its rate along the central direction. The second is for
# modes this near the origin. There a rival term often exceeds x alone, and a line that cannot undo that is noisy.
_INTERIOR, _CROWDED = (0.5, 1.5), 4.5
# A tail whose main mode is this near has weights that a short run at the origin can judge.
_NOT_RARE = 3.0
# With fewer terms that push into a tail, the search's own waypoints cover the ridges between its modes.
_FEWEST_RIDGES = 6
# The ridges may hold this many times what is negligible in a mode, because the samples around them see most of it.
# What they miss is a bias, which even a loose run must keep below its noise.
_RIDGE_SLACK, _MOST_NEGLECTED = 10, 3e-4


@dataclass(frozen=True, eq=False)
class Component:
    """Lines through normal points, mapped axis by axis."""

    lines: Lines
    maps: Floats

    @property
    def dimension(self) -> int:
        return self.lines.n_axes

    def points(self, stream: Stream, blocks: range, replicates: slice, accuracy: float) -> native.SobolPoints:
        maps = np.vstack([axis_map.identity(self.lines.n_axes - len(self.maps)), self.maps])
        return stream.points(maps, blocks, replicates, accuracy)


def matched_component(
    model: Model,
    event: LimitState,
    at: Thresholds,
    centres: Floats,
    own: int,
    *,
    ordered: bool = True,
    heavy_tails: bool = False,
) -> Component:
    """The proposal that has the integrand's mode and curvature at centres[own]."""
    z = centres[own]
    is_crowded = len(centres) > 1 and np.linalg.norm(centres[0]) < _CROWDED
    interior = _INTERIOR[int(is_crowded)]
    direction, all_roots = line_directions(model, event, z, at.side[0], interior, heavy_tails=heavy_tails)[0]
    frame = Frame(event, z, direction, ordered=ordered)
    bend, slope = frame.curvature(z)
    # Where the lines cross the surface at a slant, the density is a thin ridge but the tail extends beyond it.
    slant = slope**2 / (1 + slope**2)
    ridge = 1 / (1 - slant * (1 - min(1, 2 / (1 + z @ z))) + 1e-300)
    precision = np.maximum(ridge + bend + pocket_precision(model, event, at, frame, z), _WIDEST**-2)
    lines = frame.with_partition(frame.lines(model, z, all_roots=all_roots), centres, own)
    return Component(lines, axis_map.linear(frame.rotate(z[None])[0, 1:], precision**-0.5))


@dataclass(frozen=True, eq=False)
class Plan:
    """The centres that cover a tail event, the main one first, and those of them to sample with their log multiples."""

    model: Model
    event: LimitState
    at: Thresholds
    centres: Floats
    sampled: list[tuple[int, float]]

    @classmethod
    def make(cls, model: Model, levels: Floats, at: Thresholds, negligible: float) -> "Plan":
        """`levels` stand in for the model's while looking for modes."""
        event = LimitState(model.sign, levels, model.covariance.factor, at)
        centres = find_design_points(event, negligible)
        is_remote = np.linalg.norm(centres[0]) > _NOT_RARE and event.n_pushing >= _FEWEST_RIDGES
        if not (is_remote and (main := main_line(model, levels, at))):
            return cls.around(model, event, at, centres)
        ridges = Ridges.along(model, levels, at, main.direction, main.root)
        centres = np.vstack([centres, ridges.uncovered(centres, min(_RIDGE_SLACK * negligible, _MOST_NEGLECTED))])
        return cls.around(model, event, at, centres, ridges.log_masses(centres))

    @classmethod
    def around(
        cls,
        model: Model,
        event: LimitState,
        at: Thresholds,
        centres: Floats,
        log_mass: Floats | None = None,
    ) -> "Plan":
        """`log_mass` ranks the centres, if their distances from the origin would not."""
        entries = (len(model.sign) + len(centres)) * model.covariance.rank
        most = int(np.clip(_MAX_ENTRIES / entries, _FEWEST_COMPONENTS, _MOST_COMPONENTS))
        return cls(
            model,
            event,
            at,
            centres,
            _representatives(log_masses(centres) if log_mass is None else log_mass, most),
        )

    @property
    def log_unit(self) -> Floats:
        return log_unit_at(self.model, self.centres[0], self.at)

    @property
    def widening(self) -> float:
        """For the tails of every axis. Between many modes a second term may stand out too, which has no lines."""
        is_between = len(self.centres) >= _FEWEST_RIDGES and np.linalg.norm(self.centres[0]) > _NOT_RARE
        n_axes = self.centres.shape[1]
        # That costs a fixed factor in variance. Spread over hundreds of axes it no longer helps any, so it fades.
        return min(0.5, 3 / math.sqrt(n_axes), 24 / n_axes) if is_between else 0.0

    @property
    def undivided(self) -> "Plan | None":
        """One component at the origin: a rival where the tail is not rare, and a partition may only add noise."""
        if len(self.centres) == 1 or np.linalg.norm(self.centres[0]) > _NOT_RARE:
            return None
        return replace(self, centres=0 * self.centres[:1], sampled=[(0, 0.0)])

    def component(self, k: int, *, ordered: bool = True) -> Component:
        return matched_component(self.model, self.event, self.at, self.centres, self.sampled[k][0], ordered=ordered)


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
