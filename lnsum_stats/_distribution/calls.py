"""What surrounds every public method of a sum: NumPy's error state, and help with calls that were meant otherwise."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

_Class = TypeVar("_Class", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCIPYS_KEYWORDS = {"s", "loc", "scale"}


def guarded(cls: _Class) -> _Class:
    """Decorates a class whose instances carry their parameters, and whose `_example` is a call that makes one.

    Underflow is how a tail reaches zero, so it stays silent whatever the caller's `np.errstate` says.
    """
    for name in ["__init__", "__setstate__", *(name for name in dir(cls) if not name.startswith("_"))]:
        member = inspect.getattr_static(cls, name)
        if inspect.isfunction(member):
            setattr(cls, name, _guard(cls, name, member))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(quietly(member.__func__)))
        elif isinstance(member, property) and member.fget and not member.fset:
            setattr(cls, name, property(quietly(member.fget), doc=member.__doc__))
    return cls


def quietly(function: _Function) -> _Function:
    """Lets `function` underflow."""

    @functools.wraps(function)
    def call(*args: Any, **kwds: Any) -> Any:
        with np.errstate(under="ignore"):
            return function(*args, **kwds)

    return cast(_Function, call)


def _guard(cls: Any, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method, assigned=("__doc__", "__annotations__"))
    def call(*args: Any, **kwds: Any) -> Any:
        if not (args and isinstance(args[0], cls)):
            raise TypeError(_on_the_class(cls, name, method))
        if name == "__init__" and (len(args) > 2 or not _SCIPYS_KEYWORDS.isdisjoint(kwds)):
            raise TypeError(
                f"`{cls.__name__}` takes `mu`, and the rest by keyword, as in `d = {cls._example}`. "
                "To shift or scale it, freeze it: `d(loc=..., scale=...)`."
            )
        with np.errstate(under="ignore"):
            return method(*args, **kwds)

    call.__module__, call.__name__, call.__qualname__ = cls.__module__, name, f"{cls.__qualname__}.{name}"
    return call


def _on_the_class(cls: Any, name: str, method: Callable[..., Any]) -> str:
    family = cls.__name__
    start = f"`{family}` is a class, and each of its instances carries its own parameters."
    if name == "fit":
        return (
            f"{start} To estimate them from observed sums, use `lnsum_stats.fit(lambda mu, sigma: {cls._example}, "
            "data, x0)` or `lnsum_equicorr.fit(data, fn=...)`, and from observed terms, `lnsum.from_samples(terms)`. "
            f"`{cls._example}.fit(data)` estimates only `loc` and `scale`."
        )
    parameters = list(inspect.signature(method).parameters.values())[1:]
    needed = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    return f"{start} Make one first: `{cls._example}.{name}({'size=...' if name == 'rvs' else ', '.join(needed)})`."
