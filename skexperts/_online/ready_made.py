"""The source of forecasts that were made elsewhere, and stand in the columns of X."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from skexperts._data.forecasts.columns import ForecastColumns
from skexperts._data.forecasts.watches import MeetingWatch, OutcomeWatch
from skexperts._data.frames.tables import all_finite
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.rounds import Mixed
from skexperts._online.call import Call
from skexperts._online.source import CHUNK_CELLS, SLOW_CHUNK, Source
from skexperts._typing import Floats, Label

_WATCHED = 256  # outcomes of a chunk that are compared with the forecasts; all would slow it down


@dataclass
class ReadyMade(Source, kind="ready-made"):
    """The schema has already turned X into the forecasts, side by side."""

    outcome_watch: OutcomeWatch = field(default_factory=OutcomeWatch)
    meeting_watch: MeetingWatch = field(default_factory=MeetingWatch)
    classifies: bool = False  # a label cannot be NaN, so every row needs probabilities

    needs_features = False

    def names(self, schema: Schema) -> list[Label]:
        return _columns(schema).experts

    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        if mixer.in_python:
            return SLOW_CHUNK
        return max(CHUNK_CELLS // (mixer.n_experts * mixer.width), 1)

    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, None]:
        return batch.ask.reshape(-1, mixer.n_experts, mixer.width), None

    def mark_empty_rows(
        self, stream: Stream, start: int, forecasts: Floats, mixed: Mixed, call: Call
    ) -> None:
        """Warn of a row without any forecast, and predict NaN for it unless it needs a label."""
        firsts = forecasts[:, 0, 0]
        if all_finite(firsts):
            return
        empty = np.flatnonzero(~np.isfinite(firsts))
        empty = empty[~np.isfinite(forecasts[empty]).any(axis=(1, 2))]
        if not len(empty):
            return
        if not self.classifies:
            mixed.values[empty] = mixed.uncorrected[empty] = mixed.intervals[empty] = np.nan
        if not call.has_told_of_empty_rows:
            call.has_told_of_empty_rows = True
            row = start + empty[0] if stream.origin is None else stream.origin[start + empty[0]]
            prediction = "the classes' shares so far" if self.classifies else "NaN"
            call.recorder.warn_of_experts(
                f"Some rows have no forecast at all, first row {row} of X. Their prediction is "
                f"{prediction}."
            )

    def watch(
        self, batch: Batch, forecasts: Floats, schedule: Schedule, schema: Schema
    ) -> list[str]:
        n_earlier, names = len(forecasts) - len(schedule.due), self.names(schema)
        leak = None
        if len(schedule.rows) and forecasts.shape[2] == 1:
            scored = forecasts[:, :, 0].take(n_earlier + schedule.rows[-_WATCHED:], axis=0)
            y = schedule.y[-_WATCHED:, 0]
            self.outcome_watch, leak = self.outcome_watch.after(scored, y, names)
        self.meeting_watch, apart = self.meeting_watch.after(forecasts[n_earlier:], names)
        return [doubt for doubt in (leak, apart) if doubt]

    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        forecasts = stream.X.reshape(-1, mixer.n_experts, mixer.width)
        places = () if stream.places is None else (stream.places.series, stream.places.times)
        mixed = mixer.predict(mixer.rounds(forecasts, *places))
        self.mark_empty_rows(stream, 0, forecasts, mixed, call)
        return mixed

    def add(self, name: Label, schema: Schema) -> None:
        """Expect the columns of one more expert."""
        schema.columns = _columns(schema).with_expert(name)
        self.meeting_watch = MeetingWatch()

    def remove(self, k: int, schema: Schema) -> None:
        schema.columns = _columns(schema).without(k)
        self.outcome_watch = OutcomeWatch()
        self.meeting_watch = MeetingWatch()

    def copy(self) -> "ReadyMade":
        return ReadyMade(self.outcome_watch, self.meeting_watch, self.classifies)


def _columns(schema: Schema) -> ForecastColumns:
    return cast(ForecastColumns, schema.columns)
