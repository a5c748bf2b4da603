"""River models as experts."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from skexperts._data.frames.dicts import Row, RowWithGaps, TableLayout, as_rows
from skexperts._data.frames.tables import Documents
from skexperts._experts.mapped import make_writable
from skexperts._experts.river.inspection import (
    check_outputs,
    contents,
    is_a,
    is_binary,
    is_river,
    is_rivers_own,
    only_reads_rows,
    probabilities,
    river_steps,
    takes_weights,
)
from skexperts._experts.river.rows import Probabilities, RowExpert
from skexperts._experts.task import Targets, Task
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table

_Label = TypeVar("_Label")

_IMPUTERS = "preprocessing.StatImputer", "preprocessing.PreviousImputer"
_NONE_IS_A_CATEGORY = (
    "preprocessing.OneHotEncoder",
    "preprocessing.OrdinalEncoder",
    "feature_extraction.Agg",
    "compose.Grouper",
)


class _Gaps:
    """What a model makes of None. Most of River wants a missing feature left out instead."""

    def __init__(self, model: Model) -> None:
        parts = [part for part in contents(model) if is_river(part)]
        users = [p for p in parts if is_a(p, "compose.FuncTransformer") or not is_rivers_own(p)]
        self.imputes = any(is_a(part, *_IMPUTERS) for part in parts)
        self.has_a_use = bool(users) or any(is_a(part, *_NONE_IS_A_CATEGORY) for part in parts)
        self.transforms = [part.transform_one for part in users if hasattr(part, "transform_one")]
        self.required = {k for p in parts if is_a(p, "preprocessing.StatImputer") for k in p.stats}

    def may_read(self, x: RowWithGaps) -> bool:
        """Tell whether the model imputes, or may have a use for a None that the user wrote."""
        if self.imputes:
            return True
        if not x.from_table:
            return self.has_a_use
        gaps = [name for name, value in x.items() if value is None]
        for transform in self.transforms:
            row = _tried(transform, x)
            if isinstance(row, dict) and any(row.get(name) is not None for name in gaps):
                return True  # the user's own step fills it in
        return False


def _tried(method: Callable[[Row], object], x: RowWithGaps) -> object:
    """Return the method's answer to a row that holds None, or else its error."""
    try:
        return method(dict(x))
    except Exception as error:
        return unless_signalled(error)


class RiverExpert(RowExpert, kind="River regressor"):
    """A River model or pipeline."""

    can_answer = True

    def __init__(self, name: str, model: Model, task: Task) -> None:
        super().__init__(name, model, task)
        if type(self) is RiverExpert:
            check_outputs(name, model, task.width)
        self._inspect_model()

    def _inspect_model(self) -> None:
        """Find out what the model takes. That may change with River, so it is not stored."""
        self._takes_w = takes_weights(self.model)
        self._only_reads = only_reads_rows(self.model)
        self._gaps = _Gaps(self.model)

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        make_writable(self.model)
        self._inspect_model()

    def _fields(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if not name.startswith("_")}

    @property
    def takes_weights(self) -> bool:
        return self._takes_w

    def _given(self, x: Row) -> Row:
        """Return the model's own copy of a row: some change it, as Renamer does, or keep it."""
        if type(x) is dict:
            return x.copy()
        if type(x) is not RowWithGaps:
            return copy.copy(x)
        if self._gaps.may_read(x) and not isinstance(_tried(self.model.predict_one, x), Exception):
            return dict(x)
        return {k: v for k, v in x.items() if v is not None or k in self._gaps.required}

    def forecast_one(self, x: Row) -> float | Probabilities | None:
        if not (self._only_reads and type(x) is dict):
            x = self._given(x)
        answer = self.model.predict_one(x)
        if type(answer) is float:
            return answer if math.isfinite(answer) else None
        if answer is None:
            return None
        if self.task.width > 1 and isinstance(answer, Mapping):  # by output
            return dict(answer)
        number = float(answer)
        return number if math.isfinite(number) else None

    def learn_one(self, x: Row, y: object, w: float) -> None:
        if not (self._only_reads and type(x) is dict):
            x = self._given(x)
        if w != 1.0 and self._takes_w:
            self.model.learn_one(x, y, w=w)
        else:
            self.model.learn_one(x, y)

    def forecast(self, X: Table) -> Floats:
        forecasts = np.full((X.shape[0], self.task.width), np.nan)
        for row, x in zip(forecasts, as_rows(X, self.layout), strict=True):
            answer = self.forecast_one(x)
            if self.task.classes is not None and isinstance(answer, dict):
                row[:] = 0.0
                row[self.task.columns(answer)] = list(answer.values())
            elif isinstance(answer, Mapping):
                row[:] = [answer.get(j) for j in range(len(row))]
            else:
                row[:] = answer
        return forecasts

    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        weights = [1.0] * len(y) if sample_weight is None else sample_weight.tolist()
        if self.layout is None and not isinstance(X, Documents):
            self.layout = TableLayout.of(X)
        rows = list(as_rows(X, self.layout))  # a bad one is refused before any is learned
        for x, target, w in zip(rows, y.tolist(), weights, strict=True):
            self.learn_one(x, dict(enumerate(target)) if y.ndim > 1 else target, w)


class RiverClassifier(RiverExpert, kind="River classifier"):
    """River's binary classifiers know only False and True. `truth` holds those for each label."""

    def __init__(self, name: str, model: Model, task: Task, labels: list[Hashable]) -> None:
        super().__init__(name, model, task)
        # A user's own class inherits "binary" unless it says otherwise, so that proves little.
        binary = is_binary(model) and (is_rivers_own(river_steps(model)[-1]) or len(labels) == 2)
        self.truth: dict[Hashable, bool] | None = {} if binary else None
        if binary and len(labels) > 1:
            self.truth = {label: j > 0 for j, label in enumerate(in_order(labels))}
        for label in labels:
            self.note_label(label)

    def note_label(self, label: Hashable) -> None:
        if self.truth is None or label in self.truth:
            return
        if self.truth:
            self.truth[label] = not any(self.truth.values())
        else:
            self.truth[label] = label == 1

    @property
    def guesses_labels(self) -> bool:
        return self.truth is not None

    def is_void(self, forecast: float | Probabilities) -> bool:
        if not self.truth or not isinstance(forecast, dict):
            return False
        return not forecast.keys() <= self.truth.keys()

    def _checked_truth(self) -> dict[Hashable, bool]:
        if self.truth is not None and len(self.truth) > 2:
            raise ValueError(
                f"{self.model} tells two classes apart, but there are {len(self.truth)}. Wrap it "
                "in river.multiclass.OneVsRestClassifier."
            )
        return self.truth or {}

    def forecast_one(self, x: Row) -> Probabilities | None:
        answer = probabilities(self.model, self._given(x))
        if truth := self._checked_truth():
            labels: dict[Hashable, Hashable] = {value: label for label, value in truth.items()}
            first: Any = next(iter(truth))
            if len(labels) == 1 and first in (0, 1):  # these imply each other
                labels[not first] = type(first)(not first)
            # While the second label is unknown, its probability is left out.
            answer = {labels.get(c, c): p for c, p in answer.items() if c in labels or c in truth}
        total = math.fsum(answer.values())
        if total == 0 or not math.isfinite(total):
            return None
        return {label: p / total for label, p in answer.items()}

    def learn_one(self, x: Row, y: Hashable, w: float) -> None:
        super().learn_one(x, self._checked_truth().get(y, y), w)


def in_order(labels: list[_Label]) -> list[_Label]:
    """Sort labels as scikit-learn does, or leave them if they cannot be compared."""
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return labels
