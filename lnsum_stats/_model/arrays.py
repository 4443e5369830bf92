"""Turn arrays as users hold them into private float64 copies, aligned by label where they have labels."""

import math
from typing import Any

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import every
from .labels import Labels, is_default, positions, unlabel
from .limits import MAX_DENSE_TERMS, MAX_TERMS


def describe_entry(name: str, values: Floats, mask: Any) -> str:
    """Point at the first entry where `mask` holds, as in ``sigma[2] is -0.1``."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return f"{name}{list(index) if index else ''} is {values[index]:.6g}"


def real_array(name: str, value: Any, *, finite: bool = True) -> Floats:
    """Copy `value` to float64, refusing whatever would be lost or misread."""
    array = np.array(value, float, order="C") if _is_plain(value) else _converted(name, value)
    if finite and not every(np.isfinite(array)):
        where = describe_entry(name, array, ~np.isfinite(array))
        raise ValueError(f"`{name}` must be finite, but {where}. Replace or drop every nan and inf.")
    return array


def _is_plain(value: Any) -> bool:
    """Whether it needs no scrutiny: doubles, or an integer that fits one."""
    if type(value) is np.ndarray:
        return value.dtype.char == "d"
    if type(value) is list:
        return set(map(type, value)) <= {float, np.float64}
    return isinstance(value, float) or (type(value) is int and abs(value) <= 2**53)


def _converted(name: str, value: Any) -> Floats:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"`{name}` has masked entries. Fill them in or drop them.")
    if len({len(part) for part in parts if isinstance(part, list | tuple)}) > 1:
        raise ValueError(f"`{name}` is ragged. Give every row the same length.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"`{name}` is ragged. Give all its entries the same shape.") from None
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` has complex entries, and must be real. Pass its real part if that is what you mean.")
    try:
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and any(_is_text(v) for v in array.flat)):
            raise TypeError
        with np.errstate(over="ignore"):
            return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"`{name}` must hold real numbers, but it is {value!r:.60}. Convert it to floats.") from None


def _is_text(value: object) -> bool:
    return value is None or isinstance(value, str | bytes)


def is_gap(cell: Any) -> bool:
    """Whether a cell of a table is empty, in any library's way."""
    try:
        return cell is None or cell is np.ma.masked or bool(not cell.strip() if isinstance(cell, str) else cell != cell)
    except TypeError:  # pandas' NA has no truth value
        return True


def with_gaps(name: str, values: Any) -> Floats:
    """As `real_array`, with nan for every empty cell. The caller decides whether those matter."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        return real_array(name, values, finite=False)
    except TypeError:
        cells = np.array(values, object)
        if not cells.ndim:
            raise
        cells.flat[:] = [np.nan if is_gap(cell) else cell for cell in cells.flat]
        return real_array(name, cells.tolist(), finite=False)


def _stated_shape(value: Any) -> tuple[int, ...]:
    if hasattr(value, "shape"):
        return tuple(value.shape)
    return (len(value),) if isinstance(value, list | tuple | range) else ()


def _is_vector(shape: tuple[int, ...]) -> bool:
    return len(shape) < 2 or sum(size > 1 for size in shape) < 2


class Terms:
    """Reads the per-term arguments of one call.

    The first labelled argument sets the order of the terms, and later ones are
    aligned to it. The first with a length sets their number.
    """

    def __init__(self) -> None:
        self.labels: Labels | None = None
        self.count = 1
        self._labelled_by = self._counted_by = ""
        self._reordered = self._unlabelled = ""

    def vector(self, name: str, value: Any, *, matrix_hint: str = "", gaps: bool = False) -> Floats:
        """A scalar, or one value per term as a row or a column. With `gaps`, it need not be finite."""
        value, axes = unlabel(name, value)
        shape = _stated_shape(value)
        if _is_vector(shape):
            if math.prod(shape) > MAX_TERMS:
                raise ValueError(
                    f"`{name}` has {max(shape):,} terms, above the limit of {MAX_TERMS:,}. Use fewer terms."
                )
            array = with_gaps(name, value) if gaps else real_array(name, value)
            shape = array.shape
        if not _is_vector(shape):
            raise ValueError(f"`{name}` must be a scalar or a vector, not a matrix of shape {shape}. {matrix_hint}")
        if array.size == 0:
            raise ValueError(f"`{name}` is empty. A sum needs at least one term.")
        array = array.ravel()
        labelled = axes and [axis for axis in axes if axis is not None and len(axis) == array.size]
        if array.size > 1 or labelled:
            # A frame of one cell stands for one term, but either of its labels may be that term's.
            array = array[self.order(name, labelled[0] if len(labelled) == 1 else None, array.size)]
        return array

    def matrix(self, name: str, value: Any) -> Floats:
        """One row and one column per term. It need not be finite."""
        value, axes = unlabel(name, value)
        size = max(_stated_shape(value), default=1)
        if size > MAX_DENSE_TERMS:
            raise ValueError(
                f"`{name}` has {size:,} rows, above the limit of {MAX_DENSE_TERMS:,} for a matrix. "
                "Use fewer terms, or `sigma` with a scalar `corr` or one from `lnsum_stats.correlation`."
            )
        array = with_gaps(name, value)
        if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
            raise ValueError(
                f"`{name}` must be a square matrix with a row and a column per term, but its shape is {array.shape}."
            )
        if not axes:
            return array[self.order(name, None, len(array))]
        rows, columns = [*axes, None][:2]
        if rows is None or columns is None:
            rows = columns = rows or columns
        elif set(rows) != set(columns) and (is_default(rows) or is_default(columns)):
            rows = columns = columns if is_default(rows) else rows
        return array[self.order(name, rows, len(array))][:, self.order(name, columns, len(array))]

    def spread(self, values: Floats) -> Floats:
        """A result of `vector`, with an entry for every term."""
        return values if len(values) == self.count else values.repeat(self.count)

    def order(self, name: str, labels: Labels | None, size: int) -> list[int] | slice:
        """The index that puts an axis with these labels in the order of the terms."""
        order: list[int] | slice = slice(None)
        if labels is None:
            self._unlabelled = name if size > 1 else self._unlabelled
        elif self.labels is None:
            self.labels, self._labelled_by = labels, name
        elif labels != self.labels:
            order, self._reordered = positions(name, labels, self._labelled_by, self.labels), name
        self._count(name, size)
        if self._reordered and self._unlabelled:
            raise ValueError(
                f"`{self._unlabelled}` has no labels, while `{self._labelled_by}` and `{self._reordered}` list theirs "
                f"in different orders, so its order is ambiguous. Label `{self._unlabelled}` too."
            )
        return order

    def _count(self, name: str, count: int) -> None:
        if not self._counted_by:
            self.count, self._counted_by = count, name
        elif count != self.count:
            raise ValueError(
                f"`{name}` has length {count}, but `{self._counted_by}` has length {self.count}. "
                "Give each one entry per term."
            )
