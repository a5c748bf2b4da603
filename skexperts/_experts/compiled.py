"""The compiled path of a linear learner."""

import numpy as np
from sklearn.linear_model import Perceptron, SGDClassifier, SGDRegressor

from skexperts._data.tables import all_finite, in_float64
from skexperts._experts.batch import Batch, Targets
from skexperts._experts.health import Result
from skexperts._experts.sklearn import OnlineExpert
from skexperts._experts.steps import declines_weights
from skexperts._passes import Carry, run_learner, why_learner_not_compiled
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table

FEW_ROWS = 1000  # beyond this, scikit-learn's own predict is the faster


class CompiledExpert(OnlineExpert, kind="online"):
    """Learns its first row through scikit-learn, which sets everything up, then compiled.

    It takes the general path if `why_not_compiled` says so, or if compiled code refuses a row.
    """

    carry: Carry | None = None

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
        if self.why_not_compiled(batch.is_sparse):
            return super().run(batch, batch_size)
        if self.health.broken:
            return super().run(batch, 1)
        if not self.health.trained:
            return self._start(batch)
        try:
            work = batch.work
            if batch.weighted and declines_weights(self.model, "partial_fit"):
                work = work._replace(weights=np.ones(len(work.y)))
            forecasts, carry = run_learner(self.model, work, self.carry, self.task.uses_margins)
        except ValueError as error:
            unless_signalled(error)
            return super().run(batch, 1)
        result = Result(forecasts)
        if len(forecasts):
            self.health.note_forecasts(result, slice(0, len(forecasts)))
        if len(work.y):
            self.carry = carry
            self.health.note_updates(result, 0, len(work.y), None)
        return result

    def _start(self, batch: Batch) -> Result:
        """Run a batch whose first update, if it has any, is the model's first."""
        result = Result.blank(len(batch), self.task.width)
        if len(batch.schedule.rows):
            self._teach(batch, slice(0, 1), result)
        if self.health.trained:
            rest = batch.after(1)
            result.put(self.run(rest, 1), rest.start - batch.start)
        return result

    def _asked(self, batch: Batch) -> Floats | None:
        """Return the forecasts of a batch without updates, unless scikit-learn is to give them."""
        if len(batch) > FEW_ROWS or self.why_not_compiled(batch.is_sparse):
            return None
        try:
            return run_learner(self.model, batch.work, self.carry, self.task.uses_margins)[0]
        except (TypeError, ValueError) as error:  # scikit-learn has the better message
            unless_signalled(error)
            return None

    def _sgds(self) -> list[Model]:
        """Return the SGD models that the model is, or holds for its outputs."""
        model = self.model
        parts = getattr(model, "estimators_", [getattr(model, "estimator", model)])
        return [p for p in parts if isinstance(p, SGDRegressor | SGDClassifier | Perceptron)]
