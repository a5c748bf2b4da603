"""The default's screens that judge a forecast by the past outcomes and errors.

Each remembers who `is_left_out` last, which is its best guess before the forecasts are known.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skexperts._engine.jit import jitable, view
from skexperts._engine.rules import Forecasts, Outcome, sees_forecasts
from skexperts._engine.scoring import clipped, is_finite
from skexperts._engine.state import Each, Shared, Size, cell
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._arithmetic import find_distances, larger, smaller
from skexperts.combiners._default.consensus import median_of_awake

# Multiples of the least distance from the range. While all outcomes are 0 there is no unit, so size
# decides: a forecast that is far too small does far less harm than one far too large.
_WHEN_ALL_ARE_OUT, _AT_FIRST = 1.5, 1000.0
_BEYOND_THE_MEDIAN = 3.0  # times as far outside; in a real move the others follow part of the way
_NEAR_THE_EDGE = 3.0  # of its largest errors; a tree's last leaf lies a little short of the edge
_FEW = 10.0  # rounds; fewer say little of a range or of an expert
_LITTLE = 0.2  # of the outcomes' size; a forecast that is no further out does little harm
_FORGETTING = 0.9  # so that an expert's poor start is soon forgiven
# Multiples of the least recent loss; the cap lets a mended expert return soon.
_DECENT, _WORST = 2.0, 3.0


@jitable
def is_alone_outside(outside: Any, span: Any, median_outside: Any) -> Any:
    """Tell whether a forecast lies far `outside` a range of this `span`, and the median one not.

    Of two forecasts, neither ever does. The arguments may be arrays.
    """
    return (outside > span) & (outside > _BEYOND_THE_MEDIAN * median_outside)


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
    """Leaves out forecasts that lie far outside the range of the outcomes so far.

    Far is more than one range, and three times as far as the median forecast; or else more than
    `reach` ranges, and 1.5 times as far as the nearest. Before the first outcome, a forecast sits
    out if it is 1,000 times the size of another that is not 0.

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
        n, low, high = len(admitted), self.low[0], self.high[0]
        outside, sample = view(work, 0, n), view(work, n, n)
        _find_outside(forecasts.values, low, high, outside)
        is_early = self.early.grace[0] > 0.0
        has_unit = self.started[0] > 0.0 and not (is_early and low == high == 0.0)
        nearest, furthest = math.inf, 0.0
        for k in range(n):
            if forecasts.awake[k] and (has_unit or outside[k] > 0.0):
                nearest, furthest = smaller(outside[k], nearest), larger(outside[k], furthest)
        limit = _AT_FIRST * nearest
        if has_unit:
            limit = larger(self.reach * (high - low), _WHEN_ALL_ARE_OUT * nearest)
        median_outside = math.inf  # it takes time to find, and seldom matters
        if has_unit and furthest > high - low:
            median_outside = median_of_awake(outside, forecasts.awake, sample)
        for k in range(n):
            is_alone = is_alone_outside(outside[k], high - low, median_outside)
            is_near = outside[k] <= limit and not is_alone
            admitted[k] = self.is_left_out[k] == 0.0 if forecasts.values_unknown else is_near
        if is_early and not forecasts.values_unknown:
            self.early.readmit(forecasts.awake, outside, larger(high, -low), self.absent, admitted)
        self.absent.leave_out(forecasts, admitted)

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        first = self.started[0] == 0.0
        if first:
            self.started[0], self.early.grace[0] = 1.0, _FEW + 1.0
            self.low[0], self.high[0] = math.inf, -math.inf
        _widen(self.low, self.high, outcome.y)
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
    low: Shared  # of the outcomes so far
    high: Shared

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
        # company and would leave it out. But trees and neighbours cannot leave the outcomes' range,
        # so their stopping at its edge says nothing against a leader that goes on.
        company = _admit_near(forecasts, second, self.reach * self.error[second], admitted) > 1
        if admitted[leader] or not company or self.stops_at_the_edge(forecasts, second, leader):
            _admit_near(forecasts, leader, around_leader, admitted)

    def stops_at_the_edge(self, forecasts: Forecasts, k: int, leader: int) -> bool:
        """Tell whether expert `k` follows the leader as far as the outcomes have ever gone."""
        is_near = True
        for c in range(forecasts.values.shape[1]):
            edge = clipped(forecasts.values[leader, c], self.low[0], self.high[0])
            is_near &= math.fabs(forecasts.values[k, c] - edge) <= _NEAR_THE_EDGE * self.error[k]
        return is_near

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        _widen(self.low, self.high, outcome.y)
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

    @classmethod
    def of(cls, reach: float, forgetting: float, size: Size) -> "LeaderScreen":
        """Return the screen before the first round."""
        no_range = np.array([math.inf]), np.array([-math.inf])
        return cls(reach, forgetting, size.each(), size.each(), size.each(), *no_range)


@jitable
def _widen(low: Shared, high: Shared, y: Floats) -> None:
    """Widen a range so that it holds the outcome `y`."""
    for c in range(len(y)):
        low[0] = smaller(y[c], low[0])
        high[0] = larger(y[c], high[0])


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
