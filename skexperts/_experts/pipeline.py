"""An online learner behind transformers."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from skexperts._data.tables import take
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.compiled import FEW_ROWS
from skexperts._experts.health import Result
from skexperts._experts.preprocessing import Preprocessing
from skexperts._experts.sklearn import OnlineExpert, SklearnExpert
from skexperts._experts.steps import steps_of
from skexperts._experts.warm_up import WarmUp
from skexperts._passes.scalers import SCALERS
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table


class PipelineExpert(SklearnExpert, kind="pipeline"):
    """Passes a batch through the transformers, and then to a `learner` that shares its record.

    Rows on which a transformer fails take the general path, which sorts out whose fault that is.
    """

    learns_online = True

    def __init__(self, model: Model, learner: OnlineExpert, warm_up: int) -> None:
        self.model, self.learner, self.warm_up = model, learner, WarmUp(warm_up)

    name = property(lambda self: self.learner.name)
    health = property(lambda self: self.learner.health)
    task = property(
        lambda self: self.learner.task, lambda s, task: setattr(s.learner, "task", task)
    )

    @functools.cached_property
    def front(self) -> Preprocessing:
        """The steps before the learner."""
        return Preprocessing(steps_of(self.model)[:-1], self.warm_up)

    def _fields(self) -> dict[str, Any]:
        return {"model": self.model, "learner": self.learner, "warm_up": self.warm_up}

    @property
    def takes_weights(self) -> bool:
        return self.learner.takes_weights

    @property
    def can_answer(self) -> bool:
        return self.front.ready and self.learner.can_answer

    @property
    def rows_to_answer(self) -> int:
        return max(self.front.n_missing * self.front.warms_up(), self.learner.rows_to_answer)

    @property
    def waits_for(self) -> str | None:
        if self.front.warms_up():
            return f"its steps are fitted after warm_up={self.warm_up.size} rows"
        return self.learner.waits_for

    @property
    def transforms_at_once(self) -> bool:
        return not all(self.front.online)

    def needs_fit(self, batch_size: int) -> bool:
        return self.front.warms_up(batch_size)

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        if reason := self.learner.why_not_compiled(is_sparse):
            return reason
        if not self._is_plain:
            return f"{type(self.model).__name__} is a subclass"
        return self.front.why_not_compiled(is_sparse)

    def forecast(self, X: Table) -> Floats:
        front, n = self.front, X.shape[0]
        if not self._is_plain:
            return super().forecast(X)
        if n <= FEW_ROWS and all(type(step) in SCALERS for step in front.steps):
            seen = front.run(Batch.to_ask(X, self.task.width), self.task, 1, exact=True)
            assert seen is not None
            return self.learner.forecast(seen.ask)
        rows = front.transform(X)
        return self.learner.forecast(rows) if hasattr(rows, "shape") else super().forecast(X)

    def learn(self, X: Table, y: Any, sample_weight: Floats | None) -> None:
        if not self.front.warms_up(len(y)):
            self.learner.learn(self.front.learn(X, y), y, sample_weight)
            return
        updates = Schedule.online(self.task.outcomes(y), sample_weight)
        batch = Batch(take(X, slice(0, 0)), X, updates._replace(due=updates.due[:0]))
        try:
            seen = self.front.run(batch, self.task, len(y), exact=False)
        except Exception:
            self.health.n_learned = 0  # it is misconfigured, and its warm-up starts again
            raise
        if seen is not None:
            for error in self._run_learner(seen, len(y), True).errors.values():
                raise error

    def run(self, batch: Batch, batch_size: int) -> Result:
        if not self._is_plain:
            return super().run(batch, batch_size)
        front, was_warming_up = self.front, self.front.warms_up(batch_size)
        saved, exact = front.saved(), self.why_not_compiled(sparse.issparse(batch.ask)) is None
        try:
            with np.errstate(all="ignore"):
                seen = front.run(batch, self.task, batch_size, exact)
        except Exception as error:
            front.restore(saved)
            unless_signalled(error)
            return self._run_in_halves(batch, 1 if exact else batch_size)
        result = Result.blank(len(batch), self.task.width)
        if seen is None:
            if n_held := len(batch.schedule.rows):
                self.health.note_updates(result, 0, n_held, None)
        else:
            part = self._run_learner(seen, batch_size if not exact else 1, was_warming_up)
            result.put(part, seen.start - batch.start)
        return result

    @property
    def _is_plain(self) -> bool:
        kind = type(self.model)
        return kind is Pipeline or "_plain_steps" in vars(kind)

    def _run_learner(self, seen: Batch, batch_size: int, is_first: bool) -> Result:
        if is_first:  # the rows that were held back are counted again
            self.health.trained, self.health.n_learned = False, 0
            self.health.proven = True  # so a new category is a passing fault
        if self.learner.why_not_compiled(sparse.issparse(seen.ask)) is None and batch_size > 1:
            return OnlineExpert.run(self.learner, seen, batch_size)  # its steps work in blocks
        return self.learner.run(seen, batch_size)

    def _run_in_halves(self, batch: Batch, batch_size: int) -> Result:
        if not (halves := batch.halves(batch_size)):
            return super().run(batch, batch_size)
        result = Result.blank(len(batch), self.task.width)
        for half in halves:
            if result.misconfigured is None:
                result.put(self.run(half, batch_size), half.start - batch.start)
        return result

    def _fit(self, X: Table, y: Any, sample_weight: Floats | None, **params: Any) -> None:
        if not hasattr(self.learner.model, "fit"):
            self.learner._fit(self.front.learn(X, y), y, sample_weight, **params)
            return
        super()._fit(X, y, sample_weight, **params)
        self.learner.refuses_weights = self.refuses_weights
        self.learner.take_over()
        self.warm_up.done = self.health.proven = True
        vars(self).pop("front", None)  # a Pipeline with a memory replaces its steps
