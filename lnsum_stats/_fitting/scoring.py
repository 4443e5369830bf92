"""Climb a log-likelihood by the method of scoring, in a trust region.

The outer product of the observations' scores (Berndt, Hall, Hall and Hausman) stands in for the Hessian.
It needs first derivatives alone, has the parameters' own scales, and is singular just where they are confounded.
"""

import numpy as np
from scipy import optimize

from .._kernels import Floats
from .likelihood import Likelihood, Point

_MOST_ITERATIONS, _MOST_STRETCHES = 150, 12
# Gains of log-likelihood. A gain of 0.5 is one standard error.
_CONVERGED, _SETTLED = 1e-6, 1e-4
# The search ends after this many steps that are negligible together: once it has settled across any ridge, or not.
_IDLE_STEPS = {True: 3, False: 10}
# A score counts as no more than this many times the largest of the rest, beyond a few and this share of all.
_OUTLYING, _OUTLIER_SHARE = 5.0, 0.005
# In standard errors: the least room between two bounds.
_HAIR = 1e-9
# Eigenvalues of the scores' correlation matrix. Below the first a direction is flat. Damping by the second leaves out
# the ridges, along which the quadratic model promises too much.
_FLAT, _ACROSS = 2e-5, 5e-3
# Lengths, as the typical change that they make in one observation's log: the first trust region, and a probe.
_FIRST_RADIUS, _PROBE = 0.5, 0.3
# The shares of a parameter's step that are tried when the whole of it is out of range.
_RETREATS = 0.7 ** np.arange(1, 20)


class Slope:
    """The scores at a point. Lengths are in `units`, in which each parameter alone has a standard error of 1."""

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        scores, self.error = likelihood.scores(point)
        self.free = likelihood.lo < likelihood.hi
        self._trust = _trust(scores[self.free])
        norms = np.sqrt(scores[self.free] ** 2 @ self._trust)
        idle = np.maximum(abs(point.x[self.free]), 1) / np.sqrt(len(point.logs))
        self.units = np.divide(1, norms, out=idle, where=norms > 0)
        self.remove_fences()
        self._scores = scores[self.free] * self.units[:, None]
        self.gradient = self._scores.sum(axis=1)
        values, self.vectors = np.linalg.eigh(self._scores * self._trust @ self._scores.T)
        self.values = np.maximum(values, 0)
        self.is_flat = self.values < max(_FLAT, self.error**2)

    def moved(self, step: Floats) -> Floats:
        """The parameters after this step, whatever the bounds."""
        x = self.point.x.copy()
        x[self.free] += step * self.units
        return x

    def gain(self, other: Point | None) -> float:
        return -np.inf if other is None else float((other.logs - self.point.logs).sum())

    def expected(self, step: Floats) -> float:
        """The gain of a step, by the quadratic model."""
        return float(self.gradient @ step - self.values @ (step @ self.vectors) ** 2 / 2)

    def best_step(self, damping: float) -> Floats:
        return self._solve(self.gradient, damping, 0 * self.gradient)

    def damping_for(self, radius: float) -> float:
        """The least that keeps the step within the radius, to a factor of 2."""
        damping, along = _FLAT, self.gradient @ self.vectors
        while np.linalg.norm(along / (self.values + damping)) > radius:
            damping *= 2
        return damping

    def remove_fences(self) -> None:
        """Only the user's bounds remain, as the longest steps down and up."""
        ends = self.likelihood.lo, self.likelihood.hi
        self.lo, self.hi = ((end - self.point.x)[self.free] / self.units for end in ends)

    def fence(self, step: Floats) -> bool:
        """Bound the parameters whose own part of the step is out of range. Returns whether there were any."""
        is_fenced = False
        for k, alone in enumerate(np.diag(step)):
            if abs(step[k]) > _HAIR and not self.likelihood.admits(self.clipped(alone)):
                share = next((share for share in _RETREATS if self.likelihood.admits(self.moved(share * alone))), 0)
                (self.hi if step[k] > 0 else self.lo)[k], is_fenced = share * step[k], True
        return is_fenced

    def clipped(self, step: Floats) -> Floats:
        return np.clip(self.moved(step), self.likelihood.lo, self.likelihood.hi)

    def attempt(self, step: Floats) -> Point | None:
        return self.likelihood.at(self.clipped(step))

    def step_to(self, other: Point) -> Floats:
        return (other.x - self.point.x)[self.free] / self.units

    def pull(self, reached: Point) -> Floats:
        """A straight step leaves a curved ridge. This is the gradient that leads back, found without new scores.

        It undoes what the scores explain of the logs' departure from a line, as in Transtrum and Sethna's geodesic
        acceleration.
        """
        return -self._scores * self._trust @ (reached.logs - self.point.logs - self.step_to(reached) @ self._scores)

    def bent(self, reached: Point | None, damping: float, worth: float) -> Point | None:
        """The better of a point and its return to the ridge, which is tried only if it promises a gain of `worth`."""
        if reached is None:
            return None
        step, pull = self.step_to(reached), self.pull(reached)
        correction = self._solve(pull, max(damping, _ACROSS), step)
        if pull @ correction / 2 < worth or correction @ correction > step @ step:
            return reached
        return max(reached, self.attempt(step + correction), key=self.gain)

    def _solve(self, pull: Floats, damping: float, start: Floats) -> Floats:
        """The step from `start` that is best for the damped model with this gradient, within the bounds."""
        if not pull.size:
            return pull
        root = np.sqrt(self.values + damping)
        lo, hi = self.lo - start, np.maximum(self.hi, self.lo + _HAIR) - start
        return optimize.lsq_linear(root[:, None] * self.vectors.T, pull @ self.vectors / root, (lo, hi), "bvls").x


def _trust(scores: Floats) -> Floats:
    """Each observation's weight in the outer product. An outlier's squared score far exceeds its curvature."""
    sizes, count = abs(scores), scores.shape[1]
    rank = max(count - 3 - round(_OUTLIER_SHARE * count), count // 2)
    limits = _OUTLYING * np.partition(sizes, rank, axis=1)[:, rank, None]
    return np.divide(sizes, limits, out=np.zeros_like(sizes), where=limits > 0).max(axis=0, initial=1) ** -2


def climb(likelihood: Likelihood, start: Point) -> tuple[Slope, bool]:
    """Where the search ends, and whether no step from there promises or shows a gain."""
    here = Slope(likelihood, start)
    gains: list[float] = []
    radius = first_radius = _FIRST_RADIUS * np.sqrt(len(here.point.logs))
    for _ in range(_MOST_ITERATIONS):
        negligible, blur = here.point.negligible, here.point.noise / 10
        across = here.expected(here.best_step(_ACROSS))
        idle = _IDLE_STEPS[across < max(_SETTLED, blur)]
        found = None
        if len(gains) < idle or sum(gains[-idle:]) > negligible:
            found, radius = _step(here, radius, max(_CONVERGED, blur))
        if found is None and not likelihood.may_sample:
            found = _into_sampling(here, first_radius, negligible)
        if found is None:
            found, radius, gains = _probe(here, negligible), first_radius, []
        if found is None:
            return here, across < negligible
        gains.append(here.gain(found))
        here = Slope(likelihood, found)
    return here, False


def _step(here: Slope, radius: float, least: float) -> tuple[Point | None, float]:
    """A better point, unless no step promises to gain `least`, and the next radius."""
    noise = here.point.noise
    while True:
        damping = here.damping_for(radius)
        step = here.best_step(damping)
        expected, length = here.expected(step), float(np.linalg.norm(step))
        if expected < least:
            return None, radius
        found = here.attempt(step)
        if found is None and here.fence(step):
            continue
        # A gain within the likelihood's own error can only be seen in the scores.
        if expected < noise and here.gain(found) > -noise:
            return found, radius
        if here.gain(found) < expected / 2:
            found = here.bent(found, damping, expected / 4)
        else:
            found = _stretched(here, step, found)
        ratio = here.gain(found) / expected
        radius = length / 3 if ratio < 0.25 else max(radius, 3 * length) if ratio > 0.75 else radius
        if ratio > 0:
            return found, radius


def _into_sampling(here: Slope, radius: float, least: float) -> Point | None:
    """A better point among the laws that must be sampled, if it is they that hold the search back."""
    likelihood = here.likelihood
    here.remove_fences()
    step = here.best_step(here.damping_for(radius))
    if here.expected(step) < least or likelihood.admits(here.clipped(step)):
        return None
    likelihood.may_sample = True
    return _step(here, radius, least)[0]


def _stretched(here: Slope, step: Floats, found: Point | None) -> Point | None:
    """Far from the maximum the scores are large, and their steps too short. Go on to the top of a few parabolas."""
    for _ in range(_MOST_STRETCHES):
        factor = 1 / max(2 * (1 - here.gain(found) / (here.gradient @ step)), 0.1)
        if factor < 1.5 or here.gain(further := here.attempt(factor * step)) <= here.gain(found):
            break
        step, found = factor * step, further
    return found


def _probe(here: Slope, least: float) -> Point | None:
    """A better point along a flat direction, if any. Scores vanish on a saddle too, as where two terms start alike."""
    for direction in here.vectors.T[here.is_flat]:
        for step in np.outer([1, -1], _PROBE * np.sqrt(len(here.point.logs)) * direction):
            found = here.bent(here.attempt(step), _ACROSS, least)
            if here.gain(found) > least:
                return found
    return None
