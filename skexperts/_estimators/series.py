"""Splits a long table into groups of series, and runs one group. Workers execute this file."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn import clone
from sklearn.pipeline import Pipeline

from skexperts._data.tables import numbers
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.forecast_combiner import ForecastCombiner
from skexperts._estimators.keys import key_names, number_series, split_off, warn_if_backwards
from skexperts._estimators.late import Parts, as_issued
from skexperts._estimators.pending import Issued
from skexperts._estimators.pipeline import OnlinePipeline
from skexperts._estimators.stream import Recorder, Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.batch import Task
from skexperts._experts.steps import steps_of
from skexperts._experts.transformers import Transformers
from skexperts._mixing.history import History
from skexperts._typing import Floats, Ints, Model


def as_online(model: Model) -> Model:
    """Return `model`, or for a plain Pipeline an OnlinePipeline of the same steps."""
    return OnlinePipeline(model.steps) if type(model) is Pipeline else model


@dataclass
class Group:
    """Some series, one after the other, with their models if they have any."""

    keys: list[Any]
    sizes: Ints
    models: list[Model | None]
    stream: Stream

    def __iter__(self) -> Iterator[tuple[Any, Model | None, Stream]]:
        cuts = itertools.pairwise([0, *self.sizes.cumsum().tolist()])
        for key, model, rows in zip(self.keys, self.models, cuts, strict=True):
            yield key, model, self.stream.take(slice(*rows))


@dataclass
class Split:
    """A long table. Taken in `order`, its rows are the series `keys` with these `sizes`."""

    keys: list[Any]
    sizes: Ints
    order: Ints
    stream: Stream

    def groups(self, n_groups: int, models: dict[Any, Model]) -> Iterator[Group]:
        """Yield at most `n_groups` groups with about equal numbers of rows."""
        starts = np.concatenate([[0], self.sizes.cumsum()])
        cuts = np.unique(starts.searchsorted(np.linspace(0, starts[-1], n_groups + 1)))
        for first, last in itertools.pairwise(cuts):
            keys, rows = self.keys[first:last], self.order[starts[first] : starts[last]]
            theirs = [models.get(key) for key in keys]
            yield Group(keys, self.sizes[first:last], theirs, self.stream.take(rows))


def final_model(estimator: Model) -> OnlineModel:
    """Return the ensemble or combiner that `estimator` is, or ends in."""
    if not isinstance(final := steps_of(estimator)[-1], OnlineModel):
        raise TypeError(
            "PerSeries needs a ForecastCombiner, an ensemble, or a pipeline that ends in one; "
            f"got {estimator!r}. For a single learner, use an ensemble of one."
        )
    return final


@dataclass
class Job:
    """What is the same for all series: the untrained model, and what to send back."""

    template: Model
    task: Task
    keep: bool
    keep_history: bool
    keep_advice: bool = False
    intervals: bool = False  # predict those, and not the values

    @classmethod
    def prepare(
        cls, estimator: Model, by: Any, stream: Stream, recorder: Recorder
    ) -> tuple["Job", Split]:
        """Check the whole table once, so that errors give its own row numbers, and split it."""
        template = clone(as_online(estimator))
        final = final_model(template)
        names = key_names(stream.X, by)
        columns, X = split_off(stream.X, [(name, "tell the series apart") for name in names])
        keys, codes = number_series(columns, names)
        sample = template if _is_plain(template) else clone(final)
        table = sample._split(X)[0] if isinstance(sample, TableCombiner) else X
        sample._start(table, stream)
        stream.check(sample._task, sample._mixer.loss)
        if final is template:
            sample._check_cells(table)
        if sample is template:  # the series' models will not see the frame
            sample._check_outcomes(stream, X)
            if stream.teaches:
                warn_if_backwards(X, series=codes)
            X, template.verbose = numbers(X, "X"), False
        stream = replace(stream, X=X, classes=sample._task.classes)
        split = Split(keys, np.bincount(codes), np.argsort(codes, kind="stable"), stream)
        wanted = recorder.keep, recorder.history is not None, recorder.advice is not None
        return cls(template, sample._task, *wanted), split


@dataclass
class Result:
    """What a group sends back."""

    n_rows: int
    mixed: Floats = field(init=False)
    models: dict[Any, Model] = field(default_factory=dict)
    issued: dict[Any, Issued] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    histories: dict[Any, History] = field(default_factory=dict)


def run_group(task: tuple[Callable[[Job, Any], Result], Job, Any], in_worker: bool) -> Result:
    """Do a task. A worker keeps it to itself: on Dask, each model would submit tasks of its own."""
    work, job, group = task
    with parallel_config("threading", n_jobs=1) if in_worker else contextlib.nullcontext():
        return work(job, group)


def learn_group(job: Job, group: Group) -> Result:
    """Train copies of a group's models. The originals stay, so a lost task can run again."""
    result = Result(len(group.stream))
    parts = []
    for key, model, stream in group:
        result.models[key] = model = _copy(job.template if model is None else model)
        recorder = _recorder(key, job, result)
        with _blaming(key):
            parts.append(_learn(model, stream, recorder))
        if recorder.advice is not None:
            result.issued[key] = replace(as_issued(model, stream, recorder.advice), key=key)
    result.mixed = np.vstack(parts)
    return result


def predict_group(job: Job, group: Group) -> Result:
    """Predict a group's rows."""
    result, parts = Result(len(group.stream)), []
    for key, model, stream in group:
        with _blaming(key):
            parts.append(_predict(model, stream, job, _recorder(key, job, result)))
    result.mixed = np.vstack(parts)
    return result


def _predict(model: Model | None, stream: Stream, job: Job, recorder: Recorder) -> Floats:
    X, n = stream.X, len(stream)
    if model is None:
        recorder.history = History()
        _learn(_copy(job.template), stream, recorder)
        mixed = recorder.history.compact()[1]
    elif _is_plain(model):
        mixed = model._mix_table(X, None, recorder.warn)
    elif isinstance(model, TableCombiner):
        mixed = model._mixed(X, recorder.warn)
    elif job.intervals:
        return np.asarray(model.predict_interval(X)).reshape(n, 2, -1)
    else:
        predict = model.predict if job.task.classes is None else model.predict_proba
        return np.asarray(predict(X)).reshape(n, -1)
    return np.asarray(mixed.intervals if job.intervals else mixed.values)


def observe_group(job: Job, group: list[tuple[Any, Model, Parts, Stream]]) -> Result:
    """Let copies of some series' models learn the outcomes of issued rows."""
    result = Result(0)
    for key, model, parts, stream in group:
        result.models[key] = model = _copy(model)
        with _blaming(key):
            model._observe(parts, stream, _recorder(key, job, result))
    return result


def _is_plain(model: Model) -> bool:
    """Tell whether `model` is a combiner of one series, of which there may be very many."""
    return type(model) is ForecastCombiner and model.time is None and model.by is None


def _copy(model: Model) -> Model:
    if not _is_plain(model):
        return copy.deepcopy(model)
    twin = object.__new__(ForecastCombiner)  # only its mixer ever changes in place
    twin.__dict__ = {**vars(model), "_mixer": copy.deepcopy(model._mixer)}
    return twin


def _learn(model: Model, stream: Stream, recorder: Recorder) -> Floats:
    if _is_plain(model):  # it is started, and its table checked
        return np.asarray(model._advance(stream, Transformers([]), recorder))
    mixed: Floats = model._learn(stream, recorder)
    return mixed


def _recorder(key: Any, job: Job, result: Result) -> Recorder:
    def warn(message: str) -> None:
        result.warnings.append(f"In series {key!r}, counting its own rows: {message}")

    history = result.histories.setdefault(key, History()) if job.keep_history else None
    return Recorder(job.keep, history, warn=warn, advice=[] if job.keep_advice else None)


@contextlib.contextmanager
def _blaming(key: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.__notes__ = [n for n in getattr(error, "__notes__", []) if "is intact" not in n]
        error.add_note(f"In series {key!r}. No series has changed.")
        raise
