"""The arrays in which a mixer plays a chunk. Making them costs more than a row."""

import functools
import struct
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from skexperts._engine.engine import NOTHING, Engine, State
from skexperts._engine.jit import contiguous
from skexperts._engine.schedule import Schedule
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.base import Stage
from skexperts._mixing.stages.regret import Regret
from skexperts._typing import Ints

# Together these keep the idle ones to a few megabytes. A larger chunk hardly notices their making.
_MOST_CELLS = 1 << 13
_MOST_IDLE = 32

# By the mixer's settings and the chunk's shape, so models that are alike share them. A call takes
# its workspace out while it runs. Another thread then finds none, and makes its own.
idle_workspaces: dict[Hashable, "Workspace"] = {}


class Workspace:
    """Rounds and their schedule, with all that the engine and the stages need to play them.

    It holds nothing that was learned. The predictions are left in `mixed`.
    """

    def __init__(
        self,
        engine: Engine,
        stages: list[Stage],
        rounds: Rounds,
        schedule: Schedule,
        keep_weights: bool = False,
        watch: Ints = NOTHING,
    ) -> None:
        self._is_kept = rounds.forecasts.size + rounds.notes.size <= _MOST_CELLS
        if self._is_kept:  # it will be filled again, so it must own its arrays
            rounds = Rounds._make(array.copy() for array in rounds)
            schedule = Schedule._make(array.copy() for array in schedule)
        self._engine = engine
        self._arguments = engine.arguments(
            rounds.forecasts,
            schedule,
            rounds.series,
            keep_weights=keep_weights,
            # Only a prediction is held against the weights, and whoever asks for those sees it.
            keep_left_out=not (len(schedule.rows) or keep_weights),
            watch=watch,
        )
        _, forecasts, series, self._schedule, _, _, played = self._arguments
        self._rounds = Rounds(forecasts, series, contiguous(rounds.times), rounds.notes)

        self.left_out_by = played.left_out_by
        self.mixed = Mixed.of(played.mixed)._replace(weights=played.weights, gaps=played.watched)
        self._notes: list[tuple[slice, Any]] = []  # each stage's columns, as an array of its own
        self._stage_arguments = []
        limited = self._schedule._replace(y=played.learned)  # stages learn what the combiner did
        for stage in stages:
            arguments, self.mixed = stage.prepare(self._noting(stage.n_notes), limited, self.mixed)
            self._stage_arguments.append(arguments)
        if stages:  # any further notes are the predictions
            self._last_notes = self._noting(None)

    def fill(self, rounds: Rounds, schedule: Schedule) -> None:
        """Take in other rounds and another schedule of the same shapes."""
        self._rounds.forecasts[...] = rounds.forecasts
        self._rounds.series[...] = rounds.series
        if self.mixed.weights.size:  # they are left at 0 where nobody answers
            self.mixed.weights[...] = 0.0
        if self._notes:  # the engine reads neither times nor notes
            self._rounds.times[...] = rounds.times
            for columns, notes in self._notes:
                notes[...] = rounds.notes[:, columns]
        if len(schedule.rows):  # else all that is due is 0
            due, rows, y, sample_weight = self._schedule
            due[...], rows[...], y[...], sample_weight[...] = schedule

    @functools.cached_property
    def writers(self) -> tuple[Callable[..., None], ...]:
        """Functions that fill the forecasts, the outcomes and their weights with bare numbers."""
        arrays = self._rounds.forecasts, self._schedule.y, self._schedule.sample_weight
        return tuple(
            functools.partial(struct.Struct(f"{array.size}d").pack_into, array.data, 0)
            for array in arrays
        )

    def run(self, state: State, stages: list[Stage], regret: Regret | None) -> None:
        """Run the schedule on the combiner's `state` and in the stages, and count any `regret`."""
        self._engine.run(state, self._arguments)
        if stages:
            for stage, arguments in zip(stages, self._stage_arguments, strict=True):
                stage.run(arguments)
            if regret is not None:
                regret.add(self._engine.loss, self._last_notes, self._schedule, self.mixed.values)

    def results(self, rounds: Rounds) -> Mixed:
        """Copy the notes to `rounds`, and return predictions that outlast the next run."""
        for columns, notes in self._notes:
            rounds.notes[:, columns] = notes
        if not self._is_kept:
            return self.mixed
        return Mixed(*[array.copy() if array.size else array for array in self.mixed])

    def release(self, key: Hashable) -> None:
        """Leave it for the next call that has this key."""
        if self._is_kept:
            if len(idle_workspaces) >= _MOST_IDLE:
                idle_workspaces.clear()
            idle_workspaces[key] = self

    def _noting(self, n_notes: int | None) -> Rounds:
        """Return the rounds with only the next `n_notes` of their notes, or all that are left."""
        start = self._notes[-1][0].stop if self._notes else 0
        columns = slice(start, None if n_notes is None else start + n_notes)
        notes = np.array(self._rounds.notes[:, columns], order="C")
        self._notes.append((columns, notes))
        return self._rounds._replace(notes=notes)
