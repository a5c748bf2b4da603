"""Finds a model's classes among labels, and among the names of columns of probabilities."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets

from skexperts._data.frames.tables import as_array, missing
from skexperts._data.outcomes import unknown_outcome
from skexperts._data.panel.spelling import meaning, trimmed
from skexperts._data.stream import Stream
from skexperts._limits import check_classes
from skexperts._typing import Label, Table

Classes = NDArray[np.generic]  # distinct labels of any one type, sorted

_SAVED_INDEX = "Unnamed: "  # as pandas calls a column without a name


def distinct_labels(values: ArrayLike | Table) -> Classes:
    """Return the distinct labels that are not missing, or refuse them."""
    labels = as_array(values)
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise unknown_outcome("infinity", int(np.isinf(labels).argmax()))
    labels = labels[~missing(labels)]
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        labels = np.array(labels.tolist())
    check_classification_targets(labels)
    classes: Classes = np.unique(labels)
    check_classes(len(classes))
    return classes


def expert_and_class(label: Label) -> tuple[Label, Label]:
    """Split a column label such as "forest:rain" or ("forest", "rain").

    The class is None if the label names just an expert.
    """
    if isinstance(label, tuple) and len(label) == 2:
        expert, named = label
    elif isinstance(label, str) and ":" in label and not label.startswith(_SAVED_INDEX):
        expert, _, named = label.rpartition(":")
    else:
        expert, named = label, ""
    named = trimmed(named)
    return trimmed(expert), None if named == "" else named


def find_labels(labels: Sequence[Label], classes: Sequence[Label]) -> list[int]:
    """Return the place of each label among `classes`, perhaps in another spelling; else -1."""
    exact = {label: j for j, label in enumerate(classes)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    by_meaning: dict[Label, int] = {}
    for j, its_meaning in enumerate(map(meaning, classes)):
        by_meaning[its_meaning] = -1 if its_meaning in by_meaning else j
    return [exact.get(label, by_meaning.get(meaning(label), -1)) for label in labels]


def classes_of_table(first: Stream) -> Classes:
    """Return the classes of a first table of probabilities, in the type of its outcomes."""
    parts = [expert_and_class(label) for label in first.header.labels or ()]
    named = list(dict.fromkeys(its_class for _, its_class in parts if its_class is not None))
    is_declared = first.classes is not None
    known = distinct_labels(first.classes if is_declared else _outcomes(first, bool(named)))
    if not named:
        return _completed(known, first.header.depth or 2, is_declared)

    places = find_labels(known.tolist(), named)
    unnamed = [label for label, j in zip(known.tolist(), places, strict=True) if j < 0]
    if len(named) + len(unnamed) > max(len(named), 2):
        message = f"No column of X has the label {unnamed[0]!r}; their classes are {named}."
        if min(find_labels(unnamed, list(dict.fromkeys(expert for expert, _ in parts)))) >= 0:
            message += " The expert must come first, and then the class."
        elif ":" in str(unnamed[0]):
            message += " A label with a colon needs two column levels, or an array."
        raise ValueError(message)
    unseen = [label for j, label in enumerate(named) if j not in places]
    if is_declared and unseen:
        raise ValueError(f"X has columns for the class {unseen[0]!r}, which `classes` lacks.")
    if not unseen:
        return _completed(known, 2, is_declared)
    return _completed(_with_unseen(known, unseen), 2, is_declared)


def _outcomes(first: Stream, only_with_weight: bool) -> Table:
    if first.y is None:
        return []
    if len(first.y.shape) != 1:
        raise ValueError(f"y should be a 1d array of labels; its shape is {first.y.shape}.")
    weights = first.weights() if only_with_weight else None
    return first.y if weights is None else first.y[weights > 0]


def _with_unseen(known: Classes, unseen: list[Label]) -> Classes:
    """Add labels from columns to those of the outcomes: in their type, or else all as texts."""
    meanings = [meaning(label) for label in unseen]
    are_numbers = all(isinstance(value, int) for value in meanings)
    are_distinct = len({*known.tolist(), *meanings}) == len(known) + len(unseen)
    if not len(known):
        is_faithful = [str(value) for value in meanings] == [str(label) for label in unseen]
        return np.unique(np.array(meanings if are_numbers and is_faithful else unseen))
    if known.dtype.kind in "biuf" and are_numbers and are_distinct:
        fits = np.array(meanings).astype(known.dtype).tolist() == meanings
        return np.unique(np.array([*known.tolist(), *meanings], known.dtype if fits else None))
    return np.unique([str(label) for label in [*known.tolist(), *unseen]])


def _completed(known: Classes, n_classes: int, is_declared: bool) -> Classes:
    """Return at least `n_classes` classes. Too few imply the rest if they count from 0."""
    if len(known) >= n_classes:
        return known
    if not len(known) and not is_declared:
        return np.arange(n_classes)
    counts_from_zero = known.dtype.kind in "biuf" and np.isin(known, np.arange(n_classes)).all()
    if counts_from_zero and not is_declared:
        return np.arange(n_classes).astype(known.dtype if n_classes == 2 else int)
    raise ValueError(
        f"X has the probabilities of {n_classes} classes, but only {len(known)} class(es) can be "
        f"named: {known.tolist()}. Pass all labels as `classes` to partial_fit or issue, or give "
        "X a column such as 'forest:rain' for each expert and class."
    )
