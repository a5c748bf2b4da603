"""What the combiners of ready-made forecasts share: gaps, and long tables of many series."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skexperts._data.tables import take
from skexperts._estimators.base import CHUNK_CELLS, SLOW_CHUNK, Forecaster, OnlineModel
from skexperts._estimators.keys import (
    key_names,
    number_series,
    read_times,
    split_off,
    steps_in_time,
)
from skexperts._estimators.stream import Keys, Recorder, Stream, warn
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import Notices
from skexperts._experts.transformers import Transformers
from skexperts._mixing.stage import Advice, Mixed
from skexperts._typing import Floats, Ints, Table
from skexperts._warnings import warn_user


class TableCombiner(OnlineModel):
    """Base of the estimators whose ``X`` holds the forecasts, perhaps beside `by` and `time`."""

    by: Any
    time: Any
    _mixer: Any  # any BaseMixer
    _learns_rows = False
    # As they were at the start; a running model keeps them.
    _by: Any = None
    _time: Any = None
    _series: dict[Any, int]  # each key's number in the mixer, from 1
    _latest = -np.inf  # the last time that was learned

    def predict(self, X: Table) -> Floats:
        """Mix each row's forecasts with the current weights, and change nothing.

        Parameters
        ----------
        X : array-like or data frame with n_samples rows
            The forecasts, as in `fit`. A new series starts from what the others know.

        Returns
        -------
        y_pred : ndarray with n_samples rows
            The mixed forecasts.
        """
        predictions: Floats = self._predictions(self._mixed(X).values)
        return predictions

    @property
    def weights_(self) -> Any:
        """Each expert's weight in the next round; with `by`, a dict by series."""
        self._require_fitted()
        if self._by is None:
            return self._mixer.weights()
        numbers = np.arange(1, len(self._series) + 1)
        return dict(zip(self._series, self._mixer.weights_of(numbers), strict=True))

    @property
    def regret_(self) -> Any:
        """The mix's total loss minus each expert's, where it answered; with `by`, by series."""
        self._require_fitted()
        if self._by is None:
            return self._mixer.regret
        return dict(zip(self._series, self._mixer.regrets[1:], strict=False))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @abstractmethod
    def _forecasts(self, X: Table, first_row: int = 0) -> Floats:
        """Return a table without its keys as ``(rows, experts, width)``, or refuse it."""

    def _split(self, X: Table, refit: bool = False) -> tuple[Table, Keys | None]:
        """Return the forecasts, and the keys of a long table."""
        running = self.__sklearn_is_fitted__() and not refit
        by, time = (self._by, self._time) if running else (self.by, self.time)
        if time is None:
            if by is not None:
                raise ValueError(
                    "`by` needs `time`: series learn from each other, so it must be known which "
                    "rows came first. For series that learn alone, use PerSeries."
                )
            return X, None
        names = [] if by is None else key_names(X, by)
        wanted = [(name, "tell the series apart") for name in names]
        (*columns, times), X = split_off(X, [*wanted, (time, "tell the time")])
        keys, codes = (
            number_series(columns, names) if names else ([], np.zeros(len(times), np.intp))
        )
        return X, Keys(keys, codes, *read_times(times, time))

    def _start(self, X: Table, stream: Stream) -> None:
        self._by, self._time, self._series, self._latest = self.by, self.time, {}, -np.inf
        super()._start(X, stream)

    def _learn(
        self, stream: Stream, recorder: Recorder, transformers: Transformers | None = None
    ) -> Floats:
        if stream.advice is None:
            if transformers and transformers.steps and self.time is not None:
                raise TypeError("A model with `time` cannot stream behind transformers.")
            X, keys = self._split(stream.X, stream.refit)
            stream = replace(stream, X=X, keys=keys)
        return super()._learn(stream, recorder, transformers)

    def _advance(self, stream: Stream, transformers: Transformers, recorder: Recorder) -> Floats:
        """Play a long table in the order of time, and return the results in its own."""
        if stream.advice is not None and self._time is not None:
            self._latest = max(self._latest, stream.advice.times.max())
        if (keys := stream.keys) is None:
            return super()._advance(stream, transformers, recorder)
        self._check_times(keys, stream, predicts=recorder.keep)
        if self._by is not None:
            known = self._series
            numbers = np.array([known.setdefault(key, len(known) + 1) for key in keys.names])
            self._mixer.reserve(len(known) + 1)
            stream = replace(stream, keys=keys._replace(series=numbers[keys.series]))
        order = np.argsort(keys.times, kind="stable")
        mixed, back = super()._advance(stream.take(order), transformers, recorder), order.argsort()
        if stream.teaches:
            self._latest = max(self._latest, keys.times[order[-1]])
        if recorder.advice is not None:
            recorder.advice = [Advice.join(recorder.advice).take(back)]
        if recorder.history is not None:
            if self._by is not None:
                series = keys.series[order]
                parts = np.split(series.argsort(kind="stable"), np.bincount(series).cumsum()[:-1])
                recorder.history.series = dict(zip(keys.names, parts, strict=True))
            recorder.history.reorder(order)
        return mixed[back] if recorder.keep else mixed

    def _check_order(self, stream: Stream) -> None:
        if stream.keys is None:
            super()._check_order(stream)

    def _check_times(self, keys: Keys, stream: Stream, predicts: bool) -> None:
        if stream.timing is not None and stream.timing.in_time and not keys.dated:
            raise ValueError(f"A timedelta as delay needs dates, but {self._time!r} holds numbers.")
        steps = steps_in_time(keys.times, keys.series)
        if keys.times.min() < self._latest:
            warn_user(
                f"The times in {self._time!r} run backwards: these rows are older than some that "
                "the model has learned, so they are predicted from their future. Pass all series "
                "together, with the calls in order of time. For late outcomes, use `observe`.",
            )
        elif keys.times.min() == self._latest and predicts:
            warn_user(
                f"Outcomes of the first time in {self._time!r} were learned in an earlier call, so "
                "its rows are predicted from them. Pass all rows of a time in one call."
            )
        elif steps.min(initial=0) < 0 == steps.max(initial=0):
            warn_user(
                f"The times in {self._time!r} run backwards, newest first. The rows were played in "
                "order of time; sort them oldest first if that is right.",
            )

    def _chunk_size(self, stream: Stream, transformers: Transformers) -> int:
        cells = self._mixer.n_experts * self._mixer.width
        return SLOW_CHUNK if self._mixer.in_python else max(1, CHUNK_CELLS // cells)

    def _check_cells(self, X: Table, numbers: Ints | None = None) -> None:
        size = max(1, CHUNK_CELLS // X.shape[1])
        for start in range(0, X.shape[0], size):
            self._forecasts(take(X, slice(start, start + size)), start)

    def _forecaster(self, stream: Stream, transformers: Transformers) -> Forecaster:
        warned = False

        def forecast(batch: Batch) -> tuple[Floats, Notices]:
            nonlocal warned
            if not len(batch):
                return np.empty((0, self._mixer.n_experts, self._mixer.width)), Notices()
            forecasts, notices = self._forecasts(batch.ask), Notices()
            if not warned and (empty := _empty_rows(forecasts)).any():
                row = batch.start + int(empty.argmax())
                notices.warnings.append(_no_forecast(row, in_time=stream.keys is not None))
                warned = True
            return forecasts, notices

        return forecast

    def _mixed(self, X: Table, warn: Callable[[str], None] = warn) -> Mixed:
        self._require_fitted()
        X, keys = self._split(self._table(X))
        return self._mix_table(self._read(X), keys, warn)

    def _mix_table(self, X: Table, keys: Keys | None, warn: Callable[[str], None]) -> Mixed:
        advice = self._mixer.advice(self._forecasts(X), None, keys and keys.times)
        if keys is not None and self._by is not None:
            numbers = np.array([self._series.get(key, 0) for key in keys.names])
            advice = advice._replace(series=numbers[keys.series])
        if (empty := _empty_rows(advice.forecasts)).any():
            warn(_no_forecast(int(empty.argmax())))
        return self._answers(self._mixer.predict(advice), advice.forecasts)

    def _answers(self, mixed: Mixed, forecasts: Floats) -> Mixed:
        if (empty := _empty_rows(forecasts)).any():
            mixed.values[empty] = mixed.uncorrected[empty] = mixed.intervals[empty] = np.nan
        return mixed


def _empty_rows(table: Floats) -> Any:
    empty = ~np.isfinite(table[:, 0, 0])
    if empty.any():
        empty[empty] = ~np.isfinite(table[empty]).any(axis=(1, 2))
    return empty


def _no_forecast(row: int, in_time: bool = False) -> str:
    where = f"row {row} of X{' in order of time' * in_time}"
    return f"Some rows have no forecast at all, first {where}. Their prediction is NaN."
