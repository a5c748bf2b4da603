"""Turns the `y` of a stream into vectors, and refuses what cannot be learned."""

import numpy as np

from skexperts._data.outcomes import unknown_outcome
from skexperts._data.stream import Stream
from skexperts._data.tables import all_finite, is_frame, missing, numbers, take
from skexperts._experts.batch import Task
from skexperts._typing import Bools, Floats, Table
from skexperts.losses import Loss

_CHECKED_AT_ONCE = 1 << 16  # numbers
_SHORT = 4096  # rows; those of a longer call are read again, so that memory stays flat


def check_outcomes(stream: Stream, task: Task, loss: Loss | None) -> Floats | None:
    """Refuse bad outcomes and weights. Return the outcomes as vectors if they are few."""
    if stream.y is None:
        return None
    size = max(_CHECKED_AT_ONCE // task.width, _SHORT)
    for start in range(0, len(stream), size):
        rows = slice(start, start + size)
        weights = stream.weights(rows)
        y = outcomes(stream, task, rows)
        if loss is not None:
            scored = y if weights is None else np.where(weights[:, None] > 0, y, np.nan)
            loss._check_outcomes(scored, start)
    return y if len(stream) <= _SHORT else None


def outcomes(stream: Stream, task: Task, rows: slice = slice(0, None)) -> Floats:
    """Return these rows' outcomes as vectors.

    They are NaN where one is missing and may be, or is of no use and has the weight 0.
    """
    if stream.outcomes is not None:
        return stream.outcomes[rows]
    y = take(stream.y, rows)
    if task.classes is None:
        return _numbers(stream, y, task.width, rows)
    if len(y.shape) != 1:
        raise ValueError(
            f"y should be a 1d array of labels; its shape is {y.shape}. For several labels a "
            "row, wrap the ensemble in sklearn.multioutput.MultiOutputClassifier."
        )
    unknown = missing(y)
    counts = _counts(stream, rows, len(y))
    if not stream.may_lack_outcomes and (unknown & counts).any():
        raise unknown_outcome("NaN", rows.start + (unknown & counts).argmax())
    classes = set(task.classes.tolist())
    for row in np.flatnonzero(~counts & ~unknown):
        unknown[row] = y[row] not in classes
    vectors = np.zeros((len(y), task.width))
    vectors[np.flatnonzero(~unknown), task.columns(y[~unknown])] = 1.0
    vectors[unknown] = np.nan
    return vectors


def _numbers(stream: Stream, y: Table, width: int, rows: slice) -> Floats:
    if not is_frame(y) and y.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    vectors = numbers(y[:, None] if len(y.shape) == 1 else y, "y", rows.start)
    if not all_finite(vectors):
        bad = np.isinf(vectors) if stream.may_lack_outcomes else ~np.isfinite(vectors)
        bad &= _counts(stream, rows, len(vectors))[:, None]
        if bad.any():
            row, j = np.argwhere(bad)[0]
            raise unknown_outcome(
                "NaN" if np.isnan(vectors[row, j]) else "infinity", rows.start + row
            )
        vectors = np.where(np.isinf(vectors), np.nan, vectors)
    if vectors.shape[1] != width:
        raise ValueError(f"y has {vectors.shape[1]} output(s), but the model has {width}.")
    return vectors


def _counts(stream: Stream, rows: slice, n_rows: int) -> Bools:
    """Mark the rows that have a weight."""
    weights = stream.weights(rows)
    return np.ones(n_rows, dtype=bool) if weights is None else weights > 0
