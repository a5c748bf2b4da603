"""The regret of a prediction that later stages have moved away from the combiner's."""

import sys
from typing import Self

import numpy as np

from skexperts._engine.jit import kernel, uncompiled
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import Scoring, clipped, is_finite
from skexperts._mixing.rounds import Rounds
from skexperts._storage import Fields, Part, writable
from skexperts._typing import Floats, Ints

_LARGEST = sys.float_info.max


class Regret(Part, kind="regret"):
    """By series, the loss of what was predicted minus each expert's, where that answered."""

    def __init__(self, totals: Floats) -> None:
        self.totals = totals

    def add(self, loss: Scoring, rounds: Rounds, schedule: Schedule, predicted: Floats) -> None:
        """Note what was `predicted` in the last rounds, and count the updates in."""
        arguments = loss, self.totals, rounds, schedule, predicted
        if isinstance(loss, tuple):
            _add.run(arguments)
        else:
            uncompiled(_add.function)(*arguments)

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``; -1 marks a newcomer."""
        return type(self)(np.ascontiguousarray(np.where(origin < 0, 0.0, self.totals[:, origin])))

    def _restore(self, fields: Fields) -> None:
        vars(self).update(writable(fields))


@kernel(seconds_to_compile=1, seconds_per_cell=3e-6)
def _add(
    loss: Scoring, totals: Floats, rounds: Rounds, schedule: Schedule, predicted: Floats
) -> None:
    first = len(rounds.series) - len(predicted)
    for t in range(len(predicted)):
        for c in range(predicted.shape[1]):
            rounds.notes[first + t, c] = predicted[t, c]
    for j in range(len(schedule.rows)):
        row, y = first + schedule.rows[j], schedule.y[j]
        if not is_finite(rounds.notes[row]):
            continue
        own_loss = loss.value(y, rounds.notes[row], 1.0)
        for k in range(totals.shape[1]):
            forecast = rounds.forecasts[row, k]
            if is_finite(forecast):
                regret = (own_loss - loss.value(y, forecast, 1.0)) * schedule.sample_weight[j]
                totals[rounds.series[row], k] += clipped(regret, -_LARGEST, _LARGEST)
