"""An online learner behind transformers."""

import functools
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skexperts._experts.batch import Batch
from skexperts._experts.health import Result
from skexperts._experts.pipeline.preprocessing import Preprocessing
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.sklearn.compiled import FEW_ROWS
from skexperts._experts.sklearn.experts import OnlineExpert, SklearnExpert
from skexperts._experts.sklearn.inspection import has_fixed_experts, is_online_pipeline, steps_of
from skexperts._experts.task import Targets, Task
from skexperts._passes.scalers import SCALERS
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table


class PipelineExpert(SklearnExpert, kind="pipeline"):
    """Passes a batch through the transformers, and then to a `learner` that shares its record.

    Rows on which a transformer fails take the general path, which sorts out whose fault that is.
    """

    learns_online = True

    def __init__(self, model: Model, learner: OnlineExpert, warm_up: int) -> None:
        self.model = model
        self.learner = learner
        self.warm_up = WarmUp(warm_up)

    name = property(lambda self: self.learner.name)
    health = property(lambda self: self.learner.health)

    @property
    def task(self) -> Task:
        """The learner's."""
        return self.learner.task

    @task.setter
    def task(self, task: Task) -> None:
        self.learner.task = task

    @functools.cached_property
    def preprocessing(self) -> Preprocessing:
        """The steps before the learner."""
        return Preprocessing(
            steps_of(self.model)[:-1], self.warm_up, fixed=has_fixed_experts(self.model)
        )

    def _fields(self) -> dict[str, Any]:
        return {"model": self.model, "learner": self.learner, "warm_up": self.warm_up}

    @property
    def takes_weights(self) -> bool:
        return self.learner.takes_weights

    @property
    def can_answer(self) -> bool:
        return self.preprocessing.ready and self.learner.can_answer

    @property
    def rows_to_answer(self) -> int:
        n_to_warm_up = self.preprocessing.n_missing if self.preprocessing.warms_up() else 0
        return max(n_to_warm_up, self.learner.rows_to_answer)

    @property
    def waits_for(self) -> str | None:
        if self.preprocessing.warms_up():
            return f"its steps are fitted after warm_up={self.warm_up.size} rows"
        return self.learner.waits_for

    @property
    def transforms_at_once(self) -> bool:
        return not all(self.preprocessing.online)

    def needs_fit(self, batch_size: int) -> bool:
        return self.preprocessing.warms_up(batch_size)

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        if reason := self.learner.why_not_compiled(is_sparse):
            return reason
        if not self._is_plain:
            return f"{type(self.model).__name__} is a subclass"
        return self.preprocessing.why_not_compiled(is_sparse)

    def forecast(self, X: Table) -> Floats:
        preprocessing = self.preprocessing
        if not self._is_plain:
            return super().forecast(X)
        if X.shape[0] <= FEW_ROWS and all(type(step) in SCALERS for step in preprocessing.steps):
            seen = preprocessing.run(Batch.to_ask(X, self.task.width), self.task, 1, exact=True)
            assert seen is not None
            return self.learner.forecast(seen.ask)
        rows = preprocessing.transform(X)
        return self.learner.forecast(rows) if hasattr(rows, "shape") else super().forecast(X)

    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        if not self.preprocessing.warms_up(len(y)):
            self.learner.learn(self.preprocessing.learn(X, y), y, sample_weight)
            return
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        try:
            released = self.preprocessing.take_in((X, y, weights))
        except Exception:
            self.health.n_learned = 0  # it is misconfigured, and its warm-up starts again
            raise
        if released is None:
            return
        rows, targets, weights = released
        given = weights if (weights != 1).any() else None
        held = Batch.to_learn(rows, self.task.outcomes(targets), given)
        for error in self._run_learner(held, len(y), is_first=True).errors.values():
            raise error

    def run(self, batch: Batch, batch_size: int) -> Result:
        if not self._is_plain:
            return super().run(batch, batch_size)
        preprocessing = self.preprocessing
        was_warming_up = preprocessing.warms_up(batch_size)
        exact = self.why_not_compiled(batch.is_sparse) is None
        block = 1 if exact else batch_size
        saved = preprocessing.saved()
        try:
            with np.errstate(all="ignore"):
                seen = preprocessing.run(batch, self.task, batch_size, exact)
        except Exception as error:
            preprocessing.restore(saved)
            unless_signalled(error)
            return self._run_in_halves(batch, block)
        result = Result.blank(len(batch), self.task.width)
        if seen is None:
            if n_held := len(batch.schedule.rows):
                self.health.note_updates(result, 0, n_held, None)
        else:
            part = self._run_learner(seen, block, was_warming_up)
            result.put(part, seen.start - batch.start)
        return result

    @property
    def _is_plain(self) -> bool:
        """Whether the pipeline does nothing but pass rows through its steps."""
        return type(self.model) is Pipeline or is_online_pipeline(self.model)

    def _run_learner(self, seen: Batch, batch_size: int, is_first: bool) -> Result:
        """Run the learner on transformed rows, which follow the warm-up at once if `is_first`."""
        if is_first:  # the rows that were held back are counted again
            self.health.trained = False
            self.health.n_learned = 0
            self.health.proven = True  # so a new category is a passing fault
        if self.learner.why_not_compiled(seen.is_sparse) is None and batch_size > 1:
            return OnlineExpert.run(self.learner, seen, batch_size)  # its steps work in blocks
        return self.learner.run(seen, batch_size)

    def _run_in_halves(self, batch: Batch, batch_size: int) -> Result:
        """Run a batch on which a step has failed, narrowing the fault down to one block."""
        halves = batch.halves(batch_size)
        if not halves:
            return super().run(batch, batch_size)
        result = Result.blank(len(batch), self.task.width)
        for half in halves:
            if result.misconfigured is None:
                result.put(self.run(half, batch_size), half.start - batch.start)
        return result

    def train(self, X: Table, y: Targets, sample_weight: Floats | None, **params: Any) -> None:
        if not hasattr(self.learner.model, "fit"):
            self.learner.train(self.preprocessing.learn(X, y), y, sample_weight, **params)
            return
        super().train(X, y, sample_weight, **params)
        self.learner.refuses_weights = self.refuses_weights
        self.learner.take_over()
        self.warm_up.done = True
        self.health.proven = True
        vars(self).pop("preprocessing", None)  # a Pipeline with a memory replaces its steps
