"""Replays a table on a fresh copy of a model."""

import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn import clone

from skexperts._data.frames.containers import index_of
from skexperts._data.frames.tables import missing
from skexperts._data.panel.keys import Keys
from skexperts._data.panel.timing import Delay, Timing
from skexperts._data.stream import Stream
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.methods import StreamMethods, StreamModel
from skexperts._estimators.pipeline import as_online, needs_our_last_step
from skexperts._experts.river.inspection import is_river, river_steps
from skexperts._experts.sklearn.inspection import steps_of
from skexperts._online.call import Recorder
from skexperts._online.fitting.training import refitted_experts
from skexperts._online.outcomes import outcomes
from skexperts._parameters import count
from skexperts._progress import progress_bar
from skexperts._typing import Bools, Ints, Model, Table
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._report import Report

_LONG = 2.0  # seconds, before which a progress bar would only flicker


def backtest(
    model: Model,
    X: Table,
    y: ArrayLike,
    delay: Delay = 0,
    block: int = 1,
    *,
    sample_weight: ArrayLike | None = None,
    initial: int | None = None,
    switches: int = 5,
    verbose: bool | None = None,
) -> Report:
    """Replay the rows on an untrained clone of `model`, and report what happened.

    Every row is predicted from the outcomes that have arrived by then, and the experts are scored
    on what they forecast at the time, as with ``issue`` and ``observe``. Without `initial`,
    batch-only experts are refitted whenever those outcomes have doubled in number, as in ``fit``.

    Parameters
    ----------
    model : estimator
        An ensemble, also a River one, a combiner of ready-made forecasts, a `PerSeries`, or a
        pipeline that ends in one. It does not change.
    X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        The rows, oldest first.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The outcomes. A row whose outcome is missing is predicted, and not learned.
    delay : int, timedelta, or an int, a timedelta or a date for each row, default=0
        Each outcome arrives this many rounds late; never, if its own delay is missing or infinite.
        A round is a row (of one series, for `PerSeries`) or, if the model has `time`, a time. With
        a timedelta, the outcome is known to the rows that are dated more than that after its own;
        whole days are local days. Dates say when each outcome arrived. With `target_time` the
        delay counts from the target time, and a row at the moment of arrival knows the outcome.
    block : int, default=1
        This many rounds are predicted together, before any of their outcomes.
    sample_weight : float or array-like of shape (n_samples,), default=None
        Multiplies each row's losses, for the model and in the report. A row of weight 0 is
        predicted, and neither learned nor scored.
    initial : int, default=None
        Call ``fit`` on this many rows, whose outcomes count as known, and replay and report only
        the rest, as a live job would. With `time` they are the earliest rows, in whole times.
        With `target_time` their outcomes too are known only from their target times on.
    switches : int, default=5
        How often the report's best sequence of experts may switch.
    verbose : bool, default=None
        Whether to show a progress bar. By default one appears after two seconds.

    Returns
    -------
    Report
        The predictions, weights and regret over time, and a table of scores.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skexperts import ForecastCombiner, backtest
    >>> y = np.arange(100.0) % 7
    >>> X = pd.DataFrame({"high": y + 1, "low": y - 3})
    >>> report = backtest(ForecastCombiner(), X, y, delay=2)
    >>> report.to_frame().loc[["high", "average", "best fixed mix"], "rmse"].round(2).tolist()
    [1.0, 1.0, 0.0]
    """
    count("switches", switches, 0)
    replayed = _untrained(model)
    whole = replayed._read_for_fit(X, y, sample_weight)
    timing = Timing.read(whole.X if whole.index is None else X, y, delay, block)
    is_initial = _initial_rows(whole, initial)

    recorder = Recorder(keeps_mixed=True, keeps_history=True)
    show = verbose or (verbose is None and sys.stderr is not None)
    n_played = len(whole) if whole.has_target_times else int((~is_initial).sum())
    with progress_bar(n_played, show, after=0 if verbose else _LONG) as recorder.progress:
        played = _play(replayed, replace(whole, timing=timing), is_initial, recorder)

    # The report keeps its rows in order of time, so that the order of the table changes nothing.
    series = _sorted(recorder.series) if whole.keys and recorder.series else recorder.series
    order = _in_order(played, series)
    rows = order[~is_initial[order]] if whole.has_target_times else order
    is_as_played = len(rows) == len(played) and bool((np.diff(rows) > 0).all())
    stream = played
    if not is_as_played:
        stream = played.take(rows)
        recorder.select(rows)
        series = series and _renumbered(series, rows, len(played))

    runner, mixed = replayed._final._usable(), recorder.mixed
    replay = Replay(
        runner.names,
        runner.task,
        runner.mixer,
        outcomes(stream, runner.task),
        mixed.values,
        recorder.forecasts,
        mixed.weights,
        mixed.gaps,
        series,
        mixed.uncorrected,
        mixed.intervals,
        refitted=() if initial else _refitted(replayed),
        initial=int(is_initial.sum()),
        keys=stream.keys and _without_names(stream.keys),
        sample_weight=stream.weights(),
        as_given=None if is_as_played else rows.argsort(),
    )
    index = index_of(X, y)
    index = index if index is None or initial is None else index[~is_initial]
    return Report(replayed, replay, index, stream.timing or timing, switches)


def _untrained(model: Model) -> StreamMethods:
    """Return an untrained scikit-learn estimator that predicts as `model` does."""
    untrained = None
    if is_river(model):
        *transformers, final = river_steps(model)
        if hasattr(final, "__skexperts_twin__"):
            untrained = final.__skexperts_twin__(transformers)
    elif not isinstance(model, type):
        untrained = clone(as_online(model), safe=False)
    final = next(reversed(steps_of(untrained)), None)
    if not isinstance(untrained, StreamModel) and not isinstance(final, OnlineModel):
        raise TypeError(needs_our_last_step(model, "backtest"))
    return cast(StreamMethods, untrained)


def _initial_rows(stream: Stream, initial: int | None) -> Bools:
    """Mark the first `initial` rows; with `time`, the earliest ones in whole times."""
    n = 0 if initial is None else count("initial", initial, 1)
    if n >= len(stream):
        raise ValueError(
            f"initial={n} leaves nothing to replay, as there are {len(stream)} rows. Lower it."
        )
    if not n or stream.keys is None:
        return np.arange(len(stream)) < n
    times = stream.keys.times.values
    is_initial: Bools = times < np.partition(times, n)[n]
    if not is_initial.any():
        raise ValueError(
            f"initial={n} is less than the rows of the first time. Raise it, or leave it out."
        )
    return is_initial


def _play(model: StreamMethods, stream: Stream, is_initial: Bools, recorder: Recorder) -> Stream:
    """Play the rows, and return those that `recorder` has seen."""
    assert stream.timing is not None
    if is_initial.any() and stream.has_target_times:  # a fit would learn outcomes before their time
        stream = replace(stream, timing=replace(stream.timing, initial=is_initial))
    elif is_initial.any():
        stream = replace(stream, classes=model._final._task(stream, fitting=True).classes)
        known = ~missing(stream.y).reshape(len(stream), -1).any(axis=1)
        past = replace(stream.take(np.flatnonzero(is_initial & known)), timing=None)
        model._fit_stream(past, Recorder())
        stream = stream.take(np.flatnonzero(~is_initial))
    model._final._play(stream, model._call(recorder))
    return stream


def _refitted(model: StreamMethods) -> tuple[str, ...]:
    """Return the experts that the backtest has refitted, and a live model would not."""
    final = steps_of(getattr(model, "estimator", model))[-1]  # also inside a PerSeries
    is_ensemble = isinstance(final, OnlineEnsemble)
    return refitted_experts(model._final._usable(), final.cv) if is_ensemble else ()


def _sorted(series: dict[Hashable, Ints]) -> dict[Hashable, Ints]:
    try:
        return dict(sorted(series.items(), key=lambda item: item[0]))  # type: ignore[arg-type, return-value]
    except TypeError:
        return dict(sorted(series.items(), key=lambda item: repr(item[0])))


def _in_order(stream: Stream, series: dict[Hashable, Ints] | None) -> Ints:
    """Return the rows by time and then by series; without `time`, as they are."""
    if stream.keys is None:
        return np.arange(len(stream))
    ranks = np.zeros(len(stream), dtype=np.intp)
    for rank, rows in enumerate((series or {}).values()):
        ranks[rows] = rank
    return np.lexsort([ranks, stream.keys.times.values])


def _renumbered(series: dict[Hashable, Ints], kept: Ints, n_rows: int) -> dict[Hashable, Ints]:
    """Return each series' positions among the `kept` rows, if it has any."""
    positions = np.full(n_rows, -1)
    positions[kept] = np.arange(len(kept))
    moved = {key: positions[rows] for key, rows in series.items()}
    return {key: np.sort(rows[rows >= 0]) for key, rows in moved.items() if rows.max() >= 0}


def _without_names(keys: Keys) -> Keys:
    """Leave out what the report has anyway, and might not be able to store."""
    return replace(keys, names=[])
