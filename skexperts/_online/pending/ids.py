"""The ids of rows that wait for their outcomes: the same rules in both ecosystems."""

import itertools
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Collection, Hashable
from typing import Any

from skexperts._data.frames.containers import index_of
from skexperts._data.panel.ids import read_ids
from skexperts._data.panel.spelling import is_respelled, meaning
from skexperts._storage import Part
from skexperts._typing import Table


class PendingIds(Part, ABC):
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
        ids = index_of(X) if ids is None else ids
        if ids is None:
            ids = range(self.n_issued, self.n_issued + X.shape[0])
        new = read_ids(ids, X.shape[0], "X")
        if not self.ids.keys().isdisjoint(new):
            raise ValueError(
                f"The id {next(i for i in new if i in self.ids)!r} is already pending. Each row "
                "needs an id of its own: pass `ids`, or give X an index that does not repeat."
            )
        return new

    def observed_ids(self, y: Any, ids: Any) -> list[Hashable]:
        """Return the ids that outcomes belong to: by default a pandas index, or else the oldest."""
        if ids is None and index_of(y) is None:
            if len(y) > len(self.ids):
                raise ValueError(
                    f"There are {len(y)} outcomes, but {len(self.ids)} rows pending. Call issue "
                    "for a row before you observe it, or learn it with partial_fit."
                )
            return list(itertools.islice(self.ids, len(y)))
        given = read_ids(index_of(y) if ids is None else ids, len(y), "y")
        if all(map(self.ids.__contains__, given)):
            return given
        given = self._respelled(given)
        if unknown := [i for i in given if i not in self.ids]:
            more = f", nor are {len(unknown) - 1} more" if len(unknown) > 1 else ""
            hint = " The ids are the index of y; pass `ids` or an array if that is wrong."
            raise ValueError(
                f"The id {unknown[0]!r} is not pending{more}: it was never issued, was observed "
                f"before, or was dropped past max_pending.{hint if ids is None else ''}"
            )
        return given

    def drop_beyond(self, most: int) -> str | None:
        """Drop the oldest rows beyond `most`. The first time, return what to tell the user."""
        oldest = list(itertools.islice(self.ids, max(len(self.ids) - most, 0)))
        self.remove(oldest)
        if not oldest or self.has_dropped:
            return None
        self.has_dropped = True
        return dropping_message(most, oldest[0])

    def _respelled(self, given: list[Hashable]) -> list[Hashable]:
        """Return the ids as they were issued, where only their type or padding has changed."""
        by_meaning: dict[Hashable, list[Hashable]] = {}
        for pending in self.ids:
            by_meaning.setdefault(meaning(pending), []).append(pending)
        taken = set(given)
        respelled = []
        for new in given:
            same = [old for old in by_meaning.get(meaning(new), []) if is_respelled(old, new)]
            is_clear = new not in self.ids and len(same) == 1 and same[0] not in taken
            respelled.append(same[0] if is_clear else new)
            taken.add(respelled[-1])
        return respelled


def dropping_message(most: int, oldest: Hashable) -> str:
    """Return the warning for the first row that is dropped past `max_pending`."""
    return (
        f"More than max_pending={most} rows wait for their outcomes, so the oldest are dropped "
        f"from now on, starting with {oldest!r}. They cannot be observed; outcomes without "
        "ids go to the oldest rows that remain."
    )
