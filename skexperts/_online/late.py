"""Issued rows that are found again by their ids: for one model, and for a model of each series."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._data.containers import index_of
from skexperts._data.header import Header
from skexperts._data.reader import add_outcomes
from skexperts._data.stream import Stream
from skexperts._online.call import Recorder
from skexperts._online.outcomes import check_outcomes
from skexperts._online.pending import Parts, Pending
from skexperts._online.protocol import Driver


def new_ids(pending: Pending, stream: Stream, ids: Any) -> list[Any]:
    """Return the ids of rows to be issued, or refuse them. With target times there are none."""
    if not stream.has_targets:
        return pending.new_ids(stream.X, stream.index if ids is None else ids)
    if ids is not None:
        raise ValueError(
            "With `target_time`, a row's id is its keys, its horizon and its target time. Leave "
            "`ids` out of issue."
        )
    return []


def require_sequence(y: ArrayLike) -> None:
    """Refuse a single outcome that is not in a list."""
    if not hasattr(y, "__len__") or isinstance(y, str) or getattr(y, "ndim", 1) == 0:
        raise ValueError(f"y must have an entry for each row; got {y!r}.")


def observe_by_id(
    driver: Driver,
    pending: Pending,
    y: ArrayLike,
    ids: Any,
    sample_weight: ArrayLike | None,
    learn: Callable[[Stream, Recorder, Parts], None],
) -> None:
    """Check the outcomes, let `learn` have them with their rows, and forget those it learned."""
    ids = pending.waiting_ids(y, ids)
    if not ids:
        return
    runner = driver.fitted()
    stream = Stream(np.empty((len(ids), 0)), Header(None, 0), index=index_of(y))
    add_outcomes(stream, y, y, sample_weight, driver.settings.takes_outputs)
    assert stream.y is not None
    if len(stream.y.shape) == 2 and runner.task.width == 1 and driver.settings.takes_outputs():
        raise ValueError(
            f"y has {stream.y.shape[1]} outputs, but the model has 1. A model whose first call "
            "is issue takes it for one: begin with fit or partial_fit on a known row."
        )
    stream.outcomes = check_outcomes(stream, runner.task, runner.mixer.loss)
    recorder = Recorder()
    try:
        learn(stream, recorder, pending.rows(ids))
    finally:
        pending.remove(ids[: recorder.n_done])
