"""Turn arrays as users hold them into private float64 copies, aligned by label where they have labels."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._kernels import Floats
from .limits import MAX_DENSE_TERMS, MAX_TERMS

Labels = tuple[Hashable, ...]


def describe_entry(name: str, values: Floats, mask: Any) -> str:
    """Point at the first entry where `mask` holds, as in ``sigma[2] is -0.1``."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return f"{name}{list(index) if index else ''} is {values[index]:.6g}"


def real_array(name: str, value: Any, *, finite: bool = True) -> Floats:
    """Copy `value` to float64, refusing whatever would be lost or misread."""
    array = (
        np.array(value, order="C") if type(value) is np.ndarray and value.dtype == float else _converted(name, value)
    )
    if finite and not np.isfinite(array).all():
        where = describe_entry(name, array, ~np.isfinite(array))
        raise ValueError(f"`{name}` must be finite, but {where}. Replace or drop every nan and inf.")
    return array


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


def _axes_of(value: Any) -> list[Labels]:
    """The labels of a Series or DataFrame, recognised by its attributes, or of a mapping."""
    if isinstance(value, Mapping):
        return [tuple(value)]
    return [tuple(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def _stated_shape(value: Any) -> tuple[int, ...]:
    if hasattr(value, "shape"):
        return tuple(value.shape)
    return (len(value),) if isinstance(value, list | tuple | range) else ()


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

    def vector(self, name: str, value: Any, *, matrix_hint: str = "") -> Floats:
        """A scalar, or one value per term as a row or a column."""
        shape = _stated_shape(value)
        if sum(size > 1 for size in shape) < 2 and max(shape, default=1) > MAX_TERMS:
            raise ValueError(f"`{name}` has {max(shape):,} terms, above the limit of {MAX_TERMS:,}. Use fewer terms.")
        if sum(size > 1 for size in shape) < 2:
            array = real_array(name, list(value.values()) if isinstance(value, Mapping) else value)
            shape = array.shape
        if sum(size > 1 for size in shape) > 1:
            raise ValueError(f"`{name}` must be a scalar or a vector, not a matrix of shape {shape}. {matrix_hint}")
        if array.size == 0:
            raise ValueError(f"`{name}` is empty. A sum needs at least one term.")
        axes = _axes_of(value)
        array = array.ravel()
        if array.size > 1 or len(axes) == 1:
            array = array[self.order(name, max(axes, key=len, default=None), array.size)]
        return array

    def matrix(self, name: str, value: Any) -> Floats:
        """One row and one column per term."""
        size = max(_stated_shape(value), default=1)
        if size > MAX_DENSE_TERMS:
            raise ValueError(
                f"`{name}` has {size:,} rows, above the limit of {MAX_DENSE_TERMS:,} for a matrix. "
                "Use fewer terms, or `sigma` with a scalar `corr`."
            )
        array = real_array(name, value)
        if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
            raise ValueError(
                f"`{name}` must be a square matrix with a row and a column per term, but its shape is {array.shape}."
            )
        rows, columns = _axes_of(value) or (None, None)
        positions = tuple(range(len(array)))
        if rows is not None and columns is not None and set(rows) != set(columns) and positions in (rows, columns):
            rows = columns = columns if rows == positions else rows  # only one axis was given labels
        return array[self.order(name, rows, len(array))][:, self.order(name, columns, len(array))]

    def order(self, name: str, labels: Labels | None, size: int) -> list[int] | slice:
        """The index that puts an axis with these labels in the order of the terms."""
        order: list[int] | slice = slice(None)
        if labels is None:
            self._unlabelled = name if size > 1 else self._unlabelled
        elif self.labels is None:
            self.labels, self._labelled_by = labels, name
        elif labels != self.labels:
            self._check_labels(name, labels, self.labels)
            position = {label: i for i, label in enumerate(labels)}
            order, self._reordered = [position[label] for label in self.labels], name
        self._count(name, size)
        if self._reordered and self._unlabelled:
            raise ValueError(
                f"`{self._unlabelled}` has no labels, while `{self._labelled_by}` and `{self._reordered}` list theirs "
                f"in different orders, so its order is ambiguous. Label `{self._unlabelled}` too."
            )
        return order

    def _check_labels(self, name: str, labels: Labels, known: Labels) -> None:
        for owner, axis in (name, labels), (self._labelled_by, known):
            repeated = [label for label, times in Counter(axis).items() if times > 1]
            if repeated:
                raise ValueError(f"`{owner}` repeats the labels {repeated[:10]}, so it cannot be aligned. Rename them.")
        unshared = set(labels) ^ set(known)
        if unshared:
            raise ValueError(
                f"The labels of `{name}` do not match those of `{self._labelled_by}`: "
                f"{[label for label in labels if label in unshared][:10]} are only in `{name}`, and "
                f"{[label for label in known if label in unshared][:10]} only in `{self._labelled_by}`. "
                "Use the same labels, or pass plain arrays."
            )

    def _count(self, name: str, count: int) -> None:
        if not self._counted_by:
            self.count, self._counted_by = count, name
        elif count != self.count:
            raise ValueError(
                f"`{name}` has length {count}, but `{self._counted_by}` has length {self.count}. "
                "Give each one entry per term."
            )
