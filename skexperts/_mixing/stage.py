"""What flows through a mixer, and the stages that may follow its combiner."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import plain
from skexperts._engine.schedule import Schedule
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints


class Advice(NamedTuple):
    """Rows as they were forecast. A late outcome is scored against this."""

    forecasts: Floats  # (rows, experts, width)
    series: Ints
    times: Floats  # NaN where there are none: each row is then a time of its own
    notes: Floats  # what the stages made of the row

    def take(self, rows: slice | Ints) -> "Advice":
        """Return these rows."""
        return Advice._make(array[rows] for array in self)

    def put(self, rows: slice | Ints, part: "Advice") -> None:
        """Replace these rows."""
        for array, values in zip(self, part, strict=True):
            array[rows] = values

    @classmethod
    def join(cls, parts: Sequence["Advice"]) -> "Advice":
        """Return the rows of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Mixed(NamedTuple):
    """What was predicted for each row. What does not apply has a last axis of length 0."""

    values: Floats  # (rows, width)
    weights: Floats  # of the experts, if they were asked for
    gaps: Floats  # with those, a biased rule's `D`, `bias` and `width`, each for all its levels
    uncorrected: Floats  # the values before a correction
    intervals: Floats  # (rows, 2, coverages)

    @classmethod
    def of(cls, values: Floats) -> "Mixed":
        """Return just these values."""
        nothing = np.empty((len(values), 0))
        return cls(values, nothing, nothing, nothing, np.empty((len(values), 2, 0)))


class Stage(Part, ABC):
    """Improves on the mix of those before it, in a pass of its own over the same schedule.

    With several series, number 0 never learns: it is what a new one starts from.
    """

    n_notes: int
    moves_the_mix = True

    @abstractmethod
    def run(self, advice: Advice, schedule: Schedule, mixed: Mixed) -> Mixed:
        """Predict the last rows of `advice`, and fill in their notes; learn as `schedule` says.

        ``advice.notes`` has only this stage's columns. The engine has checked the schedule, and
        without updates nothing may change. An update's row is ``rows[j]`` past the first predicted.
        """

    def run_alone(self, forecasts: Floats, schedule: Schedule, mixed: Mixed) -> Mixed:
        """Do as `run` for rows of a single series, whose notes nobody keeps."""
        n = len(forecasts)
        rows = np.zeros(n, dtype=np.intp), np.full(n, np.nan), np.zeros((n, self.n_notes))
        return self.run(Advice(plain(forecasts), *rows), schedule.plain(), mixed)

    @abstractmethod
    def reserve(self, n_series: int) -> None:
        """Make room for this many series."""

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``; -1 marks a newcomer."""
        return copy.deepcopy(self)

    def widened(self, width: int) -> Self:
        """Return a copy for longer forecasts: there are new classes."""
        raise NotImplementedError(f"{type(self).__name__} does not work on class probabilities.")

    def weights(self, series: Ints, weights: Floats, awake: Bools | None) -> Floats:
        """Return these series' next weights, given those of the stage before."""
        return weights


def extended(by_series: Any, n_series: int) -> Any:
    """Return an array with a row for each series; the new ones are copies of row 0."""
    return np.concatenate([by_series, np.repeat(by_series[:1], n_series - len(by_series), axis=0)])
