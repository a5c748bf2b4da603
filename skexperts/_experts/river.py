"""River models as experts."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from skexperts._experts.batch import Task
from skexperts._experts.river_models import (
    check_outputs,
    contents,
    is_a,
    is_binary,
    is_river,
    is_rivers_own,
    probabilities,
    river_steps,
    takes_weights,
)
from skexperts._experts.rows import Gappy, Row, RowExpert, as_rows
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table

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

    def may_read(self, x: Gappy) -> bool:
        """Tell whether the model imputes, or may have a use for a None that the user wrote."""
        if self.imputes or not x.from_table:
            return self.imputes or self.has_a_use
        rows = [row for f in self.transforms if isinstance(row := _tried(f, x), dict)]
        return any(v is None and row.get(k) is not None for row in rows for k, v in x.items())


def _tried(method: Callable[[Row], Any], x: Gappy) -> Any:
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
        self._takes_w, self._gaps = takes_weights(model), _Gaps(model)

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        self._takes_w, self._gaps = takes_weights(self.model), _Gaps(self.model)

    def _fields(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if not name.startswith("_")}

    @property
    def takes_weights(self) -> bool:
        return self._takes_w

    def _given(self, x: Row) -> Row:
        """Return the model's own copy of a row: some change it, as Renamer does, or keep it."""
        if type(x) is not Gappy:
            return copy.copy(x)
        if self._gaps.may_read(x) and not isinstance(_tried(self.model.predict_one, x), Exception):
            return dict(x)
        return {k: v for k, v in x.items() if v is not None or k in self._gaps.required}

    def forecast_one(self, x: Row) -> Any:
        answer = self.model.predict_one(x.copy() if type(x) is dict else self._given(x))
        if type(answer) is not float:
            if answer is None or (self.task.width > 1 and isinstance(answer, Mapping)):
                return answer
            answer = float(answer)
        return answer if math.isfinite(answer) else None

    def learn_one(self, x: Row, y: Any, w: float) -> None:
        x = x.copy() if type(x) is dict else self._given(x)
        if w != 1.0 and self._takes_w:
            self.model.learn_one(x, y, w=w)
        else:
            self.model.learn_one(x, y)

    def forecast(self, X: Table) -> Floats:
        forecasts = np.full((X.shape[0], self.task.width), np.nan)
        for row, answer in zip(forecasts, map(self.forecast_one, as_rows(X)), strict=True):
            if self.task.classes is not None and answer is not None:
                row[:] = 0.0
                row[self.task.columns(answer)] = list(answer.values())
            elif isinstance(answer, Mapping):
                row[:] = [answer.get(j) for j in range(len(row))]
            else:
                row[:] = answer
        return forecasts

    def learn(self, X: Table, y: Any, sample_weight: Floats | None) -> None:
        weights = [1.0] * len(y) if sample_weight is None else sample_weight.tolist()
        for x, target, w in zip(as_rows(X), y.tolist(), weights, strict=True):
            self.learn_one(x, dict(enumerate(target)) if y.ndim > 1 else target, w)


class RiverClassifier(RiverExpert, kind="River classifier"):
    """River's binary classifiers know only False and True. `truth` holds those for each label."""

    def __init__(self, name: str, model: Model, task: Task, labels: list[Any]) -> None:
        super().__init__(name, model, task)
        # A user's own class inherits "binary" unless it says otherwise, so that proves little.
        binary = is_binary(model) and (is_rivers_own(river_steps(model)[-1]) or len(labels) == 2)
        self.truth: dict[Any, bool] | None = {} if binary else None
        if binary and len(labels) > 1:
            self.truth = {label: j > 0 for j, label in enumerate(in_order(labels))}
        for label in labels:
            self.meet(label)

    def meet(self, label: Any) -> None:
        if self.truth is not None and label not in self.truth:
            self.truth[label] = not any(self.truth.values()) if self.truth else label == 1

    def _checked_truth(self) -> dict[Any, bool]:
        if self.truth is not None and len(self.truth) > 2:
            raise ValueError(
                f"{self.model} tells two classes apart, but there are {len(self.truth)}. Wrap it "
                "in river.multiclass.OneVsRestClassifier."
            )
        return self.truth or {}

    def forecast_one(self, x: Row) -> Any:
        answer = probabilities(self.model, self._given(x))
        if truth := self._checked_truth():
            labels = {value: label for label, value in truth.items()}
            if len(labels) == 1 and (first := next(iter(truth))) in (0, 1):
                labels[not first] = type(first)(not first)
            # While the second label is unknown, its probability is left out.
            answer = {labels.get(c, c): p for c, p in answer.items() if c in labels or c in truth}
        total = math.fsum(answer.values())
        if total == 0 or not math.isfinite(total):
            return None
        return {label: p / total for label, p in answer.items()}

    def learn_one(self, x: Row, y: Any, w: float) -> None:
        super().learn_one(x, self._checked_truth().get(y, y), w)


def in_order(labels: list[Any]) -> list[Any]:
    """Sort labels as scikit-learn does, or leave them if they cannot be compared."""
    try:
        return sorted(labels)
    except TypeError:
        return labels
