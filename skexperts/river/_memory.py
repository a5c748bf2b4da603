"""Predictions that wait for their outcomes, and are found again by their features."""

import copy
import pickle
from collections import OrderedDict
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from skexperts._experts.rows import Gappy, Row
from skexperts._storage import Part
from skexperts._waiting import Waiting

_PLAIN = 5  # times that something has to happen before it is no accident
_MOST_WATCHED = 10_000


@dataclass
class Prediction(Part, kind="prediction"):
    """A row, and what was forecast for it."""

    x: Row
    forecasts: dict[int, Any]  # by the mixer's number of each expert that answered
    notes: list[float]  # of the mixer's stages
    n_rows: int  # learned before it
    key: Hashable = None

    def _fields(self) -> dict[str, Any]:
        if type(self.x) is Gappy:
            return vars(self) | {"x": dict(self.x), "gaps": vars(self.x)}
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any]) -> None:
        if "gaps" in fields:
            fields["x"] = Gappy(fields["x"])
            vars(fields["x"]).update(fields.pop("gaps"))
        vars(self).update(fields)


@dataclass
class _Alike(Part, kind="predictions alike"):
    """The pending rows that have the same features."""

    ids: OrderedDict[Hashable, None] = field(default_factory=OrderedDict)
    n_rows: int = -1
    calls: dict[str, int] = field(default_factory=dict)  # by method, since that many were learned


class Memory(Waiting, kind="memory"):
    """Predictions by id and by features. No call's cost depends on how many wait."""

    def __init__(self) -> None:
        super().__init__()
        self.predictions: dict[Hashable, Prediction] = {}
        self.alike: dict[Hashable, _Alike] = {}
        self.n_issued_at_update = self.n_misses = 0

    def add(self, row_id: Hashable, prediction: Prediction) -> None:
        """Remember a prediction, with its own copy of the row."""
        prediction.x, prediction.key = copy.copy(prediction.x), _key(prediction.x)
        self.alike.setdefault(prediction.key, _Alike()).ids[row_id] = None
        self.predictions[row_id], self.ids[row_id] = prediction, self.n_issued
        self.n_issued += 1

    def add_call(self, method: str, prediction: Prediction) -> None:
        """Remember a prediction under its number, unless another method has just made it.

        The same method, called again on the same features, means another row.
        """
        alike = self.alike.setdefault(_key(prediction.x), _Alike())
        if alike.n_rows != prediction.n_rows:
            alike.n_rows, alike.calls = prediction.n_rows, {}
        known = max(alike.calls.values(), default=0)
        alike.calls[method] = alike.calls.get(method, 0) + 1
        if alike.calls[method] > known:
            while self.n_issued in self.ids:  # the user chose that id for another row
                self.n_issued += 1
            self.add(self.n_issued, prediction)

    def find(self, x: Row) -> list[Hashable]:
        """Return the id of the oldest row with these features, if there is one."""
        alike = self.alike.get(_key(x))
        # A miss is no news if nothing was predicted since the last update, or rows were dropped.
        news = self.n_issued > self.n_issued_at_update and (self.n_misses or not self.has_dropped)
        if self.n_misses < _PLAIN:
            self.n_misses = 0 if alike else self.n_misses + bool(news)
        self.n_issued_at_update = self.n_issued
        return [next(iter(alike.ids))] if alike else []

    def complaint(self) -> str | None:
        """Return what to tell the user, once, if updates keep missing their predictions."""
        if self.n_misses != _PLAIN:
            return None
        self.n_misses += 1
        return (
            "learn_one keeps getting rows that are not among the remembered predictions, so the "
            "experts are scored on what they say now, as without max_pending. The features must "
            "be the same in both calls. A transformer in front of the ensemble that learns, such "
            "as a scaler, changes them: put it inside each model."
        )

    def trim(self, most: int) -> str | None:
        return super().trim(most) if len(self.ids) > most else None

    def remove(self, ids: Collection[Hashable]) -> None:
        for row_id in ids:
            key = self.predictions.pop(row_id).key
            del self.ids[row_id], self.alike[key].ids[row_id]
            if not self.alike[key].ids:
                del self.alike[key]


class Lateness:
    """Notices outcomes that arrive after later rows were predicted, where nothing is remembered."""

    def __init__(self) -> None:
        self.waits: OrderedDict[int, bool] = OrderedDict()  # by the hash of a row; else learned
        self.newest: int | None = None
        self.n_late, self.n_idle = 0, _MOST_WATCHED  # updates since a prediction

    def is_plain(self, predicted: Row | None, learned: Row) -> bool:
        """Take an update that is not for the row just `predicted`. Return True once at most."""
        self.n_idle = self.n_idle + 1 if predicted is None else 0
        if self.n_late == _PLAIN or self.n_idle > _MOST_WATCHED:
            return False
        if predicted is not None:
            self.newest = hash(_key(predicted))
            self.waits.setdefault(self.newest, True)  # features that recur prove nothing
        row = hash(_key(learned))
        # The newest is not late: a batch was predicted, and is now being learned.
        self.n_late += self.waits.get(row, False) and row != self.newest
        self.waits[row] = False
        while len(self.waits) > _MOST_WATCHED:
            self.waits.popitem(last=False)
        return self.n_late == _PLAIN


def _key(x: Row) -> Hashable:
    """Return what equal rows share, whatever the order of their features and the form of gaps."""
    if not hasattr(x, "items"):
        return _frozen(x)
    cells = [cell for cell in x.items() if cell[1] is not None]
    try:
        return frozenset(cells)
    except TypeError:
        return _frozen(dict(cells))


def _frozen(value: Any) -> Hashable:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return frozenset((name, _frozen(item)) for name, item in value.items())
    if isinstance(value, list | tuple | set):
        return (frozenset if isinstance(value, set) else tuple)(map(_frozen, value))
    if isinstance(value, float) and value != value:
        return None
    with suppress(TypeError):
        return frozenset([value])
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(value)
    return repr(value)
