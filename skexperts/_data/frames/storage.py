"""pandas frames and Arrow tables as plain data, which skops can store as well as pickle."""

import importlib
from typing import Any, TypeAlias

import numpy as np

from skexperts._typing import Table

Plain: TypeAlias = dict[str, Any]  # holds arrays, texts, lists and more such dicts
_Values: TypeAlias = Any  # a pandas series or index


def pandas_to_plain(frame: Table) -> Plain:
    """Return the columns of a pandas frame, their labels and its index."""
    return {
        "index": _index_to_plain(frame.index),
        "labels": _index_to_plain(frame.columns),
        "columns": [_values_to_plain(values) for _, values in frame.items()],
    }


def pandas_from_plain(plain: Plain) -> Table:
    """Undo `pandas_to_plain`."""
    pandas = importlib.import_module("pandas")
    index = _index_from_plain(plain["index"])
    columns = {j: _values_from_plain(values) for j, values in enumerate(plain["columns"])}
    frame = pandas.DataFrame(columns, index=range(len(index)))
    frame.index = index
    frame.columns = _index_from_plain(plain["labels"])
    return frame


def arrow_to_plain(table: Table) -> Plain:
    """Return an Arrow table in Arrow's own stream format."""
    arrow = importlib.import_module("pyarrow")
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return {"stream": sink.getvalue().to_pybytes()}


def arrow_from_plain(plain: Plain) -> Table:
    """Undo `arrow_to_plain`."""
    return importlib.import_module("pyarrow").ipc.open_stream(plain["stream"]).read_all()


def _index_to_plain(index: _Values) -> Plain:
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return {"levels": [_values_to_plain(level) for level in levels], "names": list(index.names)}


def _index_from_plain(plain: Plain) -> _Values:
    pandas = importlib.import_module("pandas")
    levels = [_values_from_plain(level) for level in plain["levels"]]
    if len(levels) > 1:
        return pandas.MultiIndex.from_arrays(levels, names=plain["names"])
    return pandas.Index(levels[0], dtype=levels[0].dtype).set_names(plain["names"])


def _values_to_plain(values: _Values) -> Plain:
    """Return a series or an index as NumPy arrays. A rare type stays pandas' own array."""
    pandas = importlib.import_module("pandas")
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return {"values": values.to_numpy()}
    array = values.array
    if isinstance(dtype, pandas.CategoricalDtype):
        categories = _values_to_plain(dtype.categories)
        return {"codes": array.codes, "categories": categories, "ordered": dtype.ordered}
    if not _is_known_by_name(dtype):
        return {"values": array}
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return {"utc": array.tz_convert(None).to_numpy(), "dtype": str(dtype)}
    if isinstance(dtype, pandas.PeriodDtype):
        return {"values": array.to_timestamp().to_numpy(), "dtype": str(dtype)}
    if isinstance(dtype, pandas.StringDtype) or dtype.kind in "fiub":
        return {"values": array.to_numpy(dtype=object, na_value=None), "dtype": str(dtype)}
    return {"values": array}


def _is_known_by_name(dtype: Any) -> bool:
    """Tell whether pandas makes the same type of its name. Sparse columns do not count."""
    pandas = importlib.import_module("pandas")
    if isinstance(dtype, pandas.SparseDtype):
        return False
    try:
        return bool(pandas.api.types.pandas_dtype(str(dtype)) == dtype)
    except (TypeError, NotImplementedError):
        return False


def _values_from_plain(plain: Plain) -> _Values:
    """Undo `_values_to_plain`, as a series."""
    pandas = importlib.import_module("pandas")
    if "codes" in plain:
        categories = _values_from_plain(plain["categories"])
        dtype = pandas.CategoricalDtype(pandas.Index(categories), plain["ordered"])
        return pandas.Series(pandas.Categorical.from_codes(np.array(plain["codes"]), dtype=dtype))
    if "utc" in plain:
        return pandas.Series(np.array(plain["utc"])).dt.tz_localize("UTC").astype(plain["dtype"])
    values = plain["values"]
    if isinstance(values, np.ndarray):
        values = np.array(values)  # it may be mapped from a file
    return pandas.Series(values, dtype=plain.get("dtype", values.dtype))
