"""The regret of a prediction that later stages have moved away from the combiner's."""

from typing import Self

import numpy as np

from skexperts._engine.engine import Engine
from skexperts._engine.schedule import Schedule
from skexperts._mixing.stage import Advice
from skexperts._storage import Part
from skexperts._typing import Floats, Ints


class Regret(Part, kind="regret"):
    """By series, the loss of what was predicted minus each expert's, where that answered."""

    def __init__(self, totals: Floats) -> None:
        self.totals = totals

    def add(self, engine: Engine, advice: Advice, predicted: Floats, schedule: Schedule) -> None:
        """Count the updates in. `predicted` has a row for each of `advice`."""
        rows = schedule.rows + (len(predicted) - len(schedule.due))
        table = np.concatenate([predicted[rows, None], advice.forecasts[rows]], axis=1)
        n, k, width = table.shape
        losses = engine.losses(schedule.y.repeat(k, axis=0), table.reshape(n * k, width))
        losses = losses.reshape(n, k)
        with np.errstate(all="ignore"):
            regrets = (losses[:, :1] - losses[:, 1:]) * schedule.sample_weight[:, None]
            cells = advice.series[rows, None] * (k - 1) + np.arange(k - 1)
            np.add.at(self.totals.ravel(), cells.ravel(), np.nan_to_num(regrets).ravel())

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``; -1 marks a newcomer."""
        return type(self)(np.ascontiguousarray(np.where(origin < 0, 0.0, self.totals[:, origin])))

    def _restore(self, fields: dict[str, Floats]) -> None:
        self.totals = np.array(fields["totals"])  # it may have been mapped read-only
