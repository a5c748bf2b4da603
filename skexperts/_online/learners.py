"""The source of forecasts that the model's own experts make from the features in X."""

import operator
from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse

from skexperts._data.epochs import EpochWatch
from skexperts._data.frames.tables import all_finite, take
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import ExpertSet, Notices, side_by_side
from skexperts._experts.health import Result
from skexperts._experts.pipeline.preprocessing import MOST_ROWS
from skexperts._experts.task import Task
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.rounds import Mixed
from skexperts._online.batches import batches
from skexperts._online.call import Call
from skexperts._online.source import CHUNK_CELLS, SLOW_CHUNK, Source
from skexperts._storage import quick_copy
from skexperts._typing import Bools, Floats, Ints, Label, Table

_NO_ROWS_YET = EpochWatch()
_LARGEST_BLOCK = 64  # of `batch_size`, up to which a slow chunk grows with it; memory must not
_FOR_WORKERS = 8  # times the rows in a slow chunk, as workers are sent the experts with each
_FEWEST_ROWS = 1024  # in a chunk of very wide rows, whose overhead would otherwise dominate

_n_learned = operator.attrgetter("health.n_learned")


@dataclass
class Learners(Source, kind="learners"):
    """Experts never depend on the weights, so each runs a whole batch."""

    expert_set: ExpertSet
    epochs: EpochWatch = _NO_ROWS_YET  # also for models of format 3

    needs_features = True

    @property
    def n_learned(self) -> int:
        return sum(map(_n_learned, self.expert_set.experts))

    @property
    def awake(self) -> Bools:
        return self.expert_set.awake

    def names(self, schema: Schema) -> list[Label]:
        return [expert.name for expert in self.expert_set.experts]

    def note_columns(self, X: Table) -> None:
        self.expert_set.note_columns(X)

    def check(self, X: Table, row_numbers: Ints | None) -> None:
        self.expert_set.check(X, row_numbers)

    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        X, block, steps = stream.X, call.batch_size, call.steps
        if X.shape[0] == 1:
            return 1
        is_sparse = sparse.issparse(X)
        is_quick = self.expert_set.is_quick(is_sparse) and (steps is None or steps.is_quick(X))
        has_fixed_steps = (steps is not None and not all(steps.online)) or any(
            expert.transforms_at_once for expert in self.expert_set.experts
        )
        if mixer.in_python or not is_quick:
            rows = SLOW_CHUNK * min(block, _LARGEST_BLOCK)
            if effective_n_jobs(call.n_jobs) > 1:
                rows *= _FOR_WORKERS
        elif has_fixed_steps:
            rows = MOST_ROWS
        else:
            n_features = X.nnz // X.shape[0] if is_sparse else X.shape[1]
            n_cells = max(n_features, mixer.n_experts * mixer.width)
            rows = max(CHUNK_CELLS // n_cells, MOST_ROWS)
        return block * max(rows // block, 1)

    def fit_ahead(self, stream: Stream, task: Task, call: Call) -> None:
        """Fit the experts that cannot learn row by row, and leave their forecasts in `call`."""
        chosen = self.expert_set.to_chain(call.batch_size, stream.timing is not None)
        if not chosen:
            return
        whole: Batch | None = next(batches(stream, task, len(stream)))
        if whole is not None and call.steps is not None:
            whole = call.steps.ahead(whole, task)
        if whole is None:
            return
        n_jobs = 1 if len(stream) == 1 else effective_n_jobs(call.n_jobs)
        call.ahead = {}
        for k, result in self.expert_set.chain(chosen, whole, n_jobs).items():
            call.ahead[k] = Result.blank(len(stream), task.width)
            call.ahead[k].put(result, len(stream) - len(result.forecasts))

    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, Notices | None]:
        expert_set = self.expert_set
        done = {}
        if call.ahead:
            rows = slice(batch.start, batch.start + len(batch))
            done = {k: Result(result.forecasts[rows]) for k, result in call.ahead.items()}
        expert_set.why_steps_are_slow = None if call.steps is None else call.steps.rows_interact()
        results = expert_set.run(batch, call.batch_size, call.n_jobs, done)
        first_row = call.first_row + batch.start
        notices = expert_set.judge(results, first_row, batch.weighted, call.strict)
        return side_by_side(results), notices

    def watch(
        self, batch: Batch, forecasts: Floats, schedule: Schedule, schema: Schema
    ) -> list[str]:
        if not len(schedule.due) or len(self.expert_set.experts) == 1:  # late outcomes, or no rival
            return []
        self.epochs, warning = self.epochs.after(batch.teach, batch.schedule.y)
        return [] if warning is None else [warning]

    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        assert isinstance(mixer, Mixer)
        X, n_rows = stream.X, stream.X.shape[0]
        size = max(CHUNK_CELLS * 8 // (mixer.n_experts * mixer.width), _FEWEST_ROWS)
        if n_rows <= size:
            return self._mix(X, mixer, call)
        chunks = [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
        return Mixed.join([self._mix(take(X, rows), mixer, call) for rows in chunks])

    def remove(self, k: int, schema: Schema) -> None:
        del self.expert_set.experts[k]

    def copy(self) -> "Learners":
        return quick_copy(self)

    def _mix(self, X: Table, mixer: Mixer, call: Call) -> Mixed:
        """Return the mix of these rows, asking as few experts as possible."""
        if mixer.ignores_the_weightless:
            used = np.flatnonzero(mixer.weights())
            if len(used) < mixer.n_experts:
                some = side_by_side([self.expert_set.experts[k].predict(X) for k in used])
                if all_finite(some):  # else the others may have to stand in
                    return self._mix_of_some(some, used, mixer)
        forecasts = self.expert_set.predict(X, call.strict)
        if mixer.as_fitted and not call.recorder.keeps_intervals:
            return mixer.predict_as_fitted(forecasts)
        return mixer.predict(mixer.rounds(forecasts))

    def _mix_of_some(self, some: Floats, used: Ints, mixer: Mixer) -> Mixed:
        """Return the mix, given the forecasts of the `used` experts, who have all the weight."""
        if len(used) == 1:
            return Mixed.of(some[:, 0])
        # The others must not seem asleep, as some rules then weigh the rest otherwise.
        forecasts = np.where(self.awake[:, None], some[:, :1], np.nan)
        forecasts[:, used] = some
        return mixer.predict(mixer.rounds(forecasts))
