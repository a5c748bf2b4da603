"""Reads the columns of a long table that say which series and time a row belongs to."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skexperts._data.frames.containers import (
    column_at,
    columns_at,
    distinct,
    first_missing,
    in_order_of_appearance,
    index_of,
    python_values,
)
from skexperts._data.frames.tables import column_names
from skexperts._data.panel.spelling import trimmed
from skexperts._data.panel.times import Times, read_times
from skexperts._storage import Part
from skexperts._typing import Bools, Ints, Label, Table


@dataclass(frozen=True, eq=False)
class Keys(Part, kind="keys", stored_as={"target_times": "targets"}):
    """For each row, its series as a position among `names`, its time, and what it forecasts."""

    names: list[Hashable]  # without `by`, just None
    series: Ints
    times: Times
    target_times: Times | None = None

    def take(self, rows: slice | Ints) -> "Keys":
        """Return the keys of these rows. Some `names` may then have no row."""
        target_times = None if self.target_times is None else self.target_times.take(rows)
        return Keys(self.names, self.series[rows], self.times.take(rows), target_times)

    def compact(self) -> "Keys":
        """Return them without the names that have no row."""
        if np.bincount(self.series, minlength=len(self.names)).all():
            return self
        first, series = in_order_of_appearance(self.series)
        names = [self.names[j] for j in self.series[first]]
        return replace(self, names=names, series=series)

    def coincide(self, one: Hashable, other: Hashable) -> bool:
        """Tell whether two of the `names` have a row at the same time."""
        its, others = (self.series == self.names.index(name) for name in (one, other))
        return bool(np.isin(self.times.values[its], self.times.values[others]).any())


@dataclass(frozen=True)
class KeyColumns(Part, kind="key columns"):
    """A model's arguments `by`, `time` and `target_time`."""

    by: Label | list[Label]
    time: Label
    target_time: Label = None

    @property
    def has_target_times(self) -> bool:
        """Whether there is a `target_time`."""
        return self.target_time is not None

    @property
    def has_series(self) -> bool:
        """Whether there may be several series, or several horizons."""
        return self.by is not None or self.has_target_times

    @property
    def of_outcomes(self) -> list[Label]:
        """The columns that say what an outcome is for: those of `by`, and the target time."""
        return [*([] if self.by is None else listed_names(self.by)), self.target_time]

    def check(self) -> None:
        """Refuse arguments that make no sense together."""
        if self.time is None and self.target_time is not None:
            raise ValueError(
                "`target_time` needs `time`, the column that says when each forecast was made, "
                'such as "cutoff".'
            )
        if self.time is None and self.by is not None:
            raise ValueError(
                "`by` needs `time`: series learn from each other, so it must be known which "
                "rows came first. For series that learn alone, use PerSeries."
            )

    def read(self, X: Table) -> tuple[Keys, Table]:
        """Return the keys of a long table, and its other columns."""
        by = [] if self.by is None else key_names(X, self.by)
        wanted = [(name, "tell the series apart") for name in by]
        wanted.append((self.time, "tell the time"))
        if self.target_time is not None:
            wanted.append((self.target_time, "tell the target time"))
        columns, rest = split_off(X, wanted)
        names, series = read_series(columns[: len(by)], by, X.shape[0])
        times = read_times(columns[len(by)], f"The time column {self.time!r}")
        if self.target_time is None:
            return Keys(names, series, times), rest
        target_times = read_times(columns[-1], f"The target time column {self.target_time!r}")
        if target_times.kind != times.kind:
            raise ValueError(
                f"The column {self.time!r} holds {times.kind}, but {self.target_time!r} holds "
                f"{target_times.kind}. A horizon is the distance between the two, so convert one."
            )
        return Keys(names, series, times, target_times), rest


NO_KEYS = KeyColumns(None, None)


def key_names(X: Table, by: Label | list[Label]) -> list[Label]:
    """Return `by` as a list. A tuple is several names, unless it is one column's label."""
    if isinstance(by, tuple) and by in (column_names(X) or ()):
        return [by]
    return listed_names(by)


def listed_names(by: Label | list[Label]) -> list[Label]:
    """Return one name, or several, as a list."""
    if not isinstance(by, list | tuple | np.ndarray):
        return [by]
    if not len(by):
        raise ValueError("by is empty. Name the column or columns that tell the series apart.")
    return list(by)


def split_off(X: Table, wanted: list[tuple[Label, str]]) -> tuple[list[Any], Table]:
    """Return some columns or index levels, each `wanted` for a purpose, and the rest of `X`."""
    if sparse.issparse(X):
        raise TypeError("A long table cannot be sparse input. Pass a frame or an array.")
    labels = column_names(X) or []
    width = X.shape[1]
    index = index_of(X)
    levels = [] if index is None else [name for name in index.names if name is not None]
    found = []
    taken = set()
    for name, purpose in wanted:
        j = position_of(name, labels)
        if j is None and name in levels:
            found.append(index.get_level_values(name))
            continue
        if j is None and isinstance(name, int | np.integer) and -width <= name < width:
            j = int(name) % width
        if j is None:
            have = f"its columns are {labels[:20]}" if labels else f"give a position below {width}"
            have += f", and its index levels {levels}" if levels else ""
            raise ValueError(f"X has no column {name!r} to {purpose}: {have}.")
        found.append(column_at(X, j))
        taken.add(j)
    if len(taken) == width:
        raise ValueError(f"X has {width} feature(s), all keys, and nothing to learn from.")
    return found, columns_at(X, [j for j in range(width) if j not in taken])


def position_of(name: Label, labels: list[Label]) -> int | None:
    """Return where a column stands, also under two levels or with padding in its header."""
    for label in (name, (name, "")):
        if label in labels:
            return labels.index(label)
    bare = [trimmed(label) for label in labels]
    return bare.index(trimmed(name)) if trimmed(name) in bare else None


def read_series(columns: list[Any], names: list[Label], n_rows: int) -> tuple[list[Hashable], Ints]:
    """Return the distinct keys in order of appearance, and each row's position among them.

    With several columns a key is a tuple, and with none it is None.
    """
    if not columns:
        return [None], np.zeros(n_rows, dtype=np.intp)
    parts = [_read_part(column, name) for column, name in zip(columns, names, strict=True)]
    if len(parts) == 1:
        return parts[0]
    series = np.zeros(n_rows, dtype=np.intp)
    for values, codes in parts:
        first, series = in_order_of_appearance(series * len(values) + codes)
    cells = [map(values.__getitem__, codes[first].tolist()) for values, codes in parts]
    return list(zip(*cells, strict=True)), series


def _read_part(column: Any, name: Label) -> tuple[list[Hashable], Ints]:
    try:
        values, codes = distinct(column)
    except TypeError as error:
        raise TypeError(
            f"In the series column, each argument must be a string, a number or the like: {error}."
        ) from None
    values = python_values(values)
    if (gap := first_missing(values)) is not None:
        raise ValueError(
            f"The series column {name!r} is missing (NaN) in row {(codes == gap).argmax()}. Fill "
            "it in, or leave the row out."
        )
    if float in set(map(type, values)) and not {math.inf, -math.inf}.isdisjoint(values):
        raise ValueError(f"The series column {name!r} contains infinity.")
    return values, codes


def rows_by_series(series: Ints) -> list[Ints]:
    """Return the rows of series 0, 1, 2 and so on, each in the order given."""
    return np.split(series.argsort(kind="stable"), np.bincount(series).cumsum()[:-1])


def pairs_among(numbers: Ints, times: NDArray[Any], others: Ints, theirs: NDArray[Any]) -> Bools:
    """Mark the pairs of a number and a time that also occur among the `others` and `theirs`."""
    codes = pair_codes(np.concatenate([numbers, others]), np.concatenate([times, theirs]))
    return np.isin(codes[: len(numbers)], codes[len(numbers) :])


def pair_codes(numbers: Ints, times: NDArray[Any]) -> Ints:
    """Return an integer for each pair of a number and a time, the same for equal pairs."""
    distinct = np.unique(times)
    return numbers * len(distinct) + distinct.searchsorted(times)
