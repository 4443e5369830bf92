"""A history of prices, as people hold it: with dates in either order, gaps, late listings and empty rows."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .arrays import Terms, is_gap, real_array
from .covariance import check_dense_size
from .dates import date_ranks, holds_dates
from .labels import Frame, as_frame, as_mapping, is_default, unlabel

# What readers of CSV files call a column whose heading is blank.
_UNNAMED = re.compile(r"(Unnamed: \d+|_duplicated_\d+)?")


@dataclass(frozen=True, eq=False)
class Prices:
    """`logs` has a row per date, the oldest first, a column per asset, and nan in the gaps."""

    logs: Floats
    horizon: float
    terms: Terms

    def returns(self, lag: float = 1) -> Floats:
        """Log-returns over `lag` rows, overlapping, with nan where either end is missing."""
        if lag % 1:
            raise ValueError(f"`horizon` must be a whole number of rows here, but it is {lag:g}.")
        return self.logs[int(lag) :] - self.logs[: -int(lag)]

    def name(self, asset: int) -> str:
        """For messages."""
        return f"column {asset if self.terms.labels is None else self.terms.labels[asset]!r}"


def read_prices(prices: Any, horizon: Any) -> Prices:
    """Rows without any price are dropped, and so are exact repeats of a row."""
    rows_ahead = real_array("horizon", horizon)
    if rows_ahead.ndim or rows_ahead <= 0 or isinstance(horizon, bool):
        raise ValueError(f"`horizon` must be one positive number of rows, but it is {horizon!r:.60}.")
    frame = _frame(prices)
    names = frame.names or tuple(range(len(frame.columns)))
    if len(names) < 2 and (mark := re.search("[;\t|]", f"{frame.index_name} {names and names[0]}")):
        raise ValueError(
            f"`prices` was not split into columns. Read the file with `sep={mark[0]!r}`, and mind `decimal`."
        )
    dates, assets = _find_dates(frame, names)
    if not assets:
        raise ValueError("`prices` has no column of prices. It needs a row per date and a column per asset.")
    check_dense_size(len(assets))
    rows = dates if dates is not None else frame.index or range(len(frame.columns[0]))
    values = np.column_stack([_numbers(names[k], frame.columns[k], rows) for k in assets])
    kept = np.flatnonzero(~np.isnan(values).all(axis=1))
    if dates is not None:
        kept = _by_date(dates, values, kept)
    if len(kept) < 3:
        raise ValueError(f"`prices` has {len(kept)} rows with prices, and a variance of returns needs three or more.")
    terms = Terms()
    terms.order("prices", frame.names and tuple(names[k] for k in assets), len(assets))
    return Prices(np.log(values[kept]), float(rows_ahead) if rows_ahead % 1 else int(rows_ahead), terms)


def _frame(prices: Any) -> Frame:
    if (frame := as_frame(prices)) is not None:
        return frame
    prices = as_mapping(prices)
    if isinstance(prices, Mapping):
        columns = [unlabel("prices", column) for column in prices.values()]
        if not any(axes for _, axes in columns) and len({np.shape(column) for column, _ in columns}) == 1:
            return Frame([np.array(column, object, ndmin=1) for column, _ in columns], tuple(prices))
    values, axes = unlabel("prices", prices)
    is_masked = np.ma.isMaskedArray(values)
    array = values.astype(float).filled(np.nan) if is_masked else np.asarray(values, getattr(values, "dtype", object))
    axes = [*axes, None, None][:2]
    if array.ndim == 2 and isinstance(prices, Mapping):
        array, axes = array.T, axes[::-1]
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"`prices` needs a row per date and a column per asset, but its shape is {array.shape}.")
    name = getattr(prices, "name", None) if array.ndim == 1 else None
    return Frame(list(array.reshape(len(array), -1).T), axes[1] if name is None else (name,), axes[0])


def _find_dates(frame: Frame, names: tuple[Hashable, ...]) -> tuple[Any, list[int]]:
    """The dates, if there are any, and the positions of the columns that hold prices."""
    dated = [k for k, name in enumerate(names) if holds_dates(name, frame.columns[k])]  # type: ignore[arg-type]
    assets = [k for k, name in enumerate(names) if k not in dated and not _is_debris(name, frame.columns[k])]
    if len(dated) > 1:
        raise ValueError(
            f"`prices` has dates in the columns {[names[k] for k in dated]}. Keep one, or combine them into one."
        )
    if dated:
        return frame.columns[dated[0]], assets
    index = frame.index
    if index is None or (is_default(index) and frame.index_name is None):
        return None, assets
    is_dated = holds_dates(frame.index_name, index) or any(isinstance(label, str | tuple) for label in index)
    return index if is_dated else None, assets


def _is_debris(name: Hashable, column: NDArray) -> bool:
    """A column without a heading that is empty, or that counts the rows."""
    if not _UNNAMED.fullmatch(str(name)) and name != "index":
        return False
    known = [value for value in column if not is_gap(value)]
    return not known or (column.dtype.kind in "iuf" and bool((abs(np.diff(np.sort(known))) == 1).all()))


def _numbers(name: Hashable, column: NDArray, rows: Any) -> Floats:
    def refuse(row: int, fault: str) -> ValueError:
        value = repr(str(column[row])) if isinstance(column[row], str) else column[row]
        return ValueError(f"`prices` has {value!s:.60} in column {name!r}, row {rows[row]}. {fault}")

    if column.dtype.kind in "iuf":
        values = column.astype(float)
    else:
        values = np.full(len(column), np.nan)
        for row, value in enumerate(column):
            try:
                values[row] = np.nan if is_gap(value) else float(str(value))
            except ValueError:
                raise refuse(
                    row,
                    "That is not a number. Correct it, blank it or drop the column, or check how the file was read.",
                ) from None
    wrong = (values <= 0) | np.isinf(values)
    if wrong.any():
        raise refuse(int(wrong.argmax()), "Give positive, finite prices, not returns, and nan for a missing one.")
    return values


def _by_date(dates: Any, values: Floats, kept: NDArray[np.intp]) -> NDArray[np.intp]:
    for row in kept:
        if is_gap(dates[row]):
            raise ValueError(f"Row {row} of `prices` has prices but no date. Give it one, or drop it.")
    ranks = date_ranks("The dates of `prices`", [dates[row] for row in kept])
    first = kept[np.unique(ranks, return_index=True)[1]]
    same = np.isclose(values[kept], values[first][ranks], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if not same.all():
        raise ValueError(
            f"`prices` has different rows for the date {dates[kept[same.argmin()]]}. "
            "It needs one row per date, and a column per asset."
        )
    return first
