"""Mends those of scikit-learn's classes that go wrong when they learn one row at a time."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._experts.mapped import make_writable
from skexperts._experts.sklearn.inspection import lineage
from skexperts._experts.sklearn.labels import Labels
from skexperts._passes import learn_rows
from skexperts._typing import Bools, Floats, Model, Table

_YOUNG = 30  # rows, in which a class may be constant merely for having been seen once


def teach_step(step: Model, X: Table, y: ArrayLike | None) -> None:
    """Call a transformer's partial_fit."""
    make_writable(step)
    turns = "IncrementalPCA" in lineage(step) and hasattr(step, "components_")
    before = step.components_ if turns else None
    learn_rows(step, X, y)
    if before is not None:  # a component that changes its sign would undo what the learner knows
        step.components_[(before * step.components_).sum(axis=1) < 0] *= -1


def teach_learner(model: Model, X: Table, y: ArrayLike | None, **params: Any) -> None:
    """Call the last step's partial_fit."""
    make_writable(model)
    if _is_gaussian(getattr(model, "estimator", model)) and lineage(model):
        with _variance_floor(model):
            model.partial_fit(X, y, **params)
    elif "OneVsOneClassifier" in lineage(model) and np.asarray(y).dtype.kind in "OU":
        _teach_codes(model, X, np.asarray(y), params)
    else:
        model.partial_fit(X, y, **params)


def _teach_codes(model: Model, X: Table, y: Labels, params: dict[str, Any]) -> None:
    """Get round a partial_fit that fails on labels that are texts."""
    classes = np.unique(getattr(model, "classes_", params.get("classes", ())))
    if not np.isin(y, classes).all():
        model.partial_fit(X, y, **params)  # it has the better message
        return
    codes = np.arange(len(classes))
    if hasattr(model, "classes_"):
        model.classes_ = codes
    try:
        model.partial_fit(X, classes.searchsorted(y), **params | {"classes": codes})
    finally:
        if hasattr(model, "classes_"):
            model.classes_ = classes


def _is_gaussian(model: Model) -> bool:
    return "GaussianNB" in lineage(model) and model.partial_fit.__module__.startswith("sklearn.")


@contextlib.contextmanager
def _variance_floor(model: Model) -> Iterator[None]:
    """Take GaussianNB's floor from all rows, as fit does. It uses the call's, so 0 for one row."""

    def parts() -> list[Model]:
        candidates = getattr(model, "estimators_", [model])
        return [part for part in candidates if _is_gaussian(part) and hasattr(part, "var_")]

    template: Model = getattr(model, "estimator", model)
    smoothing = template.var_smoothing
    had_floor = any(part.epsilon_ for part in parts())
    for part in parts():
        part.var_ = np.maximum(part.var_ - part.epsilon_, 0.0)
        part.var_smoothing = part.epsilon_ = 0.0
    try:
        yield
    finally:
        for part in parts():
            shares = part.class_count_ / (part.class_count_.sum() or 1.0)
            within = np.maximum(part.var_ - part.epsilon_, 0.0)
            total = shares @ (within + (part.theta_ - shares @ part.theta_) ** 2)
            floor = smoothing * total.max()
            needed = (
                had_floor or part.epsilon_ or _lacks_variance(within <= floor, part.class_count_)
            )
            part.var_smoothing = smoothing
            part.epsilon_ = floor if needed else 0.0
            part.var_ = within + part.epsilon_


def _lacks_variance(constant: Bools, counts: Floats) -> bool:
    """Tell whether a feature is constant in a class, and not just because the stream is young.

    In its first rows the model had better stay silent than be sure of a class that it saw once.
    """
    counted = ~constant.all(axis=1) | (counts.sum() >= _YOUNG)
    return bool(constant[counted].any())


def able_to_answer(model: Model, X: Table) -> Model:
    """Return `model`; or for a CategoricalNB, a copy that ignores the categories new in `X`."""
    if "CategoricalNB" not in lineage(model) or not hasattr(model, "feature_log_prob_"):
        return model
    twin = copy.copy(model)
    sizes = np.asarray(X, dtype=float).max(axis=0) + 1
    twin.feature_log_prob_ = [
        np.pad(table, [(0, 0), (0, int(size) - table.shape[1] if size > table.shape[1] else 0)])
        for table, size in zip(model.feature_log_prob_, sizes, strict=True)
    ]
    return twin
