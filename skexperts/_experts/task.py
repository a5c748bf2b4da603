"""What is to be forecast: numbers, or the probabilities of classes."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from skexperts._data.forecasts.classes import Classes, find_labels
from skexperts._storage import Part
from skexperts._typing import Floats, Ints

Targets: TypeAlias = NDArray[Any]  # outcomes as a learner takes them: numbers, or any labels


@dataclass
class Task(Part, kind="task"):
    """The shape of a forecast: `width` outputs, or the probabilities of `classes`."""

    width: int = 1
    classes: NDArray[Any] | None = None
    uses_margins: bool = False  # of a classifier without probabilities, in place of its vote

    def is_like(self, other: "Task") -> bool:
        """Tell whether both have the same outputs or classes."""
        if self.classes is None or other.classes is None:
            return self.classes is other.classes and self.width == other.width
        return np.array_equal(self.classes, other.classes)

    def targets(self, y: Floats) -> Targets:
        """Return the outcomes as a learner takes them."""
        if self.classes is not None:
            return np.take(self.classes, np.atleast_1d(y.argmax(axis=1)))
        return y[:, 0] if self.width == 1 else y

    def outcomes(self, targets: Targets) -> Floats:
        """Undo `targets`."""
        if self.classes is None:
            return np.reshape(targets, (-1, self.width))
        outcomes = np.zeros((len(targets), self.width))
        outcomes[np.arange(len(targets)), self.columns(targets)] = 1.0
        return outcomes

    def columns(self, labels: Iterable[Hashable]) -> Ints:
        """Return the column of each label."""
        assert self.classes is not None
        columns = {label: j for j, label in enumerate(self.classes.tolist())}
        labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
        try:
            return np.array([columns[label] for label in labels], dtype=np.intp)
        except KeyError as error:
            raise ValueError(
                f"The label {error.args[0]!r} is not among the classes {self.classes.tolist()}. "
                "A model keeps the classes that it started with, so name them all at the start."
            ) from None


class ColumnsTask(Task, kind="task of columns"):
    """A name does not tell a label's type, so the class 1 is also True and "1"."""

    @classmethod
    def of(cls, classes: Classes) -> "ColumnsTask":
        """Return the task of telling these classes apart."""
        return cls(len(classes), classes)

    def columns(self, labels: Iterable[Hashable]) -> Ints:
        assert self.classes is not None
        labels = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
        distinct = list(dict.fromkeys(labels))
        column_of = dict(zip(distinct, find_labels(distinct, self.classes.tolist()), strict=True))
        for label, j in column_of.items():
            if j < 0:
                raise ValueError(
                    f"No column of X has the label {label!r}; their classes are "
                    f"{self.classes.tolist()}. If X does not name its classes, pass all labels as "
                    "`classes` in the first call."
                )
        return np.array([column_of[label] for label in labels], dtype=np.intp)
