"""One model for each series of a long table."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import clone
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from skexperts._data.columns import FeatureColumns
from skexperts._data.forecasts.columns import positions_among
from skexperts._data.frames.containers import columns_at, in_order_of_appearance
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import as_table
from skexperts._data.panel.actuals import Actuals, key_columns_of, read_actuals
from skexperts._data.panel.keys import (
    KeyColumns,
    key_names,
    listed_names,
    read_series,
    rows_by_series,
    split_off,
)
from skexperts._data.panel.spelling import Spellings
from skexperts._data.reader import read_features
from skexperts._data.stream import Groups, Stream
from skexperts._estimators import series_work
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.fitted import feature_names, fitted
from skexperts._estimators.methods import StreamModel
from skexperts._estimators.pipeline import as_online
from skexperts._estimators.series_models import SeriesModels
from skexperts._estimators.series_work import Job
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.sklearn.inspection import steps_of
from skexperts._experts.task import Task
from skexperts._mixing.rounds import Mixed
from skexperts._online import checks
from skexperts._online.call import Call, Recorder
from skexperts._online.outcomes import check_outcomes
from skexperts._online.pending.by_id import IssuedParts, PendingById
from skexperts._online.runner import Runner
from skexperts._signals import DeferredInterrupt
from skexperts._storage import Stored
from skexperts._typing import Floats, Ints, Label, Model, Table


def _last_step_has(method: str) -> Callable[["PerSeries"], bool]:
    return lambda self: hasattr(steps_of(self.estimator)[-1], method)


class PerSeries(Stored, StreamModel, MetaEstimatorMixin, BaseEstimator):
    """Keeps an independent copy of a model for each value of a column.

    The rows of different series may be interleaved, and new series may appear at any time. Results
    come in the order of the input. A call that fails or is interrupted changes no series.

    Parameters
    ----------
    estimator : estimator
        A `ForecastCombiner`, an ensemble, or a pipeline that ends in one.
    by : str, int or list of them, default="series"
        The columns or index levels that name the series: labels in a frame, or positions. The
        models do not see them. With several, a series' key is a tuple.
    n_jobs : int, default=None
        How many groups of series run side by side, through joblib and so also on Dask.

    Attributes
    ----------
    estimators_ : dict
        The model of each series.
    weights_ : dict
        The weights of each series.
    classes_ : ndarray
        A classifier's labels, which all series share.
    n_samples_seen_ : int
        The number of rows so far, over all series.
    pending_ : list
        The ids of the issued rows that wait; at most the model's `max_pending`, over all series.

    Notes
    -----
    A key that was never learned is predicted by an untrained model. Batch-only experts need each
    key in `fit`. A model with its own ``by`` can stand inside, say one for each region, which is
    its way onto a cluster. `fit` trains each copy of a pipeline as its own ``fit`` would.

    A large model learns in place. If the call fails, it is rebuilt from an earlier copy and the
    rows since then, so an expert without a seed may have drawn other random numbers.

    With `n_jobs`, the series go to the joblib backend in groups, four for each worker. A model's
    own ``n_jobs`` then means threads in that worker. For a Dask cluster, install the extra
    ``dask``, create a ``Client``, and make the call under
    ``joblib.parallel_config(backend="dask")``. A group whose worker dies is run again.

    Examples
    --------
    >>> import pandas as pd
    >>> from skexperts import ForecastCombiner, PerSeries
    >>> X = pd.DataFrame({"shop": ["a", "b"] * 5, "low": 1.0, "high": 9.0})
    >>> model = PerSeries(ForecastCombiner("ftl"), by="shop").fit(X, [1, 9] * 5)
    >>> model.weights_
    {'a': array([1., 0.]), 'b': array([0., 1.])}
    >>> model.predict(X[:2])
    array([1., 9.])
    """

    _state: SeriesModels | None = None

    def __init__(
        self, estimator: Model, by: Label | list[Label] = "series", n_jobs: int | None = None
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Carry on with more rows. A classifier needs `classes` in the first call."""
        self._partial_fit(X, y, sample_weight, classes)
        return self

    def partial_fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome."""
        recorder = self._partial_fit(X, y, sample_weight, classes, keeps_mixed=True)
        return self._predictions(recorder.mixed)

    @available_if(_last_step_has("partial_fit_predict_proba"))
    def partial_fit_predict_proba(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> Floats:
        """Do as `partial_fit`, and return each row's probabilities from before its outcome."""
        return self._partial_fit(X, y, sample_weight, classes, keeps_mixed=True).mixed.values

    @available_if(_last_step_has("predict_proba"))
    def predict_proba(self, X: Table) -> Floats:
        """Return each row's class probabilities."""
        return self._mix(X).values

    @available_if(_last_step_has("predict_interval"))
    def predict_interval(self, X: Table) -> Floats:
        """Return each row's intervals, as `ForecastCombiner.predict_interval` does."""
        return self._predict_interval(X)

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the model's own kind of score, such as R² or accuracy, over all rows together."""
        return self._score(X, y, sample_weight)

    @property
    def weights_(self) -> dict[Hashable, Floats]:
        """The weights of each series."""
        return {key: model._final.weights_ for key, model in self._started().models.items()}

    @fitted
    def estimators_(self) -> dict[Hashable, Model]:
        """The model of each series."""
        return self._started().hand_out()

    @fitted
    def classes_(self) -> NDArray[Any]:
        """A classifier's labels, which all series share."""
        classes = self._started().task.classes
        if classes is None:
            raise AttributeError("Only a classifier has classes_.")
        return classes

    @fitted
    def n_samples_seen_(self) -> int:
        """The number of rows so far, over all series."""
        return self._started().n_rows

    @fitted
    def n_features_in_(self) -> int:
        """The number of columns, with those of `by`."""
        return self._started().columns.width

    @fitted
    def feature_names_in_(self) -> NDArray[np.object_]:
        """Their names, if ``X`` was a frame with text labels."""
        return feature_names(self._started().columns.labels)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
        tags.regressor_tags, tags.classifier_tags = inner.regressor_tags, inner.classifier_tags
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def _template(self) -> OnlineModel:
        """The model whose arguments all series share."""
        final = next(reversed(steps_of(self.estimator)), None)
        if not isinstance(final, OnlineModel):
            raise TypeError(
                "PerSeries needs a ForecastCombiner, an ensemble, or a pipeline that ends in one; "
                f"got {self.estimator!r}. For a single learner, use an ensemble of one."
            )
        return final

    @property
    def _has_steps(self) -> bool:
        return len(steps_of(self.estimator)) > 1

    @property
    def _pending(self) -> PendingById:
        return PendingById() if self._state is None else self._state.pending

    def _pending_ids(self) -> list[Hashable]:
        if self._state is None or not self._key_columns().has_target_times:
            return list(self._pending.ids)
        return [
            (*(key if isinstance(key, tuple) else [key]), *inner)
            for key, model in self._state.models.items()
            for inner in model.pending_
        ]

    def _started(self) -> SeriesModels:
        if self._state is None:
            raise NotFittedError(
                "This PerSeries instance is not fitted yet. Call fit or partial_fit first."
            )
        return self._state

    def _usable(self) -> Runner:
        model: OnlineModel = next(iter(self._started().models.values()))._final
        return model._usable()

    def _key_columns(self) -> KeyColumns:
        return self._template._key_columns(fresh=True)

    def _task(self, stream: Stream, fitting: bool) -> Task:
        return self._template._task(stream, fitting)

    def _call(self, recorder: Recorder) -> Call:
        return self._template._call(recorder)

    def _read(self, X: Table, fresh: bool = False) -> Stream:
        template, table = self._template, as_table(X)
        if self._state is not None and not fresh:
            table = self._with_known_columns(table, self._state.columns)
        names = key_names(table, self.by)
        columns, rest = split_off(table, [(name, "tell the series apart") for name in names])
        stream = read_features(rest) if self._has_steps else template._read(rest, fresh=True)
        stream.groups = Groups(*read_series(columns, names, len(stream)), Header.of(table))
        return stream

    def _with_known_columns(self, table: Table, known: FeatureColumns) -> Table:
        """Return the table, or refuse it. Named columns of forecasts may come in any order."""
        header = Header.of(table)
        has_forecasts = isinstance(self._template, TableCombiner) and not self._has_steps
        if has_forecasts and header.labels and known.labels and header.labels != known.labels:
            positions = positions_among(header.labels, known.labels)
            if sorted(positions) == list(range(header.width)):
                return columns_at(table, positions)
        header.check(known.labels, known.width, "PerSeries")
        return table

    def _play(
        self, stream: Stream, call: Call, refit: bool = False, untrained: Runner | None = None
    ) -> None:
        assert stream.groups is not None
        header, state = stream.groups.header, None if refit else self._state
        fitting = refit or stream.timing is not None
        action = series_work.fit if refit else series_work.play
        job, stream, rows = self._plan(action, stream, call.recorder, state, fitting)
        if state is None:
            columns = FeatureColumns(header.labels, header.width)
            state = SeriesModels({}, columns, self._task(stream, fitting))
            if not fitting:  # the series start from clones, which know nothing of this
                self._template._warn_of_a_cold_start()
        done = series_work.run(job, state, rows, stream, call.recorder, self.n_jobs)
        with DeferredInterrupt():
            state.commit(done.models, len(stream))
            self._state = state
        done.report(call.recorder, rows, job.told)

    def _predict(self, stream: Stream, call: Call) -> Mixed:
        state, recorder = self._started(), call.recorder
        recorder.keeps_mixed = True
        job, stream, rows = self._plan(series_work.predict, stream, recorder, state, False)
        job.changes_models = False
        done = series_work.run(job, state, rows, stream, recorder, self.n_jobs)
        done.report(recorder, rows, job.told)
        return recorder.mixed

    def _learn_issued(self, stream: Stream, parts: IssuedParts, call: Call) -> None:
        by_series: dict[Hashable, IssuedParts] = {}
        for positions, part in parts:
            by_series.setdefault(part.key, []).append((positions, part))
        rows, own_parts = {}, {}
        for key, its_parts in by_series.items():
            rows[key] = np.sort(np.concatenate([positions for positions, _ in its_parts]))
            own_parts[key] = [(rows[key].searchsorted(at), part) for at, part in its_parts]
        self._observe(series_work.learn_issued, stream, rows, call.recorder, own_parts)

    def _observe_by_target_time(
        self, y: Any, ids: Any, sample_weight: ArrayLike | None, call: Call
    ) -> None:
        if self._state is None:
            return
        outer, inner = listed_names(self.by), self._key_columns().of_outcomes
        columns = key_columns_of(y, ids, outer + inner)
        actuals = read_actuals(y, columns[len(outer) :], inner, sample_weight)
        names, codes = read_series(columns[: len(outer)], outer, len(actuals))
        models = self._state.models
        names = self._as_known(names, models, call.recorder)
        pairs = zip(names, rows_by_series(codes), strict=True)
        if rows := {key: its_rows for key, its_rows in pairs if key in models}:
            self._observe(series_work.learn_actuals, actuals, rows, call.recorder)
        else:
            call.recorder.warn_of_input(
                f"No outcome can find its rows: the ids have keys such as {names[0]!r}, but "
                f"{self.by!r} has {next(iter(models))!r}. Give both the same keys."
            )

    def _observe(
        self,
        action: series_work.Action,
        outcomes: Stream | Actuals,
        rows: dict[Hashable, Ints],
        recorder: Recorder,
        parts: dict[Hashable, IssuedParts] | None = None,
    ) -> None:
        state = self._started()
        done = series_work.run(Job(action), state, rows, outcomes, recorder, self.n_jobs, parts)
        with DeferredInterrupt():
            state.commit(done.models, 0)
            recorder.n_done = len(outcomes)
        done.report(recorder, rows, [])

    def _plan(
        self,
        action: series_work.Action,
        stream: Stream,
        recorder: Recorder,
        state: SeriesModels | None,
        fitting: bool,
    ) -> tuple[Job, Stream, dict[Hashable, Ints]]:
        """Return the job, the stream with the classes of all series, and the rows of each.

        The whole table is checked once here, so that errors give its own row numbers.
        """
        assert stream.groups is not None
        models = {} if state is None else state.models
        first, codes = in_order_of_appearance(stream.groups.codes)
        names = [stream.groups.names[j] for j in stream.groups.codes[first]]
        keys = self._as_known(names, models, recorder)
        if state is not None:
            classes = state.task.classes if stream.classes is None else stream.classes
            stream = replace(stream, classes=classes, n_outputs=state.task.width)
        task = self._task(stream, fitting)
        if state is not None and not task.is_like(state.task):
            raise ValueError("The outputs or classes are not the same as in the first call.")

        job = Job(action, recorder.keeps_mixed, recorder.keeps_history, recorder.keeps_intervals)
        if any(key not in models for key in keys):
            job.template = clone(as_online(self.estimator))
        if self._has_steps:  # each series has its own, so nothing is known of their output
            check_outcomes(stream, task, None)
        elif job.template is None:
            checks.check(self._usable(), stream, job.told.append)
        else:
            rows = stream.X, stream.header
            job.untrained = self._template._new_runner(stream, *rows, fitting, job.told.append)
            checks.check(job.untrained, stream, job.told.append)
        for doubt in job.told:
            recorder.warn_of_input(doubt)
        rows_of_series = dict(zip(keys, rows_by_series(codes), strict=True))
        return job, replace(stream, classes=task.classes), rows_of_series

    def _as_known(
        self, keys: list[Hashable], models: dict[Hashable, Model], recorder: Recorder
    ) -> list[Hashable]:
        """Return the keys in the spelling that the `models` have."""
        return Spellings(models).match(
            keys, f"The series column {self.by!r}", recorder.warn_of_input
        )
