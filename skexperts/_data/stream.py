"""The rows of one call, as they have been read."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import take
from skexperts._data.outcomes import read_weights
from skexperts._data.panel.keys import Keys
from skexperts._data.panel.long_table import Places
from skexperts._data.panel.times import Times
from skexperts._data.panel.timing import Timing
from skexperts._typing import Floats, Ints, Table


@dataclass(frozen=True, eq=False)
class Groups:
    """The series by which PerSeries splits a table, each row's as a position among `names`."""

    names: list[Hashable]
    codes: Ints
    header: Header  # of the whole table


@dataclass(slots=True)
class Stream:
    """`X` without its key columns, and all that goes with its rows."""

    X: Table
    header: Header  # of `X` as it was given
    y: Table | None = None  # None for rows that are only to be forecast
    sample_weight: Table | None = None
    classes: ArrayLike | None = None
    dates: Times | None = None  # of a pandas index, if there are no `keys`
    keys: Keys | None = None  # of a long table
    timing: Timing | None = None  # of a backtest
    groups: Groups | None = None
    n_outputs: int = 1  # if there is no `y` to tell
    index: Any = None  # of pandas, while the rows are as they were given
    # What a model adds when it admits the rows:
    places: Places | None = None  # of the `keys`
    outcomes: Floats | None = None  # `y` as vectors; not of a long call, so that memory stays flat
    origin: Ints | None = None  # where each row stood, if they were sorted by time

    def __len__(self) -> int:
        return int(self.X.shape[0])

    @property
    def has_target_times(self) -> bool:
        """Whether each row says which time it forecasts."""
        return self.keys is not None and self.keys.target_times is not None

    @property
    def may_lack_outcomes(self) -> bool:
        """Whether a row with a missing outcome is allowed, and is then only forecast."""
        return self.timing is not None or self.has_target_times

    def weights(self, rows: slice = slice(0, None)) -> Floats | None:
        """Return the checked sample weights of these rows, if any were given."""
        if self.sample_weight is None:
            return None
        return read_weights(self.sample_weight[rows], rows.start)

    def weights_or_ones(self) -> Floats:
        """Return the checked sample weights of all rows, which are 1 unless they were given."""
        return (
            np.ones(len(self)) if self.sample_weight is None else read_weights(self.sample_weight)
        )

    def require_weight(self) -> None:
        """Refuse a fit that could learn nothing."""
        if self.sample_weight is not None and not self.weights_or_ones().any():
            raise ValueError("Sample weights must contain at least one non-zero number.")

    def take(self, rows: slice | Ints) -> "Stream":
        """Return the stream of these rows."""
        return Stream(
            take(self.X, rows),
            self.header,
            None if self.y is None else take(self.y, rows),
            None if self.sample_weight is None else self.sample_weight[rows],
            self.classes,
            None if self.dates is None else self.dates.take(rows),
            None if self.keys is None else self.keys.take(rows),
            None if self.timing is None else self.timing.take(rows),
            None if self.groups is None else replace(self.groups, codes=self.groups.codes[rows]),
            self.n_outputs,
            places=None if self.places is None else self.places.take(rows),
            outcomes=None if self.outcomes is None else self.outcomes[rows],
        )
