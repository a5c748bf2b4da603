"""Transformers in front of a whole ensemble, where their errors are the caller's."""

import copy

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import as_table, take
from skexperts._data.frames.window import Piece
from skexperts._experts.batch import Batch
from skexperts._experts.cells import doubtful_rows, numeric_columns, patched, trial_rows
from skexperts._experts.expert_set import warn_of_waiting
from skexperts._experts.health import describe, remedy
from skexperts._experts.pipeline.preprocessing import Preprocessing, Saved
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.task import Task
from skexperts._signals import unless_signalled
from skexperts._typing import Ints, Model, Table
from skexperts._workers import muted


class SharedPreprocessing(Preprocessing):
    """Gives the result of a copy of the steps inside each expert."""

    def __init__(
        self,
        steps: list[Model],
        warm_up: WarmUp | None = None,
        batch_size: int = 1,
        *,
        fixed: bool = False,
    ) -> None:
        super().__init__(steps, warm_up, fixed=fixed)
        self.batch_size = batch_size
        # The end of the warm-up, once this object or its copy in `ahead` has got there.
        self._shared_end: list[tuple[Piece, Saved]] | None = None

    def is_quick(self, X: Table) -> bool:
        """Tell whether no step is called for every row."""
        return self.why_not_compiled(sparse.issparse(X)) is None

    @property
    def is_warming_up(self) -> bool:
        """Whether the columns that the steps will give are not known yet."""
        return not self.warm_up.done and self.warms_up(self.batch_size)

    def warn_if_warming_up(self) -> None:
        """Say that a prediction comes from no expert, if the steps still wait for rows."""
        if self.is_warming_up:
            warn_of_waiting(
                f"The pipeline's steps are fitted after warm_up={self.warm_up.size} rows"
            )

    def preview(self, X: Table, y: Table | None) -> tuple[Table, Ints | None]:
        """Return a few transformed rows with any doubtful ones, and their numbers; change nothing.

        During the warm-up, the width of these rows means nothing, and there may be none.
        """
        numeric = numeric_columns(X)
        doubtful = doubtful_rows(X, numeric)
        if self.is_warming_up:
            return self._tried(self.warm_up.conformed(X), y, doubtful)
        rows = np.union1d(np.arange(min(self.batch_size, X.shape[0])), [*doubtful]).astype(np.intp)
        try:
            if self.ready:
                return as_table(self.transform(take(X, rows))), rows
            outcomes = None if y is None else take(y, rows)
            return as_table(copy.deepcopy(self).learn(take(X, rows), outcomes)), rows
        except Exception as error:
            _blame(error, "")
            raise

    def __call__(self, batch: Batch, task: Task) -> Batch | None:
        """Do as `run`. An error names its row, and leaves it to the caller to `restore`."""
        saved = self.saved()
        exact = self.is_quick(batch.ask)
        try:
            return self.run(batch, task, self.batch_size, exact)
        except Exception as error:
            unless_signalled(error)
            self.restore(saved)
            _blame(error, f", at row {self._culprit(batch, task, exact)} of X")
            raise

    def ahead(self, batch: Batch, task: Task) -> Batch | None:
        """Return what a call would make of a whole stream, and change nothing."""
        twin = copy.deepcopy(self)
        self._shared_end = []  # steps may be random, but both must come out alike
        twin._shared_end = self._shared_end
        return twin(batch, task)

    def finish(self) -> Piece:
        if self._shared_end is None:
            return super().finish()
        if not self._shared_end:
            released = super().finish()
            self._shared_end.append(copy.deepcopy((released, self.saved())))
        released, saved = copy.deepcopy(self._shared_end[0])
        self.restore(saved)
        return released

    def _tried(
        self, X: Table, y: Table | None, doubtful: dict[int, str]
    ) -> tuple[Table, Ints | None]:
        """Refuse a row that would spoil the fit at the end of the warm-up."""
        numeric = numeric_columns(X)
        n = self.warm_up.size
        outcomes = None if y is None else take(y, np.arange(n) % y.shape[0])

        def fitted(x: Table) -> Table:
            with muted():
                rows = trial_rows(x, numeric, n)
                return as_table(Preprocessing(copy.deepcopy(self.steps)).learn(rows, outcomes))

        for row in sorted(doubtful):
            x = take(X, slice(row, row + 1))
            try:
                fitted(patched(x, numeric))
            except Exception as error:  # so few distinct rows tell nothing
                unless_signalled(error)
                continue
            try:
                seen = take(fitted(x), slice(0, 1))
            except Exception as error:
                raise ValueError(
                    f"Input X contains {doubtful[row]}, which the steps in front of the ensemble "
                    f"do not accept ({describe(unless_signalled(error))})."
                ) from error
            if doubtful_rows(seen, numeric_columns(seen)):
                return seen, np.array([row])
        return np.empty((0, 1)), None

    def _culprit(self, batch: Batch, task: Task, exact: bool) -> int:
        """Return the number of the first row at which the steps fail. They learn those before."""
        while halves := batch.halves(self.batch_size):
            saved = self.saved()
            try:
                self.run(halves[0], task, self.batch_size, exact)
                batch = halves[1]
            except Exception as error:
                unless_signalled(error)
                self.restore(saved)
                batch = halves[0]
        return batch.start + (0 if len(batch) else int(batch.schedule.rows[0]))


def _blame(error: Exception, where: str) -> None:
    error.add_note(f"Raised by a step in front of the ensemble{where}{remedy(error)}.")
