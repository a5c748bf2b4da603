"""What a model knows of its tables, against which each new one is held."""

from dataclasses import dataclass, field, replace

from skexperts._data.columns import Columns
from skexperts._data.frames.header import Header
from skexperts._data.panel.long_table import LongTable
from skexperts._data.panel.order import LastRow, check_index, check_target_times, check_times
from skexperts._data.stream import Stream
from skexperts._storage import Part
from skexperts._typing import Table, Warn


@dataclass
class Schema(Part, kind="schema"):
    """The columns, and how far the rows have come: by the keys of a long table, or by the index."""

    owner: str  # what messages call the model
    columns: Columns
    long_table: LongTable | None = None
    last_row: LastRow | None = None
    told: list[str] = field(default_factory=list)  # the warnings about the last table's columns

    def conformed(self, X: Table, header: Header, warn: Warn) -> tuple[Table, list[str]]:
        """Return `X` as the model takes it, and all doubts about its columns.

        `warn` gets those that the last table did not raise too. Nothing changes.
        """
        doubts: list[str] = []
        X = self.columns.conformed(X, header, self.owner, doubts.append)
        for doubt in doubts:
            if doubt not in self.told:
                warn(doubt)
        return X, doubts

    def register(self, stream: Stream, predicts: bool, warn: Warn) -> Stream:
        """Warn of rows that come twice or out of order, and then take note of them.

        This is the last check of a call. The stream that it returns has the `places` of its keys.
        """
        if self.long_table is None or stream.keys is None:
            if stream.dates is not None:
                last_row = LastRow.of(stream)
                check_index(stream, last_row, self.last_row, warn)
                self.last_row = last_row or self.last_row
            return stream
        places, additions = self.long_table.locate(stream.keys, warn)
        if stream.has_target_times:
            check_target_times(self.long_table, stream.keys, places, warn)
        else:
            check_times(self.long_table, stream, places, predicts, warn)
        self.long_table.add(additions)
        return replace(stream, places=places)

    def placed(self, stream: Stream, warn: Warn) -> Stream:
        """Return the stream with the `places` of its keys, in which new series are number 0."""
        if self.long_table is None or stream.keys is None:
            return stream
        places, _ = self.long_table.locate(stream.keys, warn)
        if stream.has_target_times:
            check_target_times(self.long_table, stream.keys, places, warn)
        is_known = places.series <= self.long_table.n_series
        return replace(stream, places=replace(places, series=places.series * is_known))

    def copy(self) -> "Schema":
        """Return an independent copy."""
        long_table = None if self.long_table is None else self.long_table.copy()
        return Schema(self.owner, self.columns, long_table, self.last_row, self.told)
