"""`describe`: a table that reads well as text and in a notebook."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._curve.law import Law
from .._engines import accuracy
from .._model.format_version import FORMAT_VERSION, check_version

_PERCENTS = 1, 5, 25, 50, 75, 95, 99
_SHOWN_TERMS = 12
# The work of the kurtosis can grow as the fourth power of the number of terms.
_MOST_TERMS_FOR_SHAPE = 300


class Summary(Mapping[str, Any]):
    """The result of `lnsum.describe`: a mapping, such as ``summary["mean"]`` or ``summary["99%"]``.

    It prints as a table, followed by the first terms.
    """

    def __init__(self, rows: dict[str, Any], terms: list[tuple[Any, ...]]) -> None:
        self._rows, self._terms = rows, terms

    def __getitem__(self, name: str) -> Any:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _tables(self) -> list[list[list[str]]]:
        tables = [self._rows.items(), *([self._terms] if self._terms else [])]
        return [
            [[f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in t] for t in tables
        ]

    def __repr__(self) -> str:
        return "\n\n".join(_as_text(table) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(_as_html(table) for table in self._tables())

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "rows": self._rows, "terms": self._terms}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._rows, self._terms = state["rows"], state["terms"]


def _as_text(table: list[list[str]]) -> str:
    table = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _as_html(table: list[list[str]]) -> str:
    rows = (
        f"<tr><th>{html.escape(name)}</th>{''.join(f'<td>{html.escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in table
    )
    # The classes keep Jupyter from typesetting what lies between two dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def describe(distribution: Any, law: Law, repaired_by: float, *, with_terms: bool = True) -> Summary:
    """Of a distribution, frozen or not, whose values come from `law`."""
    count = len(law.parameters.mu)
    with accuracy.one_warning(), law.progress.watching():
        rows: dict[str, Any] = {"terms": count, "mean": float(distribution.mean()), "std": float(distribution.std())}
        if count <= _MOST_TERMS_FOR_SHAPE:
            rows["skewness"], rows["excess kurtosis"] = map(float, distribution.stats(moments="sk"))
        quantiles = distribution.ppf(np.divide(_PERCENTS, 100))
    rows |= {f"{percent}%": float(x) for percent, x in zip(_PERCENTS, quantiles, strict=True)}
    rows |= {"method": law.choice.method, "rtol": law.tolerance.rtol}
    if repaired_by:
        rows["repaired by"] = repaired_by
    if not with_terms:
        return Summary(rows, [])
    parameters = law.parameters
    columns = (
        part[:_SHOWN_TERMS].tolist() for part in (parameters.weights, parameters.mu, parameters.covariance.sigma)
    )
    terms = zip(map(str, parameters.labels or range(count)), *columns, strict=False)
    rest = [(f"and {count - _SHOWN_TERMS:,} more", "", "", "")] if count > _SHOWN_TERMS else []
    return Summary(rows, [("term", "weight", "mu", "sigma"), *terms, *rest])
