"""The types of the public signatures."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np

from .._kernels import Floats

_Method = TypeVar("_Method")

# A result with the shape of its argument.
Value: TypeAlias = float | Floats
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None
Method: TypeAlias = Literal["auto", "convolution", "cmc"]
Estimator: TypeAlias = Literal[Method, "laplace", "naive", "is", "cmc-opt", "cmc-is", "cmc-is-av", "cmc-ris"]
LaplaceMethod: TypeAlias = Literal["auto", "approx", "crude", "is", "qmc"]
Approximation: TypeAlias = Literal["fenton-wilkinson", "schwartz-yeh", "reciprocal-gamma", "log-skew-normal", "hermite"]
Estimated: TypeAlias = Literal["cdf", "sf", "pdf"]
Differentiated: TypeAlias = Literal["cdf", "sf", "logpdf", "ppf", "stop_loss", "expected_shortfall"]
Plotted: TypeAlias = Literal["pdf", "cdf", "sf", "tails"]
Tail: TypeAlias = Literal["upper", "lower"]
Measure: TypeAlias = Literal["es", "var"]


class Options(TypedDict, total=False):
    """What every constructor takes."""

    method: Method
    rtol: float | None
    workers: int
    seed: Seed
    progress: bool | None
    repair: bool


def typed_like(method: _Method) -> Callable[[Any], _Method]:
    """For an override of one of scipy's methods, which keeps the overloads that scipy's stubs give it."""
    return lambda override: override
