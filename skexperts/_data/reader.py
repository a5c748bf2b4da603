"""The one way in: turns the arguments of a call into a `Stream`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from skexperts._data.frames.containers import column_at, index_of
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import as_array, as_table, column_names, is_frame, label, numbers
from skexperts._data.outcomes import aligned, aligned_weights
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.panel.times import DATES, ZONED, index_times, read_times
from skexperts._data.stream import Stream
from skexperts._typing import Label, Table
from skexperts._warnings import warn_user


def read_features(X: Any) -> Stream:
    """Return the stream of rows that experts or transformers get as they are."""
    table = as_table(X)
    if type(X) is np.ndarray:
        return Stream(table, Header(None, table.shape[1]))
    index = index_of(X)
    return Stream(table, Header.of(table), dates=index_times(index), index=index)


def read_forecasts(X: Any, keys: KeyColumns, owner: str, in_vectors: bool) -> Stream:
    """Return the stream of a table of forecasts: its cells as floats, and its keys apart.

    If the forecasts come `in_vectors`, `X` may be an array of the shape (rows, experts, length).
    """
    if type(X) is not np.ndarray and sparse.issparse(X):
        raise TypeError(
            f"{owner} does not take sparse input, where a missing forecast would read as 0. Pass a "
            "dense table, with NaN for missing forecasts."
        )
    depth = None
    if in_vectors and not is_frame(X) and (array := np.asanyarray(X)).ndim == 3:
        if keys.time is not None:
            raise ValueError("A 3-D array has no place for `by` and `time`. Use a frame.")
        n_rows, n_experts, depth = array.shape
        X = array.reshape(n_rows, n_experts * depth)
    table = as_table(X)
    row_keys, table = (None, table) if keys.time is None else keys.read(table)
    try:
        cells = numbers(table, "X")
    except ValueError:
        _refuse_target_times(table, keys)
        raise
    header = Header(column_names(table), table.shape[1], depth)
    index = index_of(X)
    dates = index_times(index) if row_keys is None else None
    return Stream(cells, header, dates=dates, keys=row_keys, index=index)


def add_outcomes(
    stream: Stream,
    X: Any,
    y: ArrayLike | None,
    sample_weight: ArrayLike | None,
    takes_outputs: Callable[[], bool],
) -> None:
    """Give the stream that was read from `X` its outcomes and weights.

    A `y` of one column gets scikit-learn's warning, unless the model `takes_outputs`.
    """
    rows = stream.X if stream.index is None else X
    outcomes = aligned(rows, y, "y")
    if len(outcomes.shape) == 2 and outcomes.shape[1] == 1:
        if not takes_outputs():
            message = "A column-vector y was passed when a 1d array was expected."
            warn_user(message, DataConversionWarning)
        outcomes = as_array(outcomes)[:, 0]
    stream.y = outcomes
    if sample_weight is not None:
        stream.sample_weight = aligned_weights(rows, sample_weight)


def _refuse_target_times(table: Table, keys: KeyColumns) -> None:
    """Raise if the table has two columns of dates, as dropping one would let outcomes leak."""
    if keys.has_target_times:
        return
    dated: list[Label] = [label(table, j) for j in range(table.shape[1]) if _holds_dates(table, j)]
    if len(dated) + (keys.time is not None) >= 2:
        raise ValueError(
            f"Expected numbers, but column {dated[0]!r} of X holds dates, and so does "
            f"{dated[1] if keys.time is None else keys.time!r}. Name the time at which a forecast "
            "was made as `time`, and the time that it is for as `target_time`, as in "
            'time="cutoff", target_time="ds". Do not just drop one: outcomes would leak.'
        ) from None


def _holds_dates(table: Table, j: int) -> bool:
    try:
        return read_times(column_at(table, j), "", allow_missing=True).kind in (DATES, ZONED)
    except (TypeError, ValueError):
        return False
