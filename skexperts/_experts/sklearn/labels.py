"""Fits a batch classifier on labels that it accepts, and reads its answers in the user's labels.

XGBoost wants the codes 0 … k−1, while ``class_weight={"a": 2}`` wants the user's own labels.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import clone

from skexperts._passes.learners import from_margins
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table

Labels: TypeAlias = NDArray[Any]


def fit_classifier(
    model: Model, y: Labels, classes: Labels, fit: Callable[[Model, Labels], object]
) -> tuple[Model, Labels | None]:
    """Return a fitted clone, and the label of each code if it had to be given codes.

    ``fit(clone, targets)`` is called a second time if the labels are refused. `y` may lack some of
    the `classes`.
    """
    present, codes = np.unique(y, return_inverse=True)
    absent = set(classes.tolist()) - set(present.tolist())
    settings = model.get_params() if hasattr(model, "get_params") else {}
    weights = {
        name: {label: weight for label, weight in value.items() if label not in absent}
        for name, value in settings.items()
        if name.endswith("class_weight") and isinstance(value, dict)
    }

    def fitted(targets: Labels) -> Model:
        copy = clone(model, safe=False)
        if absent and weights:  # scikit-learn refuses the weight of a class that it does not see
            copy.set_params(**weights)
        fit(copy, targets)
        if -1 in targets and -1 not in getattr(copy, "classes_", targets):
            raise ValueError(f"{type(model).__name__} takes the label -1 for no label.")
        return copy

    try:
        return fitted(y.copy()), None
    except Exception as error:
        unless_signalled(error)
        # Codes must not pick up the class weights that were meant for other labels.
        confusable = weights and (absent or not isinstance(present[0], str))
        if not confusable and present.tolist() != list(range(len(present))):
            try:
                return fitted(codes), present
            except Exception as second_error:  # the first is in the user's terms
                unless_signalled(second_error)
        raise


def as_labels(answers: ArrayLike, labels: Labels | None) -> Labels:
    """Return a fitted classifier's predictions, or its ``classes_``, as the user's labels."""
    return np.asarray(answers) if labels is None else labels[np.asarray(answers, dtype=np.intp)]


def columns(model: Model, labels: Labels | None, classes: Labels) -> list[int]:
    """Return the place among `classes` of each class that `model` has seen."""
    places = {label: j for j, label in enumerate(classes.tolist())}
    seen = getattr(model, "classes_", classes) if labels is None else labels
    try:
        return [places[label] for label in np.asarray(seen).tolist()]
    except KeyError as error:
        raise ValueError(
            f"The label {error.args[0]!r} is not among the classes {classes.tolist()}."
        ) from None


def probabilities(model: Model, labels: Labels | None, classes: Labels, X: Table) -> Floats:
    """Return a column for each of `classes`, with 0 for those that `model` has not seen."""
    given = np.asarray(model.predict_proba(X))
    seen = columns(model, labels, classes)
    result = np.zeros((len(given), len(classes)))
    result[:, seen] = given if len(seen) > 1 else 1.0  # boosters give two columns for one class
    return result


def has_margins(model: Model, labels: Labels | None, classes: Labels) -> bool:
    """Tell whether a fitted classifier's ``decision_function`` gives a margin for each class."""
    if not hasattr(model, "decision_function"):
        return False
    n_seen = len(columns(model, labels, classes))
    return n_seen == 2 or (n_seen > 2 and not _compares_pairs(model))


def _compares_pairs(model: Model) -> bool:
    """Tell whether a model is or wraps an SVC that gives a margin for each pair of classes."""
    if hasattr(model, "decision_function_shape"):
        return bool(model.decision_function_shape == "ovo")
    if hasattr(model, "steps"):
        return _compares_pairs(model.steps[-1][1])
    inner = getattr(model, "best_estimator_", getattr(model, "estimator", None))
    return inner is not None and _compares_pairs(inner)


def probabilities_from_margins(
    model: Model, labels: Labels | None, classes: Labels, X: Table
) -> Floats:
    """Do as `probabilities`, for a model that `has_margins`."""
    margins = np.asarray(model.decision_function(X), dtype=np.float64)
    result = np.zeros((len(margins), len(classes)))
    result[:, columns(model, labels, classes)] = from_margins(margins.reshape(len(margins), -1))
    return result
