"""Gets the values out of one column, be it of pandas, polars, Arrow or NumPy, or a list."""

import datetime
import itertools
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from skexperts._data.frames.tables import is_frame, is_missing, is_pandas
from skexperts._typing import Ints, Table

_INT_AND_TEXT = {int, str}


class Typed(NamedTuple):
    """A column of numbers, dates or durations, with NaN or NaT where a value is missing."""

    values: NDArray[Any]  # zoned times are in UTC
    offsets: NDArray[np.timedelta64] | None = None  # of zoned times: the local clock minus UTC


def column_at(X: Table, j: int) -> Any:
    """Return column `j` of a frame or an array in its own library, so that it loses nothing."""
    if is_pandas(X):
        return X.iloc[:, j]
    if is_frame(X):
        return nw.from_native(X, eager_only=True)[:, j].to_native()
    return X[:, j]


def columns_at(X: Table, positions: list[int]) -> Table:
    """Return these columns of a frame or an array, in this order."""
    if is_pandas(X):
        return X.iloc[:, positions]
    if is_frame(X):
        return nw.from_native(X, eager_only=True)[:, positions].to_native()
    return X[:, positions]


def index_of(*data: Any) -> Any:
    """Return the index of the first pandas object among `data`, or None."""
    for item in data:
        if is_pandas(item):
            return item.index
    return None


def typed(column: Any) -> Typed | None:
    """Return a column as a NumPy array, or None if it holds texts, categories or objects."""
    if _is_pandas_column(column):
        return _typed_pandas(column)
    series = _as_narwhals(column)
    if series is not None:
        return _typed_narwhals(series)
    if type(column) is np.ndarray and column.dtype.kind in "fiuMm":
        return Typed(column)
    return None


def python_values(column: Any) -> list[Any]:
    """Return the `python_value` of each cell."""
    if _is_pandas_column(column):
        if getattr(column.dtype, "tz", None) is not None:
            column = sys.modules["pandas"].DatetimeIndex(column).tz_convert("UTC")
        cells = column.tolist()
    elif (array := typed(column)) is not None:
        return listed(array.values, zoned=array.offsets is not None)
    else:
        cells = _cells(column)
    return cells if _are_ints_or_texts(cells) else [python_value(cell) for cell in cells]


def distinct(column: Any) -> tuple[list[Any], Ints]:
    """Return a column's distinct values, as it holds them, and each cell's position among them.

    They are in order of appearance. An unhashable cell raises TypeError.
    """
    if _is_pandas_column(column) and not _holds_python_times(column):
        codes, values = sys.modules["pandas"].factorize(column, use_na_sentinel=False)
        return values.tolist(), codes
    array = typed(column)
    if array is not None:
        first, codes = in_order_of_appearance(array.values)
        return listed(array.values[first], zoned=array.offsets is not None), codes
    cells = _cells(column)
    if datetime.datetime in set(map(type, cells)):
        cells = [_by_instant(cell) for cell in cells]
    positions: dict[Hashable, int] = {}
    codes = [positions.setdefault(cell, len(positions)) for cell in cells]
    return list(positions), np.array(codes, dtype=np.intp)


def in_order_of_appearance(values: NDArray[Any]) -> tuple[Ints, Ints]:
    """Return where each distinct value first stands, and each value's number among those."""
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = first.argsort()
    return first[order], order.argsort()[codes]


def listed(values: NDArray[Any], zoned: bool = False) -> list[Any]:
    """Return an array's `python_values`. If `zoned`, its dates are in UTC."""
    if values.dtype.kind not in "Mm":
        return list(values.tolist())
    exact = coarsest(values)
    cells = exact.tolist()
    if np.datetime_data(exact.dtype)[0] == "ns":  # tolist has made integers of these
        cells = [with_nanoseconds(value) for value in exact]
    if zoned:
        return [None if cell is None else cell.replace(tzinfo=datetime.UTC) for cell in cells]
    return list(cells)


def coarsest(values: NDArray[Any]) -> NDArray[Any]:
    """Return dates in days or else microseconds, and durations in those, unless that rounds."""
    kind = values.dtype.kind
    if kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "D"):
        return values.astype("M8[D]")
    rounded = values.astype(f"{kind}8[us]", copy=False)
    if rounded is values or np.array_equal(rounded, values, equal_nan=True):
        return rounded
    return values.astype(f"{kind}8[ns]", copy=False)


def with_nanoseconds(value: Any) -> Any:
    """Return a NumPy date or duration as pandas has it: Python's own stop at microseconds."""
    import pandas as pd

    return pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)


def python_value(value: Any) -> Any:
    """Return the Python value that a cell stands for. A zoned time becomes its instant in UTC."""
    if isinstance(value, tuple):
        parts = [python_value(part) for part in value]
        unchanged = all(new is old for new, old in zip(parts, value, strict=True))
        return value if unchanged else tuple(parts)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return listed(np.array([value]))[0]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(datetime.UTC)
    return value


def first_missing(values: list[Any]) -> int | None:
    """Return the position of the first plain value that is missing, wholly or in part."""
    if _are_ints_or_texts(values):
        return None
    return next((j for j, value in enumerate(values) if _has_a_missing_part(value)), None)


def _has_a_missing_part(value: object) -> bool:
    return any(map(_has_a_missing_part, value)) if isinstance(value, tuple) else is_missing(value)


def _are_ints_or_texts(cells: list[Any]) -> bool:
    """Tell quickly whether all cells are integers or texts, or else tuples of them."""
    types = set(map(type, cells))
    if types == {tuple}:
        types = set(map(type, itertools.chain.from_iterable(cells)))
    return types <= _INT_AND_TEXT


def _by_instant(cell: Any) -> Any:
    """Fix a zoned time's offset: within one zone, Python takes autumn's two 2:30s for equal."""
    if type(cell) is datetime.datetime and (offset := cell.utcoffset()) is not None:
        return cell.replace(tzinfo=datetime.timezone(offset))
    return cell


def _cells(column: Any) -> list[Any]:
    series = _as_narwhals(column)
    if series is not None:
        return list(series.to_list())
    return list(column.tolist() if hasattr(column, "tolist") else column)


def _holds_python_times(column: Any) -> bool:
    if column.dtype != np.dtype(object):
        return False
    return bool(sys.modules["pandas"].api.types.infer_dtype(column) == "datetime")


def _is_pandas_column(column: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return False
    return isinstance(column, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray)


def _as_narwhals(column: Any) -> Any:
    """Return a polars or Arrow column under their common interface, and else None."""
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    if isinstance(column, np.ndarray) or not nw.dependencies.is_into_series(column):
        return None
    return nw.from_native(column, series_only=True)


def _typed_pandas(column: Any) -> Typed | None:
    pandas = sys.modules["pandas"]
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return Typed(column.to_numpy()) if dtype.kind in "fiuMm" else None
    if isinstance(dtype, pandas.PeriodDtype):
        return Typed(pandas.PeriodIndex(column).to_timestamp().to_numpy())
    if dtype.kind == "m":
        return Typed(pandas.TimedeltaIndex(column).to_numpy())
    if dtype.kind == "M":
        times = pandas.DatetimeIndex(column)
        if times.tz is None:
            return Typed(times.to_numpy())
        utc = times.tz_convert(None).to_numpy()
        return Typed(utc, times.tz_localize(None).to_numpy() - utc)
    if dtype.kind not in "fiu":
        return None
    if column.isna().any():
        return Typed(column.to_numpy(dtype=float, na_value=np.nan))
    return Typed(column.to_numpy(dtype=f"{dtype.kind}8"))


def _typed_narwhals(series: Any) -> Typed | None:
    dtype = series.dtype
    if dtype == nw.Datetime and dtype.time_zone is not None:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        local = series.dt.replace_time_zone(None).to_numpy()
        return Typed(utc, local - utc)
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Date, nw.Datetime, nw.Duration):
        return Typed(series.to_numpy())
    return None
