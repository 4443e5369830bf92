"""Python's operators, for sums whether frozen or not."""

import numbers
from typing import Any, Protocol, TypeVar

import numpy as np

from .._model.arrays import real_array

Operand = TypeVar("Operand", covariant=True)


class _HasOperand(Protocol[Operand]):
    def _operand(self) -> Operand: ...


class Arithmetic:
    """A subclass supplies `_operand`: a distribution with the methods `_mapped` and `_plus`."""

    __array_ufunc__ = None  # so that NumPy's scalars leave their operators to this class

    def _operand(self) -> Any:
        raise NotImplementedError

    def __add__(self: _HasOperand[Operand], other: "float | Arithmetic") -> Operand:
        return _combined(self, 1.0, other, 1.0)

    def __radd__(self: _HasOperand[Operand], other: float) -> Operand:
        return _combined(self, 1.0, other, 1.0)

    def __sub__(self: _HasOperand[Operand], other: "float | Arithmetic") -> Operand:
        return _combined(self, 1.0, other, -1.0)

    def __rsub__(self: _HasOperand[Operand], other: float) -> Operand:
        return _combined(self, -1.0, other, 1.0)

    def __mul__(self: _HasOperand[Operand], other: float) -> Operand:
        return _combined(self, _number(other)) if _is_numeric(other) else NotImplemented

    def __rmul__(self: _HasOperand[Operand], other: float) -> Operand:
        return _combined(self, _number(other)) if _is_numeric(other) else NotImplemented

    def __truediv__(self: _HasOperand[Operand], other: float) -> Operand:
        return _combined(self, 1 / _number(other)) if _is_numeric(other) else NotImplemented

    def __neg__(self: _HasOperand[Operand]) -> Operand:
        return _combined(self, -1.0)

    def __pos__(self: _HasOperand[Operand]) -> Operand:
        return _combined(self, 1.0)


def _combined(first: Any, factor: float, second: Any = 0.0, sign: float = 1.0) -> Any:
    """factor * first + sign * second."""
    with np.errstate(under="ignore"):
        if isinstance(second, Arithmetic):
            return first._operand()._mapped(factor, 0.0)._plus(second._operand()._mapped(sign, 0.0))
        return first._operand()._mapped(factor, sign * _number(second)) if _is_numeric(second) else NotImplemented


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.ndarray)


def _number(value: Any) -> float:
    number = real_array("the number", value, finite=False)
    if number.ndim or not np.isfinite(number):
        raise ValueError(
            f"A distribution takes arithmetic with one finite number, not with {value!r:.60}. "
            "For a factor per term use `weights`, and for many shifts or scales `d(loc=..., scale=...)`."
        )
    return float(number)
