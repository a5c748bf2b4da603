"""What a model remembers of a long table: its series, its horizons, and how far time has come."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skexperts._data.frames.containers import python_values
from skexperts._data.panel.horizons import Horizons
from skexperts._data.panel.ids import restored_values, stored_values
from skexperts._data.panel.keys import KeyColumns, Keys
from skexperts._data.panel.spelling import Spellings
from skexperts._data.panel.times import DATES, ZONED, Times
from skexperts._storage import Fields, Part, writable
from skexperts._typing import Floats, Ints, Warn

_ESTABLISHED = 6  # target times, after which a change of the step is a surprise
_MICROSECOND = np.timedelta64(1, "us")


@dataclass(frozen=True, eq=False)
class Clock(Part, kind="clock"):
    """Counts from the first time seen, as a float cannot hold the nanoseconds since 1970.

    Dates count microseconds.
    """

    kind: str | None = None  # of the times
    origin: NDArray[Any] | None = None  # one time,
    start: float = 0.0  # and its place on the axis
    counts_from_1970: bool = False  # as a model that was stored in format 2 does

    def for_times(self, times: Times, latest: float) -> "Clock":
        """Return a clock that takes `times`. Those of another kind carry on after `latest`."""
        if times.kind == self.kind:
            return self
        if self.kind is None:
            is_inexact = times.values.dtype.kind == "f" or self.counts_from_1970
            return Clock(times.kind, None if is_inexact else times.values.min(keepdims=True))
        if {self.kind, times.kind} == {DATES, ZONED}:
            return replace(self, kind=times.kind)
        return Clock(times.kind, times.values.min(keepdims=True), max(latest + 1, 0.0))

    def floats(self, times: Times) -> Floats:
        """Return the place of each time on the axis."""
        values = times.values
        origin = np.zeros(1, values.dtype) if self.origin is None else self.origin
        tick = _MICROSECOND if values.dtype.kind in "Mm" else 1
        places: Floats = (values - origin) / tick + self.start
        return places


@dataclass(frozen=True, eq=False)
class Places:
    """Where each row of a call belongs in the model."""

    key_numbers: Ints  # of its value of `by`
    series: Ints  # its number in the mixer; with `target_time`, that of its key and horizon
    times: Floats  # on the model's clock
    target_times: Floats | None

    def take(self, rows: slice | Ints) -> "Places":
        """Return the places of these rows."""
        target_times = None if self.target_times is None else self.target_times[rows]
        return Places(self.key_numbers[rows], self.series[rows], self.times[rows], target_times)


@dataclass(frozen=True, eq=False)
class Additions:
    """What the rows of a call add to a `LongTable`, once they have passed all checks."""

    keys: list[Hashable]
    clock: Clock
    horizons: Horizons | None
    series_numbers: Ints


class LongTable(Part, kind="long table"):
    """Numbers keys and series from 1. Series 0 is the only one, or else what a new one starts from.

    With `target_time` a series is a key at one horizon.
    """

    def __init__(self, columns: KeyColumns) -> None:
        self.columns = columns
        self.key_numbers: dict[Hashable, int] = {}
        self.clock = Clock()
        self.horizons: Horizons | None = None
        self.series_numbers = np.zeros((1, 0), dtype=np.intp)  # by key and horizon; 0 for none
        # The latest time, or target time, whose outcome was learned: in any series, and in each.
        self.latest = -np.inf
        self.learned_until = np.full(1, -np.inf)
        self.issued_until = np.full(1, -np.inf)
        self._spellings = Spellings(self.key_numbers)

    @property
    def has_series(self) -> bool:
        """Whether there may be several series."""
        return self.columns.has_series

    @property
    def n_series(self) -> int:
        """The number of series so far, without number 0."""
        return len(self.key_numbers) if self.horizons is None else int(self.series_numbers.max())

    def series_keys(self) -> list[Hashable]:
        """Return what the user calls series 1, 2, 3 and so on."""
        keys = list(self.key_numbers)
        if self.horizons is None:
            return keys
        horizons = self.horizons.names
        rows, columns = np.nonzero(self.series_numbers)
        order = self.series_numbers[rows, columns].argsort()
        pairs = zip(rows[order].tolist(), columns[order].tolist(), strict=True)
        return [self._with_horizon(keys[row - 1], horizons[column]) for row, column in pairs]

    def known_numbers(self, keys: list[Hashable], warn: Warn) -> Ints:
        """Return the number of each of these distinct keys, or 0 if it is new."""
        keys = self._spellings.match(keys, f"The series column {self.columns.by!r}", warn)
        return np.array([self.key_numbers.get(key, 0) for key in keys], dtype=np.intp)

    def locate(self, keys: Keys, warn: Warn) -> tuple[Places, Additions]:
        """Return where the rows belong, numbering new series as `add` will. Nothing changes."""
        clock = self._clock_for(keys, warn)
        times = clock.floats(keys.times)
        keys = keys.compact()
        key_numbers, new_keys = self._numbered(keys, warn)
        if keys.target_times is None:
            additions = Additions(new_keys, clock, None, self.series_numbers)
            return Places(key_numbers, key_numbers, times, None), additions
        before = self.horizons or Horizons.empty(keys.target_times)
        horizons, positions = before.with_rows(keys.times, keys.target_times)
        self._check_step(horizons, warn)
        n_keys = len(self.key_numbers) + len(new_keys)
        numbers = self._series_numbers(key_numbers, positions, n_keys, len(horizons.times))
        places = Places(
            key_numbers, numbers[key_numbers, positions], times, clock.floats(keys.target_times)
        )
        return places, Additions(new_keys, clock, horizons, numbers)

    def add(self, additions: Additions) -> None:
        """Take in what `locate` found."""
        for key in additions.keys:
            self.key_numbers[key] = len(self.key_numbers) + 1
        self.clock = additions.clock
        self.horizons = additions.horizons
        self.series_numbers = additions.series_numbers
        if self.n_series >= len(self.learned_until):
            capacity = self.n_series + self.n_series // 4 + 1
            more = np.full(capacity - len(self.learned_until), -np.inf)
            self.learned_until = np.append(self.learned_until, more)
            self.issued_until = np.append(self.issued_until, more)

    def note_learned(self, places: Places) -> None:
        """Remember that the outcomes of these rows have been learned."""
        times = places.times if places.target_times is None else places.target_times
        np.maximum.at(self.learned_until, places.series, times)
        self.latest = max(self.latest, float(times.max(initial=-np.inf)))

    def note_issued(self, places: Places) -> None:
        """Remember that these rows have been issued."""
        np.maximum.at(self.issued_until, places.series, places.times)

    def copy(self) -> "LongTable":
        """Return an independent copy."""
        twin = LongTable(self.columns)
        vars(twin).update(vars(self))
        twin.key_numbers = dict(self.key_numbers)
        twin.learned_until = self.learned_until.copy()
        twin.issued_until = self.issued_until.copy()
        twin._spellings = Spellings(twin.key_numbers)
        return twin

    def _numbered(self, keys: Keys, warn: Warn) -> tuple[Ints, list[Hashable]]:
        """Return each row's key number, and the keys that are new."""
        if not self.has_series:
            return keys.series, []
        what = f"The series column {self.columns.by!r}"
        names = self._spellings.match(keys.names, what, warn, keys.coincide)
        numbers = np.array([self.key_numbers.get(name, 0) for name in names], dtype=np.intp)
        new = np.flatnonzero(numbers == 0)
        numbers[new] = len(self.key_numbers) + 1 + np.arange(len(new))
        return numbers[keys.series], [names[j] for j in new]

    def _series_numbers(self, keys: Ints, horizons: Ints, n_keys: int, n_horizons: int) -> Ints:
        """Return `series_numbers`, with a number for each new pair of these keys and horizons."""
        old = self.series_numbers
        numbers = np.zeros((n_keys + 1, n_horizons), dtype=np.intp)
        numbers[: old.shape[0], : old.shape[1]] = old
        is_new = np.zeros(numbers.shape, dtype=bool)
        is_new[keys, horizons] = numbers[keys, horizons] == 0
        numbers[is_new] = self.n_series + 1 + np.arange(is_new.sum())
        return numbers

    def _clock_for(self, keys: Keys, warn: Warn) -> Clock:
        kind = keys.times.kind
        if self.clock.kind not in (None, kind):
            problem = (
                f"The time column {self.columns.time!r} held {self.clock.kind}, and now holds "
                f"{kind}, such as {keys.times.text(0)}. Convert it to what it was"
            )
            if keys.target_times is not None:
                raise ValueError(f"{problem}: else no outcome would find its rows.")
            warn(f"{problem}: the model cannot tell whether these rows are later than the others.")
        return self.clock.for_times(keys.times, self.latest)

    def _check_step(self, horizons: Horizons, warn: Warn) -> None:
        """Warn if target times that were long regular now rename the horizons."""
        if self.horizons is None or len(self.horizons.step.recent) < _ESTABLISHED:
            return
        old = self.horizons.names
        new = replace(self.horizons, step=horizons.step).names
        if new != old:
            warn(
                f"The target times in {self.columns.target_time!r} no longer keep to the step of "
                f"the earlier ones, so the horizons {old} are now called {new}. If that is not "
                "meant, look for a stray date or another time zone."
            )

    def _with_horizon(self, key: Hashable, horizon: float) -> Hashable:
        by = self.columns.by
        if by is None:
            return horizon
        has_parts = isinstance(key, tuple) and not isinstance(by, str | int)
        return (*key, horizon) if has_parts else (key, horizon)  # type: ignore[misc]

    def _fields(self) -> Fields:
        fields = vars(self) | {"key_numbers": stored_values(self.key_numbers)}
        del fields["_spellings"]
        return fields

    def _restore(self, fields: Fields) -> None:
        vars(self).update(writable(fields))
        keys = python_values(restored_values(fields["key_numbers"]))
        self.key_numbers = {key: number for number, key in enumerate(keys, 1)}
        self._spellings = Spellings(self.key_numbers)
