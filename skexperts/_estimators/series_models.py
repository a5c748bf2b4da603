"""What a PerSeries has learned, and how a call that fails leaves all its series as they were.

A call works on a copy of each model. But copying a large model for a few rows would cost far more
than learning them. So it is copied only now and then, and learns in place in between. If a call
then fails, the model is rebuilt from that checkpoint and the calls since.
"""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from skexperts._data.columns import FeatureColumns
from skexperts._data.panel.ids import restored_values, stored_values
from skexperts._experts.task import Task
from skexperts._online.pending.by_id import PendingById
from skexperts._storage import Fields, Part
from skexperts._typing import Model
from skexperts._workers import muted

_SECONDS_OF_A_SMALL_COPY = 1e-3  # a model that is copied quicker keeps no checkpoint in memory
_SECONDS_PER_ROW = 1e-4  # about, so that rebuilding a model takes as long as a copy or two

PastCall = Callable[[Model], object]  # does one call's work for one series again


@dataclass
class _Checkpoint:
    model: Model
    rows_left: float  # until the next one is due
    calls: list[PastCall] = field(default_factory=list)


class SeriesModels(Part, kind="series models"):
    """The model of each series, with what they all share."""

    def __init__(self, models: dict[Hashable, Model], columns: FeatureColumns, task: Task) -> None:
        self.columns = columns
        self.task = task
        self.n_rows = 0
        self.pending = PendingById()
        self._models = models
        self._checkpoints: dict[Hashable, _Checkpoint] = {}
        # For each series with a checkpoint that a call has begun on: that call, and its rows.
        self._uncommitted: dict[Hashable, tuple[PastCall, int]] = {}

    @property
    def models(self) -> dict[Hashable, Model]:
        """The models by key, as the last successful call has left them."""
        for key in list(self._uncommitted):
            checkpoint = self._checkpoints[key]
            model = checkpoint.model._copy() if checkpoint.calls else checkpoint.model
            with muted():
                for call in checkpoint.calls:
                    call(model)
            self._models[key] = model
            del self._uncommitted[key], self._checkpoints[key]
        return self._models

    def hand_out(self) -> dict[Hashable, Model]:
        """Return the `models` for others to keep or change. The next call will copy them."""
        models = self.models
        self._checkpoints = {}
        return models

    def writable(self, key: Hashable, new_call: Callable[[], PastCall], n_rows: int) -> Model:
        """Return the model of a series, or a copy of it, for a call that is yet to be committed."""
        model = self._models[key]
        if key not in self._checkpoints:
            start = time.thread_time()
            original, model = model, model._copy()
            seconds = time.thread_time() - start
            if seconds < _SECONDS_OF_A_SMALL_COPY:
                return model
            self._checkpoints[key] = _Checkpoint(original, seconds / _SECONDS_PER_ROW)
        self._uncommitted[key] = new_call(), n_rows
        return model

    def commit(self, models: dict[Hashable, Model], n_rows: int) -> None:
        """Take the models that a successful call has trained on so many new rows."""
        for key in models.keys() & self._checkpoints.keys():
            checkpoint = self._checkpoints.pop(key)
            if key in self._uncommitted:  # else a worker has trained a copy
                call, its_rows = self._uncommitted.pop(key)
                checkpoint.calls.append(call)
                checkpoint.rows_left -= its_rows
                if checkpoint.rows_left > 0:
                    self._checkpoints[key] = checkpoint
        self._models = self._models | models
        self.n_rows += n_rows

    def _fields(self) -> Fields:
        models = self.hand_out()
        fields = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"models": (stored_values(models), list(models.values())), **fields}

    def _restore(self, fields: Fields) -> None:
        keys, models = fields.pop("models")
        by_key = dict(zip(restored_values(keys), models, strict=True))
        vars(self).update(fields, _models=by_key, _checkpoints={}, _uncommitted={})
