"""Keeps an expert that joined a running model out of the mix until it forecasts decently."""

import math
from typing import Any, NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts, Outcome
from skexperts._engine.state import Each, Size
from skexperts._typing import Bools, Floats, Ints

_LEAST_ROUNDS = 10  # fewer may go well by luck
_FORGETTING = 0.9  # so that a learner's poor start is soon forgiven
_TOLERANCE = 1.0  # by which its recent loss may exceed the mix's; a weaker one can still help


@jitable
class Probation(NamedTuple):
    """A screen. `slack` is how far a newcomer's recent loss lies below what is tolerated."""

    on_probation: Each
    rounds: Each
    slack: Each

    def admit(self, forecasts: Forecasts, admitted: Bools, work: Floats) -> None:
        for k in range(len(admitted)):
            admitted[k] = self.on_probation[k] == 0.0

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        allowed = outcome.ensemble_loss + _TOLERANCE * math.fabs(outcome.ensemble_loss)
        for k in range(len(admitted)):
            if self.on_probation[k] != 0.0 and forecasts.awake[k]:
                self.rounds[k] += 1.0
                self.slack[k] = _FORGETTING * self.slack[k] + (allowed - outcome.losses[k])
                if self.rounds[k] >= _LEAST_ROUNDS and self.slack[k] >= 0.0:
                    self.on_probation[k] = 0.0

    @classmethod
    def of(cls, size: Size) -> "Probation":
        """Return the screen with nobody on probation."""
        return cls(size.each(), size.each(), size.each())

    def _inherit(self, old: Any, origin: Ints, weights: Floats) -> None:
        new = origin < 0
        self.on_probation[new], self.rounds[new], self.slack[new] = 1.0, 0.0, 0.0
