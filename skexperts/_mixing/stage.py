"""What flows through a mixer, and the stages that may follow its combiner."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import plain
from skexperts._engine.schedule import Schedule
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints


@functools.lru_cache(maxsize=2)  # a live service asks for the same again and again
def _single_series(n_rows: int) -> tuple[Ints, Floats]:
    """Return the series and the times of rows that have neither. Nobody writes to them."""
    return np.zeros(n_rows, dtype=np.intp), np.full(n_rows, np.nan)


class Rounds(NamedTuple):
    """Rows as they were forecast. A late outcome is scored against this."""

    forecasts: Floats  # (rows, experts, width)
    series: Ints
    times: Floats  # NaN where there are none: each row is then a time of its own
    notes: Floats  # what the stages made of the row

    @classmethod
    def of(
        cls,
        forecasts: Floats,
        n_notes: int,
        series: Ints | None = None,
        times: Floats | None = None,
    ) -> "Rounds":
        """Return rounds with blank notes; by default of a single series, without times."""
        n = len(forecasts)
        if series is None:
            series, times = _single_series(n)
        elif times is None:
            times = np.full(n, np.nan)
        return cls(forecasts, series, times, np.zeros((n, n_notes)))

    @classmethod
    def blank(cls, n_rows: int, n_experts: int, width: int, n_notes: int) -> "Rounds":
        """Return rounds that are yet to be filled by `put`."""
        forecasts = np.empty((n_rows, n_experts, width))
        return cls.of(forecasts, n_notes, np.empty(n_rows, dtype=np.intp), np.empty(n_rows))

    def take(self, rows: slice | Ints) -> "Rounds":
        """Return these rows."""
        return Rounds._make(array[rows] for array in self)

    def put(self, rows: slice | Ints, part: "Rounds") -> None:
        """Replace these rows."""
        for array, values in zip(self, part, strict=True):
            array[rows] = values

    @classmethod
    def join(cls, parts: Sequence["Rounds"]) -> "Rounds":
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

    @classmethod
    def join(cls, parts: Sequence["Mixed"]) -> "Mixed":
        """Return the rows of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Stage(Part, ABC):
    """Improves on the mix of those before it, in a pass of its own over the same schedule.

    With several series, number 0 never learns: it is what a new one starts from.
    """

    n_notes: int
    moves_the_mix = True

    @abstractmethod
    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        """Return the arguments of `run`, and the arrays in which that leaves its predictions.

        It reads no values, and nothing that was learned. So the arrays can be filled again, and
        serve any stage with the same settings. ``rounds.notes`` has only this stage's columns.
        """

    @abstractmethod
    def run(self, arguments: tuple[Any, ...]) -> None:
        """Predict the last rounds, and fill in their notes; learn as the schedule says.

        The engine has checked the schedule, and without updates nothing may change. An update's row
        is ``rows[j]`` past the first predicted.
        """

    @property
    def settings(self) -> Hashable:
        """All that `prepare` depends on, besides the shapes that it is given."""
        return type(self)

    def run_once(self, rounds: Rounds, schedule: Schedule, mixed: Mixed) -> Mixed:
        """Do as `prepare` and `run`, outside a mixer. Return the predictions."""
        rounds = Rounds._make(map(plain, rounds, (float, np.intp, float, float)))
        mixed = mixed._replace(values=plain(mixed.values))
        arguments, predicted = self.prepare(rounds, schedule.plain(), mixed)
        self.run(arguments)
        return predicted

    def run_alone(self, forecasts: Floats, schedule: Schedule, mixed: Mixed) -> Mixed:
        """Do as `run_once` for rows of a single series, whose notes nobody keeps."""
        return self.run_once(Rounds.of(forecasts, self.n_notes), schedule, mixed)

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
