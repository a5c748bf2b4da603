"""Checks the rows of a call against a model, before anything is learned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skexperts._data.frames.header import Header
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._experts.sklearn.inspection import is_fitted, lineage
from skexperts._online.outcomes import check_outcomes, outcomes
from skexperts._online.ready_made import ReadyMade
from skexperts._online.runner import Runner
from skexperts._typing import Ints, Table, Warn

_SAMPLE = 1000  # rows in which `check` looks for doubtful columns; all would take too long
FIT_FIRST = (
    "Call the pipeline's fit on some rows first, or fit the step yourself and pass it as "
    "sklearn.frozen.FrozenEstimator(step)."
)


class Preview(NamedTuple):
    """A few rows as a pipeline's steps will pass them on, with their numbers in the call."""

    X: Table
    header: Header | None  # None while the steps warm up
    row_numbers: Ints | None


def preview(stream: Stream, steps: SharedPreprocessing, fitting: bool) -> Preview:
    """Return what the steps make of a stream, or refuse it. Nothing changes."""
    if steps.is_warming_up and not fitting and any(map(_will_change_its_columns, steps.steps)):
        raise ValueError(
            "SelectFromModel changes its columns as it learns, which no expert can follow. "
            + FIT_FIRST
        )
    X, row_numbers = steps.preview(stream.X, stream.y)
    return Preview(X, None if steps.is_warming_up else Header.of(X), row_numbers)


def conform(runner: Runner, stream: Stream, shown: Preview | None, warn: Warn) -> None:
    """Change the stream to what the runner takes, or refuse it. Behind steps, judge by `shown`."""
    schema = runner.schema
    X, header, row_numbers = shown or (stream.X, stream.header, None)
    told = schema.told
    if header is not None:
        X, told = schema.conformed(X, header, warn)
    vectors = check_outcomes(stream, runner.task, runner.mixer.loss)
    if stream.classes is not None:
        _check_classes(runner, stream)
    runner.source.check(X, row_numbers)
    schema.told = told
    stream.outcomes = vectors
    if shown is None:
        stream.X = X


def check(runner: Runner, stream: Stream, warn: Warn) -> None:
    """Refuse the rows, or warn of them, as a runner like this one would. Nothing changes."""
    runner = replace(runner, schema=replace(runner.schema, told=[]))
    stream = replace(stream)
    conform(runner, stream, None, warn)
    if isinstance(runner.source, ReadyMade) and stream.y is not None:
        sample = stream.take(slice(0, _SAMPLE))
        batch = Batch(sample.X, sample.X, Schedule.online(outcomes(sample, runner.task)))
        forecasts = sample.X.reshape(len(sample), runner.mixer.n_experts, runner.mixer.width)
        for doubt in ReadyMade().watch(batch, forecasts, batch.schedule, runner.schema):
            warn(doubt)


def _check_classes(runner: Runner, stream: Stream) -> None:
    known = runner.task.classes
    if known is not None and set(np.asarray(stream.classes).tolist()) != set(known.tolist()):
        raise ValueError(
            f"classes={stream.classes!r} is not the same as in the first call: {known}."
        )


def _will_change_its_columns(step: object) -> bool:
    is_online_selector = "SelectFromModel" in lineage(step) and hasattr(step, "partial_fit")
    return is_online_selector and not is_fitted(step)
