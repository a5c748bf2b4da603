"""The River classes' methods for many rows at once."""

import copy
import sys
from collections.abc import Callable, Hashable
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skexperts._data.outcomes import aligned, aligned_weights, read_weights
from skexperts._data.tables import as_table, is_frame, is_pandas
from skexperts._experts.expert_set import Notices
from skexperts._experts.rows import as_rows
from skexperts._signals import deferred_interrupt
from skexperts._typing import Table
from skexperts.river._base import Ensemble, warn
from skexperts.river._memory import Memory

_ROWS_BETWEEN_SIGNALS = 256


class BatchEnsemble(Ensemble):
    """Goes in order through frames, arrays, and series or lists of texts or dicts."""

    def learn_many(self, X: Table, y: Any, w: Any = None) -> None:
        """Learn a frame's rows in order, as `learn_one` would. NaN cells are left out."""
        X = as_table(X)
        updates = list(zip(as_rows(X), *self._updates(X, y, w, "w"), strict=True))
        before = self._expert_set.n_rows
        try:
            _in_turn(self.learn_one, updates)
        except Exception as error:
            if not self._expert_set.interrupted:
                done = self._expert_set.n_rows - before
                error.add_note(f"The model is intact; resume at row {done} of X.")
            raise

    def predict_many(self, X: Table) -> Any:
        """Return `predict_one` of each row, as a series of the frame's library."""
        values = [self.predict_one(x) for x in as_rows(as_table(X))]
        return like(X, {"y": values}, series=True)

    def issue(self, X: Table, ids: Any = None) -> Any:
        """Predict the rows, and remember them and what each expert forecast until `observe`.

        Parameters
        ----------
        X : data frame, or list of dicts or texts
            The rows.
        ids : sequence of hashables, default=None
            An id for each row, none of them pending. By default a pandas index; other rows are
            numbered in the order of prediction, from 0.

        Returns
        -------
        y_pred : series
            What `predict_many` gives.
        """
        if not self.max_pending:
            raise ValueError(
                "issue needs room to remember rows, but max_pending is 0. Create the ensemble "
                "with max_pending=1000, or as many rows as may wait for their outcomes."
            )
        table, memory = as_table(X), self._memory or Memory()
        ids = memory.new_ids(X if is_pandas(X) else table, ids)
        answers = [self._expert_set.ask_one(x) for x in copy.deepcopy(as_rows(table))]
        for answer in answers:
            if answer[2] is not None:
                self._expert_set.require_usable(answer, self.on_error == "raise")
        values = [self._decision(self._mix(forecasts)) for _, forecasts, _ in answers]
        self._memory, notices = memory, Notices()
        with deferred_interrupt():
            for row_id, answer in zip(ids, answers, strict=True):
                memory.add(row_id, self._prediction(answer, notices))
            notices.warnings += filter(None, [memory.trim(self.max_pending)])
        notices.tell(warn)
        return like(X, {"y": values}, series=True)

    def observe(self, y: Any, ids: Any = None, sample_weight: Any = None) -> Self:
        """Score pending rows on what was forecast for them, then learn them, in the order given.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The outcomes. There may be none.
        ids : sequence of hashables, default=None
            Their rows. By default a pandas index, and for other input the oldest pending rows.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is forgotten, and not learned.

        Returns
        -------
        self : object
            The updated model. After an error, `pending_` still lists the rows that it has not
            learned; after bad input, that is all of them.
        """
        if np.ndim(y) == 0:
            raise ValueError(f"y must have an entry for each row; got {y!r}.")
        if ids := (self._memory or Memory()).waiting_ids(y, ids):
            rows = y if is_pandas(y) else np.empty((len(ids), 0))
            updates = self._updates(rows, y, sample_weight, "sample_weight")
            _in_turn(self._learn_pending, list(zip(ids, *updates, strict=True)))
        return self

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        return [] if self._memory is None else list(self._memory.ids)

    def _updates(self, X: Table, y: Any, w: Any, what: str) -> tuple[list[Any], list[float]]:
        """Return the checked outcome and the weight of each row."""
        y = np.asarray(aligned(X, y, "y"))
        outcomes = [self._outcome(v) for v in (y.ravel() if y.size == len(y) else y).tolist()]
        self._check_labels(outcomes)
        return outcomes, read_weights(aligned_weights(X, 1.0 if w is None else w, what)).tolist()


def _in_turn(learn: Callable[..., None], updates: list[Any]) -> None:
    for start in range(0, len(updates), _ROWS_BETWEEN_SIGNALS):
        with deferred_interrupt():
            for update in updates[start : start + _ROWS_BETWEEN_SIGNALS]:
                learn(*update)


def like(X: Table, columns: dict[Any, list[Any]], series: bool = False) -> Any:
    """Return the columns as a frame or series of the library of `X`, with its index."""
    if is_pandas(X):
        frame = sys.modules["pandas"].DataFrame(columns, index=X.index)
        return frame.iloc[:, 0].rename(None) if series else frame
    if not (is_frame(X) or nw.dependencies.is_into_series(X)):
        return np.array([*columns.values()])[0] if series else np.array([*columns.values()]).T
    named = {str(name): values for name, values in columns.items()}
    frame = nw.from_dict(named, backend=nw.get_native_namespace(X))
    return (frame[:, 0] if series else frame).to_native()
