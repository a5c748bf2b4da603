"""The source of forecasts that the model's own experts make from the features in X."""

import copy
from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse

from skexperts._data.epochs import EpochWatch
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._data.tables import all_finite, take
from skexperts._experts.batch import Batch, Task
from skexperts._experts.expert_set import ExpertSet, Notices, side_by_side
from skexperts._experts.health import Result
from skexperts._experts.preprocessing import MOST_ROWS
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.stage import Mixed
from skexperts._online.call import Call, joined
from skexperts._online.schedules import CallSchedule, batches
from skexperts._online.source import CHUNK_CELLS, SLOW_CHUNK, Played
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label, Table

_NO_ROWS_YET = EpochWatch()


@dataclass
class Learners(Part, kind="learners"):
    """A `ForecastSource`. Experts never depend on the weights, so each runs a whole batch."""

    expert_set: ExpertSet
    epochs: EpochWatch = _NO_ROWS_YET  # also for models of format 3

    @property
    def n_learned(self) -> int:
        return sum([expert.health.n_learned for expert in self.expert_set.experts])

    @property
    def awake(self) -> Bools:
        return self.expert_set.awake

    def names(self, schema: Schema) -> list[Label]:
        return [expert.name for expert in self.expert_set.experts]

    def meet(self, X: Table) -> None:
        self.expert_set.meet(X)

    def check(self, X: Table, row_numbers: Ints | None) -> None:
        self.expert_set.check(X, row_numbers)

    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        if len(stream) == 1:
            return 1
        X, block = stream.X, call.options.batch_size
        is_sparse = sparse.issparse(X)
        has_fixed_steps = not all(call.front.online) or any(
            expert.transforms_at_once for expert in self.expert_set.experts
        )
        if mixer.in_python or not (self.expert_set.is_quick(is_sparse) and call.front.is_quick(X)):
            rows = SLOW_CHUNK * min(block, 64)
            if effective_n_jobs(call.options.n_jobs) > 1:  # workers get their experts each time
                rows *= 8
        elif has_fixed_steps:
            rows = MOST_ROWS
        else:
            n_features = X.nnz // len(stream) if is_sparse else X.shape[1]
            rows = max(CHUNK_CELLS // max(n_features, mixer.n_experts * mixer.width), 4096)
        return block * max(rows // block, 1)

    def fit_ahead(self, stream: Stream, schedule: CallSchedule, task: Task, call: Call) -> None:
        """Fit the experts that cannot learn row by row, and leave their forecasts in `call`."""
        chosen = self.expert_set.to_chain(call.options.batch_size, stream.timing is not None)
        if not chosen:
            return
        whole = call.front.ahead(next(batches(stream, schedule, len(stream))), task)
        if whole is None:
            return
        n_jobs = 1 if len(stream) == 1 else effective_n_jobs(call.options.n_jobs)
        for k, result in self.expert_set.chain(chosen, whole, n_jobs).items():
            call.ahead[k] = Result.blank(len(stream), task.width)
            call.ahead[k].put(result, len(stream) - len(result.forecasts))

    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, Notices]:
        options = call.options
        rows = slice(batch.start, batch.start + len(batch))
        done = {k: Result(result.forecasts[rows]) for k, result in call.ahead.items()}
        n_jobs = 1 if len(batch) <= 1 else effective_n_jobs(options.n_jobs)
        self.expert_set.why_front_is_slow = call.front.rows_interact()
        results = self.expert_set.run(batch, options.batch_size, n_jobs, done)
        first_row = call.first_row + batch.start
        notices = self.expert_set.judge(results, first_row, batch.weighted, options.strict)
        return side_by_side(results), notices

    def finish(
        self, stream: Stream, start: int, forecasts: Floats, mixed: Mixed, call: Call
    ) -> None:
        """Leave them: where no expert answers, the mix is the mean outcome."""

    def doubts(self, batch: Batch, played: Played, schema: Schema) -> list[str]:
        if not len(batch) or len(self.expert_set.experts) == 1:  # late outcomes, or no rival
            return []
        self.epochs, warning = self.epochs.after(batch.teach, batch.schedule.y)
        return [] if warning is None else [warning]

    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        size = max(CHUNK_CELLS * 8 // (mixer.n_experts * mixer.width), 1024)
        n_rows = len(stream)
        parts = []
        for start in range(0, n_rows, size):
            X = take(stream.X, slice(start, min(start + size, n_rows)))
            parts.append(self._mix(X, mixer, call))
        return joined(parts)

    def remove(self, k: int, schema: Schema) -> None:
        del self.expert_set.experts[k]

    def copy(self) -> "Learners":
        return copy.deepcopy(self)

    def _mix(self, X: Table, mixer: BaseMixer, call: Call) -> Mixed:
        """Return the mix of these rows, asking as few experts as possible."""
        if isinstance(mixer, Mixer) and mixer.ignores_the_weightless:
            used = np.flatnonzero(mixer.weights())
            if len(used) < mixer.n_experts:
                some = side_by_side([self.expert_set.experts[k].predict(X) for k in used])
                if all_finite(some):  # else the others may have to stand in
                    return _mix_of_some(some, used, mixer)
        forecasts = self.expert_set.predict(X, call.options.strict)
        if call.recorder.keeps_intervals:
            return mixer.predict(mixer.advice(forecasts))
        return Mixed.of(mixer.mix(forecasts))


def _mix_of_some(some: Floats, used: Ints, mixer: BaseMixer) -> Mixed:
    """Return the mix, given the forecasts of the `used` experts, who have all the weight."""
    if len(used) == 1:
        return Mixed.of(some[:, 0])
    forecasts = np.full((len(some), mixer.n_experts, mixer.width), np.nan)
    forecasts[:, used] = some
    return mixer.predict(mixer.advice(forecasts))
