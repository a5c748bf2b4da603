"""Replays a table on a fresh copy of a model."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import clone

from skexperts._data.tables import as_given, is_pandas, missing
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.classifier import OnlineEnsembleClassifier
from skexperts._estimators.keys import read_times, split_off
from skexperts._estimators.per_series import PerSeries
from skexperts._estimators.regressor import OnlineEnsembleRegressor
from skexperts._estimators.series import as_online
from skexperts._estimators.stream import Recorder, Stream
from skexperts._estimators.timing import Timing
from skexperts._experts.adapt import fresh
from skexperts._experts.river_models import is_river, river_steps
from skexperts._experts.sklearn import BatchExpert
from skexperts._experts.steps import steps_of
from skexperts._mixing.history import History
from skexperts._parameters import count
from skexperts._progress import progress_bar
from skexperts._typing import Ints, Model, Table
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._report import Report

_LONG = 2.0  # seconds


def backtest(
    model: Model,
    X: Table,
    y: ArrayLike,
    delay: Any = 0,
    block: int = 1,
    *,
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
        Any of this library's estimators, or a pipeline that ends in one. It does not change.
    X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
        The rows, oldest first.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The outcomes. A row whose outcome is missing is predicted, and not learned.
    delay : int, timedelta, or one of them for each row, default=0
        Each outcome arrives this many rounds late; never, if its own delay is missing or infinite.
        A round is a row (of one series, for `PerSeries`) or, if the model has `time`, a time. With
        a timedelta, the outcome is known to the rows that are dated more than that after its own.
    block : int, default=1
        This many rounds are predicted together, before any of their outcomes.
    initial : int, default=None
        Call ``fit`` on this many rows, whose outcomes count as known, and replay and report only
        the rest, as a live job would. With `time` they are the earliest rows, in whole times.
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
    replayed, history = _replayable(model), History()
    stream = steps_of(replayed)[-1]._stream(X, y, refit=initial is None)
    stream.timing = Timing.read(X if is_pandas(X) else stream.X, y, delay, block)
    index = X.index if is_pandas(X) else getattr(y, "index", None) if is_pandas(y) else None
    n_rows = len(stream)
    if initial is not None:
        rest = _fit_initial(replayed, stream, count("initial", initial, 1))
        stream, index = stream.take(rest), None if index is None else index[rest]
    show = verbose or (verbose is None and sys.stderr is not None)
    with progress_bar(len(stream), show, after=0 if verbose else _LONG) as progress:
        replayed._learn(stream, Recorder(history=history, progress=progress))

    final = replayed._any_model() if isinstance(replayed, PerSeries) else steps_of(replayed)[-1]
    forecasts, mixed = history.compact()
    refits = initial is None and hasattr(final, "_expert_set") and not final._is_prefit
    experts = final._expert_set.experts if refits else []
    replay = Replay(
        final._names(),
        final._task,
        final._mixer,
        stream.outcomes(final._task),
        mixed.values,
        forecasts,
        mixed.weights,
        mixed.gaps,
        history.series,
        mixed.uncorrected,
        mixed.intervals,
        refitted=tuple(expert.name for expert in experts if isinstance(expert, BatchExpert)),
        initial=n_rows - len(stream),
        times=_times(replayed, stream),
    )
    assert stream.timing is not None
    return Report(replayed, replay, index, stream.timing, switches)


def _fit_initial(model: Model, stream: Stream, n: int) -> Ints:
    """Fit on the first `n` rows, as far as they have outcomes, and return the other rows."""
    if n >= len(stream):
        raise ValueError(f"initial={n} leaves nothing to replay, as there are {len(stream)} rows.")
    first = np.arange(len(stream)) < n
    if (times := _times(model, stream)) is not None:  # the table may be in any order
        first = times < np.partition(times, n)[n]
        if not first.any():
            raise ValueError(f"initial={n} is less than the rows of the first time.")
    known = ~missing(stream.y).reshape(len(stream), -1).any(axis=1)
    past = stream.take(np.flatnonzero(first & known))
    model.fit(as_given(past.X), past.y)
    return np.flatnonzero(~first)


def _times(model: Model, stream: Stream) -> NDArray[Any] | None:
    """Return the model's column `time`, as numbers or dates."""
    name = getattr(steps_of(getattr(model, "estimator", model))[-1], "time", None)
    if name is None:
        return None
    times, dated = read_times(split_off(stream.X, [(name, "tell the time")])[0][0], name)
    return times.astype("M8[us]") if dated else times


def _replayable(model: Model) -> Any:
    if is_river(model) and hasattr(river_steps(model)[-1], "_mixer"):
        return _from_river(model)
    final = None if isinstance(model, type) or is_river(model) else steps_of(model)[-1]
    if not isinstance(final, OnlineModel | PerSeries):
        raise TypeError(
            "backtest needs one of skexperts' estimators, or a pipeline that ends in one; got "
            f"{model!r}. For a single learner, use an ensemble of one."
        )
    if isinstance(final, PerSeries) and final is not model:
        raise TypeError("Put the pipeline inside PerSeries, so that each series has its own steps.")
    return clone(as_online(model))


def _from_river(model: Model) -> Any:
    """Return the scikit-learn estimator that predicts as this River ensemble does."""
    from river import compose

    *front, ensemble = river_steps(model)
    experts = []
    for name, expert in zip(ensemble.names, ensemble.models, strict=True):
        if front and not is_river(expert):
            raise TypeError(
                f"backtest cannot put River's transformers in front of {name!r}, a scikit-learn "
                "model. Give each expert its own transformers."
            )
        experts.append((name, compose.Pipeline(*map(fresh, [*front, expert])) if front else expert))
    kind = OnlineEnsembleClassifier if hasattr(ensemble, "classes") else OnlineEnsembleRegressor
    names = "combiner", "loss", "on_error", "correction", "coverage"
    return kind(experts, **{n: getattr(ensemble, n) for n in names if hasattr(ensemble, n)})
