"""The general path: an expert forecasts and learns through its own methods."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from skexperts._data.frames.tables import all_finite, is_frame, take, writable_copy
from skexperts._experts.batch import Batch, Turn
from skexperts._experts.health import Health, Result
from skexperts._experts.task import Targets, Task
from skexperts._signals import unless_signalled
from skexperts._storage import Part
from skexperts._typing import Floats, Model, Table


class Expert(Part, ABC):
    """Adapts one model, which it owns."""

    learns_online = True

    def __init__(self, name: str, model: Model, task: Task) -> None:
        self.name = name
        self.model = model
        self.task = task
        self.health = Health()

    @abstractmethod
    def forecast(self, X: Table) -> Floats:
        """Return ``(n, width)`` forecasts, and change nothing."""

    @abstractmethod
    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        """Learn these rows."""

    @property
    @abstractmethod
    def takes_weights(self) -> bool:
        """Whether it can use sample weights."""

    @property
    def can_answer(self) -> bool:
        """Whether there is any point in asking."""
        return self.health.trained

    @property
    def rows_to_answer(self) -> int:
        """How many rows it has to learn, if it cannot answer yet."""
        return 1

    @property
    def waits_for(self) -> str | None:
        """Why it cannot answer although it has been given rows, if that is so."""
        return None

    @property
    def transforms_at_once(self) -> bool:
        """Whether it has fixed steps, which may make a chunk much wider."""
        return False

    def needs_fit(self, batch_size: int) -> bool:
        """Tell whether the ensemble's fit is to call its model's own."""
        return False

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        """Return why the expert takes the general path, or None if it does not."""
        return (
            "not an SGDRegressor or SGDClassifier"
            if self.learns_online
            else "it does not learn online"
        )

    def fails_anyway(self, row: Table) -> bool:
        """Tell whether a failure on this row is known not to come from its missing cells."""
        return False

    def fit(self, X: Table, y: Targets, sample_weight: Floats | None = None, **params: Any) -> None:
        """Train an untrained expert on these rows, by its model's own `fit` if there is one."""
        weights = copy.copy(sample_weight) if self.takes_weights else None
        try:
            self.train(X, y.copy(), weights, **params)
        except Exception as error:
            error.add_note(f"Raised by expert {self.name!r}.")
            raise
        self.health.trained = True
        if self.learns_online:
            self.health.n_learned += len(y)

    def train(self, X: Table, y: Targets, sample_weight: Floats | None, **params: Any) -> None:
        """Do the work of `fit`, and leave the health record alone."""
        self.learn(copy.deepcopy(X), y, sample_weight, **params)  # it may work in place

    def run(self, batch: Batch, batch_size: int) -> Result:
        """Forecast and learn a batch in the order of its schedule. Errors end up in the result."""
        result = Result.blank(len(batch), self.task.width)
        turns = batch.turns(batch_size) if self.learns_online else [(False, slice(0, len(batch)))]
        self._take_turns(batch, turns, result)
        return result

    def predict(self, X: Table, shared: Batch | None = None) -> Result:
        """Forecast `X` as `run` would, but leave even the health record alone.

        `shared` is `X` as a batch, in which several experts find the rows packed.
        """
        result = Result.blank(X.shape[0], self.task.width)
        rows = slice(0, X.shape[0])
        self._ask(X, rows, result)
        if not (all_finite(result.forecasts) or self._sleeps):
            replace(self.health).note_forecasts(result, rows)
        return result

    @property
    def _sleeps(self) -> bool:
        """Whether it gives no forecast through no fault of its own."""
        return not (self.can_answer or self.health.broken)

    def _take_turns(self, batch: Batch, turns: list[Turn], result: Result) -> None:
        """Forecast and learn in the order of the `turns`, and fill in `result`."""
        for learning, rows in turns:
            if learning:
                self._teach(batch, rows, result)
            elif rows.start < rows.stop and not self._sleeps:
                self._ask(batch.ask, rows, result)
                self.health.note_forecasts(result, rows)
            if result.misconfigured is not None:
                break

    def _teach(self, batch: Batch, updates: slice, result: Result) -> None:
        """Learn some of the batch's updates, and note in `result` whether that failed."""
        X, y, weights = batch.updates(updates, self.task)
        error = None
        try:
            if weights is not None and not self.takes_weights:
                weights = None
            with np.errstate(all="ignore"):
                self.learn(_guarded(X), y, weights)
        except Exception as raised:
            error = unless_signalled(raised)
        self.health.note_updates(result, int(batch.schedule.rows[updates.start]), len(y), error)

    def _ask(self, X: Table, rows: slice, result: Result) -> None:
        """Fill in the forecasts of `rows`. A block that raises is halved to find those at fault."""
        blocks = [rows] if self.can_answer and not self.health.broken else []
        while blocks:
            block = blocks.pop()
            try:
                with np.errstate(all="ignore"):
                    result.forecasts[block] = self.forecast(_guarded(take(X, block)))
            except Exception as error:
                start, stop = block.start, block.stop
                middle = (start + stop) // 2
                excused = self.health.excused(unless_signalled(error), self.task.width)
                if start < middle and not excused:
                    blocks += [slice(middle, stop), slice(start, middle)]
                    continue
                result.errors |= dict.fromkeys(range(start, stop), error)
                if start == rows.start and self.health.untried:  # it is misconfigured
                    return


def _guarded(rows: Table) -> Table:
    """Return a slice of rows, which a model cannot spoil for the others by working in place."""
    if isinstance(rows, np.ndarray):
        rows.flags.writeable = False
    return writable_copy(rows) if is_frame(rows) else rows
