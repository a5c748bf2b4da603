"""Tells bad input from a failing expert, before anything has changed."""

import copy

import numpy as np
from scipy import sparse

from skexperts._data.frames.stacking import stacked
from skexperts._data.frames.tables import (
    all_finite,
    column,
    is_finite_row,
    label,
    parse_table,
    take,
    with_columns,
    writable_copy,
)
from skexperts._experts.base import Expert
from skexperts._experts.health import describe
from skexperts._experts.sklearn.experts import SklearnExpert
from skexperts._signals import unless_signalled
from skexperts._typing import Bools, Ints, Table
from skexperts._workers import muted

_CHUNK = 1 << 18  # cells that are parsed at once, so that memory stays flat


def numeric_columns(X: Table) -> Bools | None:
    """Mark the columns that hold numbers, going by the first rows; None if all do."""
    if sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "fiub"):
        return None
    floats = parse_table(take(X, slice(0, 1000)))[0]
    return np.asarray(~np.isnan(floats).all(axis=0))


def doubtful_rows(X: Table, numeric: Bools | None, numbers: Ints | None = None) -> dict[int, str]:
    """Describe each column's first gap, infinity and stray text, calling the rows by `numbers`."""
    if is_finite_row(X):
        return {}
    found: dict[tuple[str, int], int] = {}
    if sparse.issparse(X):
        for kind, test in (("NaN", np.isnan), ("infinity", np.isinf)):
            if X.dtype.kind == "f" and not np.isfinite(X.data.sum()) and test(X.data).any():
                at = test(X.data).argmax()
                found[kind, X.indices[at]] = X.indptr.searchsorted(at, side="right") - 1
    else:
        step = max(1, _CHUNK // X.shape[1])
        for start in range(0, X.shape[0], step):
            floats, other = parse_table(take(X, slice(start, start + step)))
            if all_finite(floats):
                continue
            for kind, cells in (
                ("NaN", np.isnan(floats) & ~other),
                ("infinity", np.isinf(floats)),
                ("text or another non-number", other if numeric is None else other & numeric),
            ):
                for j in np.flatnonzero(cells.any(axis=0)):
                    found.setdefault((kind, int(j)), start + int(cells[:, j].argmax()))
    return {
        int(row): f"{kind} in row {row if numbers is None else numbers[row]}, "
        f"column {label(X, int(j))!r}"
        for (kind, j), row in sorted(found.items(), key=lambda item: -item[1])
    }


def patched(row: Table, numeric: Bools | None) -> Table:
    """Return a copy of one row with harmless values in its doubtful cells."""
    if sparse.issparse(row):
        row = row.copy()
        row.data[~np.isfinite(row.data)] = 1.0
        return row
    floats, other = (cells[0] for cells in parse_table(row))
    values: dict[int, float | str] = {}
    for j in np.flatnonzero(~np.isfinite(floats)).tolist():
        if numeric is None or numeric[j]:
            values[j] = 1.0
        elif not other[j]:  # a gap in a column that may hold texts
            values[j] = 1.0 if _holds_floats(row, j) else "gap"
    return with_columns(row, values)


def _holds_floats(X: Table, j: int) -> bool:
    return bool(column(X, j).dtype.kind in "fiu")


def trial_rows(row: Table, numeric: Bools | None, n: int) -> Table:
    """Return `n` rows to fit on, of which only the first, `row`, may be doubtful."""
    if n == 1:
        return writable_copy(row)
    return stacked([row, take(patched(row, numeric), np.zeros(n - 1, dtype=np.intp))])


def try_rows(expert: Expert, X: Table, rows: dict[int, str], numeric: Bools | None = None) -> None:
    """Raise if `expert` cannot cope with one of these rows. The expert does not change.

    One that cannot answer yet is tried on a copy that learns the row first.
    """
    health = expert.health
    if health.failing or not (health.trained or expert.learns_online):
        return
    for row in sorted(rows):
        x = take(X, slice(row, row + 1))
        cell = rows[row]
        trial, cause, error = _attempt(expert, x, numeric)
        if cause is None or (cell.startswith("NaN") and trial.fails_anyway(x)):
            continue
        if isinstance(expert, SklearnExpert) and not cell.startswith("sparse"):
            without = _attempt(expert, patched(x, numeric), numeric)[1]
            if without == cause or (without and trial is not expert):
                continue  # it fails for reasons of its own
        kind = TypeError if type(error) is TypeError and "non-num" in cell else ValueError
        raise kind(refusal(f"Input X contains {cell}", expert.name, error)) from error


def _attempt(
    expert: Expert, x: Table, numeric: Bools | None
) -> tuple[Expert, str | None, Exception | None]:
    """Return the expert that was tried on a row and, if it failed, the cause and the error."""
    trial = expert
    task = expert.task
    try:
        with np.errstate(all="ignore"), muted():
            if not (expert.health.trained and expert.can_answer):
                trial = copy.deepcopy(expert)
                n = expert.rows_to_answer
                in_turn = np.arange(n) % task.width  # so that each class occurs
                y = in_turn[:, None] == np.arange(task.width)
                trial.learn(trial_rows(x, numeric, n), task.targets(y.astype(float)), None)
            if np.isfinite(trial.forecast(copy.deepcopy(x))).all() or not expert.health.answered:
                return trial, None, None
    except Exception as error:
        return trial, describe(unless_signalled(error)), error
    return trial, describe(None), None


def refusal(cell: str, name: str, error: Exception | None) -> str:
    """Return the message for a cell that an expert cannot take."""
    return (
        f"{cell}, which expert {name!r} does not accept ({describe(error)}). Clean or impute the "
        "input, or use experts that accept it."
    )
