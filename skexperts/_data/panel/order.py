"""Notices rows that come twice or in the wrong order, and so would see their own future."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skexperts._data.frames.tables import as_array, take
from skexperts._data.panel.keys import Keys, pairs_among
from skexperts._data.panel.long_table import LongTable, Places
from skexperts._data.panel.times import NUMBERS
from skexperts._data.stream import Stream
from skexperts._storage import Part
from skexperts._typing import Floats, Ints, Warn

_SEVERAL_HORIZONS = (
    "If they are forecasts for several horizons, name the time at which each was made as `time`, "
    "and the time that it is for as `target_time`: else outcomes leak."
)


@dataclass(frozen=True, eq=False)
class LastRow(Part, kind="last row"):
    """The last row that was learned from a frame with dates in its index."""

    date: NDArray[np.datetime64]  # one
    checksum: int  # of its cells and its outcome

    @classmethod
    def of(cls, stream: Stream) -> "LastRow | None":
        """Return the last row of a call, if it has a date."""
        if stream.dates is None or stream.y is None:
            return None
        last = slice(len(stream) - 1, len(stream))
        parts = [take(part, last) for part in (stream.X, stream.y)]
        cells = [part.data if sparse.issparse(part) else as_array(part) for part in parts]
        text = repr([part.tolist() for part in cells])
        return cls(stream.dates.values[last].copy(), zlib.crc32(text.encode(errors="replace")))


def check_index(stream: Stream, last: LastRow | None, before: LastRow | None, warn: Warn) -> None:
    """Warn if the dates in the index go back, as rows are played in the order given.

    `last` is the last row of this call, and `before` the last one learned before it.
    """
    if stream.dates is None:
        return
    dates = stream.dates.values
    if stream.y is not None and (dates[1:] < dates[:-1]).any():
        rise = (dates[1:] > dates[:-1]).any()
        cause = "are out of order" if rise else "run backwards, newest first"
        warn(
            f"The dates in the index {cause}, so rows are predicted from their future. Sort the "
            "table oldest first, as with sort_index(). If it holds several series, name them with "
            "`by`."
        )
    elif before is None:
        return
    elif dates.min() < before.date[0]:
        warn(
            f"The dates in the index run backwards: {stream.dates.text(int(dates.argmin()))} is "
            "older than rows that the model has learned. If a job ran twice, pass only the new "
            "rows. For outcomes that come late, use issue and observe."
        )
    elif last is not None and last.date[0] == before.date[0] and last.checksum == before.checksum:
        warn(
            f"The row dated {stream.dates.text(len(dates) - 1)} in the index was learned in an "
            "earlier call, and is now learned twice. If a job ran twice, pass only the new rows."
        )


def check_times(
    table: LongTable, stream: Stream, places: Places, predicts: bool, warn: Warn
) -> None:
    """Warn of the rows of a long table without `target_time` that come twice or too late."""
    assert stream.keys is not None
    keys, column = stream.keys, table.columns.time
    steps = _steps(places.times, places.series)
    first = places.times.min()
    again = places.times == _of_series(table.learned_until, places.series)
    if first < table.latest:
        warn(
            f"The times in {column!r} run backwards: these rows are older than some that the model "
            "has learned, so they are predicted from their future. If a job ran twice, pass only "
            "the new rows. Pass all series together, with the calls in order of time. For late "
            "outcomes, use `observe`."
        )
    elif again.any():
        warn(
            f"{_row(keys, int(again.argmax()), column)} was learned in an earlier call. If a job "
            "ran twice, pass only the new rows: else these count twice. Pass all rows of a time "
            "in one call."
        )
    elif first == table.latest and predicts:
        warn(
            f"Outcomes of the first time in {column!r} were learned in an earlier call, so its "
            "rows are predicted from them. Pass all rows of a time in one call."
        )
    elif steps.min(initial=0) < 0 == steps.max(initial=0):
        warn(
            f"The times in {column!r} run backwards, newest first. The rows were played in order "
            "of time; sort them oldest first if that is right."
        )
    if steps.min(initial=1) <= 0:
        _check_repeats(table, stream, places, warn)
    if table.has_series and stream.timing is not None and stream.timing.counts_rounds:
        _check_calendars(keys, places, warn)


def check_issued(
    table: LongTable,
    keys: Keys,
    places: Places,
    pending: Callable[[], tuple[Ints, Floats]] | None,
    warn: Warn,
) -> None:
    """Warn if a row has the series and the time of one that was issued before.

    `pending` returns those of the rows that still wait, unless another model keeps them.
    """
    until = _of_series(table.issued_until, places.series)
    if not (places.times <= until).any():
        return
    if pending is None:
        twice = places.times == until
    else:
        twice = pairs_among(places.series, places.times, *pending())
    if twice.any():
        warn(
            f"{_row(keys, int(twice.argmax()), table.columns.time)} was issued before, and is now "
            "pending twice, so outcomes without ids will go to the wrong rows. If a job ran twice, "
            "observe the extra rows with sample_weight=0. Pass all rows of a time in one call, or "
            "use `target_time`, with which the last row counts."
        )


def check_target_times(table: LongTable, keys: Keys, places: Places, warn: Warn) -> None:
    """Warn if a row with a target time is predicted from an outcome that came after it."""
    if places.times.min() < table.latest:
        first = keys.times.text(int(places.times.argmin()))
        warn(
            f"The model has learned outcomes from after {first}, a time in "
            f"{table.columns.time!r}, so those rows are predicted from their future, which leaks. "
            "fit and partial_fit learn all the outcomes that they are given: pass NaN for those "
            "that are not known yet, or use issue and observe."
        )
    if keys.times.kind == NUMBERS and _look_like_dates(keys.times.values):
        warn(
            f"The time column {table.columns.time!r} holds numbers such as {keys.times.text(0)}, "
            "whose differences are taken for the horizons. If they stand for dates, convert both "
            "columns to dates."
        )


def _of_series(by_series: Floats, series: Ints) -> Floats:
    """Return each row's entry, and −∞ for a series that has none yet."""
    return np.where(series < len(by_series), by_series.take(series, mode="clip"), -np.inf)


def _steps(times: Floats, series: Ints) -> Floats:
    """Return the time from each row to the next of its series."""
    order = np.argsort(series, kind="stable")
    steps: Floats = np.diff(times[order])[np.diff(series[order]) == 0]
    return steps


def _row(keys: Keys, row: int, column: object) -> str:
    key = keys.names[keys.series[row]]
    series = "" if key is None else f" of the series {key!r}"
    return f"The time {keys.times.text(row)} in {column!r}{series}"


def _check_repeats(table: LongTable, stream: Stream, places: Places, warn: Warn) -> None:
    """Warn if a series repeats a time. Without `by` that is usual, unless outcomes repeat too."""
    assert stream.keys is not None
    order = np.lexsort([places.times, places.series])
    repeats = (np.diff(places.times[order]) == 0) & (np.diff(places.series[order]) == 0)
    if not repeats.any():
        return
    if table.has_series or _outcomes_repeat(stream, places.times):
        row = _row(stream.keys, int(order[repeats.argmax()]), table.columns.time)
        warn(
            f"{row} has several rows. {_SEVERAL_HORIZONS} If they are copies, drop them. If they "
            "are other series, add their column to `by`."
        )


def _outcomes_repeat(stream: Stream, times: Floats) -> bool:
    """Tell whether outcomes that are otherwise distinct come again at the same or the next time."""
    y = None if stream.y is None else as_array(stream.y)
    if y is None or y.ndim > 1 or y.dtype.kind not in "fiu":
        return False
    distinct, rounds = np.unique(times, return_inverse=True)
    order = np.lexsort([rounds, y])
    again = (np.diff(y[order]) == 0) & (np.diff(rounds[order]) <= 1)
    is_varied = len(np.unique(y)) >= max(0.8 * len(distinct), 10)
    return bool(is_varied and again.mean() > 0.4)


def _check_calendars(keys: Keys, places: Places, warn: Warn) -> None:
    """Warn of a series that never has a row in two rounds running."""
    rounds = np.unique(places.times, return_inverse=True)[1]
    order = np.lexsort([rounds, keys.series])
    series = keys.series[order][1:]
    steps = np.where(np.diff(keys.series[order]) == 0, np.diff(rounds[order]), 0)
    n_single = np.bincount(series, steps == 1, len(keys.names))
    n_longer = np.bincount(series, steps > 1, len(keys.names))
    skips = (n_single == 0) & (n_longer >= 3)
    if skips.any():
        warn(
            "The delay counts the times of all series together, but the series "
            f"{keys.names[skips.argmax()]!r} is on another calendar than the rest. It waits for "
            "fewer of its own times, so its outcomes may leak. Give the delay as a timedelta."
        )


def _look_like_dates(numbers: NDArray[Any]) -> bool:
    """Tell whether numbers are written like 20240131, 202401 or 202452."""
    low, high = numbers.min(), numbers.max()
    days = low >= 19_000_101 and high <= 21_001_231 and (numbers % 100 <= 31).all()
    periods = low >= 190_001 and high <= 210_053 and (numbers % 100 <= 53).all()
    return bool(days or periods)
