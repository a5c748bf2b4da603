"""What the arguments of an ensemble mean, and the untrained model that they describe."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import get_tags

from skexperts._data.classes import distinct_labels
from skexperts._data.columns import FeatureColumns
from skexperts._data.keys import KeyColumns
from skexperts._data.reader import read_features
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._data.tables import as_array, missing
from skexperts._estimators.expert_list import Pairs, by_name, checked_pairs
from skexperts._experts.adapt import adapt, adopt, fresh
from skexperts._experts.base import Expert
from skexperts._experts.batch import Task
from skexperts._experts.expert_set import ExpertSet
from skexperts._experts.health import is_strict
from skexperts._limits import check_round
from skexperts._mixing.mixer import Mixer
from skexperts._online.call import Options
from skexperts._online.folds import check_cv_setting
from skexperts._online.learners import Learners
from skexperts._online.prefit import known_labels, require_training, warn_if_discarded
from skexperts._online.runner import Runner
from skexperts._online.training import Training, is_prefit
from skexperts._parameters import count
from skexperts._typing import Model, Table, Warn

_NO_KEYS = KeyColumns(None, None)


class EnsembleArguments(Protocol):
    """What both ensembles take."""

    estimators: Pairs
    combiner: Any
    loss: Any
    batch_size: int
    on_error: str
    n_jobs: int | None
    verbose: bool
    cv: Any
    warm_up: int
    max_pending: int
    get_params: Callable[..., dict[str, Any]]


@dataclass
class EnsembleSettings:
    """The `Settings` of a regressor or a classifier. `stages` are arguments of its mixer."""

    model: EnsembleArguments
    classifies: bool
    stages: dict[str, Any] = field(default_factory=dict)

    key_columns = _NO_KEYS

    def __post_init__(self) -> None:
        self.name = type(self.model).__name__
        self.training = Training(self.model.cv, self.model.combiner, self.model.warm_up)

    def options(self) -> Options:
        model = self.model
        if model.cv is not None:
            check_cv_setting(model.cv)
        if model.n_jobs is not None and (
            model.n_jobs == 0 or not isinstance(model.n_jobs, Integral)
        ):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {model.n_jobs!r}.")
        batch_size = count("batch_size", model.batch_size, 1)
        strict = is_strict(model.on_error)
        return Options(model.verbose, model.max_pending, batch_size, model.n_jobs, strict)

    def read(self, X: Table, keys: KeyColumns) -> Stream:
        return read_features(X)

    def takes_outputs(self) -> bool:
        return bool(get_tags(self.model).target_tags.multi_output)

    def task(self, stream: Stream, fitting: bool) -> Task:
        if self.classifies:
            classes = self._classes(stream, fitting)
            return Task(len(classes), classes, uses_margins=self.stages["calibrate"])
        if stream.y is None:
            return Task(stream.n_outputs)
        return Task(stream.y.shape[1] if len(stream.y.shape) == 2 else 1)

    def start(self, stream: Stream, rows: Stream, fitting: bool, warn: Warn) -> Runner:
        pairs = self.pairs(self.model.estimators)
        task = self.task(stream, fitting)
        check_round(len(pairs), task.width)
        labels = None if task.classes is None else task.classes.tolist()
        combiner, loss = self.model.combiner, self.model.loss
        mixer = Mixer(combiner, loss, len(pairs), task.width, labels, **self.stages)
        experts = [self.expert(name, model, task) for name, model in pairs]
        if is_prefit(self.model.cv):
            require_training(experts)
        columns = FeatureColumns(rows.header.labels, rows.header.width)
        columns.warn_of_a_saved_index(warn)
        return Runner(Learners(ExpertSet(experts, rows.X)), mixer, task, Schema(self.name, columns))

    def warn_of_a_cold_start(self) -> None:
        if not is_prefit(self.model.cv):
            warn_if_discarded(list(self.pairs(self.model.estimators)))

    def pairs(self, estimators: Pairs) -> Pairs:
        """Return the experts that are not dropped, or refuse the list."""
        return checked_pairs(estimators, list(self.model.get_params(deep=False)), self.classifies)

    def expert(self, name: str, model: Model, task: Task) -> Expert:
        """Return an expert that owns a copy of `model`: a trained one with ``cv="prefit"``."""
        warm_up = count("warm_up", self.model.warm_up, 1)
        if is_prefit(self.model.cv):
            return adopt(name, model, task, warm_up)
        return adapt(name, fresh(model), task, warm_up)

    def _classes(self, stream: Stream, fitting: bool) -> NDArray[Any]:
        """Return all labels, sorted: those declared, known to trained experts, or in a fit."""
        y = np.empty(0) if stream.y is None else as_array(stream.y)
        labels = stream.classes
        if labels is None and is_prefit(self.model.cv):
            labels = known_labels(list(by_name(self.model.estimators).values()), y[~missing(y)])
        if labels is None and not fitting:
            method = "" if stream.y is None else " to partial_fit"
            raise ValueError(
                f"classes must be passed on the first call{method}, with all labels that will "
                "ever occur."
            )
        return sorted_classes(y if labels is None else as_array(labels))


def sorted_classes(labels: NDArray[Any]) -> NDArray[Any]:
    """Return the distinct labels that are not missing, or refuse them."""
    classes = distinct_labels(labels)
    if len(classes) < 2:
        raise ValueError(f"Expected at least 2 classes; got {len(classes)} class: {classes}.")
    return classes
