"""Checks the rows of a call against a model, before anything is learned."""

from typing import NamedTuple

import numpy as np

from skexperts._data.header import Header
from skexperts._data.order import check_issued
from skexperts._data.stream import Stream
from skexperts._experts.steps import is_fitted, lineage
from skexperts._experts.transformers import Transformers
from skexperts._online.call import Call
from skexperts._online.outcomes import check_outcomes
from skexperts._online.runner import Runner
from skexperts._online.settings import Settings
from skexperts._online.targets import without_repeats
from skexperts._typing import Ints


class Preview(NamedTuple):
    """Rows as they will reach the experts: all of them, or a few behind steps."""

    rows: Stream
    row_numbers: Ints | None = None
    has_its_columns: bool = True  # not while the steps warm up


def preview(stream: Stream, front: Transformers, settings: Settings, fitting: bool) -> Preview:
    """Return what the steps in front make of a stream, or refuse it. Nothing changes."""
    if not front.steps:
        return Preview(stream)
    if settings.key_columns.time is not None:
        raise TypeError(
            "A model with `time` cannot stream behind transformers. Transform the table first, "
            "and pass it to the model itself."
        )
    if front.is_warming_up:
        _check_warm_up(front, settings, fitting)
    X, row_numbers = front.preview(stream.X, stream.y)
    return Preview(Stream(X, Header.of(X)), row_numbers, not front.is_warming_up)


def checked(runner: Runner, stream: Stream, shown: Preview, call: Call) -> Stream:
    """Make the stream what the runner takes and return it, or refuse its input."""
    X, doubts = shown.rows.X, runner.schema.told
    if shown.has_its_columns:
        X, doubts = runner.schema.conform(shown.rows, call.recorder.doubt)
    outcomes = check_outcomes(stream, runner.task, runner.mixer.loss)
    _check_classes(runner, stream)
    runner.source.check(X, shown.row_numbers)
    runner.schema.told = doubts
    stream.outcomes = outcomes
    if not call.front.steps:
        stream.X = X
    return stream


def in_order(runner: Runner, stream: Stream, call: Call) -> Stream:
    """Warn of rows that come twice or too late. Return those of a long table sorted by time."""
    recorder, table = call.recorder, runner.schema.long_table
    stream = runner.schema.enter(stream, recorder.keeps_mixed, recorder.doubt)
    if table is None or stream.keys is None:
        return stream
    runner.mixer.reserve(table.n_series + 1)
    times = stream.keys.times.values
    if (times[1:] < times[:-1]).any():
        origin = np.argsort(times, kind="stable")
        stream = stream.take(origin)
        stream.origin = origin
    if stream.has_targets:
        return without_repeats(stream, table, runner.awaited, recorder.doubt)
    return stream


def note_issued(runner: Runner, stream: Stream, call: Call) -> None:
    """Warn if a series of a long table issues a time again, and take note of these times."""
    table = runner.schema.long_table
    if table is None or stream.keys is None or stream.places is None or stream.has_targets:
        return
    pending = runner.pending.series_and_times if runner.pending.n_issued else None
    check_issued(table, stream.keys, stream.places, pending, call.recorder.doubt)
    table.note_issued(stream.places)


def _check_classes(runner: Runner, stream: Stream) -> None:
    known = runner.task.classes
    if stream.classes is None or known is None:
        return
    if set(np.asarray(stream.classes).tolist()) != set(known.tolist()):
        raise ValueError(
            f"classes={stream.classes!r} is not the same as in the first call: {known}."
        )


def _check_warm_up(front: Transformers, settings: Settings, fitting: bool) -> None:
    """Refuse a stream that cannot start with a warm-up."""
    if settings.training is None:
        cause = f"{settings.name} needs its columns from the first row, but a step was never fitted"
    elif not fitting and any(
        "SelectFromModel" in lineage(step) and hasattr(step, "partial_fit") and not is_fitted(step)
        for step in front.steps
    ):
        cause = "SelectFromModel changes its columns as it learns, which no expert can follow"
    else:
        return
    raise ValueError(
        f"{cause}. Call the pipeline's fit on some rows first, or fit the step yourself and pass "
        "it as sklearn.frozen.FrozenEstimator(step)."
    )
