"""Extends a rule for two experts to many (the paper's section 4.4).

At level `k` the mix of the experts before `k` is the favourite, and expert `k` the challenger.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Feedback, Forecasts
from skexperts._engine.scoring import difference
from skexperts._engine.state import Each, Size, fields, of_series
from skexperts._typing import Floats, Ints


class Duel(Protocol):
    """A rule for a favourite and a challenger, with a state for each level `k`."""

    def challenger_weight(self, k: int) -> float:
        """Return the challenger's weight."""

    def contest(self, k: int, gap: float) -> None:
        """Learn that the challenger was charged `gap` more than the favourite."""

    def restate(self, k: int, D: float) -> None:
        """Take it that the gaps so far add up to `D`."""


@jitable
class Cascade(NamedTuple):
    """A `Weighting`. An expert that has never answered is not in the cascade yet."""

    duel: Duel
    per_scale: float
    linearised: bool
    rounds: Each  # in which the expert was awake
    excess: Each  # how far its charges lay above each round's best

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        awake, n = forecasts.awake, len(weights)
        first = 0
        while not (awake[first] or self.rounds[first] > 0.0):
            first += 1
        rest, held = 1.0, 0.0
        for k in range(n - 1, -1, -1):
            entered = awake[k] or self.rounds[k] > 0.0
            share = 1.0 if k == first else self.duel.challenger_weight(k) if entered else 0.0
            weights[k] = rest * share
            held += weights[k] if awake[k] else 0.0
            rest *= 1.0 - share
        if held < 1e-100:
            # All weight lies with sleepers. The levels compared the others with those, and not
            # with each other, so the best record stands in.
            stand_in, best = first, math.inf
            for k in range(n):
                mean = self.excess[k] / self.rounds[k] if self.rounds[k] > 0.0 else 0.0
                if awake[k] and mean <= best:
                    stand_in, best = k, mean
            weights[stand_in] = 1.0

    def update(self, feedback: Feedback) -> None:
        forecasts, outcome = feedback.forecasts, feedback.outcome
        awake, charges = forecasts.awake, feedback.charges
        favorite = feedback.work[: len(outcome.y)]
        best = math.inf
        for k in range(len(charges)):
            best = charges[k] if awake[k] and charges[k] < best else best
        # `held` is the part of the favourite that is awake, and `charged` its charge.
        started, held, charged = False, 0.0, 0.0
        for k in range(len(charges)):
            if not (awake[k] or self.rounds[k] > 0.0):
                continue
            share = self.duel.challenger_weight(k) if started else 1.0
            if awake[k] and held > 0.0:
                self.duel.contest(k, difference(charges[k], charged))
            started, held = True, held * (1.0 - share)
            if not awake[k]:
                continue
            self.rounds[k] += 1.0
            self.excess[k] += charges[k] - best
            if share > 0.0 and k + 1 < len(charges):  # the challenger joins the next favourite
                held += share
                share = share / held
                for c in range(len(favorite)):
                    value = forecasts.values[k, c]
                    favorite[c] = _towards(favorite[c], value, share)
                if share == 1.0 or self.linearised:
                    charged = _towards(charged, charges[k], share)
                else:
                    loss = outcome.loss.value(outcome.y, favorite, outcome.weight)
                    charged = loss * self.per_scale

    def _inherit(self, old: Any, origin: Ints, weights: Floats) -> None:
        for _, values in fields(self):
            if isinstance(values, np.ndarray):
                values[origin < 0] = 0.0  # a newcomer is the last challenger
        removed = np.setdiff1d(np.arange(len(old.rounds)), origin)
        for s in range(weights.shape[1] if len(removed) else 0):
            of_series(self, s)._drop(of_series(old, s), origin, removed)

    def _drop(self, old: Any, origin: Ints, removed: Ints) -> None:
        """Carry on in one series without the `removed` experts."""
        mean = old.excess / np.maximum(old.rounds, 1)
        for gone in removed:
            if gone > 0 and old.duel.challenger_weight(gone) == 0:
                continue
            # Later levels were measured against a favourite that is no more.
            for k in np.flatnonzero(origin > gone).tolist():
                if k > 0:
                    behind = mean[origin[k]] - mean[origin[:k]].min()
                    self.duel.restate(k, behind * self.rounds[k])
                if old.duel.challenger_weight(origin[k]) == 1:
                    break

    @classmethod
    def of(cls, duel: Duel, scale: float, linearised: bool, size: Size) -> "Cascade":
        """Return the state before the first round."""
        return cls(duel, 1 / scale, linearised, size.each(), size.each())


@jitable
def _towards(start: float, goal: float, share: float) -> float:
    return goal if share == 1.0 else start + share * (goal - start)
