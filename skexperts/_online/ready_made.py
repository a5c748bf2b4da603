"""The source of forecasts that were made elsewhere, and stand in the columns of X."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from skexperts._data.columns import ForecastColumns
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._data.watches import MeetingWatch, OutcomeWatch
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import Notices
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.stage import Mixed
from skexperts._online.call import Call
from skexperts._online.source import CHUNK_CELLS, SLOW_CHUNK, Played
from skexperts._storage import Part
from skexperts._typing import Floats, Ints, Label, Table

_WATCHED = 256  # outcomes of a chunk that are compared with the forecasts


@dataclass
class ReadyMade(Part, kind="ready-made"):
    """A `ForecastSource`. The schema has already turned X into the forecasts, side by side."""

    outcome_watch: OutcomeWatch = field(default_factory=OutcomeWatch)
    meeting_watch: MeetingWatch = field(default_factory=MeetingWatch)
    classifies: bool = False  # a label cannot be NaN, so every row needs probabilities

    n_learned = 0
    awake = None

    def names(self, schema: Schema) -> list[Label]:
        return _columns(schema).experts

    def meet(self, X: Table) -> None:
        """Take no note: all that matters is in the schema."""

    def check(self, X: Table, row_numbers: Ints | None) -> None:
        """Accept any row: an expert without a number sleeps."""

    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        if mixer.in_python:
            return SLOW_CHUNK
        return max(CHUNK_CELLS // (mixer.n_experts * mixer.width), 1)

    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, Notices]:
        return batch.ask.reshape(len(batch), mixer.n_experts, mixer.width), Notices()

    def finish(
        self, stream: Stream, start: int, forecasts: Floats, mixed: Mixed, call: Call
    ) -> None:
        """Warn of a row without any forecast, and predict NaN for it unless it needs a label."""
        empty = np.flatnonzero(~np.isfinite(forecasts[:, 0, 0]))
        if len(empty):
            empty = empty[~np.isfinite(forecasts[empty]).any(axis=(1, 2))]
        if not len(empty):
            return
        if not self.classifies:
            mixed.values[empty] = mixed.uncorrected[empty] = mixed.intervals[empty] = np.nan
        if not call.has_told_of_empty_rows:
            call.has_told_of_empty_rows = True
            row = start + empty[0] if stream.origin is None else stream.origin[start + empty[0]]
            prediction = "the classes' shares so far" if self.classifies else "NaN"
            call.recorder.warn(
                f"Some rows have no forecast at all, first row {row} of X. Their prediction is "
                f"{prediction}."
            )

    def doubts(self, batch: Batch, played: Played, schema: Schema) -> list[str]:
        forecasts, schedule = played
        n_earlier = len(forecasts) - len(schedule.due)
        names = self.names(schema)
        self.meeting_watch, apart = self.meeting_watch.after(forecasts[n_earlier:], names)
        leak = None
        if len(schedule.rows) and forecasts.shape[2] == 1:
            scored = forecasts[n_earlier + schedule.rows[-_WATCHED:], :, 0]
            y = schedule.y[-_WATCHED:, 0]
            self.outcome_watch, leak = self.outcome_watch.after(scored, y, names)
        return [doubt for doubt in (leak, apart) if doubt]

    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        forecasts = stream.X.reshape(len(stream), mixer.n_experts, mixer.width)
        places = () if stream.places is None else (stream.places.series, stream.places.times)
        mixed = mixer.predict(mixer.advice(forecasts, *places))
        self.finish(stream, 0, forecasts, mixed, call)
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
