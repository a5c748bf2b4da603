"""What lasts for one call: the model's options, and where the results go."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skexperts._experts.health import Result, warn_of_experts
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._mixing.rounds import Mixed
from skexperts._online.pending.by_id import IssuedParts
from skexperts._progress import Progress
from skexperts._typing import Floats, Ints, Warn
from skexperts._warnings import warn_user


@dataclass(slots=True)
class Recorder:
    """Collects what the caller wants to see of a call."""

    keeps_mixed: bool = False
    keeps_history: bool = False  # also the weights and the experts' forecasts
    keeps_intervals: bool = False  # of a prediction, which may otherwise leave them out
    last_rows: int | None = None  # if only so many are wanted
    progress: Progress | None = None
    warn_of_experts: Warn = warn_of_experts
    warn_of_input: Warn = warn_user
    n_done: int = 0  # rows that the model is done with, also after an error
    series: dict[Hashable, Ints] | None = None  # in a history, the rows of each
    issued: IssuedParts = field(default_factory=list)  # rows that are to wait under their ids
    mixed_parts: list[Mixed] = field(default_factory=list)
    forecast_parts: list[Floats] = field(default_factory=list)

    @property
    def mixed(self) -> Mixed:
        """What was predicted for all rows."""
        if len(self.mixed_parts) > 1:
            self.mixed_parts = [Mixed.join(self.mixed_parts)]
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
    """Those of a model's arguments that count afresh in each call, and the call's own notes."""

    recorder: Recorder
    verbose: bool = False
    max_pending: int = 0
    batch_size: int = 1
    n_jobs: int | None = None
    strict: bool = False  # an expert's failure is raised
    steps: SharedPreprocessing | None = None  # of a pipeline that ends in the model
    fit_params: dict[str, dict[str, Any]] | None = None  # by their receiver
    first_row: int = 0  # how many rows the model had seen before
    ahead: dict[int, Result] | None = None  # by expert, forecasts that were made in advance
    has_told_of_empty_rows: bool = False
