"""What a model expects of the columns of X. An ensemble takes them for features."""

import re
from dataclasses import dataclass
from typing import Protocol

from skexperts._data.frames.header import Header
from skexperts._storage import Part
from skexperts._typing import Label, Table, Warn

SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|")


class Columns(Protocol):
    """The columns that a model knows. It never changes."""

    @property
    def labels(self) -> list[Label] | None:
        """Their labels; None if the model learned from an array."""

    @property
    def width(self) -> int:
        """Their number."""

    def conformed(self, X: Table, header: Header, owner: str, warn: Warn) -> Table:
        """Return `X` as the model's source of forecasts takes it, or refuse it."""


@dataclass(frozen=True)
class FeatureColumns(Part, kind="feature columns"):
    """Features, which the experts get as they are."""

    labels: list[Label] | None
    width: int

    def conformed(self, X: Table, header: Header, owner: str, warn: Warn) -> Table:
        """Return `X`, which must have exactly these columns."""
        header.check(self.labels, self.width, owner)
        return X

    def warn_of_a_saved_index(self, warn: Warn) -> None:
        """Name a column that a file has added, and that the experts would take for a feature."""
        for label in self.labels or ():
            if isinstance(label, str) and SAVED_INDEX.fullmatch(label):
                warn(
                    f"Column {label!r} of X looks like a saved row index, and the experts get it "
                    "as a feature. Drop it, or read the file with index_col=0."
                )
