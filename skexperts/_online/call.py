"""What lasts for one call: its options, the steps in front, and where its results go."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skexperts._experts.health import ExpertWarning, Result
from skexperts._experts.transformers import Transformers
from skexperts._mixing.stage import Mixed
from skexperts._progress import Progress
from skexperts._typing import Floats, Ints, Warn
from skexperts._warnings import warn_user


class Options(NamedTuple):
    """The arguments of a model that may change from one call to the next."""

    verbose: bool
    max_pending: int
    batch_size: int = 1
    n_jobs: int | None = None
    strict: bool = False  # an expert's failure is raised


def warn_of_experts(message: str) -> None:
    """Give an ExpertWarning."""
    warn_user(message, ExpertWarning)


@dataclass(slots=True)
class Recorder:
    """Collects what the caller wants to see of a call."""

    keeps_mixed: bool = False
    keeps_history: bool = False  # also the weights and the experts' forecasts
    last_rows: int | None = None  # if only so many are wanted
    progress: Progress | None = None
    warn: Warn = warn_of_experts
    doubt: Warn = warn_user  # of the input
    keeps_intervals: bool = False  # of a prediction, which may otherwise leave them out
    n_done: int = 0  # rows that the model is done with, also after an error
    series: dict[Hashable, Ints] | None = None  # in a history, the rows of each
    mixed_parts: list[Mixed] = field(default_factory=list)
    forecast_parts: list[Floats] = field(default_factory=list)

    @property
    def mixed(self) -> Mixed:
        """What was predicted for all rows."""
        self.mixed_parts = [joined(self.mixed_parts)]
        return self.mixed_parts[0]

    @property
    def forecasts(self) -> Floats:
        """The experts' forecasts for all rows."""
        self.forecast_parts = [np.concatenate(self.forecast_parts)]
        return self.forecast_parts[0]

    def add(self, forecasts: Floats, mixed: Mixed) -> None:
        """Keep what is wanted of a chunk."""
        if self.keeps_mixed:
            self.mixed_parts.append(mixed)
        if self.keeps_history:
            self.forecast_parts.append(forecasts)
        if self.last_rows is not None:
            self.select(slice(-self.last_rows, None))

    def select(self, rows: Ints | slice) -> None:
        """Keep only these rows of what was recorded, in this order."""
        if self.mixed_parts:
            self.mixed_parts = [Mixed._make(array[rows] for array in self.mixed)]
        if self.forecast_parts:
            self.forecast_parts = [self.forecasts[rows]]


@dataclass(slots=True)
class Call:
    """The surroundings in which one call's rows are played."""

    options: Options
    front: Transformers
    recorder: Recorder
    first_row: int = 0  # how many rows the model had seen before
    ahead: dict[int, Result] = field(default_factory=dict)  # by expert, forecasts made in advance
    has_told_of_empty_rows: bool = False


def joined(parts: list[Mixed]) -> Mixed:
    """Return the rows of all `parts` as one."""
    if len(parts) == 1:
        return parts[0]
    return Mixed._make(map(np.concatenate, zip(*parts, strict=True)))
