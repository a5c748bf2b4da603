"""What flows through a mixer: the rounds that go in, and the predictions that come out."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skexperts._typing import Floats, Ints


@functools.lru_cache(maxsize=2)  # a live service asks for the same again and again
def _single_series(n_rows: int) -> tuple[Ints, Floats]:
    """Return the series and the times of rows that have neither. Nobody writes to them."""
    return np.zeros(n_rows, dtype=np.intp), np.full(n_rows, np.nan)


class Rounds(NamedTuple):
    """Rows as they were forecast. A late outcome is scored against this."""

    forecasts: Floats  # (rows, experts, width)
    series: Ints
    times: Floats  # NaN where there are none: each row is then a time of its own
    notes: Floats  # what the stages made of the row

    @classmethod
    def of(
        cls,
        forecasts: Floats,
        n_notes: int,
        series: Ints | None = None,
        times: Floats | None = None,
    ) -> "Rounds":
        """Return rounds with blank notes; by default of a single series, without times."""
        n = len(forecasts)
        if series is None:
            series, times = _single_series(n)
        elif times is None:
            times = np.full(n, np.nan)
        return cls(forecasts, series, times, np.zeros((n, n_notes)))

    @classmethod
    def blank(cls, n_rows: int, n_experts: int, width: int, n_notes: int) -> "Rounds":
        """Return rounds that are yet to be filled by `put`."""
        forecasts = np.empty((n_rows, n_experts, width))
        return cls.of(forecasts, n_notes, np.empty(n_rows, dtype=np.intp), np.empty(n_rows))

    def take(self, rows: slice | Ints) -> "Rounds":
        """Return these rows."""
        return Rounds._make(array[rows] for array in self)

    def put(self, rows: slice | Ints, part: "Rounds") -> None:
        """Replace these rows."""
        for array, values in zip(self, part, strict=True):
            array[rows] = values

    @classmethod
    def join(cls, parts: Sequence["Rounds"]) -> "Rounds":
        """Return the rows of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Mixed(NamedTuple):
    """What was predicted for each row. What does not apply has a last axis of length 0."""

    values: Floats  # (rows, width)
    weights: Floats  # of the experts, if they were asked for
    gaps: Floats  # with those, a biased rule's `D`, `bias` and `width`, each for all its levels
    uncorrected: Floats  # the values before a correction
    intervals: Floats  # (rows, 2, coverages)

    @classmethod
    def of(cls, values: Floats) -> "Mixed":
        """Return just these values."""
        nothing = np.empty((len(values), 0))
        return cls(values, nothing, nothing, nothing, np.empty((len(values), 2, 0)))

    @classmethod
    def join(cls, parts: Sequence["Mixed"]) -> "Mixed":
        """Return the rows of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))
