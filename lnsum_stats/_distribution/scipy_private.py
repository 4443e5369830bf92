"""All that the package takes from scipy's private names, apart from the hooks that scipy documents for subclasses.

Nothing private is imported, so a name that scipy moves can cost one feature, or some speed, but never the import.
"""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import stats

from .._kernels import Floats

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen as ScipyFrozen
else:
    ScipyFrozen = type(stats.uniform())

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PARSERS: dict[tuple[type, str | None], dict[str, Any]] = {}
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


def with_signature(hook: _Function) -> _Function:
    """For a hook whose signature scipy reads anew for every instance."""
    hook.__signature__ = inspect.signature(hook)  # type: ignore[attr-defined]
    return hook


class Continuous(stats.rv_continuous):
    """An `rv_continuous` that is cheap to make, since a fit makes thousands, and whose copies lose nothing."""

    numargs: int

    def _construct_doc(self, *args: Any, **kwds: Any) -> None:
        """The class's docstring is final. Filling in scipy's template would be most of the cost of an instance."""

    def _construct_argparser(self, *args: Any, **kwds: Any) -> None:
        """Once per class, where scipy leaves the source of its parsers: compiling it is a third of an instance."""
        key = type(self), getattr(self, "shapes", None)
        if key in _PARSERS:
            vars(self).update(_PARSERS[key])
            return
        before = dict(vars(self))
        super()._construct_argparser(*args, **kwds)  # type: ignore[misc]
        made = {name: value for name, value in vars(self).items() if name not in before or value is not before[name]}
        source = made.get("_parse_arg_template")
        if isinstance(source, str) and set(made) <= {"_parse_arg_template", "shapes", "numargs"}:
            _PARSERS[key] = made | {"_parse_arg_template": compile(source, "<string>", "exec")}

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
