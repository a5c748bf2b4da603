"""Reads what `observe` gets with `target_time`: outcomes by series and target time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._data.frames.containers import index_of
from skexperts._data.frames.tables import as_array
from skexperts._data.outcomes import aligned, aligned_weights, read_weights
from skexperts._data.panel.ids import id_columns
from skexperts._data.panel.keys import position_of, read_series
from skexperts._data.panel.times import Times, read_times
from skexperts._typing import Floats, Ints, Label, Table


@dataclass(frozen=True, eq=False)
class Actuals:
    """For each outcome, its series as a position among `names`, its time, and its weight."""

    names: list[Hashable]
    series: Ints
    times: Times
    y: Table
    weights: Floats

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: slice | Ints) -> "Actuals":
        """Return these outcomes."""
        times = self.times.take(rows)
        return Actuals(self.names, self.series[rows], times, self.y[rows], self.weights[rows])


def key_columns_of(y: ArrayLike, ids: Any, wanted: list[Label]) -> list[Any]:
    """Return the `wanted` columns of the ids, or else of the index of `y`; the last is the time.

    They are found by name, and otherwise by order. A horizon before the time is passed over.
    """
    source = index_of(y) if ids is None else ids
    columns, labels = ([], []) if source is None else id_columns(source)
    if len(columns) == 1 and isinstance(next(iter(columns[0]), None), tuple):
        columns = [list(column) for column in zip(*columns[0], strict=True)]
        labels = [None] * len(columns)
    found = [position_of(name, labels) if isinstance(name, str) else None for name in wanted]
    unnamed = [j for j in range(len(columns)) if j not in found]
    if None in found and len(unnamed) == found.count(None) + 1 > 1 and not any(labels):
        del unnamed[-2]
    if None in found and len(unnamed) != found.count(None):
        raise ValueError(
            "With `target_time`, outcomes are found by their series and their time. Pass those "
            f"columns as ids, as in observe(actuals['y'], ids=actuals[{wanted}])."
        )
    return [columns[unnamed.pop(0) if j is None else j] for j in found]


def read_actuals(
    y: ArrayLike, columns: list[Any], labels: list[Label], sample_weight: ArrayLike | None
) -> Actuals:
    """Return the outcomes with their key `columns`, which have these `labels`."""
    n_rows = len(columns[-1])
    if n_rows != len(y):  # type: ignore[arg-type]
        raise ValueError(f"There are {n_rows} ids for the {len(y)} rows of y.")  # type: ignore[arg-type]
    rows = columns[-1] if index_of(columns[-1]) is not None else np.empty((n_rows, 0))
    outcomes = as_array(aligned(rows, y, "y"))
    if outcomes.shape[1:] == (1,):
        outcomes = outcomes[:, 0]
    weights = aligned_weights(rows if index_of(y) is None else y, sample_weight)
    names, series = read_series(columns[:-1], labels[:-1], n_rows)
    times = read_times(columns[-1], f"The time {labels[-1]!r} of the ids")
    weights = np.ones(n_rows) if weights is None else read_weights(weights)
    return Actuals(names, series, times, outcomes, weights)
