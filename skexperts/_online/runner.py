"""The main loop: ask the experts, mix, score, teach."""

import contextlib
import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from skexperts._data.columns import FeatureColumns
from skexperts._data.header import Header
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._data.tables import column_names
from skexperts._experts.batch import Batch, Task
from skexperts._experts.expert_set import Notices
from skexperts._experts.preprocessing import Saved
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.screening import left_out_message
from skexperts._mixing.stage import Advice, Mixed
from skexperts._online.call import Call
from skexperts._online.pending import Pending
from skexperts._online.schedules import CallSchedule, batches
from skexperts._online.source import ForecastSource, Played
from skexperts._online.targets import Awaited
from skexperts._progress import progress_bar
from skexperts._signals import deferred_interrupt
from skexperts._storage import Part
from skexperts._typing import Floats, Ints, Label, Table

_AT_ONCE = contextlib.nullcontext()  # a single row is too short to hold Ctrl-C back


@dataclass
class Runner(Part, kind="runner"):
    """All that a model has learned, and the loop by which it learns."""

    source: ForecastSource
    mixer: BaseMixer
    task: Task
    schema: Schema
    n_rows: int = 0
    interrupted: bool = False  # in the middle of a chunk, so experts and mixer may be out of step
    pending: Pending = field(default_factory=Pending)
    awaited: Awaited | None = None  # in place of `pending`, with `target_time`
    has_dropped: bool = False  # some of `awaited`, past max_pending

    def run(
        self, stream: Stream, schedule: CallSchedule, call: Call, advice: Advice | None = None
    ) -> Advice | None:
        """Play the checked rows as `schedule` says, and return their advice if it keeps that.

        Rows that were forecast in earlier calls come with their `advice`.
        """
        source, mixer, recorder = self.source, self.mixer, call.recorder
        if advice is None and schedule.keeps_advice:
            advice = mixer.advice(np.empty((len(stream), mixer.n_experts, mixer.width)))
        size = source.chunk_size(stream, mixer, call)
        done = 0
        with progress_bar(len(stream), call.options.verbose, recorder.progress) as progress:
            for batch in batches(stream, schedule, size):
                n_rows = batch.start + len(batch) - done
                with deferred_interrupt() if len(stream) > 1 else _AT_ONCE:
                    before = call.front.saved(), source.n_learned
                    try:
                        # The experts forecast each row, and are then taught those that are due.
                        forecasts, notices = self._ask_and_teach(batch, call)
                        # The mixer mixes each row, and scores the experts on the same outcomes.
                        mixed, played = self._mix_and_score(stream, batch, forecasts, advice, call)
                    except BaseException as error:  # also SystemExit, from a signal handler
                        self._undo(error, batch, n_rows, call, *before)
                        raise
                    self._count(batch, n_rows, call)
                    self._note_outcomes(stream, batch, played, call)
                    notices.tell(recorder.warn)
                    source.finish(stream, batch.start, forecasts, mixed, call)
                    recorder.add(forecasts, mixed)
                progress(n_rows)
                done += n_rows
        return advice

    @property
    def names(self) -> list[Label]:
        """The experts' names, in the order of their weights."""
        return self.source.names(self.schema)

    @property
    def series_keys(self) -> list[Hashable] | None:
        """What the user calls the mixer's series 1, 2, 3 and so on; None for a single series."""
        table = self.schema.long_table
        return table.series_keys() if table is not None and table.has_series else None

    def weights(self) -> Floats | dict[Hashable, Floats]:
        """Return each expert's weight in the next round; for several series, by series."""
        keys = self.series_keys
        if keys is None:
            return self.mixer.weights(self.source.awake)
        return dict(zip(keys, self.mixer.weights_of(np.arange(1, len(keys) + 1)), strict=True))

    def regret(self) -> Floats | dict[Hashable, Floats]:
        """Return the model's loss minus each expert's; for several series, by series."""
        keys = self.series_keys
        if keys is None:
            return self.mixer.regret
        return dict(zip(keys, self.mixer.regrets[1:], strict=False))

    def remove_expert(self, k: int) -> None:
        """Forget expert `k`, and keep what was learned about the others."""
        self.mixer = self.mixer.without(k)
        self.source.remove(k, self.schema)

    def copy(self) -> "Runner":
        """Return an independent copy."""
        return replace(
            self,
            source=self.source.copy(),
            mixer=copy.deepcopy(self.mixer),
            schema=self.schema.copy(),
            pending=copy.deepcopy(self.pending) if self.pending.n_issued else Pending(),
        )

    def _undo(
        self,
        error: BaseException,
        batch: Batch,
        n_rows: int,
        call: Call,
        steps: Saved,
        n_learned: int,
    ) -> None:
        """Go back to before a chunk, given its `steps` then, unless experts have learned since."""
        if isinstance(error, KeyboardInterrupt):
            self.interrupted = True
        elif self.source.n_learned == n_learned:
            call.front.restore(steps)
        else:  # they must never be scored on rows that they know
            self._count(batch, n_rows, call)
            error.add_note(
                f"The experts learned the last {n_rows} rows, but were not scored on them."
            )

    def _count(self, batch: Batch, n_rows: int, call: Call) -> None:
        """Count a chunk of `n_rows` as seen. Only its rows to forecast are new to the model."""
        self.n_rows += len(batch)
        call.recorder.n_done += n_rows

    def _ask_and_teach(self, batch: Batch, call: Call) -> tuple[Floats, Notices]:
        """Return the forecasts of a batch. They are NaN for rows that the steps hold back."""
        seen = self._transformed(batch, call) if call.front.steps else batch
        shape = self.mixer.n_experts, self.mixer.width
        if seen is None:
            return np.full((len(batch), *shape), np.nan), Notices()
        forecasts, notices = self.source.run(seen, self.mixer, call)
        if len(seen) < len(batch):
            forecasts = np.concatenate(
                [np.full((len(batch) - len(seen), *shape), np.nan), forecasts]
            )
        return forecasts, notices

    def _transformed(self, batch: Batch, call: Call) -> Batch | None:
        """Return what the steps in front make of a batch. That is input too, and may be bad."""
        was_warming_up = call.front.is_warming_up
        seen = call.front(batch, self.task)
        if seen is None:
            return None
        if was_warming_up:
            self.schema.columns = FeatureColumns(column_names(seen.teach), seen.teach.shape[1])
            self.source.meet(seen.teach)
        ask = self._checked(seen.ask, seen.start + np.arange(len(seen)))
        teach = self._checked(seen.teach, seen.start + seen.schedule.rows)
        return (
            seen if ask is seen.ask and teach is seen.teach else replace(seen, ask=ask, teach=teach)
        )

    def _checked(self, X: Table, row_numbers: Ints) -> Table:
        columns = self.schema.columns
        header = Header(columns.labels and (column_names(X) or columns.labels), X.shape[1])
        X = columns.conform(X, header, self.schema.owner, lambda _: None)  # admitted with warnings
        self.source.check(X, row_numbers)
        return X

    def _mix_and_score(
        self, stream: Stream, batch: Batch, forecasts: Floats, kept: Advice | None, call: Call
    ) -> tuple[Mixed, Played]:
        """Return the mix of each row of a batch, and what the mixer was given.

        `kept` has the advice for the stream's earlier rows, and gains that of these.
        """
        schedule = batch.schedule
        rows = slice(batch.start, batch.start + len(batch))
        places = stream.places
        where = () if places is None else (places.series[rows], places.times[rows])
        advice = self.mixer.advice(forecasts, *where)
        n_late = 0
        if kept is not None:
            # The mixer gets the earlier rows whose outcomes arrive now, and then the batch's.
            is_late = schedule.rows < 0
            n_late = int(is_late.sum())
            advice = Advice.join([kept.take(batch.start + schedule.rows[is_late]), advice])
            renumbered = np.where(is_late, is_late.cumsum() - 1 - n_late, schedule.rows)
            schedule = schedule._replace(rows=renumbered)
        mixed = self.mixer.play(advice, schedule, call.recorder.keeps_history)
        if kept is not None:
            kept.put(rows, advice.take(slice(n_late, None)))
        return mixed, (advice.forecasts, schedule)

    def _note_outcomes(self, stream: Stream, batch: Batch, played: Played, call: Call) -> None:
        """Note how far time has come, and warn of what the outcomes reveal about the experts."""
        if stream.places is not None and self.schema.long_table is not None:
            learned = stream.places.take(batch.start + batch.schedule.rows)
            self.schema.long_table.note_learned(learned)
        for doubt in self.source.doubts(batch, played, self.schema):
            call.recorder.doubt(doubt)
        for k in self.mixer.newly_left_out():
            call.recorder.doubt(left_out_message(self.names[k]))
