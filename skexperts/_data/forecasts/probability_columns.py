"""What ProbabilityCombiner expects of the columns of X: each expert's class probabilities."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skexperts._data.forecasts.classes import Classes, expert_and_class, find_labels
from skexperts._data.forecasts.columns import (
    labels_of_newcomer,
    positions_of_experts,
    warn_of_other_columns,
    without_counting_columns,
)
from skexperts._data.forecasts.probabilities import as_probabilities
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import as_array, numbers
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label, Table, Warn

_AT_ONCE = 1 << 16  # cells; checking them takes several arrays of that size
_SAMPLE = 1000  # rows of a first table that are searched for signs of a misreading
_BEYOND_CHANCE = 4.0  # standard deviations
_ENOUGH_OF_A_CLASS = 10  # rows; a forecaster may well get fewer exactly right


class _Layout(NamedTuple):
    """For each column of a table, what the user calls it, and its expert and class by position."""

    labels: list[Label]
    expert_of: Ints
    class_of: Ints


@dataclass(frozen=True, eq=False)
class ProbabilityColumns(Part, kind="probability columns"):
    """The `classes`, and the experts. A frame's columns are matched by name.

    Of two classes, a column that names none is for the second.
    """

    labels: list[Label] | None
    width: int
    experts: list[Label]  # for an array, their positions
    classes: Classes
    may_be_absent: bool = False  # as with `target_time`

    @classmethod
    def of(cls, first: Stream, keys: KeyColumns, classes: Classes) -> "ProbabilityColumns":
        """Return the columns of a first table."""
        header = first.header
        if names := header.names:
            cells = numbers(first.X, "X")
            labels = without_counting_columns(cells, names, keys.has_target_times)[1] or names
            experts = _read_labels(tuple(labels), tuple(classes.tolist()))[0]
            return cls(labels, len(labels), list(experts), classes, keys.has_target_times)
        _check_depth(header, classes)
        depth = header.depth or (1 if len(classes) == 2 else len(classes))
        if header.width % depth:
            raise ValueError(
                f"X has {header.width} columns, which are not {depth} classes for each expert. "
                "Pass an array of the shape (rows, experts, classes). Only binary classification "
                "is supported with one column for each expert."
            )
        return cls(None, header.width, list(range(header.width // depth)), classes)

    def conformed(self, X: Table, header: Header, owner: str, warn: Warn) -> Floats:
        """Return each row's probabilities side by side, in the order of `experts`."""
        cells = numbers(X, "X")
        names = header.names
        if self.labels is not None and names is not None:
            cells, labels, others = without_counting_columns(cells, names, self.may_be_absent)
            layout = self._by_name(labels, warn)
            warn_of_other_columns(others, warn)
            return self._probabilities(cells, layout)
        _check_depth(header, self.classes)
        if header.depth is None:
            header._replace(labels=names).check(self.labels, self.width, owner)
            if self.labels is not None:
                return self._probabilities(cells, self._by_name(self.labels, warn))
        elif header.width != len(self.experts) * header.depth:
            raise ValueError(
                f"X has {header.width // header.depth} experts, but {owner} is expecting "
                f"{len(self.experts)}. Call add_expert or remove_expert first."
            )
        return self._probabilities(cells, self._by_position(header))

    def warn_of_a_misreading(self, first: Stream, warn: Warn) -> None:
        """Warn if the columns of a first table name no class, and seem to be something else."""
        if any(expert_and_class(label)[1] is not None for label in self.labels or ()):
            return
        classes = self.classes.tolist()
        remedy = "To say which class a column is for, give it a name such as 'forest:rain'."
        if first.classes is not None and as_array(first.classes).tolist() != classes:
            warn(f"The probabilities in X are read in the sorted order {classes}. {remedy}")
        if self.width != len(self.experts) or first.header.width != self.width:
            return
        cells = numbers(first.X, "X")[:_SAMPLE]
        reading = f"Each column of X is read as one expert's probability of {classes[1]!r}"
        if _are_complements(cells):
            warn(f"{reading}, but they come in pairs that sum to 1. {remedy}")
        if first.y is None or len(first.y) != len(first):  # behind steps, X is a few rows
            return
        happened = np.array([str(y) == str(classes[1]) for y in first.y[:_SAMPLE]])
        if _is_lower_when(happened, cells):
            warn(f"{reading}, but they are lower when that is the outcome. {remedy}")
        is_outcome = (cells == happened[:, None]).all(axis=0)
        if is_outcome.any() and min(happened.sum(), (~happened).sum()) >= _ENOUGH_OF_A_CLASS:
            warn(
                f"Column {self.experts[is_outcome.argmax()]!r} of X equals y. If it is the "
                "outcome itself, and no forecast, drop it: the result would be a leak."
            )

    def with_expert(self, name: Label) -> "ProbabilityColumns":
        """Return the columns with one more expert at the end, or refuse its name."""
        if self.labels is None:
            return self._for_an_array(len(self.experts) + 1)
        classes = dict.fromkeys(expert_and_class(label)[1] for label in self.labels)
        labels = self.labels + labels_of_newcomer(name, classes, self.experts, self.labels)
        return replace(self, labels=labels, width=len(labels), experts=[*self.experts, name])

    def without(self, k: int) -> "ProbabilityColumns":
        """Return the columns without those of expert `k`."""
        if self.labels is None:
            return self._for_an_array(len(self.experts) - 1)
        labels = [label for label in self.labels if expert_and_class(label)[0] != self.experts[k]]
        experts = self.experts[:k] + self.experts[k + 1 :]
        return replace(self, labels=labels, width=len(labels), experts=experts)

    def _for_an_array(self, n_experts: int) -> "ProbabilityColumns":
        depth = self.width // len(self.experts)
        return replace(self, width=n_experts * depth, experts=list(range(n_experts)))

    def _by_name(self, labels: list[Label], warn: Warn) -> _Layout:
        given, layout = _read_labels(tuple(labels), tuple(self.classes.tolist()))
        positions = positions_of_experts(given, self.experts, self.may_be_absent, warn)
        return layout._replace(expert_of=np.array(positions)[layout.expert_of])

    def _by_position(self, header: Header) -> _Layout:
        depth = header.width // len(self.experts)
        expert_of, class_of = np.divmod(np.arange(header.width), depth)
        labels: list[Label] = list(range(header.width))
        if header.depth is not None:
            labels = list(zip(expert_of.tolist(), class_of.tolist(), strict=True))
        return _Layout(labels, expert_of, class_of + 1 if depth == 1 else class_of)

    def _probabilities(self, cells: Floats, layout: _Layout) -> Floats:
        """Put each column at its place among all experts' classes, and check the result."""
        shape = len(self.experts), len(self.classes)
        column_of = np.full(shape, -1)
        column_of[layout.expert_of, layout.class_of] = np.arange(cells.shape[1])
        has_column = column_of >= 0

        def describe(k: int, c: int | None) -> str:
            if c is not None:
                return f"column {layout.labels[column_of[k, c]]!r} of X"
            return f"the columns {[layout.labels[j] for j in column_of[k, has_column[k]]]} of X"

        result = np.empty((len(cells), *shape))
        size = max(_AT_ONCE // column_of.size, 1)
        for start in range(0, len(cells), size):
            part = cells[start : start + size].take(column_of, axis=1)
            part[:, ~has_column] = np.nan
            result[start : start + size] = as_probabilities(part, has_column, describe, start)
        return result.reshape(len(cells), -1)


@functools.lru_cache(maxsize=8)
def _read_labels(
    labels: tuple[Label, ...], classes: tuple[Label, ...]
) -> tuple[list[Label], _Layout]:
    """Return a frame's experts in order of appearance, and its layout; or refuse its labels."""
    names, named = zip(*map(expert_and_class, labels), strict=True)
    class_of = find_labels(named, classes)
    if len(classes) == 2 and all(its_class is None for its_class in named):
        class_of = [1] * len(labels)
    seen: dict[tuple[Label, int], Label] = {}
    for label, name, its_class, c in zip(labels, names, named, class_of, strict=True):
        if c < 0 and its_class is None:
            raise ValueError(
                f"The column {label!r} of X does not name an expert and a class, as "
                f"'forest:{classes[0]}' would. Rename it, name it as `by` or `time`, or drop it."
            )
        if c < 0:
            raise ValueError(
                f"The column {label!r} of X is for none of the classes {list(classes)}."
            )
        if (name, c) in seen:
            raise ValueError(
                f"The columns {seen[name, c]!r} and {label!r} of X are the same forecast."
            )
        seen[name, c] = label
    experts = {name: k for k, name in enumerate(dict.fromkeys(names))}
    expert_of = np.array([experts[name] for name in names])
    return list(experts), _Layout(list(labels), expert_of, np.array(class_of))


def _check_depth(header: Header, classes: Classes) -> None:
    if header.depth not in (None, len(classes)):
        raise ValueError(
            f"X must have the shape (rows, experts, {len(classes)}) for the classes "
            f"{classes.tolist()}; its last axis has the length {header.depth}. For two classes, "
            "(rows, experts) will do."
        )


def _are_complements(cells: Floats) -> bool:
    """Tell whether columns come in pairs that sum to 1, as predict_proba's do."""
    if cells.shape[1] % 2:
        return False
    sums = cells[:, ::2] + cells[:, 1::2]
    is_given = np.isfinite(sums)
    n_distinct = len(np.unique(cells[:, ::2][is_given]))
    return n_distinct > 3 and bool(np.allclose(sums[is_given], 1.0))


def _is_lower_when(happened: Bools, cells: Floats) -> bool:
    """Tell whether the rows' mean probability is clearly lower where an event `happened`."""
    means = np.ma.masked_invalid(cells).mean(axis=1)
    happened, means = happened[~np.ma.getmaskarray(means)], means.compressed()
    if not len(means) or np.ptp(means) == 0 or happened.all() or not happened.any():
        return False
    return bool(np.corrcoef(happened, means)[0, 1] * np.sqrt(len(means)) < -_BEYOND_CHANCE)
