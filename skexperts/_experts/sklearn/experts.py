"""scikit-learn estimators as experts."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import clone, config_context, get_config

from skexperts._data.frames.tables import all_finite, as_given, copied, take
from skexperts._experts.base import Expert
from skexperts._experts.batch import Batch, Turn
from skexperts._experts.health import Result
from skexperts._experts.sklearn.inspection import (
    accepts,
    declines_weights,
    last_step_prefix,
    steps_of,
)
from skexperts._experts.sklearn.labels import (
    Labels,
    as_labels,
    fit_classifier,
    has_margins,
    probabilities,
    probabilities_from_margins,
)
from skexperts._experts.sklearn.repairs import able_to_answer, teach_learner
from skexperts._experts.task import Targets
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table
from skexperts._workers import muted

_FIRST_FIT = 8  # rows; few models make sense of fewer
_ENOUGH_TO_FIT = 32  # rows, for nearly any model


class SklearnExpert(Expert, kind="frozen"):
    """A fitted estimator that is never trained, and the base of those that are."""

    learns_online = False
    refuses_weights = False  # whatever its signature says
    labels: Labels | None = None  # of the codes that the model was given, if it wants codes

    def forecast(self, X: Table) -> Floats:
        model = able_to_answer(self.model, X)
        task = self.task
        n = X.shape[0]
        X = as_given(X)
        if task.classes is None:
            forecasts = np.asarray(model.predict(X), dtype=np.float64)
            if forecasts.size != n * task.width:
                raise ValueError(
                    f"Expected {task.width} prediction(s) for each of {n} row(s); got the shape "
                    f"{forecasts.shape}."
                )
            return forecasts.reshape(n, task.width)
        if hasattr(model, "predict_proba"):
            return probabilities(model, self.labels, task.classes, X)
        if task.uses_margins and has_margins(model, self.labels, task.classes):
            return probabilities_from_margins(model, self.labels, task.classes, X)
        answers = as_labels(model.predict(X), self.labels).ravel()
        return task.outcomes(answers)

    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        """Stay frozen."""

    @property
    def takes_weights(self) -> bool:
        return True

    def chain(self, batch: Batch) -> Result:
        """Forecast every row from earlier rows only, refitting as they double; then fit on all."""
        due = batch.schedule.due
        size = _FIRST_FIT
        result = Result.blank(len(due), self.task.width)
        while len(due) and size <= due[-1]:
            rows = slice(*due.searchsorted([size, 2 * size]))
            trial = BatchExpert(self.name, clone(self.model, safe=False), self.task)
            # The first rows may be too few for the model, or lack a class or a category. It then
            # sleeps; what is really wrong with it shows in the last fit.
            try:
                with muted():
                    if rows.start < rows.stop:
                        trial.fit(*batch.updates(slice(0, size), self.task))
                        result.forecasts[rows] = trial.forecast_where_possible(
                            take(batch.ask, rows)
                        )
            except Exception as error:
                unless_signalled(error)
            size *= 2
        self.fit(*batch.updates(slice(None), self.task))
        return result

    def train(self, X: Table, y: Targets, sample_weight: Floats | None, **params: Any) -> None:
        if hasattr(steps_of(self.model)[-1], "fit"):
            self._own_fit(self.model, X, y, sample_weight, params)
        else:
            super().train(X, y, sample_weight, **params)

    def _own_fit(
        self,
        model: Model,
        X: Table,
        y: Targets,
        sample_weight: Floats | None,
        params: dict[str, Any],
    ) -> None:
        """Call the fit of `model`, with the weights at its last step."""
        routed = bool(params) and get_config()["enable_metadata_routing"]
        prefix = "" if routed else last_step_prefix(model)

        def fit(**weights: Floats) -> None:
            weights = {prefix + name: value for name, value in weights.items()}
            rows = as_given(copy.deepcopy(X))  # it may work in place
            # The ensemble has the weights already; the expert need not request them a second time.
            with config_context(enable_metadata_routing=routed):
                model.fit(rows, y, **weights, **params)

        self._weighted(fit, "fit", sample_weight)

    def _weighted(self, call: Callable[..., None], method: str, weights: Floats | None) -> None:
        """Call the model's `method` with the weights, or else without. Only trying tells."""
        if weights is None or declines_weights(self.model, method):
            call()
            return
        try:
            call(sample_weight=weights)
            return
        except (TypeError, ValueError) as error:
            if "sample_weight" not in str(error) and "sample weights" not in str(error):
                raise
        call()
        self.refuses_weights = True

    def forecast_where_possible(self, X: Table, halvings: int = 5) -> Floats:
        """Forecast the rows that the model can. One unknown category must not cost a block."""
        try:
            return self.forecast(copied(X))
        except Exception as error:
            unless_signalled(error)
            n = X.shape[0]
            if n == 1 or not halvings:
                return np.full((n, self.task.width), np.nan)
            halves = slice(0, n // 2), slice(n // 2, n)
            return np.vstack(
                [self.forecast_where_possible(take(X, half), halvings - 1) for half in halves]
            )


class BatchExpert(SklearnExpert, kind="batch-only"):
    """An estimator that has only fit."""

    @property
    def takes_weights(self) -> bool:
        return not self.refuses_weights and accepts(steps_of(self.model)[-1].fit, "sample_weight")

    def needs_fit(self, batch_size: int) -> bool:
        return True

    def train(self, X: Table, y: Targets, sample_weight: Floats | None, **params: Any) -> None:
        def fit(model: Model, targets: Targets) -> None:
            self._own_fit(model, X, targets, sample_weight, params)

        if self.task.classes is None:
            fit(self.model, y)
        else:
            self.model, self.labels = fit_classifier(self.model, y, self.task.classes, fit)


class OnlineExpert(SklearnExpert):
    """An estimator with partial_fit."""

    learns_online = True

    def learn(self, X: Table, y: Targets, sample_weight: Floats | None) -> None:
        model = self.model
        X = as_given(X)
        params = {}
        first = self.task.classes is not None and not self.health.trained
        if first and accepts(model.partial_fit, "classes"):
            params["classes"] = self.task.classes

        def teach(**weights: Floats) -> None:
            teach_learner(model, X, y, **params, **weights)

        # scikit-learn's own models have had their parameters checked in the first update.
        checked = self.health.trained and type(model).__module__.startswith("sklearn.")
        finite = checked and type(X) is np.ndarray and X.dtype == float and all_finite(X)
        with config_context(
            skip_parameter_validation=checked or None, assume_finite=finite or None
        ):
            self._weighted(teach, "partial_fit", sample_weight)

    @property
    def takes_weights(self) -> bool:
        method = steps_of(self.model)[-1].partial_fit
        return not self.refuses_weights and accepts(method, "sample_weight")

    def take_over(self) -> None:
        """Get ready to carry on from the model's own fit."""

    def train(self, X: Table, y: Targets, sample_weight: Floats | None, **params: Any) -> None:
        super().train(X, y, sample_weight, **params)
        self.take_over()


class RetrainedExpert(OnlineExpert, kind="retrained"):
    """A `Retrain`. Between two of its fits, all rows are forecast at once and learned at once."""

    @property
    def can_answer(self) -> bool:
        return self.health.trained and self.model.__sklearn_is_fitted__()

    @property
    def rows_to_answer(self) -> int:
        return max(_ENOUGH_TO_FIT, self._rows_to_next_fit)

    @property
    def waits_for(self) -> str | None:
        return None if self.can_answer else "it could not be fitted on the rows so far"

    def why_not_compiled(self, is_sparse: bool) -> str | None:
        return "it predicts in blocks, from one fit to the next"

    @property
    def _rows_to_next_fit(self) -> int:
        return int(self.model.__skexperts_rows_until_refit__())

    @property
    def _has_few_rows(self) -> bool:
        """Whether it answers from so few rows that it may well not know a category."""
        well = self.can_answer and not self.health.broken
        return well and self.health.n_learned > 0 and self.model.n_samples_seen_ < _ENOUGH_TO_FIT

    def predict(self, X: Table, shared: Batch | None = None) -> Result:
        if self._has_few_rows:
            return Result(self.forecast_where_possible(X, halvings=32))
        return super().predict(X)

    def run(self, batch: Batch, batch_size: int) -> Result:
        result = Result.blank(len(batch), self.task.width)
        due = batch.schedule.due
        n_updates = len(batch.schedule.rows)
        asked = taught = 0
        while (asked < len(due) or taught < n_updates) and result.misconfigured is None:
            # A record that may change with the next update is brought up to date first.
            is_steady = self.health.trained and not self.health.broken and not self._has_few_rows
            goal = taught + (self._rows_to_next_fit if is_steady else 1)
            rows = slice(asked, int(due.searchsorted(goal)))
            updates = slice(taught, min(goal, n_updates))
            self.health.proven = self.can_answer
            turns: list[Turn] = []
            if self._has_few_rows and rows.start < rows.stop:
                result.forecasts[rows] = self.predict(take(batch.ask, rows)).forecasts
            else:
                turns.append((False, rows))
            if updates.start < updates.stop:
                turns.append((True, updates))
            self._take_turns(batch, turns, result)
            asked, taught = rows.stop, updates.stop
        return result
