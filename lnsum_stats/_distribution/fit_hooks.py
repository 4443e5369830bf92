"""scipy's `fit` method, with starting values and first steps that suit any scale of the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .._curve.kind import Kind
from .._engines import accuracy
from .._fitting.likelihood import Likelihood
from .._fitting.observations import Observations
from .._fitting.rates import Placed
from .._fitting.scoring import climb
from .._kernels import Floats
from .._model.arrays import real_array
from .._numerics.progress import Progress
from .hooks import LawDistribution
from .scipy_private import censored_parts, typical_values
from .signatures import typed_like

# The probits whose quantiles give starting values, and the first steps of a simplex in units of the data's spread.
_START_PROBITS = np.array([-1.0, 0.0, 1.0])
_FIRST_STEP = 0.1
# Of the simplex's objective, by method. That of the moments is a sum of squares.
_SIMPLEX_TOLERANCES = {"mle": 1e-4, "mm": 1e-8}


def read_observations(data: Any) -> Observations:
    if not isinstance(data, stats.CensoredData):
        values = real_array("data", data)
        if sum(size > 1 for size in values.shape) > 1:
            raise ValueError(
                f"`data` must be a vector of sums, but its shape is {values.shape}. For the terms, use `from_samples`."
            )
        data = stats.CensoredData(values.ravel())
    if not len(data):
        raise ValueError("`data` is empty.")
    return Observations(*censored_parts(data))


def placed_law(distribution: Any) -> Placed | None:
    """Of a sum with one valid set of shapes, frozen or not."""
    family = getattr(distribution, "dist", distribution)
    if not isinstance(family, FittableDistribution):
        return None
    shapes, loc, scale = family._split(*getattr(distribution, "args", ()), **getattr(distribution, "kwds", {}))
    if any(map(np.ndim, shapes)) or not (family._argcheck(*shapes) and np.all(np.greater(scale, 0))):
        return None
    return Placed(family._law_for(*shapes), loc, scale)


class FittableDistribution(LawDistribution):
    """A subclass with shapes supplies `_start_shapes` and `_shape_bounds`."""

    def _start_shapes(self, values: Floats, known: dict[str, float]) -> tuple[float, ...]:
        return ()

    def _shape_bounds(self, known: dict[str, float]) -> dict[str, tuple[float, float]]:
        return {}

    def _start(self, data: Any, known: dict[str, float]) -> tuple[float, ...]:
        """Starting values, given the known ones. `loc` and `scale` match quantiles, with all data in the support."""
        values = typical_values(data)
        shapes = self._start_shapes(values, known)
        law = self._law_for(*shapes)
        seen = np.quantile(values, special.ndtr(_START_PROBITS))
        unit = law.curve.evaluate(Kind.QUANTILE, _START_PROBITS)
        scale = known.get("scale", (seen[2] - seen[0]) / (unit[2] - unit[0]) or 1.0)
        if (
            "loc" in known
            and "scale" not in known
            and 0 in law.model.support
            and (seen[1] - known["loc"]) * unit[1] > 0
        ):
            scale = (seen[1] - known["loc"]) / unit[1]
        loc = seen[1] - scale * unit[1]
        for side, end in zip((-1, 1), law.model.support, strict=True):
            extreme = side * (side * values).max()
            if side * (extreme - loc) >= side * scale * end:
                loc = extreme - scale * law.at(Kind.QUANTILE, -side * special.ndtri(0.5 / len(values)))
        return (*shapes, float(known.get("loc", loc)), float(scale))

    def _fitstart(self, data: Any, args: Any = None) -> Any:
        return self._start(data, dict(zip(self._shape_names, args or (), strict=False)))

    def _spellings(self) -> dict[str, str]:
        """From each of scipy's keywords that fixes a parameter to its name."""
        spellings = {f"f{name}": name for name in ("loc", "scale")}
        for k, name in enumerate(self._shape_names):
            spellings |= dict.fromkeys([f"f{k}", f"f{name}", f"fix_{name}"], name)
        return spellings

    def _fixed(self, kwds: dict[str, Any]) -> dict[str, float]:
        return {name: kwds[key] for key, name in self._spellings().items() if kwds.get(key) is not None}

    @typed_like(stats.rv_continuous.fit)
    def fit(self, data: Any, *args: Any, **kwds: Any) -> Any:
        """Estimate parameters from data. See `scipy.stats.rv_continuous.fit`.

        Starting values come from the data's quantiles, and the search works at any scale of the data.
        """
        optional = {*self._spellings(), "loc", "scale"}
        kwds = {key: value for key, value in kwds.items() if value is not None or key not in optional}
        values, names, fixed = typical_values(data), [*self._shape_names, "loc", "scale"], self._fixed(kwds)
        if len(args) > len(self._shape_names):
            raise TypeError("Too many input arguments.")
        if not values.size or not np.isfinite(values).all():
            raise ValueError("`data` is empty or contains non-finite values. Drop every nan and inf.")
        observations = read_observations(data if isinstance(data, stats.CensoredData) else values)
        guesses = dict(zip(names, args, strict=False)) | {name: kwds[name] for name in names[-2:] if name in kwds}
        method = str(kwds.get("method", "mle")).lower()
        with accuracy.one_warning() as held:
            start = dict(zip(names, self._start(data, guesses | fixed), strict=True))
            shapes, free = [start[name] for name in self._shape_names], [name for name in names if name not in fixed]
            if method == "mle" and "loc" in fixed:
                _check_reach(observations, self._law_for(*shapes).model.support, fixed["loc"], fixed.get("scale"))

            def search(objective: Any, x0: Any, args: Any, disp: int) -> Floats:
                is_done = False
                # `loc` and `scale` alone need just one curve, on which a simplex is quick.
                if method == "mle" and free[0] in self._shape_names:
                    x0, is_done = self._climb(observations, start, free)
                if not is_done:
                    steps = _first_steps(values, start, free)
                    x0 = _simplex(lambda x: objective(x, *args), x0, steps, _SIMPLEX_TOLERANCES[method])
                held.clear()  # only the accuracy at the result matters, and scipy evaluates that next
                return x0

            kwds = {"optimizer": search} | kwds | {"loc": start["loc"], "scale": start["scale"]}
            found = super().fit(data, *shapes, **kwds)
        if method == "mle" and (outside := observations.count_outside(*self.support(*found))):
            raise stats.FitError(
                f"The search ended with {outside} values of `data` outside the support. Give other starting values."
            )
        return found

    def _climb(self, observations: Observations, start: dict[str, float], free: list[str]) -> tuple[Floats, bool]:
        """The free parameters after a search by scores, and whether it converged."""

        def model(*x: float) -> Any:
            return self(**start | dict(zip(free, x, strict=True)))

        bounds = self._shape_bounds(start)
        lo, hi = np.array([bounds.get(name, (-np.inf, np.inf)) for name in free]).T
        x0 = np.clip([start[name] for name in free], lo, hi)
        with Progress(None, "fit").watching():
            likelihood = Likelihood(model, placed_law, observations, x0, model(*x0), (lo, hi))
            if not np.isfinite(likelihood.start.logs).all():
                return x0, False
            top, converged = climb(likelihood, likelihood.start)
        return top.point.x, converged


def _check_reach(observations: Observations, support: tuple[float, float], loc: float, scale: float | None) -> None:
    """A free scale can bring an end of the support as near to `loc` as it likes, but not past it."""
    lo, hi = (
        np.multiply(support, scale) if scale else (0 if support[0] >= 0 else -np.inf, 0 if support[1] <= 0 else np.inf)
    )
    if outside := observations.count_outside(loc + lo, loc + hi):
        raise ValueError(
            f"With `floc` = {loc:g}, {outside} values of `data` lie outside the support, which is at most "
            f"({loc + lo:g}, {loc + hi:g}). Change `floc`, or leave it free."
        )


def _first_steps(values: Floats, start: dict[str, float], free: list[str]) -> Floats:
    spread = np.ptp(np.quantile(values, [0.25, 0.75])) or start["scale"]
    relative = spread / max(abs(np.median(values) - start["loc"]), spread)
    units = {"loc": spread, "scale": start["scale"] * (1 if "loc" in free else relative)}
    return _FIRST_STEP * np.array([units.get(name) or max(abs(start[name]), 0.3) for name in free])


def _simplex(objective: Callable[[Floats], float], x0: Floats, steps: Floats, tolerance: float) -> Floats:
    """Nelder and Mead's minimum, in units of the first steps."""
    options: Any = {
        "initial_simplex": np.vstack([np.zeros(len(steps)), np.eye(len(steps))]),
        "xatol": 10 * tolerance,
        "fatol": tolerance,
        "maxfev": 1000 * len(steps),
    }

    def in_steps(y: Floats) -> float:
        return objective(x0 + steps * y)

    found = optimize.minimize(in_steps, 0 * steps, method="Nelder-Mead", options=options)
    return x0 + steps * found.x
