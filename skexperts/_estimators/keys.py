"""Reads the columns of a long table that say which series and time a row belongs to."""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skexperts._data.tables import column, column_names, is_frame, is_pandas, missing, parse
from skexperts._typing import Floats, Ints, Table
from skexperts._warnings import warn_user


def key_names(X: Table, by: Any) -> list[Any]:
    """Return `by` as a list. A tuple is several names, unless it is one column's label."""
    several = isinstance(by, list | np.ndarray) or (
        isinstance(by, tuple) and by not in (column_names(X) or ())
    )
    if several and not len(by):
        raise ValueError("by is empty. Name the column or columns that tell the series apart.")
    return list(by) if several else [by]


def split_off(X: Table, wanted: list[tuple[Any, str]]) -> tuple[list[Any], Table]:
    """Return some columns or index levels, each `wanted` for a purpose, and the rest of `X`."""
    if sparse.issparse(X):
        raise TypeError("A long table cannot be sparse input. Pass a frame or an array.")
    names, width = column_names(X) or [], X.shape[1]
    levels = [name for name in X.index.names if name is not None] if is_pandas(X) else []
    found, taken = [], set()
    for name, purpose in wanted:
        label = next((label for label in (name, (name, "")) if label in names), None)
        if label is None and name in levels:
            found.append(X.index.get_level_values(name))
            continue
        if label is None and not (isinstance(name, int | np.integer) and -width <= name < width):
            have = f"its columns are {names[:20]}" if names else f"give a position below {width}"
            have += f", and its index levels {levels}" * bool(levels)
            raise ValueError(f"X has no column {name!r} to {purpose}: {have}.")
        j = int(name) % width if label is None else names.index(label)
        found.append(column(X, j))
        taken.add(j)
    if len(taken) == width:
        raise ValueError(f"X has {width} feature(s), all keys, and nothing to learn from.")
    rest = [j for j in range(width) if j not in taken]
    if is_pandas(X):
        return found, X.iloc[:, rest]
    if is_frame(X):
        return found, nw.from_native(X, eager_only=True).drop([names[j] for j in taken]).to_native()
    return found, X[:, rest]


def number_series(columns: list[Any], names: list[Any]) -> tuple[list[Any], Ints]:
    """Return the keys in order of appearance, and each row's number among them."""
    cells = [values.tolist() for values in columns]
    numbered: dict[Any, int] = {}
    try:
        rows = cells[0] if len(cells) == 1 else zip(*cells, strict=True)
        codes = np.array([numbered.setdefault(key, len(numbered)) for key in rows])
    except TypeError as error:
        raise TypeError(
            f"In the series column, each argument must be a string, a number or the like: {error}."
        ) from None
    for name, values, listed in zip(names, columns, cells, strict=True):
        if set(map(type, listed)) <= {str, int}:
            continue
        if (gaps := missing(values)).any():
            raise ValueError(f"The series column {name!r} is missing (NaN) in row {gaps.argmax()}.")
        if np.inf in listed or -np.inf in listed:
            raise ValueError(f"The series column {name!r} contains infinity.")
    return [*numbered], codes


def read_times(values: Any, name: Any) -> tuple[Floats, bool]:
    """Return times as numbers, and whether they are dates, which count microseconds."""
    if hasattr(accessor := getattr(values, "dt", values), "to_timestamp"):
        if hasattr(values.dtype, "freq"):  # periods
            values = accessor.to_timestamp()
        elif getattr(values.dtype, "tz", None) is not None:
            values = accessor.tz_convert(None)
    elif getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    array = np.asarray(values)
    if array.dtype.kind not in "Mmfiu":
        array = _parsed(array, name)
    dated = array.dtype.kind in "Mm"
    if (gaps := missing(array) if dated else ~np.isfinite(array)).any():
        raise ValueError(f"The time column {name!r} is missing (NaN) in row {gaps.argmax()}.")
    return (array.astype(f"{array.dtype.kind}8[us]") if dated else array).astype(float), dated


def _parsed(array: Any, name: Any) -> Any:
    """Return objects or texts as numbers or dates. A text must be in ISO order."""
    distinct: dict[Any, int] = {}
    codes = np.array([distinct.setdefault(value, len(distinct)) for value in array.tolist()])
    values = np.fromiter(distinct, dtype=object)
    floats, other = parse(values)
    if not other.any():
        return floats[codes]
    dates = np.full(len(values), "NaT", dtype="M8[us]")
    for j in np.flatnonzero(~missing(values)):
        try:
            value = values[j]
            if isinstance(value, str):
                month = len(value) == 7 and value[5:].isdigit()
                value = datetime.datetime.fromisoformat(value + "-01" * month)
            if getattr(value, "tzinfo", None) is not None:
                value = value.astimezone(datetime.UTC).replace(tzinfo=None)
            dates[j] = np.datetime64(value if isinstance(value, datetime.date) else "?")
        except ValueError:
            raise ValueError(
                f"The time column {name!r} holds {values[j]!r} in row {(codes == j).argmax()}. "
                "Give numbers, dates, or texts such as 2024-01-31, whose order is beyond doubt."
            ) from None
    return dates[codes]


def index_times(data: Any) -> Floats | None:
    """Return the dates in a pandas index, if it has exactly one level of them and no gap."""
    if not is_pandas(data):
        return None
    index = data.index
    kinds = [level.dtype for level in getattr(index, "levels", [index])]
    dated = [j for j, kind in enumerate(kinds) if kind.kind == "M" or hasattr(kind, "freq")]
    if len(dated) != 1 or (values := index.get_level_values(dated[0])).hasnans:
        return None
    return read_times(values, "of the index")[0]


def steps_in_time(times: Floats, series: Ints | None) -> Floats:
    """Return the time from each row to the next of its series."""
    if series is None:
        return np.diff(times)
    order = np.argsort(series, kind="stable")
    steps: Floats = np.diff(times[order])[np.diff(series[order]) == 0]
    return steps


def warn_if_backwards(X: Table, series: Ints | None = None) -> None:
    """Warn if the dates in the index go back, as rows are played in the order given."""
    times = index_times(X) if X.shape[0] > 1 else None
    if times is not None and (steps := steps_in_time(times, series)).min(initial=0) < 0:
        cause = "run backwards, newest first" if steps.max() <= 0 else "are out of order"
        warn_user(
            f"The dates in the index {cause}, so rows are predicted from their future. Sort the "
            "table oldest first, as with sort_index(). If it holds several series, name them with "
            "`by`.",
        )
