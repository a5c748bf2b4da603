"""The arrays of a backtest, and their losses."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skexperts._data.panel.keys import Keys
from skexperts._experts.task import Task
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.stages.intervals import Intervals
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label


def mean(values: NDArray[Any]) -> float:
    """Return the mean, without overflow; NaN of nothing."""
    return float((values / len(values)).sum()) if len(values) else np.nan


@dataclass
class Replay(Part, kind="replay"):
    """What happened in each row. A loss is NaN where the outcome or the forecast is missing."""

    names: list[Label]
    task: Task
    mixer: BaseMixer
    outcomes: Floats  # (rows, width)
    mixed: Floats
    forecasts: Floats  # (rows, experts, width)
    weights: Floats
    gaps: Floats
    series: dict[Hashable, Ints] | None
    # As in `Mixed`; None in a report that an earlier release stored.
    uncorrected: Floats | None = None
    intervals: Floats | None = None
    refitted: tuple[str, ...] = ()  # experts that the backtest refits, and a live model would not
    initial: int = 0  # rows that were fitted before these
    keys: Keys | None = None  # with `time`, by which the rows are then sorted
    sample_weight: Floats | None = None
    as_given: Ints | None = None  # these rows in the order of the table, if that is another

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def times(self) -> NDArray[Any] | None:
        """The model's column `time`: numbers, or dates by the local clock."""
        return None if self.keys is None else self.keys.times.local

    @property
    def has_horizons(self) -> bool:
        """Whether the model has `target_time`, so that each series' key ends in a horizon."""
        return self.keys is not None and self.keys.target_times is not None

    @property
    def parts_counted(self) -> str:
        """How many `parts` there are, in words."""
        noun = "pairs of series and horizon" if self.has_horizons else "series"
        return f"{len(self.parts):,} {noun}"

    @property
    def parts(self) -> dict[Hashable, Ints]:
        """The rows of each series; a single series has the key None."""
        return self.series or {None: np.arange(len(self.mixed))}

    @property
    def combiner(self) -> Any:
        """None for quantiles."""
        return getattr(self.mixer, "combiner", None)

    @property
    def levels(self) -> Floats | None:
        """Those of the quantiles, if that is what the forecasts are."""
        return getattr(self.mixer, "levels", None)

    @property
    def interval_stage(self) -> Intervals | None:
        """What made the `intervals`, if there are any."""
        return getattr(self.mixer, "intervals", None)

    @property
    def is_corrected(self) -> bool:
        """Whether a correction followed the mix."""
        return self.uncorrected is not None and self.uncorrected.shape[1] > 0

    @property
    def loss_name(self) -> str:
        """What the user calls the loss."""
        if self.levels is not None:
            return "pinball loss"
        loss = self.mixer.loss
        given = getattr(loss, "function", None) or getattr(loss, "loss", None)
        return str(getattr(loss, "name", None) or getattr(given, "__name__", given) or loss)

    @property
    def is_squared(self) -> bool:
        """Whether the loss is the squared error."""
        return self.loss_name == "squared_error"

    @property
    def measure(self) -> str:
        """The name of what `error` returns."""
        return "RMSE" if self.is_squared else f"mean {self.loss_name}"

    def line_name(self, name: Label, kind: str) -> Label:
        """Return what a table calls a line of this `kind`: never the same as an expert."""
        if kind == "expert" or name not in self.names:
            return name
        return f"{name} ({'this model' if kind == 'ensemble' else kind})"

    def error(self, mean_loss: Any) -> Any:
        """Return the RMSE under squared error, and else the mean loss as it is."""
        return np.sqrt(mean_loss / self.task.width) if self.is_squared else mean_loss

    def loss(self, forecast: Floats) -> Floats:
        """Return the `weighted` loss in each row of a forecast of all rows."""
        return self.weighted(self.mixer.losses(self.outcomes, forecast))

    def weighted(self, losses: Floats) -> Floats:
        """Return each row's loss times its weight; NaN at weight 0."""
        if self.sample_weight is None:
            return losses
        return np.where(self.sample_weight > 0, self.sample_weight * losses, np.nan)

    def mean_loss(self, losses: Floats, rows: Bools | Ints) -> float:
        """Return the mean over these rows of losses that include their weights."""
        if self.sample_weight is None:
            return mean(losses[rows])
        return mean(losses[rows]) / mean(self.sample_weight[rows])

    @cached_property
    def expert_losses(self) -> Floats:
        """``(rows, experts)``."""
        return np.column_stack([self.loss(self.forecasts[:, k]) for k in range(len(self.names))])

    @cached_property
    def scored(self) -> Ints:
        """The rows with an outcome and at least one forecast."""
        return np.flatnonzero(~np.isnan(self.expert_losses).all(axis=1))

    @cached_property
    def ensemble_losses(self) -> Floats:
        """The ensemble's loss in the `scored` rows."""
        losses = np.full(len(self.mixed), np.nan)
        losses[self.scored] = self.loss(self.mixed)[self.scored]
        return losses

    @cached_property
    def regret(self) -> Floats:
        """The running sum of the ensemble's loss minus each expert's, where it answered."""
        return self.regret_along(slice(None))

    def regret_along(self, rows: Ints | slice) -> Floats:
        """Return `regret`, summed over these rows in this order."""
        with np.errstate(over="ignore"):
            return np.nancumsum(self.ensemble_losses[rows, None] - self.expert_losses[rows], axis=0)

    @cached_property
    def baselines(self) -> dict[str, Floats]:
        """The losses of what needs no learning. Forecast hubs publish each level's median."""
        median = {} if self.levels is None else {"median": self.loss(self.median)}
        return median | {"average": self.loss(self.average)}

    @cached_property
    def median(self) -> Floats:
        """The median of the experts that answered; for quantiles each level's, in rising order."""
        values = np.sort(np.where(np.isfinite(self.forecasts), self.forecasts, np.nan), axis=1)
        n = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
        low, high = (np.take_along_axis(values, k, axis=1)[:, 0] for k in ((n - 1) // 2, n // 2))
        median = low / 2 + high / 2
        return np.where(np.isnan(median).any(axis=1, keepdims=True), np.nan, np.sort(median))

    @cached_property
    def average(self) -> Floats:
        """The plain average of the experts that answered."""
        total, n = np.zeros_like(self.mixed), np.zeros((len(self.mixed), 1))
        with np.errstate(all="ignore"):
            for k in range(len(self.names)):
                awake = np.isfinite(self.forecasts[:, k]).all(axis=1, keepdims=True)
                total += np.where(awake, self.forecasts[:, k], 0.0)
                n += awake
            return total / n
