"""Reads what users pass as X, and refuses what would be misread."""

import copy
import math
import sys
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from skexperts._data.frames import storage
from skexperts._typing import Bools, Floats, Ints, Table

_STORED_AS = "_skexperts_table"


class Documents(np.ndarray[Any, np.dtype[np.object_]]):
    """A sequence of texts or dicts, held as a table of one column."""


def as_given(X: Table) -> Table:
    """Return rows in the form in which a model expects them."""
    return X[:, 0].tolist() if isinstance(X, Documents) else X


def stored_table(X: Table) -> object:
    """Return a table as data that names no class of ours, and that skops can store too."""
    if isinstance(X, Documents):
        return {_STORED_AS: "documents", "rows": np.asarray(X)}
    if is_pandas(X) and type(X) is sys.modules["pandas"].DataFrame and not X.attrs:
        return {_STORED_AS: "pandas", **storage.pandas_to_plain(X)}
    if nw.dependencies.is_pyarrow_table(X):
        return {_STORED_AS: "arrow", **storage.arrow_to_plain(X)}
    return X


def restored_table(value: object) -> Table:
    """Undo `stored_table`. A bare table, as older formats hold it, is returned as it is."""
    if not isinstance(value, dict):
        return value
    if value[_STORED_AS] == "documents":
        return value["rows"].view(Documents)
    if value[_STORED_AS] == "pandas":
        return storage.pandas_from_plain(value)
    return storage.arrow_from_plain(value)


def is_pandas(data: Any) -> bool:
    """Tell whether `data` is a pandas frame or series, without importing pandas."""
    pandas = None if type(data) is np.ndarray else sys.modules.get("pandas")
    return pandas is not None and isinstance(data, (pandas.DataFrame, pandas.Series))


def is_frame(X: Any) -> bool:
    """Tell whether `X` is a data frame of any library."""
    if isinstance(X, np.ndarray):
        return False
    return X.ndim == 2 if is_pandas(X) else bool(nw.dependencies.is_into_dataframe(X))


def as_table(X: Any) -> Table:
    """Return `X` as a frame, a CSR matrix, an array or `Documents`. It must not be empty."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype == np.float64:
        return X
    if is_frame(X):
        if 0 in X.shape:
            raise ValueError(f"X needs at least one row and one column; its shape is {X.shape}.")
        if is_pandas(X) and not X.columns.is_unique:
            twice = sorted({str(name) for name in X.columns[X.columns.duplicated()]})
            raise ValueError(f"X has duplicate column names: {twice}.")
        return X
    if isinstance(X, Documents):
        return X
    flat = isinstance(X, list | tuple) or len(getattr(X, "shape", ())) == 1
    if flat and len(X) and all(isinstance(item, str | dict) for item in X):
        return np.fromiter(X, dtype=object)[:, None].view(Documents)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    elif isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # else the numbers beside a text would become text
    X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False, input_name="X")
    if sparse.issparse(X) and X.indices.dtype != np.int32 and max(X.nnz, *X.shape) < 2**31:
        parts = X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)
        X = type(X)(parts, shape=X.shape)  # most of scikit-learn takes no wider indices
    return in_float64(X)


def is_sparse_frame(X: Table) -> bool:
    """Tell whether `X` is a pandas frame that scikit-learn takes for a sparse matrix."""
    if not is_pandas(X) or X.ndim < 2:
        return False
    kind = sys.modules["pandas"].SparseDtype
    return all(isinstance(values.dtype, kind) for _, values in X.items())


def in_float64(X: Table) -> Table:
    """Return a table of numbers in float64, and anything else as it is."""
    if isinstance(X, np.ndarray) or sparse.issparse(X):
        return X.astype(np.float64) if X.dtype in (np.float16, np.float32) else X
    if is_pandas(X):
        if X.ndim < 2 or not all(t.kind in "fiub" for t in X.dtypes):
            return X
        return X.astype(
            sys.modules["pandas"].SparseDtype(float, 0) if is_sparse_frame(X) else float
        )
    if is_frame(X):
        frame = nw.from_native(X, eager_only=True)
        return frame.with_columns(nw.selectors.numeric().cast(nw.Float64)).to_native()
    return X


def column_names(X: Table) -> list[Any] | None:
    """Return a frame's column labels."""
    if not is_frame(X):
        return None
    return list(X.columns.tolist() if is_pandas(X) else nw.from_native(X, eager_only=True).columns)


def column(X: Table, j: int) -> Any:
    """Return column `j` of a frame or an array."""
    if is_pandas(X):
        return X.iloc[:, j]
    if not is_frame(X):
        return X[:, j]
    if nw.dependencies.is_pyarrow_table(X):
        return as_array(X.column(j))
    return nw.from_native(X, eager_only=True)[:, j].to_numpy()


def decoded(values: Any) -> Any:
    """Return an Arrow column or table with values in place of categories; anything else as it is.

    On its way to NumPy, Arrow would turn a null among categories into another category.
    """
    arrow = sys.modules.get("pyarrow")
    if arrow is None:
        return values
    if isinstance(values, arrow.Table):
        return arrow.table([decoded(part) for part in values.columns], names=values.column_names)
    if isinstance(values, arrow.Array | arrow.ChunkedArray):
        is_encoded = arrow.types.is_dictionary(values.type)
        return values.cast(values.type.value_type) if is_encoded else values
    return values


def as_array(values: Any) -> NDArray[Any]:
    """Return a sequence, a column or a frame as an array, in which what was missing still is."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), dtype=object)
    array = np.asarray(decoded(values))
    if isinstance(values, list | tuple) and array.dtype.kind == "U":
        cells = np.array(values, dtype=object)
        if missing(cells).any():  # else NaN would be the text "nan"
            return cells
    return array


def with_columns(X: Table, values: dict[int, Any]) -> Table:
    """Return a copy of a frame or an array, in which each of these columns holds one value."""
    if is_frame(X) and not is_pandas(X):
        frame = nw.from_native(X, eager_only=True)
        new = [nw.lit(value).alias(frame.columns[j]) for j, value in values.items()]
        return frame.with_columns(new).to_native() if new else X
    X = X.copy()
    for j, value in values.items():
        if is_pandas(X):
            X.isetitem(j, value)
        else:
            X[:, j] = value
    return X


def take(X: Table, rows: slice | Ints) -> Table:
    """Return these rows of `X`. They may share its memory, unlike those of `copied`."""
    if type(X) is np.ndarray or not is_frame(X):
        return X[rows]
    if isinstance(rows, slice) and rows == slice(0, X.shape[0]):
        return X  # a frame takes long to slice
    return X.iloc[rows] if is_pandas(X) else nw.from_native(X, eager_only=True)[rows].to_native()


def copied(X: Table) -> Table:
    """Return rows that share nothing with `X`."""
    if is_frame(X) and not is_pandas(X):
        return take(X, np.arange(X.shape[0]))  # its own copies still share a NumPy array's memory
    if not is_pandas(X) or X.ndim < 2:
        return copy.deepcopy(X)
    frame = X.copy()
    for j, dtype in enumerate(X.dtypes.tolist()):
        if dtype == np.dtype(object):  # pandas does not copy an array or a dict in a cell
            cells = copy.deepcopy(X.iloc[:, j].to_numpy())
            frame.isetitem(j, sys.modules["pandas"].Series(cells, index=X.index, dtype=object))
    return frame


def writable_copy(X: Any) -> Any:
    """Return rows, in the form in which a model takes them, that it may overwrite."""
    if isinstance(X, list):
        return [copy.copy(item) if type(item) is dict else item for item in X]
    if isinstance(X, np.ndarray):
        return X.copy("K")
    if is_pandas(X) or sparse.issparse(X):
        return X.copy()
    return copy.copy(X) if is_frame(X) else X  # the others lend their memory only to be read


def with_index_of(X: Table, table: Table) -> Table:
    """Return `table` with the index of `X`, if both have one."""
    return table.set_axis(X.index) if is_pandas(table) and is_pandas(X) else table


def all_finite(array: Floats) -> bool:
    """Tell whether there is no NaN or infinity; for a single row, without NumPy's overhead."""
    if array.size <= 32:
        return all(map(math.isfinite, array.ravel().tolist()))
    return bool(np.isfinite(array).all())


def is_finite_row(X: Table) -> bool:
    """Tell, quickly, whether `X` is a single row of finite floats in an array or a pandas frame."""
    if X.shape[0] != 1:
        return False
    cells = X.to_numpy() if type(X) is not np.ndarray and is_pandas(X) else X
    return type(cells) is np.ndarray and cells.dtype == np.float64 and all_finite(cells)


def is_missing(cell: object) -> bool:
    """Tell whether one value is None, NaN, NaT or pandas' NA. An array in a cell never is."""
    if cell is None:
        return True
    differs = cell != cell
    if isinstance(differs, bool | np.bool_):
        return bool(differs)
    return cell is getattr(sys.modules.get("pandas"), "NA", None) or cell is np.ma.masked


def missing(values: Any) -> Bools:
    """Mark None, NaN, NaT, pandas' NA, and the nulls of polars and Arrow."""
    array = as_array(values)
    if array.dtype.kind not in "OT":
        return np.asarray(array != array)
    cells = [is_missing(cell) for cell in array.flat]
    return np.array(cells, dtype=bool).reshape(array.shape)


def parse(values: Any) -> tuple[Floats, Bools]:
    """Return `values` as floats, NaN where they are not numbers, and marks for text and such."""
    array = as_array(values)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False), np.zeros(array.shape, dtype=bool)
    floats, other = np.full(array.shape, np.nan), ~missing(array)
    if array.dtype.kind == "O":
        cells = [
            isinstance(v, Number | np.bool_) and not isinstance(v, complex) for v in array.flat
        ]
        numeric = np.array(cells, dtype=bool).reshape(array.shape)
        floats[numeric] = array[numeric]
        other &= ~numeric
    return floats, other


def parse_table(X: Table) -> tuple[Floats, Bools]:
    """Apply `parse` to a frame or an array."""
    if not is_frame(X):
        return parse(X)
    array = X.to_numpy() if is_pandas(X) else None
    if array is None:  # a wide frame is slow to read column by column
        frame = nw.from_native(X, eager_only=True)
        array = frame.to_numpy() if all(t.is_numeric() for t in frame.schema.dtypes()) else None
    if array is not None and array.dtype.kind in "fiub":
        return parse(array)
    floats, other = zip(*(parse(column(X, j)) for j in range(X.shape[1])), strict=True)
    return np.column_stack(floats), np.column_stack(other)


def numbers(X: Table, what: str, first_row: int = 0) -> Floats:
    """Return a frame or an array as floats, with NaN for missing values. Refuse anything else."""
    if type(X) is np.ndarray and X.dtype == np.float64:
        return X
    if is_pandas(X) and (array := X.to_numpy()).dtype == np.float64:
        return np.asarray(array)
    floats, other = parse_table(X)
    if other.any():
        row, j = _first(other, X)
        value = np.asarray(column(X, j))[row]
        where = f"column {label(X, j)!r} of {what}" if X.shape[1] > 1 or is_frame(X) else what
        kind = "dates" if hasattr(value, "year") or isinstance(value, np.datetime64) else "text"
        if not isinstance(value, str | bytes) and kind == "text":
            try:
                float(value)
            except TypeError as error:
                raise TypeError(f"Row {first_row + row} of {where}: {error}") from None
        raise ValueError(
            f"Expected numbers, but {where} holds {kind}: {str(value)!r} in row {first_row + row}. "
            "Convert it to numbers, or leave it out (a date can be the index)."
        )
    return floats


def _first(other: Bools, X: Table) -> tuple[int, int]:
    """Pick the cell to complain of: one that is not just a number written as text, if any."""
    j = int(other.any(axis=0).argmax())
    rows, values = np.flatnonzero(other[:, j]), np.asarray(column(X, j))
    for row in rows:
        try:
            float(values[row])
        except (TypeError, ValueError):
            return int(row), j
    return int(rows[0]), j


def label(X: Table, j: int) -> Any:
    """Return what the user calls column `j`."""
    names = column_names(X)
    return j if names is None else names[j]


def are_names(labels: list[Any] | None) -> bool:
    """Tell whether scikit-learn takes these column labels for feature names."""
    return labels is not None and all(isinstance(name, str) for name in labels)
