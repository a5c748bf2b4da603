"""The task of a model whose classes may have been read from the names of columns."""

from collections.abc import Hashable, Iterable

import numpy as np

from skexperts._data.classes import Classes, find_labels
from skexperts._experts.batch import Task
from skexperts._typing import Ints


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
