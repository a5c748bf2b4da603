"""The latest rows of a stream, as a list of pieces that are joined only when they are needed."""

from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skexperts._data.frames.stacking import stacked
from skexperts._data.frames.tables import (
    as_array,
    column,
    copied,
    is_frame,
    is_missing,
    is_pandas,
    take,
)
from skexperts._typing import Floats, Table

Piece: TypeAlias = tuple[Table, NDArray[Any], Floats]  # X, y and sample weights


def latest(piece: Piece, size: int, stop: int | None = None) -> Piece:
    """Return a copy of the `size` rows that end at `stop`, or of as many as there are."""
    X, y, weights = piece
    stop = stop or len(y)
    rows = slice(max(stop - size, 0), stop)
    if rows != slice(0, len(y)):
        X = take(X, rows)
    return copied(X), y[rows].copy(), weights[rows].copy()


def joined(pieces: list[Piece], size: int) -> Piece:
    """Return a copy of the last `size` rows of all pieces."""
    tables, y, weights = zip(*pieces, strict=True)
    return latest((stacked(list(tables)), np.concatenate(y), np.concatenate(weights)), size)


def conformed(X: Table, like: Table) -> Table:
    """Return `X`, which has the right width, as the same kind of table as `like`."""
    if type(X) is type(like) or (sparse.issparse(X) and sparse.issparse(like)):
        return X
    if sparse.issparse(X):
        X = X.toarray()
    if is_pandas(like):
        return type(like)(as_array(X), columns=like.columns).infer_objects()
    if is_frame(like):
        frame = nw.from_native(like, eager_only=True)
        values = {name: _listed(column(X, j)) for j, name in enumerate(frame.columns)}
        return nw.from_dict(values, backend=frame.implementation).to_native()
    return type(like)(as_array(X)) if sparse.issparse(like) else as_array(X)


def _listed(values: Any) -> list[object]:
    """Return a column as a list. Among objects a gap is None, which goes with any type."""
    cells: list[object] = values.tolist()
    if values.dtype == np.float64 or values.dtype == np.float32:
        return cells
    return [None if is_missing(cell) else cell for cell in cells]
