"""Keeps one absurd outcome from undoing all that the default has learned."""

import math
from typing import NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts
from skexperts._engine.scoring import capped, clipped
from skexperts._engine.state import Shared, Size, cell
from skexperts._typing import Bools, Floats
from skexperts.combiners._arithmetic import larger, smaller

_RANGES = 10.0  # outside the outcomes so far; heavy tails seldom reach further
_ERRORS = 3.0  # what an absurd outcome counts as, so that it teaches no more than a bad row
_FORESEEN = 5.0  # a factor, either way; a spike is seldom forecast at its true height
_RARE = 100.0  # rare demand is far larger than its forecasts
_FEW = 10.0  # outcomes; fewer understate their range
_SLOW = 0.99  # a memory of about 100 rounds, in which a second spike is believed


@jitable
class OutcomeLimit(NamedTuple):
    """A `Limit`: an absurd outcome counts as 3 of the mix's recent errors from the mix.

    Take the range of the outcomes so far and of the admitted forecasts. An outcome is absurd if it
    lies more than 10 such ranges outside, and no expert foresaw it, not even one that sat out. Each
    output is judged alone.

    A few outcomes understate their range, and equal ones have none, so then their size stands in
    for it. While all were 0, it counts 100 times: rare demand is far larger than its forecasts.

    Each absurd outcome makes the next one need ten times the distance, an `allowance` that fades.
    So a lasting jump or a recurring spike is soon believed.
    """

    rounds: Shared
    n_limited: Shared
    # An entry for each output:
    low: Shared
    high: Shared
    error: Shared  # the mix's recent mean absolute error
    allowance: Shared

    def limit(self, forecasts: Forecasts, admitted: Bools, mixed: Floats, y: Floats) -> None:
        is_first = self.rounds[0] == 0.0
        self.rounds[0] += 1.0
        share = 1.0 / smaller(self.rounds[0], _FEW)
        any_limited = False
        for c in range(len(y)):
            if is_first:
                self.low[c] = self.high[c] = mixed[c]
                # With an error of 0, a limited outcome would be a tie that rounding decides.
                self.error[c] = _largest_distance(forecasts, admitted, c, mixed[c])
            self.allowance[c] *= _SLOW
            is_outside = not self.low[c] <= y[c] <= self.high[c]
            if is_outside and self.judge_absurd(forecasts, admitted, c, y[c]):
                margin = _ERRORS * self.error[c]
                y[c] = clipped(y[c], mixed[c] - margin, mixed[c] + margin)
                any_limited = True
            self.low[c] = y[c] if is_first else smaller(y[c], self.low[c])
            self.high[c] = y[c] if is_first else larger(y[c], self.high[c])
            self.error[c] += share * (capped(math.fabs(y[c] - mixed[c])) - self.error[c])
        self.n_limited[0] += any_limited

    def judge_absurd(self, forecasts: Forecasts, admitted: Bools, c: int, y: float) -> bool:
        """Tell whether `y` is absurd for output `c`, and if so raise the allowance."""
        low, high = self.low[c], self.high[c]
        for k in range(len(admitted)):
            if admitted[k]:
                low = smaller(forecasts.values[k, c], low)
                high = larger(forecasts.values[k, c], high)
        unit = high - low
        if self.rounds[0] <= _FEW or self.low[c] == self.high[c]:
            unit = larger(unit, larger(high, -low))
        if self.low[c] == self.high[c] == 0.0:
            unit *= _RARE
        tolerated = _RANGES * (unit + self.allowance[c])
        edge = high if y > high else low
        is_far = y > high + tolerated or y < low - tolerated
        if unit == 0.0 or not is_far or _is_foreseen(forecasts, c, edge, y):
            return False
        self.allowance[c] = tolerated
        return True

    @classmethod
    def of(cls, size: Size) -> "OutcomeLimit":
        """Return the limit before the first round."""
        return cls(cell(), cell(), *np.zeros((4, size.width)))


@jitable
def _largest_distance(forecasts: Forecasts, admitted: Bools, c: int, centre: float) -> float:
    """Return how far from `centre` the admitted forecasts of output `c` lie."""
    largest = 0.0
    for k in range(len(admitted)):
        if admitted[k]:
            largest = larger(capped(math.fabs(forecasts.values[k, c] - centre)), largest)
    return largest


@jitable
def _is_foreseen(forecasts: Forecasts, c: int, edge: float, y: float) -> bool:
    """Tell whether some forecast of output `c` lay about as far beyond `edge` as `y` does."""
    foreseen = False
    for k in range(len(forecasts.awake)):
        ratio = (forecasts.values[k, c] - edge) / (y - edge)
        foreseen |= forecasts.awake[k] and 1.0 / _FORESEEN <= ratio <= _FORESEEN
    return foreseen
