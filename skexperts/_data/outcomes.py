"""Reads what users pass as y and sample weights, and refuses what would be misread."""

from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import (
    all_finite,
    as_array,
    decoded,
    is_frame,
    is_pandas,
    missing,
    numbers,
)
from skexperts._typing import Bools, Floats, Table


def aligned(X: Table, values: Any, what: str) -> Any:
    """Return `values`, one for each row of `X`, as a frame or an array."""
    if values is None:
        raise ValueError(f"This estimator requires {what} to be passed, but the target y is None.")
    if type(values) is np.ndarray:
        table = values
    elif sparse.issparse(values):
        raise ValueError(f"{what} must be dense; got a sparse matrix.")
    else:
        table = decoded(values) if is_frame(values) else as_array(values)
    if len(table.shape) not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(f"{what} must have an entry for each row; its shape is {table.shape}.")
    if table.shape[0] != X.shape[0]:
        raise ValueError(
            f"X and {what} have inconsistent numbers of samples: {X.shape[0]} and {table.shape[0]}."
        )
    if (
        is_pandas(values)
        and is_pandas(X)
        and not X.index.equals(values.index)
        and X.index.isin(values.index).all()
        and values.index.isin(X.index).all()
    ):
        raise ValueError(
            f"The index of {what} is a reordering of the index of X, and rows are matched by "
            f"position. Pass {what}.loc[X.index], or {what}.to_numpy() if the order is right."
        )
    return table


def aligned_weights(X: Table, weights: Any, what: str = "sample_weight") -> Any:
    """Do as `aligned`, but let None through, and give every row a single number."""
    if weights is None:
        return None
    if isinstance(weights, Number) or getattr(weights, "ndim", None) == 0:
        return np.broadcast_to(np.array(weights), X.shape[0])
    return aligned(X, weights, what)


def read_outcomes(
    y: Table, first_row: int = 0, counts: Bools | np.bool_ = np.True_, allow_missing: bool = False
) -> Floats:
    """Return aligned numeric outcomes, with a column for each output.

    A row that does not count may hold anything. It comes back as NaN unless it is finite.
    """
    if not is_frame(y) and y.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    outcomes = numbers(y[:, None] if len(y.shape) == 1 else y, "y", first_row)
    if all_finite(outcomes):
        return outcomes
    bad = np.isinf(outcomes) if allow_missing else ~np.isfinite(outcomes)
    bad &= np.reshape(counts, (-1, 1))
    if bad.any():
        row, j = np.argwhere(bad)[0]
        raise unknown_outcome("NaN" if np.isnan(outcomes[row, j]) else "infinity", first_row + row)
    return np.where(np.isinf(outcomes), np.nan, outcomes)


def unknown_outcome(value: str, row: int) -> ValueError:
    """Return the error for an outcome that cannot be learned."""
    return ValueError(
        f"Input y contains {value} in row {row}. Only rows with a known outcome can be learned; "
        "predict the others."
    )


def require_labels(y: Table, first_row: int = 0) -> None:
    """Refuse aligned outcomes of any type if one of them is missing."""
    gaps = missing(y)
    if gaps.any():
        raise unknown_outcome("NaN", first_row + np.argwhere(gaps)[0, 0])


def read_weights(sample_weight: Table, first_row: int = 0) -> Floats:
    """Return aligned sample weights, which must be finite and not negative."""
    if len(sample_weight.shape) != 1:
        raise ValueError(f"sample_weight must be 1-D; its shape is {sample_weight.shape}.")
    weights = numbers(sample_weight[:, None], "sample_weight", first_row)[:, 0]
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        raise ValueError(
            f"sample_weight must be finite and not negative; row {first_row + bad.argmax()} has "
            f"{weights[bad.argmax()]}."
        )
    return weights
