"""The latest rows of a stream, as a list of pieces that are joined only when they are needed."""

import contextlib
import sys
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skexperts._data.tables import copied, is_frame, is_pandas, stack, take
from skexperts._typing import Floats, Table

Piece: TypeAlias = tuple[Table, Any, Floats]  # X, y and sample weights


def latest(piece: Piece, size: int, stop: int | None = None) -> Piece:
    """Return a copy of the `size` rows that end at `stop`, or of as many as there are."""
    X, y, weights = piece
    rows = slice(max((stop or len(y)) - size, 0), stop or len(y))
    X = X if rows == slice(0, len(y)) else take(X, rows)
    return copied(X), y[rows].copy(), weights[rows].copy()


def joined(pieces: list[Piece], size: int) -> Piece:
    """Return a copy of the last `size` rows of all pieces."""
    tables, y, weights = zip(*pieces, strict=True)
    return latest((stacked(list(tables)), np.concatenate(y), np.concatenate(weights)), size)


def conformed(X: Table, like: Table) -> Table:
    """Return `X`, which has the right width, as the same kind of table as `like`."""
    if type(X) is type(like) or (sparse.issparse(X) and sparse.issparse(like)):
        return X
    cells = X.toarray() if sparse.issparse(X) else X.to_numpy() if is_frame(X) else X
    if is_pandas(like):
        return type(like)(cells, columns=like.columns).infer_objects()
    if is_frame(like):
        frame = nw.from_native(like, eager_only=True)
        values = dict(zip(frame.columns, cells.T.tolist(), strict=True))
        return nw.from_dict(values, backend=frame.implementation).to_native()
    return type(like)(cells) if sparse.issparse(like) else cells


def stacked(tables: list[Table]) -> Table:
    """Stack tables whose columns may differ in type, as those of single rows do."""
    first = tables[0]
    if len(tables) == 1:
        return first
    if is_pandas(first):
        return _stacked_pandas(tables)
    if nw.dependencies.is_polars_dataframe(first):
        return sys.modules["polars"].concat(tables, how="vertical_relaxed", rechunk=True)
    return stack(tables)


def _stacked_pandas(frames: list[Table]) -> Table:
    """Keep what pandas turns into objects: categories that differ, and numbers beside a None."""
    pandas = sys.modules["pandas"]
    whole = pandas.concat(frames)
    for j, kinds in enumerate(zip(*(frame.dtypes.tolist() for frame in frames), strict=True)):
        column = whole.iloc[:, j]
        if column.dtype.name != "category" and any(kind.name == "category" for kind in kinds):
            whole.isetitem(j, column.astype("category"))
        elif column.dtype == object and any(kind.kind in "fiub" for kind in kinds):
            with contextlib.suppress(TypeError, ValueError):
                whole.isetitem(j, pandas.to_numeric(column))
    return whole
