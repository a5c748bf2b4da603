"""The ids of rows that wait for their outcomes: the same rules in both ecosystems."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from skexperts._data.tables import column, is_frame, is_pandas
from skexperts._storage import Part
from skexperts._typing import Table


class Waiting(Part, ABC):
    """Ids, oldest first. Subclasses keep the rows."""

    def __init__(self) -> None:
        self.ids: OrderedDict[Hashable, int] = OrderedDict()  # each one's number
        self.n_issued = 0
        self.has_dropped = False

    @abstractmethod
    def remove(self, ids: Collection[Hashable]) -> None:
        """Forget these rows."""

    def new_ids(self, X: Table, ids: Any) -> list[Hashable]:
        """Return the ids of rows to be issued: by default a pandas index, or else their numbers."""
        if ids is None and not is_pandas(X):
            ids = range(self.n_issued, self.n_issued + X.shape[0])
        new = _listed(X.index if ids is None else ids, X.shape[0], "X")
        if not self.ids.keys().isdisjoint(new):
            raise ValueError(
                f"The id {next(i for i in new if i in self.ids)!r} is already pending. Each row "
                "needs an id of its own: pass `ids`, or give X an index that does not repeat."
            )
        return new

    def waiting_ids(self, y: Any, ids: Any) -> list[Hashable]:
        """Return the ids that outcomes belong to: by default a pandas index, or else the oldest."""
        if ids is None and not is_pandas(y):
            if len(y) > len(self.ids):
                raise ValueError(f"There are {len(y)} outcomes, but {len(self.ids)} rows pending.")
            return list(itertools.islice(self.ids, len(y)))
        hint = " The ids are the index of y; pass `ids` or an array if that is wrong." * (
            ids is None
        )
        given = _listed(y.index if ids is None else ids, len(y), "y")
        if unknown := [i for i in given if i not in self.ids]:
            more = f", nor are {len(unknown) - 1} more" * (len(unknown) > 1)
            raise ValueError(
                f"The id {unknown[0]!r} is not pending{more}: it was never issued, was observed "
                f"before, or was dropped past max_pending.{hint}"
            )
        return given

    def trim(self, most: int) -> str | None:
        """Drop the oldest rows beyond `most`. The first time, return what to tell the user."""
        oldest = list(itertools.islice(self.ids, max(len(self.ids) - most, 0)))
        self.remove(oldest)
        if not oldest or self.has_dropped:
            return None
        self.has_dropped = True
        return (
            f"More than max_pending={most} rows wait for their outcomes, so the oldest are dropped "
            f"from now on, starting with {oldest[0]!r}. They cannot be observed; outcomes without "
            "ids go to the oldest rows that remain."
        )


def _values(ids: Any) -> list[Any]:
    if is_frame(ids):  # each row is an id
        columns = [_values(column(ids, j)) for j in range(ids.shape[1])]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "Mm":
        ids = ids.astype(f"{ids.dtype.kind}8[us]")  # else they would turn into integers
    convert = getattr(ids, "tolist", None) or getattr(ids, "to_list", None)
    return list(ids if convert is None else convert())


def _listed(ids: Any, n_rows: int, what: str) -> list[Hashable]:
    """Return `ids` as a list of `n_rows` distinct Python values."""
    if isinstance(ids, str | bytes | set | frozenset) or not hasattr(ids, "__iter__"):
        raise TypeError(f"ids must be a sequence with an id for each row; got {ids!r}.")
    listed = _values(ids)
    if len(listed) != n_rows:
        raise ValueError(f"There are {len(listed)} ids for the {n_rows} rows of {what}.")
    try:
        distinct = set(listed)
    except TypeError as error:
        raise TypeError(
            f"ids must be hashable, such as numbers, texts or tuples: {error}."
        ) from None
    if len(distinct) < n_rows:
        raise ValueError(
            f"The id {Counter(listed).most_common(1)[0][0]!r} is repeated. Each row needs an id of "
            f"its own: pass `ids`, or give {what} an index that does not repeat."
        )
    if float in set(map(type, listed)) and any(i != i for i in listed):
        raise ValueError("An id is NaN, by which no row can be found again.")
    return listed
