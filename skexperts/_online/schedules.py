"""For each kind of call, the order in which its rows are forecast and its outcomes learned."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from skexperts._data.stream import Stream
from skexperts._data.tables import take
from skexperts._data.timing import Timing
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch, Task
from skexperts._online.outcomes import outcomes


class CallSchedule(NamedTuple):
    """The `Schedule` of a whole call, which gives it out in parts so that memory stays flat."""

    part: Callable[[int, int], Schedule]  # for the rows from a start to a stop
    keeps_advice: bool  # of all rows, for outcomes that come in a later part or call


def as_they_arrive(stream: Stream, task: Task) -> CallSchedule:
    """Forecast each row, and learn each outcome once it is known: for fit and backtest."""
    is_prompt = stream.timing is None or stream.timing.is_prompt
    if stream.keys is None and is_prompt:
        return CallSchedule(functools.partial(_prompt, stream, task), False)
    timing = stream.timing or Timing()
    rows, first = timing.arrivals(len(stream), stream.keys)
    whole = Schedule.late(outcomes(stream, task), stream.weights(), rows, first)
    return CallSchedule(whole.part, stream.has_targets or not is_prompt)


def forecast_only(task: Task) -> CallSchedule:
    """Forecast each row, and learn nothing: for issue."""
    return CallSchedule(lambda start, stop: Schedule.predict_only(stop - start, task.width), True)


def learn_only(stream: Stream, task: Task) -> CallSchedule:
    """Learn the outcomes of rows that were forecast in earlier calls: for observe."""

    def part(start: int, stop: int) -> Schedule:
        prompt = _prompt(stream, task, start, stop)
        return prompt._replace(due=prompt.due[:0], rows=prompt.rows - (stop - start))

    return CallSchedule(part, True)


def batches(stream: Stream, schedule: CallSchedule, size: int) -> Iterator[Batch]:
    """Yield the rows in chunks of about `size`, each with the outcomes that arrive during it.

    The rows of a long table must be in order of time, and no time is split.
    """
    times = None if stream.keys is None else stream.keys.times.values
    start = 0
    while start < len(stream):
        stop = min(start + size, len(stream))
        if times is not None:
            stop = int(times.searchsorted(times[stop - 1], side="right"))
        part = schedule.part(start, stop)
        first = stop - len(part.due)  # of the rows to forecast, if there are any
        ask = take(stream.X, slice(first, stop))
        in_step = part.rows.tobytes() == np.arange(len(part.due)).tobytes()
        teach = ask if in_step else take(stream.X, first + part.rows)
        weighted = stream.sample_weight is not None and bool((part.sample_weight != 1).any())
        yield Batch(ask, teach, part, weighted, first)
        start = stop


def _prompt(stream: Stream, task: Task, start: int, stop: int) -> Schedule:
    rows = slice(start, stop)
    return Schedule.online(outcomes(stream, task, rows), stream.weights(rows))
