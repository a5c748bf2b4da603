"""With `target_time`: keeps the rows that lack an outcome, and learns them when it comes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skexperts._data.actuals import Actuals
from skexperts._data.header import Header
from skexperts._data.stream import Stream
from skexperts._mixing.stage import Advice
from skexperts._online.call import Call, Recorder
from skexperts._online.outcomes import check_outcomes
from skexperts._online.runner import Runner
from skexperts._online.targets import Awaited, awaited_rows, find_outcomes
from skexperts._online.waiting import dropping_message
from skexperts._parameters import count
from skexperts._typing import Ints


def hold(runner: Runner, stream: Stream, advice: Advice, learned: Ints, call: Call) -> None:
    """Let the rows of a stream wait, apart from those that were `learned` or have no weight."""
    table, weights = runner.schema.long_table, stream.weights()
    assert table is not None
    assert weights is not None
    waits = weights > 0
    waits[learned] = False
    awaited = awaited_rows(stream, advice, runner.mixer.experts).take(np.flatnonzero(waits))
    if (before := _for_todays_experts(runner)) is not None:
        awaited = before.without(stream, weights > 0).followed_by(awaited)
    most = count("max_pending", call.options.max_pending, 1)
    runner.awaited = (
        awaited.take(np.arange(len(awaited))[-most:]) if len(awaited) > most else awaited
    )
    if len(awaited) > most and not runner.has_dropped:
        runner.has_dropped = True
        call.recorder.warn(dropping_message(most, awaited.take(np.arange(1)).ids(table)[0]))


def observe(
    runner: Runner,
    actuals: Actuals,
    recorder: Recorder,
    learn: Callable[[Stream, Advice, Recorder], None],
) -> None:
    """Let `learn` have the rows that wait for any of the `actuals`, and forget those it learned."""
    table, awaited = runner.schema.long_table, _for_todays_experts(runner)
    if table is None or awaited is None or not len(awaited):
        return
    rows, found = find_outcomes(awaited, actuals, table, recorder.doubt)
    if not len(rows):
        return
    # All outcomes are checked as one, so that an error gives the row's number in y.
    is_used = np.zeros(len(actuals), dtype=bool)
    is_used[found] = True
    nothing = np.empty((len(actuals), 0))
    stream = Stream(nothing, Header(None, 0), actuals.y, actuals.weights * is_used)
    stream.outcomes = check_outcomes(stream, runner.task, runner.mixer.loss)
    due = awaited.take(rows)
    try:
        learn(replace(stream.take(found), places=due.places(table)), due.advice, recorder)
    finally:
        remaining = np.delete(np.arange(len(awaited)), rows[: recorder.n_done])
        runner.awaited = awaited.take(remaining)


def _for_todays_experts(runner: Runner) -> Awaited | None:
    awaited = runner.awaited
    if awaited is None:
        return None
    advice = runner.mixer.recalled(awaited.advice, awaited.experts)
    return replace(awaited, advice=advice, experts=list(runner.mixer.experts))
