"""When each outcome becomes known."""

import functools
from typing import NamedTuple

import numpy as np

from skexperts._data.frames.tables import all_finite
from skexperts._engine.jit import contiguous
from skexperts._typing import Floats, Ints


class Schedule(NamedTuple):
    """The order of forecasts and updates in a batch.

    Row ``t`` is forecast after the first ``due[t]`` updates; updates left over follow the last row.
    Update ``j`` teaches ``y[j]`` for row ``rows[j]``. Plain online learning, prediction alone, late
    or missing outcomes and rows of weight 0 are all schedules.
    """

    due: Ints
    rows: Ints
    y: Floats  # (updates, width)
    sample_weight: Floats

    @classmethod
    def online(cls, y: Floats, sample_weight: Floats | None = None) -> "Schedule":
        """Teach every row that has an outcome and a weight, before the next row."""
        rows, ones = _counted(len(y))
        if (sample_weight is None or sample_weight.all()) and all_finite(y):
            return cls(rows, rows, y, ones if sample_weight is None else sample_weight)
        return cls.late(y, sample_weight, rows, rows + 1)

    @classmethod
    def late(cls, y: Floats, sample_weight: Floats | None, rows: Ints, first: Ints) -> "Schedule":
        """Teach those of `rows` that have an outcome and a weight, each before its `first` row."""
        weight = np.ones(len(y)) if sample_weight is None else sample_weight
        taught = ((weight > 0) & ~np.isnan(y).any(axis=1))[rows]
        rows, due = rows[taught], first[taught].searchsorted(np.arange(len(y)), side="right")
        return cls(due, rows, y[rows], weight[rows])

    @staticmethod
    @functools.lru_cache(maxsize=4)  # a live service asks for the same again and again
    def predict_only(n_rows: int, width: int) -> "Schedule":
        """Teach nothing. The result is shared, as nobody writes to a schedule."""
        due = np.zeros(n_rows, dtype=np.intp)
        return Schedule(due, due[:0], np.empty((0, width)), np.empty(0))

    @property
    def teaches_each_row(self) -> bool:
        """Whether update `j` is for row `j`, and every row has one."""
        return self.rows.tobytes() == _counted(len(self.due))[0].tobytes()

    def contiguous(self) -> "Schedule":
        """Return it in the one form that we compile for."""
        due, rows = contiguous(self.due, np.intp), contiguous(self.rows, np.intp)
        return Schedule(due, rows, contiguous(self.y), contiguous(self.sample_weight))

    def part(self, start: int, stop: int) -> "Schedule":
        """Return the rows from `start` to `stop` and the updates due by then, numbered afresh.

        An update for an earlier row gets a negative row number.
        """
        if start == 0 and stop >= len(self.due):
            return self
        first = self.due[start]
        updates = slice(first, self.due[stop] if stop < len(self.due) else None)
        return Schedule(
            self.due[start:stop] - first,
            self.rows[updates] - start,
            self.y[updates],
            self.sample_weight[updates],
        )


@functools.lru_cache(maxsize=2)  # a live service asks for the same again and again
def _counted(n_rows: int) -> tuple[Ints, Floats]:
    """Return the numbers of the rows, and a weight of 1 for each. Nobody writes to them."""
    return np.arange(n_rows), np.ones(n_rows)
