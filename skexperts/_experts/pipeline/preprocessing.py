"""The transformers before a learner or a whole ensemble, as they work in a stream."""

import copy
import functools
import itertools
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config

from skexperts._data.frames.stacking import stacked
from skexperts._data.frames.tables import (
    as_given,
    as_table,
    in_float64,
    is_frame,
    take,
    with_index_of,
    writable_copy,
)
from skexperts._data.frames.window import Piece, conformed, joined
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.pipeline.fixed import is_row_wise, rows_interact, transformed
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.sklearn.inspection import (
    is_fitted,
    learns_online,
    needs_no_fit,
    rows_to_start,
)
from skexperts._experts.sklearn.repairs import teach_step
from skexperts._experts.task import Task
from skexperts._passes import run_scaler, why_scaler_not_compiled
from skexperts._passes.scalers import SCALERS
from skexperts._signals import unless_signalled
from skexperts._typing import Model, Table

Saved: TypeAlias = list[dict[str, Any]]  # the attributes of the warm-up, and of each step

MOST_ROWS = 4096  # in a chunk that fixed steps transform, as they may make it much wider


class Preprocessing:
    """Passes a row on twice: as it is transformed before the steps learn it, and after.

    Learners are scored on the first, which is what ``predict`` would have shown them, and learn the
    second. Nothing is passed on until the steps are `ready`: after the first update or, if one of
    them needs a fit, after the warm-up, whose rows are then taught all at once.

    If `fixed`, no step learns after that, as what follows could not learn along.
    """

    def __init__(
        self, steps: list[Model], warm_up: WarmUp | None = None, *, fixed: bool = False
    ) -> None:
        self.steps = steps
        self.warm_up = WarmUp() if warm_up is None else warm_up
        self.fixed = fixed
        self.online = [not fixed and learns_online(step) for step in steps]
        self.warm_up.done = self.warm_up.done or not self._unfitted()

    @property
    def ready(self) -> bool:
        """Whether the steps can transform."""
        return self.warm_up.done

    def warms_up(self, batch_size: int = 1) -> bool:
        """Tell whether the first `batch_size` updates are not enough to get ready."""
        if self.ready:
            return False
        if self.fixed or self.warm_up.pieces:
            return True
        return max(map(rows_to_start, self._unfitted())) > batch_size

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        """Return why a step must be called for every row, if one must."""
        if reason := self.rows_interact():
            return reason
        for j, step in enumerate(self.steps):
            if self.online[j]:
                # Behind a fixed step the rows may be sparse or dense.
                kinds = [is_sparse] if all(self.online[:j]) else [False, True]
                reasons = [why_scaler_not_compiled(step, kind) for kind in kinds]
                if all(reasons):
                    return reasons[-1]
        return None

    def rows_interact(self) -> str | None:
        """Name fixed steps that were found not to treat each row alone."""
        for start, group in self._groups if self.warm_up.rows_interact else ():
            if start in self.warm_up.rows_interact:
                names = " or ".join(type(s).__name__ for s in group if not is_row_wise(s))
                return f"the output of {names} for a row depends on the other rows"
        return None

    def saved(self) -> Saved:
        """Return a copy of all that may change."""
        states = [dict(vars(self.warm_up))]
        for step, online in zip(self.steps, self.online, strict=True):
            state = getattr(step, "__dict__", {})
            if type(step) in SCALERS:
                state = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in state.items()}
            elif online or not (self.ready or needs_no_fit(step)):
                state = copy.deepcopy(state)
            states.append(dict(state))
        return states

    def restore(self, saved: Saved) -> None:
        """Go back to what was `saved`, which is used up."""
        for owner, state in zip([self.warm_up, *self.steps], saved, strict=True):
            if hasattr(owner, "__dict__"):
                owner.__dict__ = state

    def transform(self, X: Table) -> Table:
        """Return the rows as the steps transform them now."""
        X = writable_copy(as_given(X))
        for step in self.steps:
            X = step.transform(_suited(step, X))
        return X

    def learn(self, X: Table, y: ArrayLike | None) -> Table:
        """Let each step learn the rows, if it can or has to, and then pass them on.

        Learning first keeps a scaled value within √n of 0, even in the first rows.
        """
        X = writable_copy(as_given(X))
        unfitted = [] if self.ready else self._unfitted()
        for step, online in zip(self.steps, self.online, strict=True):
            X = _suited(step, X)
            if online:
                teach_step(step, X, y)
            elif any(step is other for other in unfitted):
                if hasattr(step, "fit_transform"):  # with which TargetEncoder hides a row's own y
                    X = step.fit_transform(X, y)
                    continue
                step.fit(X, y)
            X = step.transform(X)
        self.warm_up.done = True
        return X

    @property
    def n_missing(self) -> int:
        """The number of rows to the end of the warm-up."""
        return max(self.warm_up.size - len(self.warm_up), 1)

    def take_in(self, piece: Piece) -> Piece | None:
        """Hold rows for the warm-up. If they complete it, return all its rows, transformed.

        The steps are fitted on exactly `warm_up.size` rows. They learn any further ones after that.
        """
        X, y, weights = piece
        n_held = min(self.n_missing, len(y))
        self.warm_up.hold((take(X, slice(0, n_held)), y[:n_held], weights[:n_held]))
        if len(self.warm_up) < self.warm_up.size:
            return None
        released = self.finish()
        if n_held == len(y):
            return released
        rest = slice(n_held, len(y))
        rows = as_table(self.learn(take(X, rest), y[rest] if y.size else None))
        pieces = [released, (rows, y[rest], weights[rest])]
        return joined(pieces, len(released[1]) + len(y))

    def finish(self) -> Piece:
        """End the warm-up, and return its rows transformed."""
        X, y, weights = self.warm_up.release()
        try:
            return as_table(self.learn(X, None if y.size == 0 else y)), y, weights
        except Exception as error:
            error.add_note(
                f"Raised when the steps were fitted on the first {len(y)} rows. If those are too "
                "few, raise warm_up, or call fit first."
            )
            raise

    def run(self, batch: Batch, task: Task, batch_size: int, exact: bool) -> Batch | None:
        """Return the batch from where the steps are ready, transformed; None if nothing is left.

        Steps on the general path work in blocks of `batch_size`. So do scalers, unless `exact`.
        """
        exact = exact or batch_size == 1
        first = None  # the updates that made the steps ready
        if not self.ready:
            size = 1 if exact else batch_size
            rows = batch.schedule.rows
            first, n = self._start(batch, task, size)
            if first is None:
                return None
            rest = batch.after(n, size)
            row = rows[n - 1] + batch.start - rest.start  # the held rows all count as this one
            batch = rest
        if len(batch) or len(batch.schedule.rows):
            for start, group in self._groups:
                batch = self._through(start, group, batch, task, batch_size, exact)
        elif first is None:
            return None
        return batch if first is None else _taught_first(first, row, batch, task)

    def _unfitted(self) -> list[Model]:
        return [
            step
            for step, online in zip(self.steps, self.online, strict=True)
            if (online or not needs_no_fit(step)) and not is_fitted(step)
        ]

    @functools.cached_property
    def _groups(self) -> list[tuple[int, list[Model]]]:
        """Each online step alone, and fixed ones in runs, between which anything may pass."""
        online = self.online
        starts = [j for j in range(len(online)) if not j or online[j] or online[j - 1]]
        return [(a, self.steps[a:b]) for a, b in itertools.pairwise([*starts, len(online)])]

    def _start(self, batch: Batch, task: Task, size: int) -> tuple[Piece | None, int]:
        """Use the first updates to get ready. Return what is to be taught, and how many it took."""
        if not len(batch.schedule.rows):
            return None, 0
        n = 1 if size == 1 else next(rows.stop for learning, rows in batch.turns(size) if learning)
        warms_up = self.warms_up(n)
        updates = slice(0, self.n_missing if warms_up else n)
        X, y, _ = batch.updates(updates, task)
        weights = batch.schedule.sample_weight[updates]
        if warms_up:
            return self.take_in((X, y, weights)), len(y)
        return (as_table(self.learn(X, y)), y, weights), n

    def _through(
        self, start: int, group: list[Model], batch: Batch, task: Task, size: int, exact: bool
    ) -> Batch:
        """Return the batch behind the `group` of steps that begins with step number `start`."""
        if not self.online[start]:
            ask = self._at_once(start, group, batch.ask, batch)
            teach = (
                ask if batch.teach is batch.ask else self._at_once(start, group, batch.teach, batch)
            )
            if ask is not None and teach is not None:
                return _with_rows(batch, ask, teach)
        elif exact and (scaled := _scaled(group[0], batch)) is not None:
            return scaled
        return self._in_turns(start, group, batch, task, size)

    def _in_turns(
        self, start: int, group: list[Model], batch: Batch, task: Task, size: int
    ) -> Batch:
        """Do as `_through`, by calling the steps for each block of `size` rows."""
        step = group[0]
        transform = functools.partial(transformed, group)
        asks, teaches = [], []
        for learning, rows in batch.turns(size):
            if learning:
                X, y, _ = batch.updates(rows, task)
                if self.online[start]:
                    teach_step(step, writable_copy(as_given(_suited(step, X))), y)
                teaches.append(as_table(transform(_suited(step, X))))
                continue
            block = size if not self.online[start] else rows.stop - rows.start
            for at in range(rows.start, rows.stop, block):
                X = take(batch.ask, slice(at, min(at + block, rows.stop)))
                asks.append(as_table(transform(_suited(step, X))))
        ask, teach = (stacked(parts) if parts else np.empty((0, 0)) for parts in (asks, teaches))
        return _with_rows(batch, ask, teach)

    def _at_once(self, start: int, group: list[Model], X: Table, batch: Batch) -> Table:
        """Return the rows as fixed steps transform them, or None if the rows interact."""
        if not X.shape[0]:
            return X
        if start in self.warm_up.rows_interact:
            return None
        transform = functools.partial(transformed, group)
        whole = as_table(transform(X))
        if X.shape[0] == 1 or is_row_wise(group) or not rows_interact(transform, X, whole):
            return whole
        if len(batch.schedule.rows):  # asking changes nothing
            self.warm_up.rows_interact = [*self.warm_up.rows_interact, start]
        return None


def _suited(step: Model, X: Table) -> Table:
    """Let a scaler work in float64, as it does compiled."""
    return in_float64(X) if type(step) in SCALERS else X


def _scaled(step: Model, batch: Batch) -> Batch | None:
    """Return the batch behind a scaler, or None if compiled code cannot do that."""
    if type(step) not in SCALERS:
        return None
    try:
        ask, teach = batch.packed_rows()
        if why_scaler_not_compiled(step, ask.is_sparse):
            return None
        ask, teach = run_scaler(step, ask, teach, batch.schedule.due, len(batch.schedule.y))
    except ValueError as error:  # scikit-learn has the better message
        unless_signalled(error)
        return None
    asked = _as_output(step, ask.unpack(batch.ask), batch.ask)
    taught = _as_output(step, teach.unpack(batch.teach), batch.teach)
    return _with_rows(batch, asked, taught)


def _with_rows(batch: Batch, ask: Table, teach: Table) -> Batch:
    """Return the batch with other tables. An empty one becomes like the other."""
    if not ask.shape[0]:
        ask = take(teach, slice(0, 0))
    elif not teach.shape[0]:
        teach = take(ask, slice(0, 0))
    return replace(batch, ask=ask, teach=teach)


def _taught_first(piece: Piece, row: int, batch: Batch, task: Task) -> Batch:
    """Return the batch with the updates of `piece` before its own."""
    X, y, weights = piece
    old = batch.schedule
    schedule = Schedule(
        old.due + len(y),
        np.concatenate([np.full(len(y), row), old.rows]),
        np.concatenate([task.outcomes(y), old.y]),
        np.concatenate([weights, old.sample_weight]),
    )
    batch = replace(batch, schedule=schedule, weighted=bool((schedule.sample_weight != 1).any()))
    return _with_rows(batch, batch.ask, stacked([X, batch.teach]) if len(old.y) else X)


def _as_output(step: Model, values: Table, X: Table) -> Table:
    """Return what compiled code made of `X` as a frame, if the step's set_output says so."""
    configured = hasattr(step, "_sklearn_output_config")
    if not X.shape[0] or not (configured or get_config()["transform_output"] != "default"):
        return values
    like = transformed([step], take(X, slice(0, 1)))
    frame = conformed(values, like) if is_frame(like) else values
    return with_index_of(X, frame)
