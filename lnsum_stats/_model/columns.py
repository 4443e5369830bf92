"""The columns of a user's table of terms, checked. A row whose weight is zero may have gaps."""

from typing import Any

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import largest, smallest
from .arrays import Terms, describe_entry
from .limits import MAX_SIGMA

# By the argument's name. Any other may be any real number.
_POSITIVE = "mean", "spot", "forward", "low", "high", "samples"
_LEAST = dict.fromkeys(_POSITIVE, 5e-324) | dict.fromkeys(["sigma", "std", "sigma_db", "volatility"], 0.0)
_LARGEST = float(np.finfo(float).max)
_ZERO_TERM = "A lognormal that can be 0 is always 0. To leave a term out, give it a weight of zero."


def read_weights(terms: Terms, weights: Any) -> Floats:
    """Unit weights by default."""
    hint = "Make one distribution per set of weights."
    return terms.vector("weights", 1.0 if weights is None else weights, matrix_hint=hint)


def checked(is_unused: Any, **columns: Floats) -> list[Floats]:
    """The columns, where an unused row with a gap has become the constant 1. All broadcast together."""
    if all(map(_is_valid, columns, columns.values())):
        return list(columns.values())
    gaps = [~np.isfinite(values) | ((values <= 0) & (name in _POSITIVE)) for name, values in columns.items()]
    if (blank := is_unused & np.any(np.broadcast_arrays(*gaps), axis=0)).any():
        columns = {name: np.where(blank, float(name in _POSITIVE), values) for name, values in columns.items()}
    for name, values in columns.items():
        check_finite(name, values)
        if (wrong := values < _LEAST.get(name, -_LARGEST)).any():
            rule = "be positive, as a lognormal is" if name in _POSITIVE else "not be negative"
            cure = "A term's sign belongs in `weights`." if values[wrong][0] else _ZERO_TERM
            raise ValueError(f"`{name}` must {rule}, but {describe_entry(name, values, wrong)}. {cure}")
    return list(columns.values())


def _is_valid(name: str, values: Floats) -> bool:
    return not values.size or (smallest(values) >= _LEAST.get(name, -_LARGEST) and largest(values) <= _LARGEST)


def check_finite(name: str, values: Floats) -> None:
    if not np.isfinite(values).all():
        where = describe_entry(name, values, ~np.isfinite(values))
        raise ValueError(
            f"`{name}` has masked, missing or infinite entries, and must be finite, but {where}. "
            "Fill them in, or give those terms a weight of zero."
        )


def check_sigma(name: str, sigma: Floats, hint: str) -> None:
    """Of the logarithms, which argument `name` implies."""
    if largest(sigma) > MAX_SIGMA:
        raise ValueError(
            f"`{name}` gives a logarithm a sigma of {sigma.max():.6g}, above the limit of {MAX_SIGMA:g}. {hint}"
        )
