"""`plot`: the law, beside data and approximations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from .._engines import accuracy
from .._kernels import Floats
from .._model.arrays import real_array
from .arguments import read_choice
from .extras import import_extra

_Y_LABELS = {"pdf": "density", "cdf": "P(X ≤ x)", "sf": "P(X > x)", "tails": "tail probability"}
# The probability left out on each side of the body, and of the tails.
_BODY, _TAILS = 1e-3, 1e-6
_POINTS = 201
# A positive law goes on a logarithmic axis if its plotted range spans more than this ratio.
_WIDE = 200.0


def plot(distribution: Any, kind: str, ax: Any, data: Any, others: Mapping[str, Any], style: dict[str, Any]) -> Any:
    """`others` are distributions by name, and `style` is for the law's own line."""
    kind = read_choice("kind", kind, _Y_LABELS)
    sample = None if data is None else _read_data(data)
    ax = import_extra("matplotlib.pyplot", "plot", "plot").gca() if ax is None else ax
    reach = special.ndtri(_TAILS if kind == "tails" else _BODY)
    with accuracy.one_warning():
        x = distribution.ppf(special.ndtr(np.linspace(reach, -reach, _POINTS)))
        x = x[np.isfinite(x)]
        if kind == "pdf":  # a long, low tail would leave no room for the peak
            is_visible = (density := distribution.pdf(x)) > np.median(density) / 100
            x = x[is_visible.argmax() : len(x) - is_visible[::-1].argmax()]
        is_wide = kind != "pdf" and 0 < _WIDE * x[0] < x[-1]
        y = _heights(distribution, kind, x)
    if sample is not None:
        _draw_data(ax, kind, sample, x[0], x[-1])
    has_company = sample is not None or bool(others)
    ax.plot(x, y, **({"label": "exact"} if has_company else {}) | style)
    for name, other in others.items():
        ax.plot(x, _heights(other, kind, x), linestyle="--", label=name)
    ax.set_ylabel(_Y_LABELS[kind])
    if is_wide:
        ax.set_xscale("log")
    if kind == "tails":
        ax.set(yscale="log", ylim=(_TAILS, 1))
    if has_company or "label" in style:
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
    return ax


def _read_data(data: Any) -> Floats:
    sample = real_array("data", data)
    if not sample.size or sample.size != max(sample.shape, default=1):
        raise ValueError(f"`data` must be a vector of observed values, but its shape is {sample.shape}.")
    return np.sort(sample.ravel())


def _heights(distribution: Any, kind: str, x: Floats) -> Floats:
    return np.minimum(distribution.cdf(x), distribution.sf(x)) if kind == "tails" else getattr(distribution, kind)(x)


def _draw_data(ax: Any, kind: str, sample: Floats, lo: float, hi: float) -> None:
    n, style = len(sample), {"color": "0.65", "label": "data"}
    if kind == "pdf":
        # Data beyond the law's range still count in the total, and widen the range up to threefold.
        lo, hi = np.clip(sample[[0, -1]], [2 * lo - hi, hi], [lo, 2 * hi - lo])
        counts, edges = np.histogram(sample, int(np.clip(2 * n**0.5, 10, 80)), (lo, hi))
        ax.stairs(counts / n / np.diff(edges), edges, fill=True, **style | {"color": "0.8"})
        return
    below = np.arange(1, n + 1) / n
    if kind == "tails":
        ax.plot(sample, np.minimum(below, below[::-1]), ".", markersize=4, **style)
    else:
        ax.step(sample, below if kind == "cdf" else 1 - below, where="post", **style)
