"""Turns the tables that a River ensemble is given into rows."""

from dataclasses import dataclass

from skexperts._data.frames.dicts import Row, TableLayout, as_rows
from skexperts._data.frames.tables import Documents
from skexperts._storage import Part
from skexperts._typing import Table
from skexperts._warnings import warn_user


@dataclass
class TableReader(Part, kind="table reader"):
    """Gives an array the features of the table that was learned last, if that was as wide.

    A frame always keeps its own names, since in River features may come and go.
    """

    learned: TableLayout | None = None

    def rows(self, X: Table) -> list[Row]:
        """Return the rows of a table, as dicts."""
        layout = self._layout(X)
        if self._is_newly_named(layout):
            warn_user(
                "X has column names, but the ensemble learned a table without any, so its models "
                "take these for new features. Pass frames in all calls, or in none."
            )
        return list(as_rows(X, layout))

    def remember(self, X: Table) -> None:
        """Take note of a table whose rows were learned or issued."""
        self.learned = self._layout(X)

    def _layout(self, X: Table) -> TableLayout | None:
        if isinstance(X, Documents):
            return None
        own = TableLayout.of(X)
        if own.names is None and self.learned and self.learned.n_columns == own.n_columns:
            return self.learned
        return own

    def _is_newly_named(self, layout: TableLayout | None) -> bool:
        learned = self.learned
        if layout is None or learned is None or layout.n_columns != learned.n_columns:
            return False
        return layout.names is not None and learned.names is None
