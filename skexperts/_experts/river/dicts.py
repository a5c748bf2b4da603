"""scikit-learn estimators as experts for rows that are dicts."""

import copy
import math
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from skexperts._data.frames.dicts import Row, frame_of_one_row
from skexperts._data.frames.tables import all_finite, as_table
from skexperts._experts.adapt import adapt, adopt, check_model, fresh
from skexperts._experts.batch import Batch
from skexperts._experts.river.experts import RiverClassifier, RiverExpert
from skexperts._experts.river.inspection import is_river, river_copy, river_steps
from skexperts._experts.river.rows import Probabilities, RowExpert, RowExpertSet
from skexperts._experts.sklearn.experts import BatchExpert
from skexperts._experts.sklearn.inspection import inner_steps, is_retrain, steps_of
from skexperts._experts.task import Task
from skexperts._typing import Floats, Model, Table

_CAN_GROW = {SGDRegressor, SGDClassifier, StandardScaler}
# An SGD model's coefficients and intercepts. If it averages, the first pair mirrors another.
_LINEAR_MODELS = {
    "coef_": "intercept_",
    "_standard_coef": "_standard_intercept",
    "_average_coef": "_average_intercept",
}
_OF_A_NEW_FEATURE = {**dict.fromkeys(_LINEAR_MODELS, 0), "mean_": 0, "var_": 0, "scale_": 1}


def expert_set_for_rows(
    models: Iterable[Model], labels: list[Hashable] | None, uses_margins: bool = False
) -> RowExpertSet[Any]:
    """Return experts for dicts that own copies of the `models`; with `labels`, classifiers."""
    expert_set: RowExpertSet[Any] = RowExpertSet(1 if labels is None else max(len(labels), 2))
    for model in models:
        taken = [expert.name for expert in expert_set.experts]
        expert_set.add(adopt_for_rows(model, None, taken, labels, uses_margins))
    if not expert_set.experts:
        raise ValueError("models is empty. At least one is required.")
    return expert_set


def adopt_for_rows(
    model: Model,
    name: str | None,
    taken: list[str],
    labels: list[Hashable] | None,
    uses_margins: bool = False,
) -> RowExpert:
    """Return an expert for dicts that owns a copy of `model`; with `labels`, a classifier.

    Its `name` must not be `taken`. By default it is that of the model's class.
    """
    if isinstance(model, tuple):
        raise TypeError("River's ensembles take plain models, not (name, model) pairs.")
    if name is None:
        base = type(river_steps(model)[-1] if is_river(model) else model).__name__
        candidates = [base, *(f"{base}_{n}" for n in range(2, len(taken) + 2))]
        name = next(candidate for candidate in candidates if candidate not in taken)
    elif name in taken:
        raise ValueError(f"Expert names must be unique; {name!r} is a duplicate.")
    check_model(name, model, classifies=labels is not None)
    if not is_river(model):
        return DictExpert(name, model, labels, uses_margins)
    if labels is None:
        return RiverExpert(name, river_copy(model), Task())
    return RiverClassifier(name, river_copy(model), Task(), labels)


class DictExpert(RowExpert, kind="for dicts"):
    """Lays dicts out as the columns that an `inner` expert knows. A missing feature is 0.

    An SGD model on the compiled path grows with new features and labels. Any other ignores a new
    feature, and starts afresh at a new label, with a warning.
    """

    takes_dicts = False  # it starts with a vectoriser
    texts: frozenset[Hashable] = frozenset()  # the features that have held one; their gaps are NaN

    def __init__(
        self, name: str, model: Model, labels: list[Hashable] | None, uses_margins: bool = False
    ) -> None:
        known = getattr(model, "classes_", labels)
        self.labels = None if labels is None else np.asarray(known).tolist()
        self.inner = adopt(name, model, _task_for(self.labels or [], uses_margins))
        if isinstance(self.inner, BatchExpert):
            raise ValueError(
                f"Expert {name!r} has no partial_fit. Wrap it in skexperts.Retrain, or fit it "
                "first and pass it as sklearn.frozen.FrozenEstimator(model)."
            )
        self.name = name
        self.health = copy.copy(self.inner.health)
        self.columns: list[Hashable] = list(getattr(model, "feature_names_in_", []))
        steps = inner_steps(model)
        parts = [*steps, *(p for s in steps for p in getattr(s, "get_params", dict)().values())]
        selects = any(isinstance(part, ColumnTransformer) for part in parts)
        self.named = bool(self.columns) or (selects and not self.health.trained)
        inputs = [get_tags(s).input_tags for s in steps if hasattr(s, "__sklearn_tags__")]
        self.takes_dicts = bool(inputs) and inputs[0].dict
        imputes = any(type(part).__module__.startswith("sklearn.impute") for part in parts)
        accepts_nan = imputes or (bool(inputs) and all(tags.allow_nan for tags in inputs))
        self.gap = math.nan if accepts_nan else 0.0
        self.told_of_features = False

    model = property(lambda self: self.inner.model)
    task = property(lambda self: self.inner.task)

    @property
    def takes_weights(self) -> bool:
        return self.inner.takes_weights

    @property
    def can_answer(self) -> bool:
        return self.inner.can_answer and (self.labels is None or self.task.classes is not None)

    def forecast(self, X: Table) -> Floats:
        return self.inner.forecast(X)

    def learn(self, X: Table, y: Floats, sample_weight: Floats | None) -> None:
        batch = Batch.to_learn(X, y, sample_weight)
        for error in self.inner.run(batch, batch_size=1).errors.values():
            raise error

    def forecast_one(self, x: Row) -> float | Probabilities | None:
        if not self.can_answer:
            return None
        with np.errstate(all="ignore"):
            forecast = self.forecast(self._table(x))[0]
        if not all_finite(forecast):
            return None
        if self.task.classes is None:
            return float(forecast[0])
        return dict(zip(self.task.classes.tolist(), forecast.tolist(), strict=True))

    def learn_one(self, x: Row, y: Hashable, w: float) -> list[str]:
        warnings = [] if self.takes_dicts or isinstance(x, str) else self._note_features(x)
        if not self.inner.learns_online:
            return warnings
        if self.labels is None:
            outcome = np.array([[y]], dtype=float)
        else:
            if y not in self.labels:
                warnings += self._add_label(y)
            if self.task.classes is None:  # there is no second class to tell it from yet
                return warnings
            outcome = np.eye(self.task.width)[self.task.columns([y])]
        self.learn(self._table(x), outcome, None if w == 1.0 else np.array([w], dtype=float))
        # Steps that could be fitted are not misconfigured, should they now meet a new category.
        self.health.answered |= self.inner.transforms_at_once and self.can_answer
        return warnings

    def _table(self, x: Row) -> Table:
        """Return a row as a table of the columns that the model knows."""
        if isinstance(x, str):
            return as_table([x])
        if self.takes_dicts:
            return as_table([{name: value for name, value in x.items() if value is not None}])
        columns = self.columns or list(x)
        cells = {name: x.get(name) for name in columns}
        gaps = [name for name in columns if cells[name] is None]
        cells |= {name: math.nan if name in self.texts else self.gap for name in gaps}
        if not (self.named or self.texts) and all(isinstance(v, Real) for v in cells.values()):
            return np.array([[*cells.values()]], dtype=float)
        return frame_of_one_row(cells, untyped=self.texts.intersection(gaps))

    def _can_grow(self) -> bool:
        plain = {type(step) for step in steps_of(self.model)} <= _CAN_GROW
        return plain and self.inner.why_not_compiled(is_sparse=False) is None

    def _note_features(self, x: Row) -> list[str]:
        """Take note of the row's new features and its texts, and return any warnings."""
        known = set(self.columns)
        new = [name for name in x if name not in known]
        notices = self._add_features(new)
        self.texts |= {name for name in self.columns if isinstance(x.get(name), str)}
        return notices

    def _add_features(self, new: list[Hashable]) -> list[str]:
        if not self.inner.health.trained or not self.columns:
            self.columns += new
        elif new and self._can_grow() and not self.named:
            # Exactly as if the new features had been 0 until now.
            self.columns += new
            for step in steps_of(self.inner.model):
                step.n_features_in_ = len(self.columns)
                for name, value in _OF_A_NEW_FEATURE.items():
                    if (old := getattr(step, name, None)) is not None:
                        extra = np.full((*old.shape[:-1], len(new)), value)
                        setattr(step, name, np.concatenate([old, extra], axis=-1))
        elif new and self.inner.learns_online and not self.told_of_features:
            self.told_of_features = True
            return [
                f"Expert {self.name!r} ignores new features, such as {new[0]!r}. To use them, "
                "put all features into the first row."
            ]
        return []

    def _add_label(self, y: Hashable) -> list[str]:
        """Let the model learn one more class, and return any warnings."""
        assert self.labels is not None
        self.labels.append(y)
        task = _task_for(self.labels, self.task.uses_margins)
        is_implied = task.classes is None or np.array_equal(self.task.classes, task.classes)
        if self.inner.health.trained and not is_implied:
            final = steps_of(self.model)[-1]
            if is_retrain(final) and hasattr(final, "classes_"):
                final.__skexperts_add_classes__(task.classes)  # it keeps its rows
            elif self._can_grow():
                _regroup(final, task)
            else:
                self.inner = adapt(self.name, fresh(self.model), task)
                self.health.answered = False
                self.health.n_learned = 0
                return [
                    f"Expert {self.name!r} starts afresh, as it cannot add the class {y!r}. "
                    "Pass the ensemble all labels as classes to avoid that."
                ]
        self.inner.task = task
        return []


def _task_for(labels: list[Any], uses_margins: bool) -> Task:
    """Return the task of telling these labels apart. It has no classes until there are two."""
    if len(labels) == 1 and labels[0] in (0, 1):  # as in River, these mean a binary task
        labels = [labels[0], type(labels[0])(not labels[0])]
    if len(labels) < 2:
        return Task(uses_margins=uses_margins)
    return Task(len(labels), np.unique(labels), uses_margins)


def _regroup(sgd: Model, task: Task) -> None:
    """Give an SGDClassifier other classes. Each keeps its one-against-all model."""
    assert task.classes is not None
    for coef, intercept in _LINEAR_MODELS.items():
        if getattr(sgd, coef, None) is None:
            continue
        models = np.column_stack([np.atleast_2d(getattr(sgd, coef)), getattr(sgd, intercept)])
        models = np.vstack([-models, models]) if len(models) == 1 else models
        by_label = dict(zip(sgd.classes_.tolist(), models, strict=True))
        untrained = np.zeros(models.shape[1])
        models = np.array([by_label.get(label, untrained) for label in task.classes.tolist()])
        models = models[1:] if task.width == 2 else models
        setattr(sgd, coef, models[:, :-1].copy())
        setattr(sgd, intercept, models[:, -1].copy())
    sgd.classes_ = task.classes
