"""Cuts a call into batches, each with the outcomes that become known during it."""

from collections.abc import Iterator

from skexperts._data.frames.tables import take
from skexperts._data.panel.timing import Timing
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.task import Task
from skexperts._online.outcomes import outcomes


def has_late_outcomes(stream: Stream) -> bool:
    """Tell whether a row's outcome may come in a later batch, or in a later call."""
    has_delay = stream.timing is not None and not stream.timing.is_prompt
    return has_delay or stream.y is None or stream.has_target_times


def batches(stream: Stream, task: Task, size: int, were_issued: bool = False) -> Iterator[Batch]:
    """Yield the rows in chunks of about `size`. Those that `were_issued` are only to be learned.

    The rows of a long table must be in order of time, and no time is split.
    """
    X, keys = stream.X, stream.keys
    is_prompt = keys is None and (stream.timing is None or stream.timing.is_prompt)
    whole = None if is_prompt or stream.y is None else _late_schedule(stream, task)
    start, n_rows = 0, X.shape[0]
    while start < n_rows:
        stop = min(start + size, n_rows)
        if keys is not None:
            stop = int(keys.times.values.searchsorted(keys.times.values[stop - 1], side="right"))
        rows = slice(start, stop)
        if stream.y is None:
            schedule = Schedule.predict_only(stop - start, task.width)
        elif whole is not None:
            schedule = whole.part(start, stop)
        else:  # outcomes are read chunk by chunk, so that memory stays flat
            schedule = Schedule.online(outcomes(stream, task, rows), stream.weights(rows))
        if were_issued:
            schedule = schedule._replace(due=schedule.due[:0], rows=schedule.rows - (stop - start))
            rows = slice(stop, stop)
        ask = take(X, rows)
        teach = ask if schedule.teaches_each_row else take(X, rows.start + schedule.rows)
        weighted = stream.sample_weight is not None and bool((schedule.sample_weight != 1).any())
        yield Batch(ask, teach, schedule, weighted, rows.start)
        start = stop


def _late_schedule(stream: Stream, task: Task) -> Schedule:
    """Return the schedule of a whole call whose outcomes do not each come before the next row."""
    rows, first = (stream.timing or Timing()).arrivals(len(stream), stream.keys)
    return Schedule.late(outcomes(stream, task), stream.weights(), rows, first)
