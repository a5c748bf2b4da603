"""The default's screens that judge a forecast by the past outcomes and errors.

Each remembers who `is_left_out` last, which is its best guess before the forecasts are known.
"""

import math
from typing import NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts, Outcome, sees_forecasts
from skexperts._engine.scoring import clipped, is_finite
from skexperts._engine.state import Each, Shared, Size, cell
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._arithmetic import find_distances, larger

# Multiples of the least distance from the range. While all outcomes are 0 there is no unit, so size
# decides: a forecast that is far too small does far less harm than one far too large.
_WHEN_ALL_ARE_OUT, _AT_FIRST = 1.5, 1000.0
_FEW = 10.0  # rounds; fewer say little of a range or of an expert
_LITTLE = 0.2  # of the outcomes' size; a forecast that is no further out does little harm
_FORGETTING = 0.9  # so that an expert's poor start is soon forgiven
# Multiples of the least recent loss; the cap lets a mended expert return soon.
_DECENT, _WORST = 2.0, 3.0


@jitable
class _Absence(NamedTuple):
    """Leaves out the unproven, who have mostly been absent and have no decent `record`.

    The rules charge a sleeper the mix's loss, so staying away would earn the best record of all. An
    expert is unproven while it has missed more rounds than it has answered (ten answers at most
    are kept in credit), unless its recent loss, where it answered, is at most twice the best's.
    """

    absence: Each  # rounds missed less rounds answered, counted from _FEW and never below 0
    record: Each  # the recent loss where it answered, as a multiple of the least
    least: Shared

    def proven(self, k: int) -> bool:
        return bool(self.absence[k] <= _FEW or self.record[k] <= _DECENT)

    def leave_out(self, forecasts: Forecasts, admitted: Bools) -> None:
        for k in range(len(admitted)):
            if admitted[k] and forecasts.awake[k] and self.proven(k):
                for j in range(len(admitted)):
                    admitted[j] &= self.proven(j)
                return

    def count_in(self, awake: Bools, losses: Floats) -> None:
        kept, least = _FORGETTING * self.least[0], math.inf
        for k in range(len(awake)):
            self.absence[k] = larger(self.absence[k] + (-1.0 if awake[k] else 1.0), 0.0)
            if awake[k]:
                self.record[k] = kept * self.record[k] + math.fabs(losses[k])
                least = self.record[k] if self.record[k] < least else least
        for k in range(len(awake)):
            if awake[k]:
                self.record[k] = clipped(self.record[k] / least, 1.0, _WORST)
        self.least[0] = least


@jitable
class _Grace(NamedTuple):
    """A few outcomes understate their range, so experts that were accurate may go further at first.

    For ten rounds, one whose errors were all within a fifth of the outcomes' size may go that much
    further, or as far as another of them. A perfect one, or the only accurate one, may go alone.
    """

    grace: Shared  # rounds left
    error: Each  # the largest in those rounds

    def readmit(
        self, awake: Bools, outside: Floats, size: float, absent: _Absence, admitted: Bools
    ) -> None:
        little, most = _LITTLE * size, self.grace[0] * self.grace[0] * size
        furthest, next_furthest = -1.0, -1.0
        for k in range(len(admitted)):
            accurate = self.error[k] <= little and absent.proven(k)
            if awake[k] and outside[k] < most and accurate:
                next_furthest = clipped(outside[k], next_furthest, furthest)
                furthest = larger(outside[k], furthest)
        limit = most if next_furthest < 0.0 else larger(_WHEN_ALL_ARE_OUT * next_furthest, little)
        for k in range(len(admitted)):
            near = outside[k] <= (limit if self.error[k] else most)
            admitted[k] |= near & (self.error[k] <= little)

    def count_down(self, answered: Bools, errors: Floats) -> None:
        self.grace[0] -= 1.0
        for k in range(len(answered)):
            if answered[k]:
                self.error[k] = larger(self.error[k], errors[k])


@jitable
@sees_forecasts
class RangeScreen(NamedTuple):
    """Leaves out forecasts more than `reach` ranges outside the range of the outcomes so far.

    If all are far out, those within 1.5 times the nearest one's distance play. Before the first
    outcome, a forecast sits out if it is 1,000 times the size of another that is not 0.

    The first outcome starts `early` and `absent`. In a model that was stored without them they are
    all 0, which stands for an old range and proven experts.
    """

    reach: float
    started: Shared
    low: Shared
    high: Shared
    is_left_out: Each
    n_left_out: Each  # rounds in which it was out of range, and worse than the ensemble
    early: _Grace
    absent: _Absence

    def admit(self, forecasts: Forecasts, admitted: Bools, work: Floats) -> None:
        low, high, outside = self.low[0], self.high[0], work
        _find_outside(forecasts.values, low, high, outside)
        is_early = self.early.grace[0] > 0.0
        has_unit = self.started[0] > 0.0 and not (is_early and low == high == 0.0)
        nearest = math.inf
        for k in range(len(admitted)):
            if forecasts.awake[k] and outside[k] < nearest and (has_unit or outside[k] > 0.0):
                nearest = outside[k]
        limit = _AT_FIRST * nearest
        if has_unit:
            limit = larger(self.reach * (high - low), _WHEN_ALL_ARE_OUT * nearest)
        for k in range(len(admitted)):
            admitted[k] = (
                self.is_left_out[k] == 0.0 if forecasts.values_unknown else outside[k] <= limit
            )
        if is_early and not forecasts.values_unknown:
            self.early.readmit(forecasts.awake, outside, larger(high, -low), self.absent, admitted)
        self.absent.leave_out(forecasts, admitted)

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        first = self.started[0] == 0.0
        if first:
            self.started[0], self.early.grace[0] = 1.0, _FEW + 1.0
            self.low[0], self.high[0] = math.inf, -math.inf
        for c in range(len(outcome.y)):
            self.low[0] = outcome.y[c] if outcome.y[c] < self.low[0] else self.low[0]
            self.high[0] = larger(outcome.y[c], self.high[0])
        has_range = self.low[0] < self.high[0]  # else any error at all is out of range
        for k in range(len(admitted)):
            self.is_left_out[k] = not admitted[k] and forecasts.awake[k] and self.absent.proven(k)
            if has_range and self.is_left_out[k] and outcome.losses[k] > outcome.ensemble_loss:
                self.n_left_out[k] += 1.0
            if first:
                self.absent.absence[k], self.absent.record[k] = _FEW, _WORST
        # Garbage in the first round counts as no forecast.
        answered = admitted if first else forecasts.awake
        if self.early.grace[0] > 0.0:
            find_distances(forecasts.values, outcome.y, work)
            self.early.count_down(answered, work)
        self.absent.count_in(answered, outcome.losses)

    @classmethod
    def of(cls, reach: float, size: Size) -> "RangeScreen":
        """Return the screen before the first round."""
        early, absent = _Grace(cell(), size.each()), _Absence(size.each(), size.each(), cell())
        return cls(reach, cell(), cell(), cell(), size.each(), size.each(), early, absent)

    def _inherit(self, old: "RangeScreen", origin: Ints, weights: Floats) -> None:
        self.n_left_out[origin < 0] = 0.0


@jitable
@sees_forecasts
class LeaderScreen(NamedTuple):
    """Leaves out forecasts further from the recent leader's than `reach` times its largest error.

    The losses and the errors fade by `forgetting`. AdaHedge, the safety net, is not behind it.
    """

    reach: float
    forgetting: float
    is_left_out: Each
    recent: Each  # loss, less the ensemble's
    error: Each  # the largest, fading

    def admit(self, forecasts: Forecasts, admitted: Bools, work: Floats) -> None:
        leader, second, least, next_least = -1, -1, math.inf, math.inf
        for k in range(len(admitted)):
            admitted[k] = self.is_left_out[k] == 0.0 or not forecasts.values_unknown
            recent = self.recent[k] if forecasts.awake[k] and self.error[k] > 0.0 else math.inf
            if recent < least:
                leader, second, least, next_least = k, leader, recent, least
            elif recent < next_least:
                second, next_least = k, recent
        if forecasts.values_unknown or leader < 0:
            return
        around_leader = self.reach * self.error[leader]
        if _admit_near(forecasts, leader, around_leader, admitted) > 1 or second < 0:
            return
        # A leader that stands alone may be the wild one. It is outvoted if the runner-up has
        # company and would leave it out.
        company = _admit_near(forecasts, second, self.reach * self.error[second], admitted) > 1
        if admitted[leader] or not company:
            _admit_near(forecasts, leader, around_leader, admitted)

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        errors = work
        find_distances(forecasts.values, outcome.y, errors)
        for k in range(len(admitted)):
            self.is_left_out[k] = forecasts.awake[k] & (not admitted[k])
            self.recent[k] *= self.forgetting
            # One that an earlier screen left out gets the credit if it was right.
            beat_the_mix = outcome.losses[k] < outcome.ensemble_loss
            if forecasts.awake[k] or (beat_the_mix and is_finite(forecasts.values[k])):
                self.recent[k] += outcome.losses[k] - outcome.ensemble_loss
                self.error[k] = larger(self.forgetting * self.error[k], errors[k])
            else:  # nobody may become the leader by staying away
                self.recent[k] += math.fabs(outcome.ensemble_loss)


@jitable
def _find_outside(values: Floats, low: float, high: float, outside: Floats) -> None:
    """Fill in how far each row of `values` lies outside the range, in its furthest entry."""
    for c in range(values.shape[1]):
        for k in range(len(values)):
            beyond = larger(values[k, c] - high, low - values[k, c])
            outside[k] = larger(outside[k] if c else 0.0, beyond)


@jitable
def _admit_near(forecasts: Forecasts, centre: int, limit: float, admitted: Bools) -> int:
    """Admit those within `limit` of expert `centre`, and count them."""
    values, count = forecasts.values, 0
    for k in range(len(admitted)):
        near = forecasts.awake[k]
        for c in range(values.shape[1]):
            near &= math.fabs(values[k, c] - values[centre, c]) <= limit
        admitted[k] = near
        count += near
    return count
