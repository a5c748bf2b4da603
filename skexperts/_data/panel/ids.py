"""Reads the ids of issued rows, and turns ids and keys into what any format can store."""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from skexperts._data.frames.containers import (
    column_at,
    first_missing,
    python_value,
    python_values,
    with_nanoseconds,
)
from skexperts._data.frames.tables import column_names, is_frame
from skexperts._data.panel.times import as_moment
from skexperts._typing import Label


def id_columns(ids: Any) -> tuple[list[Any], list[Label]]:
    """Return the columns of a frame, a 2-D array or an index of ids, with their labels.

    Anything else is a single column, which may hold tuples.
    """
    if isinstance(ids, str | bytes | set | frozenset) or not (
        hasattr(ids, "__iter__") or is_frame(ids)
    ):
        raise TypeError(f"ids must be a sequence with an id for each row; got {ids!r}.")
    if is_frame(ids) or (isinstance(ids, np.ndarray) and ids.ndim == 2):
        positions = range(ids.shape[1])
        return [column_at(ids, j) for j in positions], column_names(ids) or list(positions)
    if hasattr(ids, "get_level_values"):
        return [ids.get_level_values(j) for j in range(ids.nlevels)], list(ids.names)
    return [ids], [getattr(ids, "name", None)]


def read_ids(ids: Any, n_rows: int, what: str) -> list[Hashable]:
    """Return `n_rows` distinct plain values, or refuse them. `what` names the rows."""
    columns = [python_values(column) for column in id_columns(ids)[0]]
    values = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    if len(values) != n_rows:
        raise ValueError(f"There are {len(values)} ids for the {n_rows} rows of {what}.")
    try:
        n_distinct = len(set(values))
    except TypeError as error:
        raise TypeError(
            f"ids must be hashable, such as numbers, texts or tuples: {error}."
        ) from None
    for column in columns:
        if (row := first_missing(column)) is not None:
            raise ValueError(
                f"An id is NaN or missing, by which no row can be found again: {values[row]!r} in "
                f"row {row}. Fill it in, or leave the row out."
            )
    if n_distinct < n_rows:
        raise ValueError(
            f"The id {Counter(values).most_common(1)[0][0]!r} is repeated. Each row needs an id of "
            f"its own: pass `ids`, or give {what} an index that does not repeat."
        )
    return values


def stored_values(values: Iterable[Hashable]) -> tuple[object, ...]:
    """Return ids or keys as numbers, texts and tuples, which skops can store too."""
    return tuple(value if type(value) in (int, str) else _stored(value) for value in values)


def restored_values(stored: Iterable[Any]) -> list[Hashable]:
    """Undo `stored_values`."""
    return [_restored(*value) if type(value) is tuple else value for value in stored]


def _stored(value: Hashable) -> object:
    """Return a value as it is, or as a tuple that begins with its type."""
    if type(value) is tuple:
        return "tuple", stored_values(value)
    if type(value) is datetime.timedelta:
        return "timedelta", (value.days, value.seconds, value.microseconds)
    if type(value) in (datetime.date, datetime.datetime):
        return type(value).__name__, str(value)
    if type(value).__module__.startswith("pandas"):
        if type(value).__name__ == "Period":
            return "period", (value.ordinal, value.freqstr)  # type: ignore[attr-defined]
        if moment := as_moment(value):
            ticks = int(moment.value.astype(np.int64))
            return "pandas", (ticks, moment.value.dtype.str, moment.offset is not None)
    return value


def _restored(kind: str, content: Any) -> Hashable:
    if kind == "tuple":
        return tuple(restored_values(content))
    if kind == "timedelta":
        return datetime.timedelta(*content)
    if kind == "date":
        return datetime.date.fromisoformat(content)
    if kind == "datetime":
        return python_value(datetime.datetime.fromisoformat(content))  # type: ignore[no-any-return]
    if kind == "period":
        import pandas as pd

        return pd.Period(ordinal=content[0], freq=content[1])  # type: ignore[no-any-return]
    ticks, dtype, zoned = content
    value = with_nanoseconds(np.int64(ticks).astype(dtype))
    return value.tz_localize("UTC") if zoned else value  # type: ignore[no-any-return]
