"""One model for each series of a long table."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skexperts._data.tables import are_names, as_table, check_columns, column_names
from skexperts._estimators.late import LateOutcomes, Parts, unlearned
from skexperts._estimators.quantile_combiner import QuantileCombiner
from skexperts._estimators.series import (
    Job,
    Split,
    as_online,
    final_model,
    learn_group,
    observe_group,
    predict_group,
    run_group,
)
from skexperts._estimators.stream import Recorder, Stream
from skexperts._estimators.uncertain import WithIntervals
from skexperts._experts.batch import Task
from skexperts._experts.steps import steps_of
from skexperts._storage import Stored
from skexperts._typing import Floats, Model, Table
from skexperts._workers import each

_TASKS_PER_WORKER = 4  # enough to even out the load, and to lose little with a worker


def _estimator_has(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(as_online(self.estimator), method)


class PerSeries(LateOutcomes, WithIntervals, Stored, MetaEstimatorMixin, BaseEstimator):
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

    estimators_: dict[Any, Model]
    n_samples_seen_: int
    _task: Task

    def __init__(self, estimator: Model, by: Any = "series", n_jobs: int | None = None) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Forget all series, then learn the rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, 1 + n_features)
            The rows, each series' oldest first.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses.

        Returns
        -------
        self : object
            The fitted model.
        """
        self._learn(self._stream(X, y, sample_weight, refit=True), Recorder())
        return self

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Carry on with more rows. A classifier needs `classes` in the first call."""
        self._learn(self._stream(X, y, sample_weight, classes=classes), Recorder())
        return self

    def partial_fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> Any:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome."""
        mixed = self._learn(self._stream(X, y, sample_weight, classes=classes), Recorder(keep=True))
        return self._predictions(mixed)

    def predict(self, X: Table) -> Any:
        """Predict each row with its series' model; for a new series, with an untrained one."""
        mixed = self._mixed(X)
        return self._predictions(mixed)

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Table) -> Floats:
        """Return each row's class probabilities."""
        return self._mixed(X)

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the model's own kind of score, such as R² or accuracy, over all rows together."""
        if isinstance(final_model(self.estimator), QuantileCombiner):
            predicted = self.predict(X)
            return float(self._any_model()._score_of(predicted, self._stream(X, y, sample_weight)))
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    @property
    def weights_(self) -> dict[Any, Floats]:
        """The weights of each series."""
        check_is_fitted(self)
        return {key: steps_of(model)[-1].weights_ for key, model in self.estimators_.items()}

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
        tags.regressor_tags, tags.classifier_tags = inner.regressor_tags, inner.classifier_tags
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimators_")

    def _require_fitted(self) -> None:
        check_is_fitted(self)

    def _any_model(self) -> Model:
        return final_model(next(iter(self.estimators_.values())))

    def _predictions(self, mixed: Floats) -> Any:
        return self._any_model()._predictions(mixed)

    def _has_one_coverage(self) -> bool:
        return bool(self._any_model()._has_one_coverage())

    def _max_pending(self) -> int:
        return final_model(self.estimator).max_pending

    def _table(self, X: Any) -> Table:
        return as_table(X)

    def _read(self, X: Table) -> Table:
        check_is_fitted(self)
        X = as_table(X)
        check_columns(X, self.n_features_in_, self._columns, type(self).__name__)
        return X

    def _stream(self, X: Table, y: Any, sample_weight: Any = None, **options: Any) -> Stream:
        return final_model(self.estimator)._stream(X, y, sample_weight, **options)

    def _learn(self, stream: Stream, recorder: Recorder) -> Floats:
        results, split = self._train(stream, recorder)
        return self._gather(results, split, recorder)

    def _issue(self, stream: Stream, recorder: Recorder) -> tuple[Floats, Parts]:
        recorder.advice = []
        results, split = self._train(stream, recorder)
        issued = [part for result in results for part in result.issued.values()]
        positions = np.split(split.order, split.sizes.cumsum()[:-1])
        return self._gather(results, split, recorder), [*zip(positions, issued, strict=True)]

    def _observe(self, parts: Parts, stream: Stream, recorder: Recorder) -> None:
        stream.check(self._task, self._any_model()._mixer.loss)
        by_series: dict[Any, Parts] = {}
        for positions, part in parts:
            by_series.setdefault(part.key, []).append((positions, part))
        work = []
        for key, its in by_series.items():
            rows = np.sort(np.concatenate([positions for positions, _ in its]))
            its = [(rows.searchsorted(positions), part) for positions, part in its]
            work.append((key, self.estimators_[key], its, stream.take(rows)))
        n, job = self._n_groups(recorder), Job(None, self._task, keep=False, keep_history=False)
        results = self._map(observe_group, job, [work[j::n] for j in range(n)], recorder)
        for result in results:
            self.estimators_.update(result.models)
        recorder.n_done = len(stream)
        self._tell(results, recorder)

    def _train(self, stream: Stream, recorder: Recorder) -> tuple[list[Any], Split]:
        new = stream.refit or not hasattr(self, "estimators_")
        X = stream.X if new else self._read(stream.X)
        if not new and stream.classes is None:
            stream.classes = self._task.classes
        job, split = Job.prepare(self.estimator, self.by, stream, recorder)
        if not new and not (
            job.task.width == self._task.width and np.all(job.task.classes == self._task.classes)
        ):
            raise ValueError("The outputs or classes are not the same as in the first call.")
        if new:  # the series start from clones, which know nothing of this
            final_model(self.estimator)._warn_of_a_cold_start(stream)
        models = {} if new else self.estimators_
        results = self._map(
            learn_group, job, split.groups(self._n_groups(recorder), models), recorder
        )

        # Nothing has changed so far: the groups have trained copies.
        trained = {key: model for result in results for key, model in result.models.items()}
        self.estimators_ = models | trained
        self.n_samples_seen_ = (0 if new else self.n_samples_seen_) + X.shape[0]
        if new:
            self._task, self._columns, self._pending = job.task, column_names(X), None
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if are_names(self._columns):
                self.feature_names_in_ = np.array(self._columns, dtype=object)
            if job.task.classes is not None:
                self.classes_ = job.task.classes
        if recorder.history is not None:
            recorder.history.join({k: h for r in results for k, h in r.histories.items()})
            recorder.history.reorder(split.order)
        return results, split

    def _intervals(self, X: Table) -> Floats:
        return self._mixed(X, intervals=True)

    def _mixed(self, X: Table, intervals: bool = False) -> Floats:
        X, recorder = self._read(X), Recorder(keep=True)
        stream = unlearned(self, X, self._task.classes)  # which a new series has to play
        job, split = Job.prepare(self.estimator, self.by, stream, recorder)
        job.intervals, groups = intervals, split.groups(self._n_groups(recorder), self.estimators_)
        return self._gather(self._map(predict_group, job, groups, recorder), split, recorder)

    def _n_groups(self, recorder: Recorder) -> int:
        n_workers = effective_n_jobs(self.n_jobs)
        return int(max(n_workers * _TASKS_PER_WORKER, 50 if recorder.progress else 0))

    def _map(
        self, work: Callable[..., Any], job: Job, groups: Iterable[Any], recorder: Recorder
    ) -> list[Any]:
        n_workers = effective_n_jobs(self.n_jobs)
        # A tuple travels inside the task. Dask would park a large object on one worker, and lose
        # it with that worker.
        tasks = (((work, job, group), n_workers > 1) for group in groups)
        results = []
        streams = getattr(get_active_backend()[0], "supports_return_generator", False)
        return_as = "generator" if streams else "list"
        for result in each(run_group, tasks, n_workers, batch_size=1, return_as=return_as):
            results.append(result)
            if recorder.progress is not None:
                recorder.progress(result.n_rows)
        return results

    def _tell(self, results: list[Any], recorder: Recorder) -> None:
        messages = [message for result in results for message in result.warnings]
        if messages:
            more = f" There are {len(messages) - 1} more such warnings." * (len(messages) > 1)
            recorder.warn(messages[0] + more)

    def _gather(self, results: list[Any], split: Split, recorder: Recorder) -> Floats:
        self._tell(results, recorder)
        by_series = np.vstack([result.mixed for result in results])
        mixed = np.empty_like(by_series)
        mixed[split.order[: len(mixed)]] = by_series
        return mixed
