"""The rows that were issued, and wait for their outcomes."""

import itertools
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skexperts._data.tables import take
from skexperts._mixing.stage import Advice
from skexperts._storage import Part
from skexperts._typing import Ints, Table
from skexperts._waiting import Waiting


@dataclass
class Issued(Part, kind="issued"):
    """Rows that one model forecast in one call."""

    X: Table  # without columns, if nothing has to learn them
    advice: Advice
    experts: list[int]  # whose forecasts those are
    key: Any = None  # which model, in a PerSeries

    def take(self, rows: Ints) -> "Issued":
        """Return a copy of these rows."""
        return replace(self, X=take(self.X, rows), advice=self.advice.take(rows))

    def _fields(self) -> dict[str, Any]:
        return vars(self) | {"advice": self.advice._asdict()}

    def _restore(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, advice=Advice(**fields["advice"]))


@dataclass
class _Block(Part, kind="pending block"):
    issued: Issued
    numbers: Ints  # of its rows, ascending
    n_waiting: int


class Pending(Waiting, kind="pending"):
    """Issued rows by id, oldest first. No call's cost depends on how many wait.

    Rows are numbered as they are issued. They stay in the block of their call, which is cut down
    whenever half of it is done with.
    """

    def __init__(self) -> None:
        super().__init__()
        self.block_of: dict[int, int] = {}  # by number, the number that its block began with
        self.blocks: dict[int, _Block] = {}

    def add(self, ids: list[Hashable], parts: list[tuple[Ints, Issued]]) -> None:
        """Remember rows. Each part gives the ascending positions of its rows among the `ids`."""
        for positions, issued in parts:
            numbers = self.n_issued + positions
            self.blocks[int(numbers[0])] = _Block(issued, numbers, len(numbers))
            self.block_of.update(dict.fromkeys(numbers.tolist(), int(numbers[0])))
        self.ids.update(zip(ids, itertools.count(self.n_issued)))
        self.n_issued += len(ids)

    def rows(self, ids: list[Hashable]) -> list[tuple[Ints, Issued]]:
        """Return these rows block by block, with their positions among the `ids`."""
        listed = [*map(self.ids.__getitem__, ids)]
        numbers, blocks = np.array(listed), np.array([*map(self.block_of.__getitem__, listed)])
        order, parts = np.argsort(blocks, kind="stable"), []
        for positions in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
            block = self.blocks[blocks[positions[0]]]
            parts.append(
                (positions, block.issued.take(block.numbers.searchsorted(numbers[positions])))
            )
        return parts

    def remove(self, ids: Collection[Hashable]) -> None:
        """Forget these rows."""
        for first, n in Counter(map(self.block_of.pop, map(self.ids.pop, ids))).items():
            block = self.blocks[first]
            block.n_waiting -= n
            if not block.n_waiting:
                del self.blocks[first]
            elif block.n_waiting <= len(block.numbers) // 2:
                kept = np.flatnonzero(
                    [number in self.block_of for number in block.numbers.tolist()]
                )
                block.issued, block.numbers = block.issued.take(kept), block.numbers[kept]
