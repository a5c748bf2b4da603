"""Rows as dicts, as River takes them: from tables, and back into tables."""

import math
import sys
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import (
    Documents,
    as_given,
    column_names,
    is_frame,
    is_missing,
    is_pandas,
)
from skexperts._storage import Part
from skexperts._typing import Table

Row: TypeAlias = dict[Any, Any]  # River's own type. A vectoriser may be given a text instead.

_MOST_FILLED = 1000  # columns. A wider sparse matrix holds words or the like, too many to list.


class RowWithGaps(dict[Any, Any]):
    """A row in which None stands for a missing cell. Each expert decides what to do with those."""

    from_table = False  # else the user wrote the None


@dataclass
class TableLayout(Part, kind="table layout"):
    """How a table's rows become dicts. A model keeps one, to see a row alike in any container."""

    n_columns: int
    names: list[Hashable] | None  # None if the features are the columns' positions
    keeps_zeros: bool

    @classmethod
    def of(cls, X: Table) -> Self:
        """Return the layout that `X` has of its own."""
        n_columns = X.shape[1]
        names = column_names(X)
        if names is not None and names == list(range(n_columns)):
            names = None
        return cls(n_columns, names, n_columns <= _MOST_FILLED or not sparse.issparse(X))


def as_rows(X: Table, layout: TableLayout | None = None) -> Iterator[Row]:
    """Yield a table's rows as checked dicts, in `layout` if that is as wide, else in its own."""
    if isinstance(X, Documents):
        yield from (checked_row(x, gaps=True) for x in as_given(X))
        return
    if layout is None or layout.n_columns != X.shape[1]:
        layout = TableLayout.of(X)
    names = layout.names or range(layout.n_columns)
    for cells in _cells(X, layout.keeps_zeros):
        row = {names[j]: math.nan if is_missing(value) else value for j, value in cells}
        yield checked_row(row, gaps=True)


def _cells(X: Table, keeps_zeros: bool) -> Iterator[Iterable[tuple[int, object]]]:
    """Yield, for each row, the position and the value of its cells."""
    if sparse.issparse(X):
        zeros = dict.fromkeys(range(X.shape[1] if keeps_zeros else 0), X.dtype.type(0).item())
        for start, stop in zip(X.indptr[:-1], X.indptr[1:], strict=True):
            stored = zip(X.indices[start:stop].tolist(), X.data[start:stop].tolist(), strict=True)
            yield (zeros | dict(stored)).items()
        return
    if is_pandas(X):
        X = X.to_numpy(dtype=object)  # each column keeps its own type
    for values in nw.from_native(X, eager_only=True).rows() if is_frame(X) else X.tolist():
        cells = enumerate(values)
        yield cells if keeps_zeros else [(j, value) for j, value in cells if not _is_zero(value)]


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def checked_row(x: Row, gaps: bool = False) -> Row:
    """Return the row, as a `RowWithGaps` if it has gaps.

    Refuse infinity, and NaN unless it marks `gaps`: most River models would never recover.
    """
    try:
        if math.isfinite(sum(x.values())):
            return x
    except (TypeError, ValueError, AttributeError):  # not all values are plain numbers
        if not isinstance(x, dict):  # a text
            return x
    missing = []
    for name, value in x.items():
        if isinstance(value, float | np.floating) and not math.isfinite(value):
            if not (gaps and math.isnan(value)):
                raise ValueError(
                    f"Feature {name!r} is {'NaN' if value != value else 'infinity'}. Leave a "
                    "missing feature out of the dict."
                )
            missing.append(name)
    if type(x) is not dict or not (missing or any(value is None for value in x.values())):
        return x
    row = RowWithGaps(x | dict.fromkeys(missing))
    row.from_table = bool(missing)
    return row


def frame_of_one_row(row: Row, untyped: Collection[Hashable]) -> Table:
    """Return the row as a pandas frame, or without pandas as an array of objects.

    The `untyped` features get the type object, as a gap does not show that they hold texts.
    """
    try:
        import pandas as pd
    except ImportError:
        return np.array([list(row.values())], dtype=object)
    frame = pd.DataFrame([row], columns=list(row))
    return frame.astype(dict.fromkeys(untyped, object)) if untyped else frame


def frame_like(X: Table, columns: Mapping[Hashable, Sequence[object]]) -> Table:
    """Return the columns as a frame of the library of `X`, with its index; else as an array."""
    if is_pandas(X):
        return sys.modules["pandas"].DataFrame(columns, index=X.index)
    if not (is_frame(X) or nw.dependencies.is_into_series(X)):
        return np.array(list(columns.values())).T
    named = {str(name): values for name, values in columns.items()}
    return nw.from_dict(named, backend=nw.get_native_namespace(X)).to_native()


def series_like(X: Table, values: Sequence[object]) -> Table:
    """Return the values as a series of the library of `X`, with its index; else as an array."""
    table = frame_like(X, {"y": values})
    if is_pandas(table):
        return table.iloc[:, 0].rename(None)
    if is_frame(table):
        return nw.from_native(table, eager_only=True)[:, 0].to_native()
    return table[:, 0]


def indexed_or(given: object, otherwise: Table) -> Table:
    """Return what the user has `given` if it has an index, which ids and weights may go by."""
    return given if is_pandas(given) else otherwise
