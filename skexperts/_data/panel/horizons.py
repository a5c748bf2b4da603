"""How far ahead a forecast looks, in steps that follow from the target times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skexperts._data.panel.times import DURATIONS, NUMBERS, Times
from skexperts._storage import Part
from skexperts._typing import Ints

_SHORTEST_DAY = np.timedelta64(23, "h")
_REMEMBERED = 256  # target times, against which new ones show their distance


@dataclass(frozen=True, eq=False)
class Step(Part, kind="step"):
    """What all target times so far have in common."""

    recent: Times  # the latest distinct ones, ascending
    least_distance: NDArray[np.timedelta64]  # one, or none while there is a single target time
    on_one_day: bool = True  # of the month
    at_month_ends: bool = True

    @classmethod
    def of(cls, target_times: Times) -> "Step":
        """Return the step of the first target times."""
        return cls(target_times.take(slice(0, 0)), np.empty(0, dtype="m8[us]")).with_target_times(
            target_times
        )

    def with_target_times(self, target_times: Times) -> "Step":
        """Return the step once these target times are known too."""
        seen = Times.join([self.recent, target_times])
        seen = seen.take(np.unique(seen.values, return_index=True)[1])
        step = replace(self, recent=seen.take(np.arange(len(seen))[-_REMEMBERED:]))
        if target_times.kind == NUMBERS:
            return step
        distances = np.concatenate([self.least_distance, np.diff(seen.values)])
        step = replace(step, least_distance=np.sort(distances)[:1].copy())
        if target_times.kind == DURATIONS:
            return step
        days = _day_of_month(seen.local)
        is_last = _day_of_month(seen.local + np.timedelta64(1, "D")) == 1
        return replace(
            step,
            on_one_day=self.on_one_day and bool((days == days[0]).all()),
            at_month_ends=self.at_month_ends and bool(is_last.all()),
        )

    @property
    def length(self) -> str | np.timedelta64:
        """What a step is: "numbers", "months", "days", or a duration."""
        if self.recent.kind == NUMBERS:
            return "numbers"
        if self.recent.kind == DURATIONS or (self.least_distance < _SHORTEST_DAY).any():
            return next(iter(self.least_distance), np.timedelta64(1, "D"))
        return "months" if self.on_one_day or self.at_month_ends else "days"

    def count(self, times: Times, target_times: Times) -> NDArray[Any]:
        """Return the number of steps from each time to its target time."""
        length = self.length
        if not isinstance(length, str):
            counts = -((times.values - target_times.values) // length)  # rounded up
        elif length == "numbers":
            counts = np.round(target_times.values - times.values, 9)
        else:
            calendar = "M8[M]" if length == "months" else "M8[D]"
            distances = target_times.local.astype(calendar) - times.local.astype(calendar)
            counts = distances.astype(np.int64)
        return np.asarray(counts)


@dataclass(frozen=True, eq=False)
class Horizons(Part, kind="horizons", stored_as={"target_times": "targets"}):
    """The horizons so far. Each keeps a row's times, from which a finer step renames it."""

    step: Step
    times: Times
    target_times: Times

    @classmethod
    def empty(cls, target_times: Times) -> "Horizons":
        """Return no horizons, for target times like these."""
        nothing = target_times.take(np.arange(0))
        return cls(Step.of(target_times), nothing, nothing)

    @property
    def names(self) -> list[float]:
        """Each horizon's number of steps; an int where that is whole."""
        counts = self.step.count(self.times, self.target_times).tolist()
        return [int(count) if count == int(count) else count for count in counts]

    def with_rows(self, times: Times, target_times: Times) -> tuple["Horizons", Ints]:
        """Return the horizons once these rows are known too, and each row's position among them."""
        step = self.step.with_target_times(target_times)
        known = replace(self, step=step).names
        counts, first, codes = np.unique(
            step.count(times, target_times), return_index=True, return_inverse=True
        )
        is_new = ~np.isin(counts, known)
        all_times = Times.join([self.times, times.take(first[is_new])])
        all_target_times = Times.join([self.target_times, target_times.take(first[is_new])])
        names = [*known, *counts[is_new].tolist()]
        positions = np.array([names.index(count) for count in counts.tolist()])
        return Horizons(step, all_times, all_target_times), positions[codes]


def _day_of_month(dates: NDArray[np.datetime64]) -> Ints:
    days: Ints = (dates.astype("M8[D]") - dates.astype("M8[M]")).astype(np.intp) + 1
    return days
