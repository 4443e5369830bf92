"""All that the package takes from scipy's private names, apart from the hooks that scipy documents for subclasses.

Nothing private is imported, so a name that scipy moves can cost one feature, or some speed, but never the import.
"""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from .._kernels import Floats

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen as ScipyFrozen
else:
    ScipyFrozen = type(stats.uniform())

# By class and arguments: the state in which scipy's constructor leaves an instance, or None if that cannot be shared.
_STATES: dict[tuple[Any, ...], dict[str, Any] | None] = {}
# What scipy's constructor sets up for itself. Any other attribute of an instance is ours or the user's.
_MACHINERY = frozenset(vars(stats.rv_continuous())) - {"name", "badvalue", "xtol"}


def shape_info(name: str, domain: tuple[float, float], inclusive: tuple[bool, bool], *, is_whole: bool = False) -> Any:
    """The description of a shape that `scipy.stats.fit` and `make_distribution` read."""
    closed = [
        end if included or np.isinf(end) else np.nextafter(end, inwards)
        for end, included, inwards in zip(domain, inclusive, (np.inf, -np.inf), strict=True)
    ]
    return SimpleNamespace(name=name, integrality=is_whole, endpoints=domain, inclusive=inclusive, domain=closed)


def typical_values(data: Any) -> Floats:
    """The observations, with each censored one at its bound."""
    return np.ravel(data._uncensor() if isinstance(data, stats.CensoredData) else data).astype(float)


def censored_parts(data: Any) -> tuple[Floats, Floats, Floats, Floats]:
    """Of a `CensoredData`: the uncensored, the left-censored and the right-censored values, and the intervals."""
    return data._uncensored, data._left, data._right, data._interval


def _shareable(state: dict[str, Any]) -> dict[str, Any] | None:
    """Without what belongs to one instance, if the rest is plain values that nothing can change."""
    arguments, source = state.get("_ctor_param"), state.get("_parse_arg_template")
    shared = {name: value for name, value in state.items() if name not in ("_ctor_param", "_random_state")}
    is_plain = all(isinstance(value, str | float | int | None) for value in shared.values())
    if not (is_plain and isinstance(arguments, dict) and isinstance(source, str)):
        return None
    return shared | {"_ctor_param": arguments, "_parse_arg_template": compile(source, "<string>", "exec")}


class Continuous(stats.rv_continuous):
    """An `rv_continuous` that is cheap to make, since a fit makes thousands, and whose copies lose nothing."""

    numargs: int

    def __init__(self, *, a: float | None = None, b: float | None = None, seed: Any = None, **fixed: Any) -> None:
        """scipy inspects the hooks and compiles its parsers once per class. Later instances start as its pickles do."""
        base: Any = stats.rv_continuous
        key, own = (type(self), *fixed.items()), {"a": -np.inf if a is None else a, "b": np.inf if b is None else b}
        if key not in _STATES:
            base.__init__(blank := object.__new__(type(self)), **fixed)
            _STATES[key] = _shareable(base.__getstate__(blank))
        if (state := _STATES[key]) is None:
            base.__init__(self, **own, seed=seed, **fixed)
        else:
            base.__setstate__(self, state | own | {"_ctor_param": state["_ctor_param"] | own | {"seed": seed}})
            self.random_state = seed

    def _construct_doc(self, *args: Any, **kwds: Any) -> None:
        """The class's docstring is final."""

    def _split(self, *args: Any, **kwds: Any) -> tuple[tuple[Any, ...], Any, Any]:
        """The shapes, `loc` and `scale` of a call."""
        return self._parse_args(*args, **kwds)  # type: ignore[attr-defined]

    @property
    def _seed(self) -> Any:
        """As given to the constructor. Every frozen copy starts from it."""
        return self._ctor_param["seed"]  # type: ignore[attr-defined]

    def _attributes(self) -> dict[str, Any]:
        """Those that scipy's constructor would not restore."""
        return {name: value for name, value in vars(self).items() if name not in _MACHINERY}
