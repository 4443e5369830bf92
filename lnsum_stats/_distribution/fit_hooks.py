"""scipy's `fit` method, with starting values and first steps that suit any scale of the data."""

from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .._curve.kind import Kind
from .._engines import accuracy
from .._kernels import Floats
from .hooks import LawDistribution

# The probits whose quantiles give starting values, and the first steps of a fit in units of the data's spread.
_START_PROBITS = np.array([-1.0, 0.0, 1.0])
_FIRST_STEP = 0.1


def _typical_values(data: Any) -> Floats:
    """The observations, with each censored one at its bound."""
    return np.ravel(data._uncensor() if isinstance(data, stats.CensoredData) else data).astype(float)


class FittableDistribution(LawDistribution):
    """A subclass with shapes supplies `_start_shapes`."""

    def _start_shapes(self, values: Floats, known: dict[str, float]) -> tuple[float, ...]:
        return ()

    def _start(self, data: Any, known: dict[str, float]) -> tuple[float, ...]:
        """Starting values, given the known ones. `loc` and `scale` match quantiles, with all data in the support."""
        values = _typical_values(data)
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

    def _fixed(self, kwds: dict[str, Any]) -> dict[str, float]:
        """By name, in any of scipy's spellings."""
        spellings = {f"f{name}": name for name in ("loc", "scale")}
        for k, name in enumerate(self._shape_names):
            spellings |= dict.fromkeys([f"f{k}", f"f{name}", f"fix_{name}"], name)
        return {name: kwds[key] for key, name in spellings.items() if kwds.get(key) is not None}

    def fit(self, data: Any, *args: Any, **kwds: Any) -> Any:
        """Estimate parameters from data. See `scipy.stats.rv_continuous.fit`.

        Starting values come from the data's quantiles, and the search works at any scale of the data.
        """
        values, names, fixed = _typical_values(data), [*self._shape_names, "loc", "scale"], self._fixed(kwds)
        if len(args) > len(self._shape_names):
            raise TypeError("Too many input arguments.")
        if not values.size or not np.isfinite(values).all():
            raise ValueError("`data` is empty or contains non-finite values. Drop every nan and inf.")
        guesses = dict(zip(names, args, strict=False)) | {name: kwds[name] for name in names[-2:] if name in kwds}
        with accuracy.one_warning() as held:
            start = dict(zip(names, self._start(data, guesses | fixed), strict=True))
            spread = np.ptp(np.quantile(values, [0.25, 0.75])) or start["scale"]
            relative = spread / max(abs(np.median(values) - start["loc"]), spread)
            units = {"loc": spread, "scale": start["scale"] * (relative if "loc" in fixed else 1)}
            steps = _FIRST_STEP * np.array(
                [units.get(name) or max(abs(start[name]), 0.3) for name in names if name not in fixed]
            )
            tolerance = 1e-4 if str(kwds.get("method", "mle")).lower() == "mle" else 1e-8

            def search(objective: Any, x0: Any, args: Any, disp: int) -> Floats:
                simplex = np.vstack([np.zeros(len(steps)), np.eye(len(steps))])
                options: Any = {
                    "initial_simplex": simplex,
                    "xatol": 10 * tolerance,
                    "fatol": tolerance,
                    "maxfev": 1000 * len(steps),
                }

                def in_steps(y: Floats) -> float:
                    return objective(x0 + steps * y, *args)

                found = optimize.minimize(in_steps, np.zeros(len(steps)), method="Nelder-Mead", options=options)
                held.clear()  # only the accuracy at the result matters, and scipy evaluates that next
                return x0 + steps * found.x

            kwds = {"optimizer": search} | kwds | {"loc": start["loc"], "scale": start["scale"]}
            return super().fit(data, *(start[name] for name in self._shape_names), **kwds)
