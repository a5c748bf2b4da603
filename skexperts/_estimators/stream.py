"""The rows of one call, read chunk by chunk, and what is kept of their rounds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._data.outcomes import read_outcomes, read_weights, unknown_outcome
from skexperts._data.tables import missing, take
from skexperts._engine.schedule import Schedule
from skexperts._estimators.timing import Timing
from skexperts._experts.batch import Batch, Task
from skexperts._experts.health import ExpertWarning
from skexperts._mixing.history import History
from skexperts._mixing.stage import Advice, Mixed
from skexperts._progress import Progress
from skexperts._typing import Floats, Ints, Table
from skexperts._warnings import warn_user
from skexperts.losses import Loss

_CHECKED_AT_ONCE = 1 << 16  # numbers
_READ_ONCE = 4096  # rows; those of a longer call are read again, so that memory stays flat


class Keys(NamedTuple):
    """Each row's series, as a number among `names`, and its time."""

    names: list[Any]
    series: Ints
    times: Floats
    dated: bool


@dataclass
class Stream:
    """What the caller gave: `X` with its aligned outcomes and weights, and how to take them."""

    X: Table
    y: Table
    sample_weight: Table | None = None
    classes: Any = None
    refit: bool = False  # these rows replace the past, and batch-only experts are fitted on them
    timing: Timing | None = None  # in a backtest, where outcomes may also be missing
    keys: Keys | None = None  # of a long table
    advice: Advice | None = None  # these rows were issued before, and are only to be learned
    routed: dict[str, Any] = field(default_factory=dict)  # further arguments of fit, by receiver
    _checked: Floats | None = field(default=None, init=False)  # the outcomes of a short call

    def __len__(self) -> int:
        return int(self.X.shape[0])

    @property
    def teaches(self) -> bool:
        """Whether any row has a weight."""
        return self.sample_weight is None or bool(np.any(self.sample_weight))

    def take(self, rows: slice | Ints) -> Self:
        """Return the stream of these rows."""
        weights = None if self.sample_weight is None else self.sample_weight[rows]
        keys, timing = self.keys, self.timing and self.timing.take(rows)
        if keys is not None:
            keys = keys._replace(series=keys.series[rows], times=keys.times[rows])
        X, y = take(self.X, rows), take(self.y, rows)
        return replace(self, X=X, y=y, sample_weight=weights, timing=timing, keys=keys)

    def check(self, task: Task, loss: Loss) -> None:
        """Refuse bad outcomes and weights."""
        any_weight = self.sample_weight is None
        n, size = len(self), max(_CHECKED_AT_ONCE // task.width, _READ_ONCE)
        for start in range(0, n, size):
            rows = slice(start, start + size)
            y, weights = self.outcomes(task, rows), self._weights(rows)
            self._checked = y if n <= _READ_ONCE else None
            if weights is not None:
                y = np.where(weights[:, None] > 0, y, np.nan)
                any_weight |= bool(weights.any())
            loss._check_outcomes(y, start)
        if self.refit and not any_weight:
            raise ValueError("Sample weights must contain at least one non-zero number.")

    def outcomes(self, task: Task, rows: slice = slice(0, None)) -> Floats:
        """Return these rows' outcomes as vectors; NaN where they are missing."""
        y, may_miss = take(self.y, rows), self.timing is not None
        if task.classes is None:
            outcomes = read_outcomes(y, rows.start, may_miss)
            if outcomes.shape[1] != task.width:
                raise ValueError(
                    f"y has {outcomes.shape[1]} output(s), but the model has {task.width}."
                )
            return outcomes
        gaps = missing(y)
        if gaps.any() and not may_miss:
            raise unknown_outcome("NaN", rows.start + gaps.argmax())
        outcomes = np.zeros((len(y), task.width))
        outcomes[np.flatnonzero(~gaps), task.columns(y[~gaps])] = 1.0
        outcomes[gaps] = np.nan
        return outcomes

    def batches(self, task: Task, size: int) -> Iterator[Batch]:
        """Yield the rows in chunks of about `size`, each with the updates that fall due in it.

        The rows of a long table must be in order of time, and no time is split.
        """
        n, times, late = len(self), self.keys and self.keys.times, None
        if times is not None or not (self.timing is None or self.timing.is_prompt):
            arrivals = (self.timing or Timing()).arrivals(n, times)
            late = Schedule.late(self.outcomes(task), self._weights(slice(0, n)), *arrivals)
        start = 0
        while start < n:
            stop = min(start + size, n)
            stop = stop if times is None else int(times.searchsorted(times[stop - 1], side="right"))
            rows = slice(start, stop)
            ask, weights = take(self.X, rows), self._weights(rows)
            if late is None:
                y = self.outcomes(task, rows) if self._checked is None else self._checked[rows]
                schedule = Schedule.online(y, weights)
            else:
                schedule = late.part(start, stop)
            in_step = schedule.rows.tobytes() == np.arange(stop - start).tobytes()
            teach = ask if in_step else take(self.X, schedule.rows + start)
            weighted = weights is not None and bool((schedule.sample_weight != 1).any())
            if self.advice is None:
                yield Batch(ask, teach, schedule, weighted, start)
            else:  # no rows to ask, so all updates are for earlier ones
                updates = schedule._replace(due=schedule.due[:0], rows=schedule.rows + start - stop)
                yield Batch(take(ask, slice(0, 0)), teach, updates, weighted, stop)
            start = stop

    def _weights(self, rows: slice) -> Any:
        if self.sample_weight is None:
            return None
        return read_weights(self.sample_weight[rows], rows.start)


def warn(message: str) -> None:
    """Tell the user about the experts."""
    warn_user(message, ExpertWarning)


@dataclass
class Recorder:
    """Where the results of a call go."""

    keep: bool = False  # return the mixed forecasts
    history: History | None = None
    progress: Progress | None = None
    warn: Callable[[str], None] = warn
    advice: list[Advice] | None = None  # receives the rows as they were forecast
    n_done: int = 0  # rows that the model is done with, also after an error

    def add(self, advice: Advice, mixed: Mixed) -> None:
        """Keep what is wanted of a chunk."""
        if self.history is not None:
            self.history.add(advice.forecasts, mixed)
        if self.advice is not None:
            self.advice.append(advice)
