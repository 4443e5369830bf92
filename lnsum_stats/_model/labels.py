"""Take apart any container that may have labels: mappings, records, data frames and labelled arrays."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Labels = tuple[Hashable, ...]
_PLAIN = type(None), float, int, str, range, np.generic, np.ndarray
_RECORDS = np.ndarray, np.void


@dataclass(frozen=True, eq=False)
class Frame:
    """The columns of a data frame, each in its own dtype."""

    columns: list[NDArray]
    names: Labels | None
    index: Labels | None = None
    index_name: Hashable = None


def as_frame(value: Any) -> Frame | None:
    """Of any library that narwhals knows, lazy or not, or None if `value` is no data frame."""
    if isinstance(value, (*_PLAIN, list, tuple, dict)):
        return None
    import narwhals

    try:
        frame = narwhals.from_native(value, pass_through=True)
    except narwhals.exceptions.DuplicateError:
        frame = None
    names: Any
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        columns, names = [column.to_numpy() for column in frame.iter_columns()], frame.columns
        index = narwhals.maybe_get_index(frame)
    elif (names := getattr(value, "column_names", getattr(value, "columns", None))) is not None:
        columns, index = list(np.asarray(value).T), getattr(value, "index", None)
    else:
        return None
    return Frame(columns, tuple(names), None if index is None else tuple(index), getattr(index, "name", None))


def unlabel(name: str, value: Any) -> tuple[Any, list[Labels | None]]:
    """The bare values, and the labels of each axis. The list is empty if there are none at all."""
    value = as_mapping(value)
    if isinstance(value, _PLAIN):
        return value, []
    if isinstance(value, Mapping):
        rows, inner = _unlabel_rows(name, list(value.values()))
        return rows, [tuple(value), *inner]
    if isinstance(value, list | tuple):
        rows, inner = _unlabel_rows(name, value)
        return rows, [None, *inner] if inner else []
    if (frame := as_frame(value)) is not None:
        return _unlabel_frame(frame)
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return np.asarray(value), [tuple(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims]
    return value, [tuple(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def as_mapping(value: Any) -> Any:
    """A named tuple or a structured array as a dict of its fields, and anything else as it is."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, _RECORDS) and value.dtype.names:
        return {field: value[field] for field in value.dtype.names}
    return value


def _unlabel_rows(name: str, rows: list[Any] | tuple[Any, ...]) -> tuple[Any, list[Labels | None]]:
    """Rows that have labels of their own are put in the order of the first."""
    if set(map(type, rows)) <= {float, int, np.float64}:
        return rows, []
    parts = [unlabel(name, row) for row in rows]
    labelled = [axes for _, axes in parts if any(axis is not None for axis in axes)]
    if not labelled:
        return [row for row, _ in parts], []
    first = labelled[0][0]
    if len(labelled) < len(parts) or any(len(axes) > 1 for axes in labelled):
        raise ValueError(f"`{name}` mixes rows with different kinds of labels. Pass one data frame, or plain arrays.")
    ordered = [
        np.asarray(row)[positions(f"{name}[{k}]", axes[0], f"{name}[0]", first)] for k, (row, axes) in enumerate(parts)
    ]
    return ordered, [first]


def _unlabel_frame(frame: Frame) -> tuple[Any, list[Labels | None]]:
    """A frame without an index keeps the labels of its rows in a column of text."""
    columns, names, index = list(frame.columns), list(frame.names or ()), frame.index
    texts = [k for k, column in enumerate(columns) if len(column) and all(isinstance(v, str) for v in column)]
    if len(texts) == 1 < len(columns) and is_default(index):
        index = tuple(columns.pop(texts[0]).tolist())
        del names[texts[0]]
    if not all(column.dtype.kind in "biufc" for column in columns):
        columns = [column.astype(object if column.dtype.kind not in "mM" else str) for column in columns]
    return np.array(columns).T, [index, tuple(names)]


def is_default(labels: Labels | None) -> bool:
    """Whether an axis has no labels, or only those that a data frame makes up."""
    return labels is None or all(isinstance(label, int | np.integer) and label == k for k, label in enumerate(labels))


def positions(name: str, labels: Any, owner: str, wanted: Any) -> list[int] | slice:
    """The index that takes an axis with the `labels` of argument `name` to the order `wanted` by argument `owner`."""
    if labels == wanted:
        return slice(None)
    for whose, axis in (name, labels), (owner, wanted):
        repeated = [label for label, times in Counter(axis).items() if times > 1]
        if repeated:
            raise ValueError(f"`{whose}` repeats the labels {repeated[:10]}, so it cannot be aligned. Rename them.")
    if unshared := set(labels) ^ set(wanted):
        raise ValueError(
            f"The labels of `{name}` do not match those of `{owner}`: "
            f"{[label for label in labels if label in unshared][:10]} are only in `{name}`, and "
            f"{[label for label in wanted if label in unshared][:10]} only in `{owner}`. "
            "Use the same labels, or pass plain arrays."
        )
    position = {label: k for k, label in enumerate(labels)}
    return [position[label] for label in wanted]
