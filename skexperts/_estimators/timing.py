"""When the outcomes of a backtest arrive."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skexperts._data.outcomes import aligned
from skexperts._data.tables import is_pandas, missing
from skexperts._estimators.keys import index_times
from skexperts._parameters import count
from skexperts._storage import Part
from skexperts._typing import Floats, Ints, Table

_DURATIONS = datetime.timedelta | np.timedelta64


@dataclass(frozen=True, eq=False)
class Timing(Part, kind="timing"):
    """A `delay` for all rows or for each, in rounds or `in_time`; infinite for never."""

    delay: Any = 0
    block: int = 1
    in_time: bool = False  # the delay is in microseconds
    clock: Floats | None = None  # the dates of the index, which such a delay needs

    @classmethod
    def read(cls, X: Table, y: Any, delay: Any, block: Any) -> Self:
        """Check the arguments of a backtest."""
        block = count("block", block, 1)
        if np.ndim(delay) == 0 and not isinstance(delay, _DURATIONS):
            return cls(count("delay", delay, 0), block)
        values = np.asarray(aligned(X, delay, "delay") if np.ndim(delay) else delay)
        in_time = values.dtype.kind == "m" or (
            values.dtype == object and any(isinstance(v, _DURATIONS) for v in values.flat)
        )
        try:
            never = missing(values)
            known = values[~never].astype("m8[us]") if in_time else values[~never]
            delays = np.full(values.shape, np.inf)
            delays[~never] = known.astype(float)
            valid = delays.ndim < 2 and (delays >= 0).all() and (delays == np.floor(delays)).all()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(
                "delay must be an integer of at least 0 or a timedelta that is not negative, for "
                f"all rows or for each; got {delay!r}."
            )
        clock = index_times(X if is_pandas(X) else y) if in_time else None
        return cls(delays[()], block, in_time, clock)

    @property
    def is_prompt(self) -> bool:
        """Whether each outcome is known before the next round."""
        return self.block == 1 and not np.any(self.delay)

    def describe(self) -> list[str]:
        """Return the facts for a report's title."""
        if np.ndim(self.delay):
            facts = ["a delay for each row"]
        elif self.in_time:
            facts = [
                f"delay {datetime.timedelta(microseconds=self.delay)}".removesuffix(", 0:00:00")
            ]
        else:
            facts = [f"delay {self.delay}"] * (self.delay > 0)
        return facts + [f"block {self.block}"] * (self.block > 1)

    def take(self, rows: slice | Ints) -> Self:
        """Return the timing of these rows."""
        if np.ndim(self.delay) == 0 and self.clock is None:
            return self
        delay = self.delay[rows] if np.ndim(self.delay) else self.delay
        return replace(self, delay=delay, clock=None if self.clock is None else self.clock[rows])

    def arrivals(self, n_rows: int, times: Floats | None) -> tuple[Ints, Ints]:
        """Return the rows whose outcomes arrive, in that order, and the first row to know each.

        A round is a row or, given their sorted `times`, all rows of one time.
        """
        opens = (
            np.ones(n_rows, dtype=bool) if times is None else np.diff(times, prepend=-np.inf) > 0
        )
        starts = np.flatnonzero(opens)
        if self.in_time:
            clock = self.clock if times is None else times
            if clock is None or (np.diff(clock) < 0).any():
                raise ValueError(
                    "A timedelta as delay needs the rows' dates: a pandas index of dates, sorted "
                    "oldest first, or a column of them named as the model's `time`."
                )
            when = clock + self.delay
            first = clock[starts].searchsorted(when, side="right")
        else:
            first = when = opens.cumsum() + self.delay
        rows = np.argsort(when, kind="stable")[: np.isfinite(when).sum()]
        first = np.minimum(np.ceil(first[rows] / self.block) * self.block, len(starts))
        return rows, np.append(starts, n_rows)[first.astype(np.intp)]
