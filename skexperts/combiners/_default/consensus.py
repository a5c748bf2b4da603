"""The screen that tells a useless expert by the other forecasts in its row."""

import math
from typing import NamedTuple

from skexperts._engine.jit import jitable, view
from skexperts._engine.rules import Forecasts, Outcome, sees_forecasts
from skexperts._engine.scoring import capped, clipped
from skexperts._engine.state import Each, Size
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._arithmetic import find_distances, larger, median, smaller

_QUORUM = 3  # of two forecasts that differ, nothing tells which is wrong
_SUSPECT = 7.0  # multiples of the consensus's error; an expert that is merely weak stays below
_WORST = 2 * _SUSPECT  # so that 70 good rounds make up for any past
_FORGETTING = 0.99  # so that a mended expert is trusted again
_SPREADS, _SPREADS_AT_FIRST = 4.0, 5.0  # from the consensus; sound forecasts seldom lie further
_LITTLE = 0.25  # of the consensus's size; a few forecasts often lie close by chance


@jitable
@sees_forecasts
class ConsensusScreen(NamedTuple):
    """Leaves out a suspect expert whose forecast is far from the median of at least three.

    That median is the consensus, and the median distance from it the spread. Far is more than 4
    spreads. An expert's `standing` is its absolute error over the consensus's, both summed over the
    rounds that it answered and fading by 0.99. Above 7 it is suspect. It is scored while it sits
    out too, so one that was right against the others is trusted from then on.

    An expert without a standing is suspect as well, on less evidence. Far is then more than 5
    spreads, and more than a quarter of the consensus, as a few forecasts often lie close by chance.
    If most are exactly equal, as those of untrained learners are, they show no spread at all. The
    smaller of the forecast and the consensus stands in for it.
    """

    standing: Each  # at least 1, or 0 for none yet
    consensus_error: Each
    is_left_out: Each  # in the last round
    n_answered: Each
    n_left_out: Each  # rounds in which it was left out, and worse than the ensemble

    def admit(self, forecasts: Forecasts, admitted: Bools, work: Floats) -> None:
        awake = forecasts.awake
        n, width = forecasts.values.shape
        consensus = view(work, 0, width)
        distances, sample = view(work, width, n), view(work, width + n, n)
        n_awake, n_suspects = 0, 0
        for k in range(n):
            admitted[k] = (self.is_left_out[k] == 0.0) | (not forecasts.values_unknown)
            n_awake += awake[k]
            n_suspects += awake[k] & self.suspects(k)
        if n_awake < _QUORUM:
            return
        for c in range(width):
            consensus[c] = median_of_awake(forecasts.values[:, c], awake, sample)
        if forecasts.values_unknown or n_suspects == 0:
            return
        find_distances(forecasts.values, consensus, distances)
        spread = median_of_awake(distances, awake, sample)
        for k in range(n):
            if self.standing[k] == 0.0:
                admitted[k] = distances[k] <= _far_at_first(forecasts.values[k], consensus, spread)
            elif self.standing[k] > _SUSPECT:
                admitted[k] = distances[k] <= _SPREADS * spread

    def suspects(self, k: int) -> bool:
        return bool((self.standing[k] == 0.0) | (self.standing[k] > _SUSPECT))

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        awake, y = forecasts.awake, outcome.y
        consensus, errors = view(work, 0, len(y)), view(work, len(y), len(awake))
        n_awake = 0
        for k in range(len(awake)):
            n_awake += awake[k]
            self.n_answered[k] += awake[k]
            self.is_left_out[k] = awake[k] & (not admitted[k])
            if self.is_left_out[k] and outcome.losses[k] > outcome.ensemble_loss:
                self.n_left_out[k] += 1.0
        if n_awake < _QUORUM:
            return
        error = 0.0
        for c in range(len(y)):
            error = larger(capped(math.fabs(consensus[c] - y[c])), error)
        find_distances(forecasts.values, y, errors)
        for k in range(len(awake)):
            if awake[k]:
                kept = _FORGETTING * self.consensus_error[k]
                standing = (self.standing[k] * kept + errors[k]) / (kept + error)
                self.standing[k] = clipped(standing, 1.0, _WORST)
                self.consensus_error[k] = kept + error

    @classmethod
    def of(cls, size: Size) -> "ConsensusScreen":
        """Return the screen before the first round."""
        return cls._make(size.each() for _ in cls._fields)

    def _inherit(self, old: "ConsensusScreen", origin: Ints, weights: Floats) -> None:
        for values in self:
            values[origin < 0] = 0.0


@jitable
def _far_at_first(forecast: Floats, consensus: Floats, spread: float) -> float:
    """Return how far from `consensus` an expert without a standing may be."""
    size, own_size = 0.0, 0.0
    for c in range(len(consensus)):
        size = larger(math.fabs(consensus[c]), size)
        own_size = larger(math.fabs(forecast[c]), own_size)
    if spread == 0.0:
        return _SPREADS_AT_FIRST * smaller(size, own_size)
    return larger(_SPREADS_AT_FIRST * spread, _LITTLE * size)


@jitable
def median_of_awake(values: Floats, awake: Bools, sample: Floats) -> float:
    """Return the median of the entries of those awake, working in `sample`."""
    n = 0
    for k in range(len(awake)):
        sample[n] = values[k]
        n += awake[k]
    return median(view(sample, 0, n))
