"""The rows that a pipeline holds back until there are enough to fit its steps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import (
    Documents,
    as_table,
    column_names,
    restored_table,
    stored_table,
)
from skexperts._data.frames.window import Piece, conformed, joined, latest
from skexperts._storage import Part
from skexperts._typing import Table


@dataclass
class WarmUp(Part, kind="warm-up"):
    """What a pipeline must remember about its transformers, besides what they learn.

    Fields are replaced and never changed in place, so a shallow copy is a snapshot.
    """

    size: int = 100
    done: bool = False  # the steps have been fitted
    pieces: list[Piece] = field(default_factory=list)
    has_documents: bool = False
    params: dict[str, Any] = field(default_factory=dict)  # held back for the last step
    rows_interact: list[int] = field(default_factory=list)  # in the fixed steps that start here

    def __len__(self) -> int:
        return sum(len(piece[1]) for piece in self.pieces)

    def _fields(self) -> dict[str, Any]:
        pieces = [[stored_table(X), y, weights] for X, y, weights in self.pieces]
        return vars(self) | {"pieces": pieces}

    def _restore(self, fields: dict[str, Any]) -> None:
        pieces = [(restored_table(X), y, weights) for X, y, weights in fields["pieces"]]
        vars(self).update(fields, pieces=pieces)

    def conformed(self, X: Table) -> Table:
        """Return `X` like the rows that are held, or refuse it."""
        X = as_table(X)
        if not self.pieces:
            return X
        like = self.pieces[0][0]
        if isinstance(X, Documents) != self.has_documents:
            raise ValueError("X must be a sequence of texts or dicts in all calls, or in none.")
        Header.of(X).check(column_names(like), like.shape[1], "the pipeline")
        return X if self.has_documents else conformed(X, like)

    def hold(self, piece: Piece) -> None:
        """Keep a copy of these rows."""
        X, y, weights = piece
        X = self.conformed(X)
        self.has_documents = isinstance(X, Documents)
        X = np.asarray(X) if self.has_documents else X  # a pickle names no private class
        self.pieces = [*self.pieces, latest((X, y, weights), len(y))]

    def release(self) -> Piece:
        """Return all rows, and forget them."""
        X, y, weights = joined(self.pieces, len(self))
        self.pieces = []
        return X.view(Documents) if self.has_documents else X, y, weights
