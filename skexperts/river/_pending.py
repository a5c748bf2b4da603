"""Predictions that wait for their outcomes, and are found again by their features."""

import copy
import inspect
import pickle
from collections import OrderedDict
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from skexperts._data.frames.dicts import Row, RowWithGaps
from skexperts._online.pending.ids import PendingIds
from skexperts._storage import Part
from skexperts._warnings import warn_user

_OFTEN = 5  # times that something has to happen before it is no accident
_MOST_WATCHED = 10_000  # rows; a model's size must not grow with its rows


@dataclass
class Prediction(Part, kind="prediction"):
    """A row, and what was forecast for it."""

    x: Row
    forecasts: dict[int, Any]  # by the mixer's number of each expert that answered
    notes: list[float]  # of the mixer's stages
    n_rows: int  # learned before it
    key: Hashable = None

    def _fields(self) -> dict[str, Any]:
        if type(self.x) is RowWithGaps:
            return vars(self) | {"x": dict(self.x), "gaps": vars(self.x)}
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any]) -> None:
        if "gaps" in fields:
            fields["x"] = RowWithGaps(fields["x"])
            vars(fields["x"]).update(fields.pop("gaps"))
        vars(self).update(fields)


@dataclass
class _Alike(Part, kind="predictions alike"):
    """The pending rows that have the same features."""

    ids: OrderedDict[Hashable, None] = field(default_factory=OrderedDict)
    n_rows: int = -1
    calls: dict[str, int] = field(default_factory=dict)  # by purpose, since that many were learned


class PendingPredictions(PendingIds, kind="memory"):
    """Predictions by id and by features. No call's cost depends on how many wait."""

    def __init__(self) -> None:
        super().__init__()
        self.predictions: dict[Hashable, Prediction] = {}
        self.alike: dict[Hashable, _Alike] = {}
        self.n_issued_at_update = 0
        self.n_misses = 0  # updates in a row that did not find their prediction

    def add(self, row_id: Hashable, prediction: Prediction) -> None:
        """Remember a prediction, with its own copy of the row."""
        prediction.key = _key(prediction.x)
        prediction.x = copy.copy(prediction.x)
        self.alike.setdefault(prediction.key, _Alike()).ids[row_id] = None
        self.predictions[row_id] = prediction
        self.ids[row_id] = self.n_issued
        self.n_issued += 1

    def add_call(self, purpose: str, prediction: Prediction) -> bool:
        """Remember a prediction under its number if it is for a new row, and tell whether it is.

        A second call for the same purpose and features means another row; one for another purpose
        does not. Nor does that of a wrapper, which predicts again inside its ``learn_one``.
        """
        key = _key(prediction.x)
        caller = _learning_caller()
        # The user's own learn_one may be the only one to predict the row.
        if caller in ("river", "skexperts") or (caller is not None and key in self.alike):
            return False
        alike = self.alike.setdefault(key, _Alike())
        if alike.n_rows != prediction.n_rows:
            alike.n_rows = prediction.n_rows
            alike.calls = {}
        n_remembered = max(alike.calls.values(), default=0)
        alike.calls[purpose] = alike.calls.get(purpose, 0) + 1
        if alike.calls[purpose] <= n_remembered:
            return False
        while self.n_issued in self.ids:  # the user chose that id for another row
            self.n_issued += 1
        self.add(self.n_issued, prediction)
        return True

    def match(self, x: Row) -> list[Hashable]:
        """Return the id of the oldest row with these features in a list, or else an empty one."""
        alike = self.alike.get(_key(x))
        has_predicted = self.n_issued > self.n_issued_at_update
        self.n_issued_at_update = self.n_issued
        if self.n_misses < _OFTEN:
            if alike:
                self.n_misses = 0
            elif has_predicted and (self.n_misses or not self.has_dropped):
                self.n_misses += 1  # else the miss is no surprise
        return [next(iter(alike.ids))] if alike else []

    def pop_warning(self) -> str | None:
        """Return what to tell the user, once, if updates keep missing their predictions."""
        if self.n_misses != _OFTEN:
            return None
        self.n_misses += 1
        return (
            "learn_one keeps getting rows that are not among the remembered predictions, so the "
            "experts are scored on what they say now, as without max_pending. The features must "
            "be the same in both calls. A transformer in front of the ensemble that learns, such "
            "as a scaler, changes them: put it inside each model."
        )

    def drop_beyond(self, most: int) -> str | None:
        return super().drop_beyond(most) if len(self.ids) > most else None

    def remove(self, ids: Collection[Hashable]) -> None:
        for row_id in ids:
            key = self.predictions.pop(row_id).key
            del self.ids[row_id]
            del self.alike[key].ids[row_id]
            if not self.alike[key].ids:
                del self.alike[key]


class Lateness:
    """Notices outcomes that arrive after later rows were predicted, where nothing is remembered."""

    def __init__(self) -> None:
        self.waits: OrderedDict[int, bool] = OrderedDict()  # by the hash of a row; else learned
        self.newest: int | None = None
        self.n_late = 0
        self.n_idle = _MOST_WATCHED  # updates since a prediction

    def watch(self, predicted: Row | None, learned: Row) -> None:
        """Take note of an update that is not for the row just `predicted`. Warn once at most."""
        self.n_idle = self.n_idle + 1 if predicted is None else 0
        if self.n_late == _OFTEN or self.n_idle > _MOST_WATCHED:
            return
        if predicted is not None:
            self.newest = hash(_key(predicted))
            self.waits.setdefault(self.newest, True)  # features that recur prove nothing
        row = hash(_key(learned))
        # The newest is not late: a batch was predicted, and is now being learned.
        if self.waits.get(row) and row != self.newest:
            self.n_late += 1
        self.waits[row] = False
        while len(self.waits) > _MOST_WATCHED:
            self.waits.popitem(last=False)
        if self.n_late == _OFTEN:
            warn_user(
                "Outcomes are arriving late, and the experts are scored on what they say by then, "
                "which can favour the worse ones. Pass max_pending=1000, or as many rows as may "
                "wait, to score them on what they predicted.",
            )


def _learning_caller() -> str | None:
    """Return the package of the nearest ``learn_one`` that this call runs inside, if any.

    Here alone we look at a caller's name. River's wrappers, such as EWARegressor, predict a row
    again just before they teach it. By its calls alone, that is a new row with the same features.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "learn_one":
        frame = frame.f_back
    if frame is None:
        return None
    return str(frame.f_globals.get("__name__")).partition(".")[0]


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
    """Return what equal values of a feature share, also if they cannot be hashed."""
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
