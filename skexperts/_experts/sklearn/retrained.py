"""A batch model that is fitted again and again."""

from skexperts._data.frames.tables import take
from skexperts._experts.batch import Batch, Turn
from skexperts._experts.health import Result
from skexperts._experts.sklearn.experts import OnlineExpert
from skexperts._typing import Table

_ENOUGH_TO_FIT = 32  # rows, for nearly any model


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
    def _is_sketchy(self) -> bool:
        """Whether it answers from so few rows that it may well not know a category."""
        well = self.can_answer and not self.health.broken
        return well and self.health.n_learned > 0 and self.model.n_samples_seen_ < _ENOUGH_TO_FIT

    def predict(self, X: Table, shared: Batch | None = None) -> Result:
        if self._is_sketchy:
            return Result(self.forecast_where_possible(X, halvings=32))
        return super().predict(X)

    def run(self, batch: Batch, batch_size: int) -> Result:
        result = Result.blank(len(batch), self.task.width)
        due = batch.schedule.due
        n_updates = len(batch.schedule.rows)
        asked = taught = 0
        while (asked < len(due) or taught < n_updates) and result.misconfigured is None:
            # A record that may change with the next update is brought up to date first.
            is_steady = self.health.trained and not self.health.broken and not self._is_sketchy
            goal = taught + (self._rows_to_next_fit if is_steady else 1)
            rows = slice(asked, int(due.searchsorted(goal)))
            updates = slice(taught, min(goal, n_updates))
            self.health.proven = self.can_answer
            turns: list[Turn] = []
            if self._is_sketchy and rows.start < rows.stop:
                result.forecasts[rows] = self.predict(take(batch.ask, rows)).forecasts
            else:
                turns.append((False, rows))
            if updates.start < updates.stop:
                turns.append((True, updates))
            self._take_turns(batch, turns, result)
            asked, taught = rows.stop, updates.stop
        return result
