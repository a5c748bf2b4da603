"""Puts the times of all calls on one axis of floats, as the mixer takes them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skexperts._data.times import DATES, ZONED, Times
from skexperts._storage import Part
from skexperts._typing import Floats

_MICROSECOND = np.timedelta64(1, "us")


@dataclass(frozen=True, eq=False)
class Clock(Part, kind="clock"):
    """Counts from the first time seen, as a float cannot hold the nanoseconds since 1970.

    Dates count microseconds.
    """

    kind: str | None = None  # of the times
    origin: NDArray[Any] | None = None  # one time,
    start: float = 0.0  # and its place on the axis
    counts_from_1970: bool = False  # as a model that was stored in format 2 does

    def for_times(self, times: Times, latest: float) -> "Clock":
        """Return a clock that takes `times`. Those of another kind carry on after `latest`."""
        if times.kind == self.kind:
            return self
        if self.kind is None:
            is_inexact = times.values.dtype.kind == "f" or self.counts_from_1970
            return Clock(times.kind, None if is_inexact else times.values.min(keepdims=True))
        if {self.kind, times.kind} == {DATES, ZONED}:
            return replace(self, kind=times.kind)
        return Clock(times.kind, times.values.min(keepdims=True), max(latest + 1, 0.0))

    def floats(self, times: Times) -> Floats:
        """Return the place of each time on the axis."""
        values = times.values
        origin = np.zeros(1, values.dtype) if self.origin is None else self.origin
        unit = _MICROSECOND if values.dtype.kind in "Mm" else 1
        places: Floats = (values - origin) / unit + self.start
        return places
