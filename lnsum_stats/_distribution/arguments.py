"""Checks of the arguments that choose how something is computed."""

import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from .._curve.law import Law
from .._curve.risk import SIDES
from .._engines.selection import METHODS
from .._engines.tolerance import SMALLEST_RTOL
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.parameters import read_flag

_LARGEST_RTOL = 0.1
_MOST_SAMPLES, _MOST_WORKERS = 2**35, 1024


def read_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` is {value!r:.60}, which is unknown. Use one of {', '.join(map(repr, choices))}.")
    return value


def read_count(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Real)) or not float(value).is_integer():
        raise TypeError(f"`{name}` must be a whole number, but it is {value!r:.60}.")
    if not least <= float(value) <= most:
        raise ValueError(f"`{name}` must lie between {least} and {most:,}, but it is {value}.")
    return int(float(value))


def read_rtol(rtol: Any) -> float | None:
    if rtol is None:
        return None
    if not isinstance(rtol, (float, numbers.Real)):
        raise TypeError(f"`rtol` must be a number or None, but it is {rtol!r:.60}.")
    if not SMALLEST_RTOL / 1000 <= float(rtol) <= _LARGEST_RTOL:
        raise ValueError(f"`rtol` must lie between {SMALLEST_RTOL / 1000:g} and {_LARGEST_RTOL:g}, but it is {rtol}.")
    return float(rtol)


def read_workers(workers: Any) -> int:
    """-1 means one per core that this process may use."""
    if isinstance(workers, (int, numbers.Integral)) and workers == -1:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return read_count("workers", workers, 1, _MOST_WORKERS)


def read_options(method: Any, rtol: Any, workers: Any, progress: Any) -> dict[str, Any]:
    """Those of a law."""
    return {
        "method": read_choice("method", method, METHODS),
        "rtol": read_rtol(rtol),
        "workers": read_workers(workers),
        "progress": None if progress is None else read_flag("progress", progress),
    }


def options_of(law: Law) -> dict[str, Any]:
    """As `read_options` gave them."""
    return {"method": law.method, "rtol": law.rtol, "workers": law.workers, "progress": law.progress.show}


def read_names(names: Any) -> list[Any]:
    """None, one or several."""
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def read_side(tail: Any) -> float:
    return SIDES[read_choice("tail", tail, SIDES)]


def read_place(loc: Any, scale: Any) -> tuple[Floats, Floats]:
    """Broadcast together. As in scipy, a pair that is not valid gives nan."""
    loc, scale = real_array("loc", loc, finite=False), real_array("scale", scale, finite=False)
    is_valid = (scale > 0) & (loc == loc)
    return np.where(is_valid, loc, np.nan), np.where(is_valid, scale, np.nan)


def standardised(name: str, x: Any, loc: Any, scale: Any) -> tuple[Floats, Floats]:
    """(x - loc) / scale, and the scale."""
    x = real_array(name, x, finite=False)
    if type(loc) is type(scale) is int and (loc, scale) == (0, 1):  # the defaults, on a call of a few microseconds
        return x, np.array(1.0)
    loc, scale = read_place(loc, scale)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray((x - loc) / scale), scale


def read_sampling(n_samples: Any, rng: Any) -> tuple[int | None, int]:
    """The number of samples, and one seed for all points of a call. Without `rng` it is always the same."""
    count = None if n_samples is None else read_count("n_samples", n_samples, 2, _MOST_SAMPLES)
    if rng is None:
        return count, 0
    try:
        source = rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(f"`rng` must be a non-negative integer or a NumPy generator, but it is {rng!r:.60}.") from None
    return count, int.from_bytes(source.bytes(8), "little")
