"""Pending rows that are found again by their ids."""

import itertools
from collections import Counter, OrderedDict
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from skexperts._data.frames.containers import python_values
from skexperts._data.frames.stacking import stacked
from skexperts._data.frames.tables import column_names, restored_table, stored_table, take
from skexperts._data.panel.ids import restored_values, stored_values
from skexperts._mixing.rounds import Rounds
from skexperts._online.pending.ids import PendingIds
from skexperts._storage import Fields, Part
from skexperts._typing import Floats, Ints, Table


@dataclass
class Issued(Part, kind="issued", stored_as={"rounds": "advice"}):
    """Rows that one model forecast in one call."""

    X: Table  # without columns, if nothing has to learn them
    rounds: Rounds
    experts: list[int]  # whose forecasts those are
    key: Hashable = None  # which model, in a PerSeries

    def take(self, rows: Ints) -> "Issued":
        """Return a copy of these rows."""
        return replace(self, X=take(self.X, rows), rounds=self.rounds.take(rows))

    def _fields(self) -> Fields:
        stored = {"X": stored_table(self.X), "key": stored_values([self.key])}
        return vars(self) | stored | {"rounds": self.rounds._asdict()}

    def _restore(self, fields: Fields) -> None:
        vars(self).update(fields)
        self.X = restored_table(fields["X"])
        self.rounds = Rounds(**fields["rounds"])
        self.key = restored_values(fields["key"])[0]


IssuedParts: TypeAlias = list[tuple[Ints, Issued]]  # issued rows, with their positions in a call


@dataclass
class _Block(Part, kind="pending block", stored_as={"n_pending": "n_waiting"}):
    issued: Issued
    numbers: Ints  # of its rows, ascending
    n_pending: int


class PendingById(PendingIds, kind="pending"):
    """Issued rows by id, oldest first. No call's cost depends on how many wait.

    Rows are numbered as they are issued. They stay in the block of their call, which is cut down
    whenever half of it is done with.
    """

    def __init__(self) -> None:
        super().__init__()
        self.block_of: dict[int, int] = {}  # by number, the number that its block began with
        self.blocks: dict[int, _Block] = {}

    def add(self, ids: list[Hashable], parts: IssuedParts) -> None:
        """Remember rows. Each part gives the ascending positions of its rows among the `ids`."""
        for positions, issued in parts:
            numbers = self.n_issued + positions
            self.blocks[int(numbers[0])] = _Block(issued, numbers, len(numbers))
            self.block_of.update(dict.fromkeys(numbers.tolist(), int(numbers[0])))
        self.ids.update(zip(ids, itertools.count(self.n_issued)))
        self.n_issued += len(ids)

    def rows(self, ids: list[Hashable]) -> IssuedParts:
        """Return these rows block by block, with their positions among the `ids`."""
        listed = list(map(self.ids.__getitem__, ids))
        numbers = np.array(listed)
        blocks = np.array(list(map(self.block_of.__getitem__, listed)))
        order = np.argsort(blocks, kind="stable")
        parts = []
        for positions in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
            block = self.blocks[blocks[positions[0]]]
            rows = block.numbers.searchsorted(numbers[positions])
            parts.append((positions, block.issued.take(rows)))
        return parts

    def series_and_times(self) -> tuple[Ints, Floats]:
        """Return those of all rows that wait."""
        rounds = [
            block.issued.rounds.take(self._still_pending(block)) for block in self.blocks.values()
        ]
        series = np.concatenate([np.empty(0, dtype=np.intp), *(part.series for part in rounds)])
        return series, np.concatenate([np.empty(0), *(part.times for part in rounds)])

    def remove(self, ids: Collection[Hashable]) -> None:
        """Forget these rows."""
        for first, n in Counter(map(self.block_of.pop, map(self.ids.pop, ids))).items():
            block = self.blocks[first]
            block.n_pending -= n
            if not block.n_pending:
                del self.blocks[first]
            elif block.n_pending <= len(block.numbers) // 2:
                kept = self._still_pending(block)
                block.issued = block.issued.take(kept)
                block.numbers = block.numbers[kept]

    def _still_pending(self, block: _Block) -> Ints:
        return np.flatnonzero([number in self.block_of for number in block.numbers.tolist()])

    def _fields(self) -> Fields:
        numbers = np.fromiter(self.ids.values(), np.intp, len(self.ids))
        blocks = np.array([self.block_of[number] for number in self.ids.values()], dtype=np.intp)
        return vars(self) | {"ids": (stored_values(self.ids), numbers), "block_of": blocks}

    def _restore(self, fields: Fields) -> None:
        vars(self).update(fields)
        ids, numbers = fields["ids"]
        self.ids = OrderedDict(
            zip(python_values(restored_values(ids)), numbers.tolist(), strict=True)
        )
        self.block_of = dict(zip(numbers.tolist(), fields["block_of"].tolist(), strict=True))


def tables_in_order(parts: IssuedParts) -> Iterator[tuple[slice, Table]]:
    """Yield the rows in the order of their positions, in as few tables as their kinds allow."""
    by_kind: dict[object, IssuedParts] = {}
    for positions, part in parts:
        kind = type(part.X), part.X.shape[1], tuple(column_names(part.X) or ())
        by_kind.setdefault(kind, []).append((positions, part))
    n_rows = sum(len(positions) for positions, _ in parts)
    tables: list[Table] = []
    table_of = np.empty(n_rows, dtype=np.intp)
    row_in_table = np.empty(n_rows, dtype=np.intp)
    for alike in by_kind.values():
        positions = np.concatenate([positions for positions, _ in alike])
        table_of[positions] = len(tables)
        row_in_table[positions] = np.arange(len(positions))
        tables.append(stacked([part.X for _, part in alike]))
    cuts = [0, *(np.flatnonzero(np.diff(table_of)) + 1).tolist(), n_rows]
    for start, stop in itertools.pairwise(cuts):
        yield slice(start, stop), take(tables[table_of[start]], row_in_table[start:stop])
