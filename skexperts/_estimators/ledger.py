"""Keeps what was forecast for the rows of a call until their updates fall due."""

import numpy as np

from skexperts._engine.schedule import Schedule
from skexperts._estimators.stream import Stream
from skexperts._experts.batch import Batch
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.stage import Advice, Mixed
from skexperts._typing import Floats


class Ledger:
    """Plays a stream's batches on a mixer. It keeps rows only if a later batch may teach them."""

    def __init__(self, stream: Stream, mixer: BaseMixer) -> None:
        self.mixer, self.keys, self.rows = mixer, stream.keys, stream.advice
        if stream.timing is not None and not stream.timing.is_prompt:
            self.rows = mixer.advice(np.empty((len(stream), mixer.n_experts, mixer.width)))

    def play(self, batch: Batch, forecasts: Floats, keep_weights: bool) -> tuple[Advice, Mixed]:
        """Return the batch's advice, and their mixes.

        If there are too few `forecasts`, the experts slept in the first rows.
        """
        n, schedule = len(batch), batch.schedule
        rows = slice(batch.start, batch.start + n)
        if len(forecasts) < n:
            asleep = np.full((n - len(forecasts), *forecasts.shape[1:]), np.nan)
            forecasts = np.concatenate([asleep, forecasts])
        keys = () if self.keys is None else (self.keys.series[rows], self.keys.times[rows])
        advice = self.mixer.advice(forecasts, *keys)
        if self.rows is None:
            return advice, self.mixer.play(advice, schedule, keep_weights)

        late = schedule.rows < 0
        n_late = int(late.sum())
        table = Advice.join([self.rows.take(batch.start + schedule.rows[late]), advice])
        renumbered = np.where(late, late.cumsum() - 1 - n_late, schedule.rows)
        mixed = self.mixer.play(
            table, Schedule(schedule.due, renumbered, *schedule[2:]), keep_weights
        )
        self.rows.put(rows, advice := table.take(slice(n_late, None)))
        return advice, mixed
