"""When the outcomes of a call become known."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skexperts._data.frames.containers import index_of
from skexperts._data.outcomes import aligned
from skexperts._data.panel.keys import Keys, pair_codes
from skexperts._data.panel.times import (
    DATES,
    DURATIONS,
    NUMBERS,
    ZONED,
    Times,
    index_times,
    read_times,
)
from skexperts._parameters import count
from skexperts._storage import Part
from skexperts._typing import Bools, Ints, Table

Delay = int | datetime.timedelta | datetime.date | ArrayLike
_IN_TIME = datetime.timedelta | datetime.date | np.timedelta64 | np.datetime64
_DAY = np.timedelta64(1, "D")
_NO_TIME = np.timedelta64(0, "s")


@dataclass(frozen=True, eq=False)
class Timing(Part, kind="timing"):
    """A `delay` in rounds, infinite for never; or else durations or dates, missing for never.

    Either has one value for all rows, or one for each.
    """

    delay: Any = 0
    block: int = 1
    waits: Times | None = None  # durations, or the dates of arrival
    dates: Times | None = None  # of the index, from which `waits` count if there is no `time`
    initial: Bools | None = None  # marks rows that come before the delay and the blocks apply

    @classmethod
    def read(cls, X: Table, y: ArrayLike, delay: Delay, block: int) -> "Timing":
        """Check the arguments of a backtest. `X` has the rows, and their index if there is one."""
        block = count("block", block, 1)
        is_single = np.ndim(delay) == 0  # type: ignore[arg-type]
        if is_single and not isinstance(delay, _IN_TIME):
            return cls(count("delay", delay, 0), block)
        if not is_single:
            aligned(X, delay, "delay")
        waits = _read_waits([delay] if is_single else delay)
        if waits is None:
            raise ValueError(
                "delay must be an integer of at least 0 or a timedelta that is not negative, for "
                f"all rows or for each, or the dates on which the outcomes arrived; got {delay!r}."
            )
        if waits.kind == NUMBERS:
            return cls(np.where(waits.missing, np.inf, waits.values), block)
        return cls(0, block, waits, index_times(index_of(X, y)))

    @property
    def is_prompt(self) -> bool:
        """Whether each outcome is known before the next round."""
        if self.waits is not None and (self.waits.kind != DURATIONS or self.waits.values.any()):
            return False
        return self.block == 1 and not np.any(self.delay)

    @property
    def counts_rounds(self) -> bool:
        """Whether some outcome comes a number of rounds late."""
        return bool(np.any(np.isfinite(self.delay) & (self.delay > 0)))

    def describe(self) -> list[str]:
        """Return the facts for a report's title."""
        facts = []
        if self.waits is not None and self.waits.kind != DURATIONS:
            facts.append("dates of arrival")
        elif np.ndim(self.delay) or (self.waits is not None and len(self.waits) > 1):
            facts.append("a delay for each row")
        elif self.waits is not None:
            facts.append(f"delay {self.waits.text(0)}".removesuffix(", 0:00:00"))
        elif self.delay:
            facts.append(f"delay {self.delay}")
        if self.block > 1:
            facts.append(f"block {self.block}")
        return facts

    def take(self, rows: slice | Ints) -> "Timing":
        """Return the timing of these rows."""
        waits = self.waits
        return replace(
            self,
            delay=self.delay[rows] if np.ndim(self.delay) else self.delay,
            waits=waits if waits is None or len(waits) == 1 else waits.take(rows),
            dates=None if self.dates is None else self.dates.take(rows),
            initial=None if self.initial is None else self.initial[rows],
        )

    def arrivals(self, n_rows: int, keys: Keys | None) -> tuple[Ints, Ints]:
        """Return the rows whose outcomes arrive, in that order, and the first row to know each.

        A round is a row or, given `keys` in order of time, all rows of one time.
        """
        opens = np.ones(n_rows, dtype=bool)
        if keys is not None:
            opens[1:] = keys.times.values[1:] != keys.times.values[:-1]
        starts = np.flatnonzero(opens)
        next_round = opens.cumsum()
        if keys is not None and keys.target_times is not None:
            first = self._first_rounds_by_target(keys, keys.target_times, starts, next_round)
            order = np.lexsort([keys.target_times.values, np.minimum(first, len(starts))])
        elif self.waits is not None:
            times = self.dates if keys is None else keys.times
            if times is None or (times.values[1:] < times.values[:-1]).any():
                raise ValueError(
                    "A timedelta or a date as delay needs the rows' dates: a pandas index of "
                    "dates, sorted oldest first, or a column of them named as the model's `time`."
                )
            first, moments = self._first_rounds(self.waits, times, times.take(starts), "right")
            order = np.lexsort([moments, first])
            first = self._in_blocks(first, 0)
        else:
            first = next_round + self.delay
            order = np.argsort(first, kind="stable")
            first = self._in_blocks(first, 0)
        rows = order[np.isfinite(first[order])]
        rounds = np.minimum(first[rows], len(starts)).astype(np.intp)
        return rows, np.append(starts, n_rows)[rounds]

    def _first_rounds_by_target(
        self, keys: Keys, target_times: Times, starts: Ints, next_round: Ints
    ) -> NDArray[Any]:
        """Return the first round that knows each outcome, and comes after all that forecast it."""
        rounds = keys.times.take(starts)
        at_target = rounds.values.searchsorted(target_times.values)
        if self.waits is None:
            first = at_target + self.delay
        else:
            first = self._first_rounds(self.waits, target_times, rounds, "left")[0]
        n_initial = 0
        if self.initial is not None:
            first = np.where(self.initial, at_target, first)
            n_initial = int(next_round[self.initial].max(initial=0))
        outcomes = np.unique(pair_codes(keys.series, target_times.values), return_inverse=True)[1]
        after_the_last = np.zeros(len(outcomes), dtype=np.intp)
        np.maximum.at(after_the_last, outcomes, next_round)
        return self._in_blocks(np.maximum(first, after_the_last[outcomes]), n_initial)

    def _first_rounds(
        self, waits: Times, since: Times, rounds: Times, side: Any
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the first of the `rounds` to know each outcome, and the moment of its arrival."""
        if since.kind == NUMBERS:
            raise ValueError(
                "A timedelta or a date as delay needs dates, but the model's `time` holds numbers."
            )
        if waits.kind == DURATIONS:
            moments = since.values + waits.values
        else:
            moments = _dates_of_arrival(waits, since, strict=side == "right")
        first = rounds.values.searchsorted(moments, side=side)
        if waits.kind == DURATIONS and since.kind == ZONED:
            # A day is a local one, of 23 to 25 hours. The local clock steps back in autumn.
            local = np.maximum.accumulate(rounds.local)
            by_clock = local.searchsorted(since.local + waits.values, side=side)
            with np.errstate(invalid="ignore"):
                in_days = (waits.values % _DAY == _NO_TIME) & (waits.values > _NO_TIME)
            first = np.where(in_days, by_clock, first)
        return np.where(np.isnat(moments), np.inf, first), moments

    def _in_blocks(self, first: NDArray[Any], start: int) -> NDArray[Any]:
        """Put each round off to the start of a block. The blocks begin at round `start`."""
        if self.block == 1:
            return first
        blocked = start + np.ceil((first - start) / self.block) * self.block
        return np.where(first > start, blocked, first)


def _read_waits(delay: Any) -> Times | None:
    """Return whole numbers of rounds, durations or dates; None for anything else."""
    if np.ndim(delay) != 1:
        return None
    try:
        waits = read_times(delay, "delay", allow_missing=True)
    except (TypeError, ValueError):
        return None
    known = waits.values[~waits.missing]
    if waits.kind == NUMBERS:
        is_whole = (known == np.floor(known)).all()
        return waits if is_whole and not (waits.values < 0).any() else None
    return None if waits.kind == DURATIONS and (known < _NO_TIME).any() else waits


def _dates_of_arrival(dates: Times, since: Times, strict: bool) -> NDArray[Any]:
    """Return a date for each row. One before `since` is refused if `strict`, and else put off."""
    if dates.kind != since.kind:
        remedy = "Give both a time zone, or neither." if since.kind in (DATES, ZONED) else ""
        raise ValueError(f"delay holds {dates.kind}, but the rows have {since.kind}. {remedy}")
    early = dates.values < since.values
    if strict and early.any():
        raise ValueError(
            f"By delay, the outcome of the row dated {since.text(int(early.argmax()))} arrived "
            "before that date. Give the dates on which the outcomes became known."
        )
    return np.maximum(dates.values, since.values)  # type: ignore[no-any-return]
