"""The compiled path of a linear learner."""

import numpy as np
from sklearn.linear_model import Perceptron, SGDClassifier, SGDRegressor

from skexperts._data.frames.tables import all_finite, column_names, in_float64
from skexperts._experts.batch import Batch
from skexperts._experts.health import Result
from skexperts._experts.sklearn.experts import OnlineExpert
from skexperts._experts.sklearn.inspection import declines_weights
from skexperts._experts.task import Targets
from skexperts._passes import (
    Carry,
    MultiOutputPass,
    SGDPass,
    learner_pass,
    set_up,
    why_learner_not_compiled,
)
from skexperts._signals import unless_signalled
from skexperts._storage import Fields
from skexperts._typing import Floats, Model, Table

FEW_ROWS = 1000  # beyond this, scikit-learn's own predict is the faster


class CompiledExpert(OnlineExpert, kind="online"):
    """An estimator with partial_fit, which a compiled pass may stand in for.

    It takes the general path if `why_not_compiled` says so, or if compiled code refuses a row.
    """

    carry: Carry | None = None
    _pass: SGDPass | MultiOutputPass | None = None  # the last one used

    def _fields(self) -> Fields:
        return {name: value for name, value in vars(self).items() if name != "_pass"}

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        task = self.task
        return why_learner_not_compiled(self.model, task.width, task.classes is not None, is_sparse)

    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        if self._sgds():
            X = in_float64(X)  # else float32 would stick to the model
        super().learn(X, y, sample_weight)

    def take_over(self) -> None:
        for sgd in self._sgds():
            for name, value in vars(sgd).items():
                if isinstance(value, np.ndarray) and value.dtype == np.float32:
                    setattr(sgd, name, value.astype(np.float64))

    def forecast(self, X: Table) -> Floats:
        forecasts = self._asked(Batch.to_ask(X, self.task.width))
        return super().forecast(X) if forecasts is None else forecasts

    def predict(self, X: Table, shared: Batch | None = None) -> Result:
        if shared is not None and self.health.trained and not self.health.broken:
            forecasts = self._asked(shared)
            if forecasts is not None and all_finite(forecasts):
                return Result(forecasts)
        return super().predict(X)

    def run(self, batch: Batch, batch_size: int) -> Result:
        health = self.health
        is_new = not health.trained  # and so asleep until its first update
        if (is_new or health.broken) and self.why_not_compiled(batch.is_sparse):
            return super().run(batch, batch_size)
        if health.broken or (is_new and not len(batch.schedule.rows)):
            return super().run(batch, 1)
        try:
            forecasts = self._run_first(batch) if is_new else self._run_compiled(batch)
        except ValueError as error:  # scikit-learn finds the row at fault
            unless_signalled(error)
            return super().run(batch, 1)
        if forecasts is None:
            return super().run(batch, batch_size)
        result = Result(forecasts)
        n_asleep = 0
        if is_new:
            n_asleep = int(batch.schedule.due.searchsorted(1))
            forecasts[:n_asleep] = np.nan
        if n_updates := len(batch.schedule.rows):
            health.note_updates(result, 0, n_updates, None)
        if len(forecasts) > n_asleep:
            health.note_forecasts(result, slice(n_asleep, len(forecasts)))
        return result

    def _run_first(self, batch: Batch) -> Floats | None:
        """Do as `_run_compiled` for an untrained model. After an error it is as it was."""
        model, task, X = self.model, self.task, batch.teach
        before = dict(vars(model))
        try:
            set_up(model, X.shape[1], column_names(X), task.width, task.classes)
            return self._run_compiled(batch)
        except Exception as error:
            model.__dict__ = before
            raise ValueError("The general path has to tell why.") from unless_signalled(error)

    def _run_compiled(self, batch: Batch) -> Floats | None:
        """Return the forecasts and learn the updates; or return None, if there is no pass."""
        found = self._pass  # another thread may replace it
        if found is None or not found.suits(self.model, batch.packed.ask):
            if self.why_not_compiled(batch.is_sparse):
                return None
            found = self._pass = learner_pass(self.model, batch.packed.ask)
        packed = batch.packed
        if batch.weighted and declines_weights(self.model, "partial_fit"):
            packed = packed._replace(weights=np.ones(len(packed.y)))
        forecasts, carry = found.run(packed, self.carry, self.task.uses_margins)
        if len(packed.y):  # predicting writes nothing
            self.carry = carry
        return forecasts

    def _asked(self, batch: Batch) -> Floats | None:
        """Return the forecasts of a batch without updates, unless scikit-learn is to give them."""
        try:
            return self._run_compiled(batch) if batch.ask.shape[0] <= FEW_ROWS else None
        except (TypeError, ValueError) as error:  # scikit-learn has the better message
            unless_signalled(error)
            return None

    def _sgds(self) -> list[Model]:
        """Return the SGD models that the model is, or holds for its outputs."""
        model = self.model
        parts = getattr(model, "estimators_", [getattr(model, "estimator", model)])
        return [p for p in parts if isinstance(p, SGDRegressor | SGDClassifier | Perceptron)]
