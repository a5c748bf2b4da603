"""Lets a model learn the outcomes of its pending rows."""

from dataclasses import replace

import numpy as np

from skexperts._data.frames.header import Header
from skexperts._data.panel.actuals import Actuals
from skexperts._data.panel.long_table import Places
from skexperts._data.stream import Stream
from skexperts._mixing.rounds import Rounds
from skexperts._online.call import Call
from skexperts._online.outcomes import check_outcomes
from skexperts._online.pending.by_id import IssuedParts, tables_in_order
from skexperts._online.pending.by_target_time import find_outcomes
from skexperts._online.runner import Runner
from skexperts._signals import DeferredInterrupt


def learn_issued(runner: Runner, stream: Stream, parts: IssuedParts, call: Call) -> None:
    """Learn the checked outcomes in `stream`, of rows that were issued under ids."""
    rounds = Rounds.join(
        [runner.mixer.for_current_experts(part.rounds, part.experts) for _, part in parts]
    )
    rounds = rounds.take(np.concatenate([positions for positions, _ in parts]).argsort())
    if runner.schema.long_table is not None:
        stream = replace(stream, places=Places(rounds.series, rounds.series, rounds.times, None))
    for rows, X in tables_in_order(parts):
        _learn(runner, replace(stream.take(rows), X=X), rounds.take(rows), call)


def learn_actuals(runner: Runner, actuals: Actuals, call: Call) -> None:
    """Give each outcome to all the rows that wait for it by series and target time."""
    table, pending = runner.schema.long_table, runner.pending_by_target_time
    if table is None or pending is None or not len(pending):
        return
    pending = pending.for_mixer(runner.mixer)
    rows, found = find_outcomes(pending, actuals, table, call.recorder.warn_of_input)
    if not len(rows):
        return
    # All outcomes are checked as one, so that an error gives the row's number in y.
    is_used = np.zeros(len(actuals), dtype=bool)
    is_used[found] = True
    nothing = np.empty((len(actuals), 0))
    stream = Stream(nothing, Header(None, 0), actuals.y, actuals.weights * is_used)
    stream.outcomes = check_outcomes(stream, runner.task, runner.mixer.loss)
    due = pending.take(rows)
    try:
        _learn(runner, replace(stream.take(found), places=due.places(table)), due.rounds, call)
    finally:
        with DeferredInterrupt():  # else they would be learned twice
            remaining = np.delete(np.arange(len(pending)), rows[: call.recorder.n_done])
            runner.pending_by_target_time = pending.take(remaining)


def _learn(runner: Runner, stream: Stream, rounds: Rounds, call: Call) -> None:
    call.first_row = runner.n_rows
    try:
        runner.run(stream, call, rounds)
    except Exception as error:
        error.add_note("The model is intact; pending_ lists the rows still to observe.")
        raise
