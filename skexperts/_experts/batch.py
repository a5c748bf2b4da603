"""What an expert is given: rows to forecast, and rows to learn."""

import itertools
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import take
from skexperts._engine.schedule import Schedule
from skexperts._experts.task import Targets, Task
from skexperts._passes import PackedBatch, Rows
from skexperts._typing import Floats, Table

Turn: TypeAlias = tuple[bool, slice]  # (True, updates to learn), or (False, rows to forecast)


@dataclass
class Batch:
    """Row `t` of `ask` is to be forecast, and row `j` of `teach` goes with update `j`.

    The two differ by more than the choice of rows behind a scaler, which learns a row in between.
    """

    ask: Table
    teach: Table
    schedule: Schedule
    weighted: bool = False  # the caller gave sample weights
    start: int = 0  # the number of its first row within the call

    @classmethod
    def to_ask(cls, X: Table, width: int) -> "Batch":
        """Return a batch that only forecasts `X`."""
        return cls(X, X, Schedule.predict_only(X.shape[0], width))

    @classmethod
    def to_learn(cls, X: Table, y: Floats, sample_weight: Floats | None) -> "Batch":
        """Return a batch that only teaches `X`, with outcomes `y` of the shape (rows, width)."""
        updates = Schedule.online(y, sample_weight)._replace(due=np.empty(0, dtype=np.intp))
        return cls(take(X, slice(0, 0)), X, updates, weighted=sample_weight is not None)

    def __post_init__(self) -> None:
        self.is_sparse = type(self.ask) is not np.ndarray and sparse.issparse(self.ask)
        self._packed_rows: tuple[Rows, Rows] | None = None  # once for all experts
        self._packed: PackedBatch | None = None

    def __len__(self) -> int:
        return len(self.schedule.due)

    @property
    def packed(self) -> PackedBatch:
        """The batch for compiled code, packed and checked once for all experts."""
        if self._packed is None:
            due, _, y, weights = self.schedule
            self._packed = PackedBatch.of(*self.packed_rows(), due, y, weights)
        return self._packed

    def packed_rows(self) -> tuple[Rows, Rows]:
        """Return `ask` and `teach` for compiled code."""
        if self._packed_rows is None:
            ask = Rows.of(self.ask)
            teach = ask if self.teach is self.ask else Rows.of(self.teach)
            self._packed_rows = ask, teach
        return self._packed_rows

    def updates(self, which: slice, task: Task) -> tuple[Table, Targets, Floats | None]:
        """Return some updates' rows, outcomes and weights, as a learner takes them."""
        weights = self.schedule.sample_weight[which].copy() if self.weighted else None
        return take(self.teach, which), task.targets(self.schedule.y[which]).copy(), weights

    def after(self, n_updates: int, size: int = 1) -> "Batch":
        """Return what is left once these updates, and the blocks of rows before them, are done."""
        n_before = int(self.schedule.due.searchsorted(n_updates))
        n_done = min(math.ceil(n_before / size) * size, len(self))
        return self._part(slice(n_done, len(self)), slice(n_updates, None))

    def halves(self, size: int) -> list["Batch"]:
        """Return two batches that do the same, cut between blocks of rows; none for one block."""
        if len(self) <= size:
            return []
        row = max(len(self) // 2 // size, 1) * size
        update = int(self.schedule.due[row])
        return [
            self._part(slice(0, row), slice(0, update)),
            self._part(slice(row, len(self)), slice(update, None)),
        ]

    def _part(self, rows: slice, updates: slice) -> "Batch":
        due, taught, y, sample_weight = self.schedule
        due = due[rows] - updates.start
        taught = taught[updates] - rows.start
        schedule = Schedule(due, taught, y[updates], sample_weight[updates])
        ask = take(self.ask, rows)
        in_step = self.teach is self.ask and rows.start == updates.start and len(due) == len(taught)
        teach = ask if in_step else take(self.teach, updates)
        return Batch(ask, teach, schedule, self.weighted, self.start + rows.start)

    def turns(self, size: int) -> list[Turn]:
        """Return the forecasts and the updates in their order.

        Rows are forecast, and updates learned, in blocks of `size`, counted from the call's start.
        """
        n_rows = len(self)
        rows = np.arange(n_rows)
        first_of_block = np.maximum(rows - (self.start + rows) % size, 0)
        due = self.schedule.due[first_of_block]
        starts = np.flatnonzero(np.diff(due, prepend=-1)).tolist()
        turns: list[Turn] = []
        learned = 0
        for start, stop in itertools.pairwise([*starts, n_rows]):
            turns += _updates_in_blocks(learned, int(due[start]), size)
            turns.append((False, slice(start, stop)))
            learned = int(due[start])
        return turns + _updates_in_blocks(learned, len(self.schedule.rows), size)


def _updates_in_blocks(start: int, stop: int, size: int) -> list[Turn]:
    return [(True, slice(j, min(j + size, stop))) for j in range(start, stop, size)]
