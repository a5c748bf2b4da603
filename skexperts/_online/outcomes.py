"""Turns the `y` of a stream into vectors, and refuses what cannot be learned."""

import numpy as np

from skexperts._data.frames.tables import missing, take
from skexperts._data.outcomes import read_outcomes, unknown_outcome
from skexperts._data.stream import Stream
from skexperts._experts.task import Task
from skexperts._typing import Bools, Floats, Table
from skexperts.losses import Loss

_CHECKED_AT_ONCE = 1 << 16  # numbers; many classes would otherwise fill the memory
_SHORT = 4096  # rows; those of a longer call are read again, so that memory stays flat


def check_outcomes(stream: Stream, task: Task, loss: Loss | None) -> Floats | None:
    """Refuse bad outcomes and weights. Return the outcomes as vectors if they are few."""
    if stream.y is None:
        return None
    n_rows = stream.y.shape[0]
    size = max(_CHECKED_AT_ONCE // task.width, _SHORT)
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        weights = stream.weights(rows)
        y = _as_vectors(stream, task, rows, weights)
        if loss is not None:
            scored = y if weights is None else np.where(weights[:, None] > 0, y, np.nan)
            loss._check_outcomes(scored, start)
    return y if n_rows <= _SHORT else None


def outcomes(stream: Stream, task: Task, rows: slice = slice(0, None)) -> Floats:
    """Return these rows' outcomes as vectors.

    They are NaN where one is missing and may be, or is of no use and has the weight 0.
    """
    if stream.outcomes is not None:
        return stream.outcomes[rows]
    return _as_vectors(stream, task, rows, stream.weights(rows))


def _as_vectors(stream: Stream, task: Task, rows: slice, weights: Floats | None) -> Floats:
    y = take(stream.y, rows)
    counts = np.True_ if weights is None else weights > 0
    if task.classes is not None:
        return _one_hot(y, task, rows.start, counts, stream.may_lack_outcomes)
    vectors = read_outcomes(y, rows.start, counts, stream.may_lack_outcomes)
    if vectors.shape[1] != task.width:
        raise ValueError(f"y has {vectors.shape[1]} output(s), but the model has {task.width}.")
    return vectors


def _one_hot(
    y: Table, task: Task, first_row: int, counts: Bools | np.bool_, allow_missing: bool
) -> Floats:
    assert task.classes is not None
    if len(y.shape) != 1:
        raise ValueError(
            f"y should be a 1d array of labels; its shape is {y.shape}. For several labels a "
            "row, wrap the ensemble in sklearn.multioutput.MultiOutputClassifier."
        )
    unknown = missing(y)
    if not allow_missing and (unknown & counts).any():
        raise unknown_outcome("NaN", first_row + int((unknown & counts).argmax()))
    classes = set(task.classes.tolist())
    for row in np.flatnonzero(~counts & ~unknown):
        unknown[row] = y[row] not in classes
    vectors = np.zeros((len(y), task.width))
    vectors[np.flatnonzero(~unknown), task.columns(y[~unknown])] = 1.0
    vectors[unknown] = np.nan
    return vectors
