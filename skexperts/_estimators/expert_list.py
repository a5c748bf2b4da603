"""An ensemble's argument `estimators`: a list of (name, model) pairs."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from sklearn.utils import get_tags

from skexperts._experts.adapt import check_model
from skexperts._experts.river.inspection import is_river
from skexperts._experts.sklearn.inspection import steps_of
from skexperts._typing import Model

Pairs: TypeAlias = Sequence[tuple[str, Model]]

# Arguments that are younger than some programs, whose experts may have the same names.
ALSO_NAMES = {"cv", "warm_up", "max_pending", "correction", "coverage", "calibrate"}


def by_name(estimators: Pairs) -> dict[str, Model]:
    """Return the experts by name, or none if malformed: get_params must never raise."""
    try:
        return dict(estimators) if isinstance(estimators, list | tuple) else {}
    except (TypeError, ValueError):
        return {}


def checked_pairs(estimators: Pairs, arguments: list[str], classifies: bool) -> Pairs:
    """Return the pairs that are not dropped. No name may be one of the ensemble's `arguments`."""
    if not isinstance(estimators, list | tuple) or not all(map(_is_pair, estimators)):
        raise ValueError(
            f"estimators must be a list of (name, estimator) pairs; got {estimators!r}."
        )
    reserved = [argument for argument in arguments if argument not in ALSO_NAMES]
    names = set()
    for name, _ in estimators:
        if name in names:
            raise ValueError(f"Expert names must be unique; {name!r} is a duplicate.")
        if "__" in name or name in reserved:
            raise ValueError(f"A name must not contain __ or be one of {reserved}; got {name!r}.")
        names.add(name)
    kept = [(name, model) for name, model in estimators if not _is_dropped(model)]
    if not kept:
        raise ValueError("estimators is empty, or all are dropped. At least one is required.")
    for name, model in kept:
        check_model(name, model, classifies)
    return kept


def stands_for_an_expert(value: object) -> bool:
    """Tell whether the value of a parameter is a model or "drop"."""
    return _is_dropped(value) or is_river(value) or hasattr(value, "predict")


def tags_of_steps(estimators: Pairs) -> list[list[Any]]:
    """Return scikit-learn's tags of each step, for each expert that has them."""
    return [
        [get_tags(step) for step in steps_of(model)]
        for model in by_name(estimators).values()
        if not (isinstance(model, str | type) or is_river(model))  # River's wrappers raise
        and all(hasattr(step, "__sklearn_tags__") for step in steps_of(model))
    ]


def _is_pair(pair: object) -> bool:
    return isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)


def _is_dropped(model: object) -> bool:
    return isinstance(model, str) and model == "drop"
