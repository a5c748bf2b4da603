"""Notices what is wrong with columns of forecasts over many rows, however small the calls."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from skexperts._storage import Part
from skexperts._typing import Floats, Ints, Label

_ENOUGH_OUTCOMES = 10  # distinct ones; a forecaster may well get fewer exactly right
_ENOUGH_TURNS = 20  # from one group of experts to another; a successor makes just one
_NEAR = 1e-6  # relative; numbers further apart also differ in single precision


@dataclass(frozen=True)
class OutcomeWatch(Part, kind="outcome watch"):
    """Looks for a column that is the outcome itself."""

    suspects: tuple[int, ...] = ()  # the columns that have equalled all the latest outcomes,
    outcomes: tuple[float, ...] = ()  # and the first distinct ones of those

    def after(
        self, forecasts: Floats, y: Floats, names: list[Label]
    ) -> tuple["OutcomeWatch", str | None]:
        """Return the watch after these rows of point forecasts, and a warning if one is due."""
        last = float(y[-1])
        low, high = last - _NEAR * abs(last), last + _NEAR * abs(last)
        near = [value for value in forecasts[-1].tolist() if low <= value <= high]
        if not near:
            return (OutcomeWatch() if self.suspects else self), None
        with np.errstate(over="ignore"):  # a file may have kept single precision only
            outcomes = y.astype(np.float32)
            is_equal = (forecasts.astype(np.float32) == outcomes[:, None]).all(axis=0)
        if not is_equal.any():
            return OutcomeWatch(), None
        equal = np.flatnonzero(is_equal).tolist()
        lasting = [k for k in equal if k in self.suspects]
        before = self.outcomes if lasting else ()
        distinct = tuple(dict.fromkeys([*before, *outcomes.tolist()]))[:_ENOUGH_OUTCOMES]
        watch = OutcomeWatch(tuple(lasting or equal), distinct)
        if not len(before) < _ENOUGH_OUTCOMES == len(distinct):
            return watch, None
        return watch, (
            f"Column {names[watch.suspects[0]]!r} of X equals y in every row. If it is the outcome "
            "itself, and no forecast, drop it: the result would be a leak."
        )


@dataclass(frozen=True, eq=False)
class MeetingWatch(Part, kind="meeting watch"):
    """Looks for experts that take turns, and so are never compared."""

    groups: Ints | None = None  # of the experts that have met, perhaps through others
    last_group: int = -1  # to answer
    n_turns: int = 0
    is_over: bool = False

    def after(self, forecasts: Floats, names: list[Label]) -> tuple["MeetingWatch", str | None]:
        """Return the watch after these rows, and a warning if one is due."""
        if self.is_over or not len(forecasts):
            return self, None
        if np.isfinite(forecasts[0, :, 0]).all():
            return MeetingWatch(is_over=True), None
        awake = np.isfinite(forecasts[:, :, 0])
        rows, experts = np.nonzero(awake)
        if not len(rows):
            return self, None
        leaders = awake.argmax(axis=1)  # a row's first expert stands for its group
        groups = np.arange(len(names)) if self.groups is None else self.groups
        last_group, n_turns = self.last_group, self.n_turns
        if (groups[leaders[rows]] != groups[experts]).any():
            groups = _joined(groups, leaders[rows], experts)
            last_group, n_turns = -1, 0
        answering = groups[leaders[awake.any(axis=1)]]
        turns = np.flatnonzero(np.diff(answering, prepend=last_group))
        n_turns += len(turns)
        if n_turns <= _ENOUGH_TURNS:
            is_over = bool((groups == groups[0]).all())
            return MeetingWatch(groups, int(answering[-1]), n_turns, is_over), None
        one, other = [last_group, *answering[turns].tolist()][-2:]
        these, those = ([names[k] for k in np.flatnonzero(groups == g)] for g in (one, other))
        return MeetingWatch(is_over=True), (
            f"The experts {these} never answer in the same row as {those}, so the model cannot "
            "compare them. If they forecast the same outcomes, check that their dates and keys "
            "agree."
        )


def _joined(groups: Ints, these: Ints, those: Ints) -> Ints:
    """Return the groups once each of `these` experts has met its partner among `those`."""
    pairs = groups[these], groups[those]
    graph = coo_array((np.ones(len(these), dtype=bool), pairs), shape=(len(groups), len(groups)))
    merged: Ints = csgraph.connected_components(graph, directed=False)[1][groups]
    return merged
