"""The main loop: ask the experts, mix, score, teach."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from skexperts._data.columns import FeatureColumns
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import column_names, copied
from skexperts._data.panel.keys import rows_by_series
from skexperts._data.panel.order import check_issued
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import Notices
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._experts.task import Task
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.screening import left_out_message
from skexperts._online.batches import batches, has_late_outcomes
from skexperts._online.call import Call, Recorder
from skexperts._online.pending.by_id import Issued, PendingById
from skexperts._online.pending.by_target_time import PendingByTargetTime, without_repeats
from skexperts._online.pending.ids import dropping_message
from skexperts._online.source import Source
from skexperts._parameters import count
from skexperts._progress import progress_bar
from skexperts._signals import DeferredInterrupt
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label, Table


@dataclass
class Runner(Part, kind="runner", stored_as={"pending_by_target_time": "awaited"}):
    """All that a model has learned, and the loop by which it learns."""

    source: Source
    mixer: BaseMixer
    task: Task
    schema: Schema
    n_rows: int = 0
    interrupted: bool = False  # in the middle of a chunk, so experts and mixer may be out of step
    pending: PendingById = field(default_factory=PendingById)
    pending_by_target_time: PendingByTargetTime | None = None  # in place of `pending`
    has_dropped: bool = False  # some of the latter, past max_pending

    def play(self, stream: Stream, call: Call) -> None:
        """Forecast the checked rows, and learn each outcome once it is known.

        Rows without outcomes go to the recorder as issued, unless they wait by target time.
        """
        recorder = call.recorder
        try:
            if stream.keys is None:
                self.schema.register(stream, recorder.keeps_mixed, recorder.warn_of_input)
                rounds = self.run(stream, call)
            else:
                rounds = self._play_long_table(stream, call)
            if rounds is not None and stream.y is None and not stream.has_target_times:
                needs_features = self.source.needs_features or call.steps is not None
                X = copied(stream.X) if needs_features else np.empty((len(stream), 0))
                issued = Issued(X, rounds, list(self.mixer.experts))
                recorder.issued.append((np.arange(len(stream)), issued))
        except BaseException:
            if stream.y is None:  # the caller gets no predictions, and must issue all rows again
                self.n_rows = call.first_row
            raise

    def predict(self, stream: Stream, call: Call) -> Mixed:
        """Return the mix of each row, and change nothing in the model."""
        warn = call.recorder.warn_of_input
        if stream.keys is not None:
            stream = self.schema.placed(stream, warn)
        stream.X = self.schema.conformed(stream.X, stream.header, warn)[0]
        mixed = self.source.predict(stream, self.mixer, call)
        self._warn_if_overruled(call.recorder)
        return mixed

    def run(self, stream: Stream, call: Call, issued: Rounds | None = None) -> Rounds | None:
        """Play the rows chunk by chunk. Return their rounds if outcomes may come late.

        Rows that were `issued` in earlier calls are only learned.
        """
        source, mixer, recorder = self.source, self.mixer, call.recorder
        n_rows, n_done = stream.X.shape[0], 0
        kept, is_learned = issued, None
        if kept is None and has_late_outcomes(stream):
            kept = Rounds.blank(n_rows, mixer.n_experts, mixer.width, mixer.n_notes)
            is_learned = np.zeros(n_rows, dtype=bool) if stream.has_target_times else None
        size = source.chunk_size(stream, mixer, call)
        with progress_bar(n_rows, call.verbose, recorder.progress, chunk_size=size) as progress:
            for batch in batches(stream, self.task, size, were_issued=issued is not None):
                n_in_chunk = batch.start + len(batch.schedule.due) - n_done
                n_done += n_in_chunk
                with DeferredInterrupt():
                    forecasts, notices, played = self._learn(stream, batch, n_in_chunk, kept, call)
                    if stream.places is not None:
                        self._note_times(stream, batch, is_learned)
                    if is_learned is not None and kept is not None and n_done == n_rows:
                        self._keep_pending(stream, kept, is_learned, call)
                    # The model is whole again, so a warning may now be raised as an error.
                    mixed, rounds, schedule = played
                    doubts = source.watch(batch, rounds.forecasts, schedule, self.schema)
                    self._warn(doubts, notices, recorder)
                    source.mark_empty_rows(stream, batch.start, forecasts, mixed, call)
                    recorder.add(forecasts, mixed)
                progress(n_in_chunk)
        return kept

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

    def pending_ids(self) -> list[Hashable]:
        """Return the ids of the rows that wait for their outcomes, oldest first."""
        if self.pending_by_target_time is None or self.schema.long_table is None:
            return list(self.pending.ids)
        return self.pending_by_target_time.ids(self.schema.long_table)

    def remove_expert(self, k: int) -> None:
        """Forget expert `k`, and keep what was learned about the others."""
        self.mixer = self.mixer.without(k)
        self.source.remove(k, self.schema)

    def copy(self) -> "Runner":
        """Return an independent copy."""
        pending = copy.deepcopy(self.pending) if self.pending.n_issued else PendingById()
        return self._copy_with(pending)

    def _copy_with(self, pending: PendingById) -> "Runner":
        source, mixer, schema = self.source.copy(), copy.deepcopy(self.mixer), self.schema.copy()
        return replace(self, source=source, mixer=mixer, schema=schema, pending=pending)

    def _play_long_table(self, stream: Stream, call: Call) -> Rounds | None:
        """Do as `run` in order of time, and give the results in the order of the table.

        Where no row number could say how far it got, it plays all rows or none.
        """
        assert stream.keys is not None
        times = stream.keys.times.values
        is_sorted = bool((times[1:] >= times[:-1]).all())
        can_resume = is_sorted and stream.y is not None and not stream.has_target_times
        size = self.source.chunk_size(stream, self.mixer, call)
        is_one_chunk = len(stream) <= size or times.min() == times.max()
        before = None if can_resume or is_one_chunk else self._copy_with(self.pending)
        try:
            stream = self._registered(stream, is_sorted, call)
            rounds = self.run(stream, call)
        except BaseException:
            if before is not None:
                vars(self).update(vars(before))
            raise
        recorder, table = call.recorder, self.schema.long_table
        assert table is not None
        assert stream.places is not None
        if stream.y is None and not stream.has_target_times:
            table.note_issued(stream.places)
        origin = np.arange(len(stream)) if stream.origin is None else stream.origin
        if recorder.keeps_history and (keys := self.series_keys):
            pairs = zip(keys, rows_by_series(stream.places.series)[1:], strict=False)
            recorder.series = {key: origin[rows] for key, rows in pairs if len(rows)}
        if is_sorted:
            return rounds
        recorder.select(origin.argsort())
        return rounds.take(origin.argsort()) if rounds and stream.y is None else None

    def _registered(self, stream: Stream, is_sorted: bool, call: Call) -> Stream:
        """Warn of rows that come twice or too late, add new series, and return the rows by time."""
        warn, table = call.recorder.warn_of_input, self.schema.long_table
        stream = self.schema.register(stream, call.recorder.keeps_mixed, warn)
        assert table is not None
        assert stream.keys is not None
        self.mixer.reserve(table.n_series + 1)
        if not is_sorted:
            origin = np.argsort(stream.keys.times.values, kind="stable")
            stream = stream.take(origin)
            stream.origin = origin
        if stream.has_target_times:
            return without_repeats(stream, table, self.pending_by_target_time, warn)
        if stream.y is None and stream.keys is not None and stream.places is not None:
            pending = self.pending.series_and_times if self.pending.n_issued else None
            check_issued(table, stream.keys, stream.places, pending, warn)
        return stream

    def _learn(
        self, stream: Stream, batch: Batch, n_rows: int, kept: Rounds | None, call: Call
    ) -> tuple[Floats, Notices | None, tuple[Mixed, Rounds, Schedule]]:
        """Run the experts and the mixer on a chunk of `n_rows`, and count it.

        After an error it is undone, unless experts have learned it.
        """
        steps = call.steps
        saved = [] if steps is None else steps.saved()
        n_learned = self.source.n_learned
        try:
            # The experts forecast each row, and are then taught those that are due.
            if steps is None:
                forecasts, notices = self.source.run(batch, self.mixer, call)
            else:
                forecasts, notices = self._run_behind(steps, batch, call)
            # The mixer mixes each row, and scores the experts on the same outcomes.
            played = self._mix(stream, batch, forecasts, kept, call)
        except KeyboardInterrupt:
            self.interrupted = True
            raise
        except BaseException as error:  # also SystemExit, from a signal handler
            if self.source.n_learned != n_learned:  # they must not be scored on rows that they know
                self.n_rows += len(batch)
                call.recorder.n_done += n_rows
                error.add_note(
                    f"The experts learned the last {n_rows} rows, but were not scored on them."
                )
            elif steps is not None:
                steps.restore(saved)
            raise
        self.n_rows += len(forecasts)
        call.recorder.n_done += n_rows
        return forecasts, notices, played

    def _run_behind(
        self, steps: SharedPreprocessing, batch: Batch, call: Call
    ) -> tuple[Floats, Notices | None]:
        """Pass a batch through the steps to the experts. Rows that are held back get NaN."""
        was_warming_up = steps.is_warming_up
        seen = steps(batch, self.task)
        forecasts = np.full((len(batch), self.mixer.n_experts, self.mixer.width), np.nan)
        if seen is None:
            return forecasts, None
        if was_warming_up:
            self.schema.columns = FeatureColumns(column_names(seen.teach), seen.teach.shape[1])
            self.source.note_columns(seen.teach)
        # What the steps give is input too, and may be bad.
        ask = self._checked(seen.ask, seen.start + np.arange(len(seen)))
        teach = self._checked(seen.teach, seen.start + seen.schedule.rows)
        if ask is not seen.ask or teach is not seen.teach:
            seen = replace(seen, ask=ask, teach=teach)
        answers, notices = self.source.run(seen, self.mixer, call)
        forecasts[len(batch) - len(seen) :] = answers
        return forecasts, notices

    def _checked(self, X: Table, row_numbers: Ints) -> Table:
        columns = self.schema.columns
        header = Header(columns.labels and (column_names(X) or columns.labels), X.shape[1])
        X = columns.conformed(X, header, self.schema.owner, lambda _: None)  # the preview warned
        self.source.check(X, row_numbers)
        return X

    def _mix(
        self, stream: Stream, batch: Batch, forecasts: Floats, kept: Rounds | None, call: Call
    ) -> tuple[Mixed, Rounds, Schedule]:
        """Let the mixer play a batch. Return the mix of each row, and what the mixer was given.

        `kept` has the rounds of the stream's earlier rows, and gains those of the batch.
        """
        schedule, places = batch.schedule, stream.places
        rows = slice(batch.start, batch.start + len(forecasts))
        where = () if places is None else (places.series[rows], places.times[rows])
        rounds = Rounds.of(forecasts, self.mixer.n_notes, *where)
        if kept is None:
            return self.mixer.play(rounds, schedule, call.recorder.keeps_history), rounds, schedule
        # The mixer gets the earlier rows whose outcomes arrive now, and then the batch's.
        is_late = schedule.rows < 0
        n_late = int(is_late.sum())
        rounds = Rounds.join([kept.take(batch.start + schedule.rows[is_late]), rounds])
        renumbered = np.where(is_late, is_late.cumsum() - 1 - n_late, schedule.rows)
        schedule = schedule._replace(rows=renumbered)
        self.mixer.expect_late_outcomes(len(forecasts))
        mixed = self.mixer.play(rounds, schedule, call.recorder.keeps_history)
        kept.put(rows, rounds.take(slice(n_late, None)))
        return mixed, rounds, schedule

    def _note_times(self, stream: Stream, batch: Batch, is_learned: Bools | None) -> None:
        """Note up to which times a long table's outcomes have been learned, and mark their rows."""
        rows = batch.start + batch.schedule.rows
        if stream.places is not None and self.schema.long_table is not None:
            self.schema.long_table.note_learned(stream.places.take(rows))
        if is_learned is not None:
            is_learned[rows] = True

    def _warn(self, doubts: list[str], notices: Notices | None, recorder: Recorder) -> None:
        """Give a chunk's warnings, and then raise the error of any expert."""
        for doubt in doubts:
            recorder.warn_of_input(doubt)
        for k in self.mixer.pop_left_out():
            recorder.warn_of_input(left_out_message(self.names[k]))
        self._warn_if_overruled(recorder)
        if notices is not None:
            notices.tell(recorder.warn_of_experts)

    def _warn_if_overruled(self, recorder: Recorder) -> None:
        for overruled in self.mixer.pop_overruled():
            recorder.warn_of_input(overruled.message(self.names[overruled.expert]))

    def _keep_pending(self, stream: Stream, rounds: Rounds, is_learned: Bools, call: Call) -> None:
        """Let rows with target times wait, apart from those that were learned or have no weight."""
        table, weights = self.schema.long_table, stream.weights_or_ones()
        assert table is not None
        rows = PendingByTargetTime.of(stream, rounds, self.mixer.experts)
        rows = rows.take(np.flatnonzero((weights > 0) & ~is_learned))
        if self.pending_by_target_time is not None:
            earlier = self.pending_by_target_time.for_mixer(self.mixer)
            rows = earlier.without(stream, weights > 0).followed_by(rows)
        most = count("max_pending", call.max_pending, 1)
        is_full = len(rows) > most
        self.pending_by_target_time = rows.take(np.arange(len(rows))[-most:]) if is_full else rows
        if is_full and not self.has_dropped:
            self.has_dropped = True
            oldest = rows.take(np.arange(1)).ids(table)[0]
            call.recorder.warn_of_experts(dropping_message(most, oldest))
