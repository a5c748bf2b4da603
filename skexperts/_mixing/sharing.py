"""Lets the series of a long table learn from each other. docs/default.md explains it.

Three members are mixed: a series' own mix, a mix with weights common to all series, and the median.
Each update adds regrets to what was forecast then, so those of one time may come in any order.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import compiled, jitable, plain, uncompiled
from skexperts._engine.rounds import average, linearise
from skexperts._engine.rules import Feedback, Forecasts, Outcome
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import HUGE, Scoring, capped, clipped, difference
from skexperts._engine.state import Size
from skexperts._mixing.loss_adapters import as_loss
from skexperts._mixing.stage import Advice, Mixed
from skexperts._mixing.tracking import (
    REACH,
    SHARED_FORGETTING,
    Tracking,
    add_error,
    net_of,
    new_nets,
    new_tracks,
    records,
    root_mean_square,
)
from skexperts._typing import Bools, Floats, Ints, Record, Records
from skexperts.combiners._arithmetic import larger
from skexperts.combiners._median import MedianRule, ranked
from skexperts.combiners._second_order import MLPolyRule
from skexperts.losses import Loss

# A row's notes: the members; their mix, and that with a young series' own mix put back; the unit,
# which is NaN if no expert answered.
_OWN, _COMMON, _MEDIAN, _MIX, _SHARED, _UNIT = range(6)
_N_MEMBERS = 3
_YOUTH = 2.0  # updates, after which a series' own mix has half the weight that others give theirs
_BETA = 3.0
_WAIT = 10.0  # times for which a newcomer, or an expert long absent, must answer before it plays
_SEVERAL = -1.0

_CLOCK = records("latest", "teacher")  # the only series that has taught, if there is just one
_EXPERT = records("wait", "latest", "central")  # how often it has lately been the median


class _State(NamedTuple):
    clock: Records
    experts: Records
    common: Floats  # for `_rule`
    top: Floats
    tracks: Records
    nets: Floats
    far: Bools  # by series, the experts that were out of reach last


class _Work(NamedTuple):
    awake: Bools
    values: Floats
    common: Floats  # weights
    median: Floats
    members: Floats
    playing: Bools
    shares: Floats
    young: Floats
    slope: Floats
    point: Floats


class Sharing(Tracking, kind="sharing"):
    """Moves each series' mix towards what works in all. One that is alone is left as it is."""

    n_notes = _UNIT + 1
    by_series = "tracks", "nets", "far"

    def __init__(self, loss: Loss, size: Size) -> None:
        if size.width != 1:
            raise ValueError(f"Series share only with a single output; y has {size.width}.")
        self.loss, self.clock = loss, np.array([(-math.inf, 0.0)], _CLOCK)
        self.experts = np.array([(0.0, -math.inf, 0.0)] * size.n, _EXPERT)
        self.common, self.top = _new_rule(size.n), _new_rule(_N_MEMBERS)
        self.tracks, self.nets = new_tracks((1,), "slope"), new_nets((1,))
        self.far = np.zeros((1, size.n), dtype=bool)

    def run(self, advice: Advice, schedule: Schedule, mixed: Mixed) -> Mixed:
        self._play(advice, schedule, mixed.values, mixed.weights, blind=False)
        return mixed

    def weights(self, series: Ints, weights: Floats) -> Floats:
        (n, n_experts), weights = weights.shape, weights.copy()
        rows = np.zeros((n, n_experts, 1)), plain(series, np.intp), np.zeros(n)
        advice, schedule = Advice(*rows, np.zeros((n, self.n_notes))), Schedule.predict_only(n, 1)
        self._play(advice, schedule.plain(), np.zeros((n, 1)), weights, blind=True)
        return weights

    def _play(
        self, advice: Advice, schedule: Schedule, values: Floats, weights: Floats, blind: bool
    ) -> None:
        loss, n, m = self.loss._scoring(), len(self.experts), _N_MEMBERS
        by_expert = np.ones(n, dtype=bool), np.zeros((n, 1)), np.zeros(n), np.zeros(n)
        by_member = np.zeros((m, 1)), np.ones(m, dtype=bool), np.zeros(m), np.zeros(m)
        work = _Work(*by_expert, *by_member, np.zeros(1), np.zeros(1))
        state = _State._make(getattr(self, name) for name in _State._fields)
        run = compiled if isinstance(loss, tuple) else uncompiled
        run(_play)(loss, state, work, advice, schedule, values, weights, blind)

    def with_experts(self, origin: Ints) -> Self:
        twin, new = copy.deepcopy(self), origin < 0
        twin.experts, twin.common = self.experts[origin], plain(self.common[:, origin])
        twin.experts[new] = _WAIT, self.clock["latest"][0], 0.0
        twin.common[:, new], twin.common[0] = _new_rule(1), self.common[0, 0]
        twin.far = plain(self.far[:, origin] & ~new, bool)
        return twin

    def _fields(self) -> dict[str, Any]:
        return vars(self) | {"loss": self.loss._given()}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields | {"loss": as_loss(fields["loss"])})


def _new_rule(n: int) -> Floats:
    return np.repeat([[0.0], [0.0], [0.0], [1.0]], n, axis=1)


@jitable
def _rule(state: Floats, forgetting: float) -> MLPolyRule:
    return MLPolyRule(forgetting, state[0], state[1], state[2], state[3])


def _play(
    loss: Scoring,
    state: _State,
    work: _Work,
    advice: Advice,
    schedule: Schedule,
    values: Floats,
    weights: Floats,
    blind: bool,
) -> None:
    """Run `schedule`, and replace the own mixes' `values` and `weights`."""
    first, learned = len(advice.series) - len(schedule.due), 0
    for t in range(len(schedule.due) + 1):
        while learned < (schedule.due[t] if t < len(schedule.due) else len(schedule.rows)):
            row, y = first + schedule.rows[learned], schedule.y[learned]
            if not math.isnan(advice.notes[row, _UNIT]):
                outcome = Outcome(y, schedule.sample_weight[learned], loss, work.point, 0.0)
                _learn(state, work, advice, row, outcome)
            learned += 1
        if t < len(schedule.due):
            forecasts, s = (
                Forecasts(advice.forecasts[first + t], work.awake, blind),
                advice.series[first + t],
            )
            _predict(state, work, forecasts, s, advice.notes[first + t], values[t], weights[t])


@jitable
def _predict(
    state: _State,
    work: _Work,
    forecasts: Forecasts,
    s: int,
    note: Floats,
    value: Floats,
    weights: Floats,
) -> None:
    own, anyone = value[0], False
    unit = _unit(state.tracks[s], work, forecasts.values, own)
    for k in range(len(work.awake)):
        near = math.fabs(forecasts.values[k, 0] - own) <= REACH * unit
        near &= not (forecasts.blind and state.far[s, k])
        work.awake[k] = near and state.experts[k]["wait"] <= 0.0
        anyone |= work.awake[k]
    for i in range(len(note)):
        note[i] = unit if i == _UNIT else own
    if not anyone:
        return
    _ask_members(state, work, forecasts, own)
    members, shares = Forecasts(work.members, work.playing, False), work.shares
    for i in range(_N_MEMBERS):
        note[i] = work.members[i, 0]

    # A young series' own mix knows less than those from which the top rule has learned.
    for young in range(2):
        work.playing[_OWN], target = not young, work.young if young else shares
        _rule(state.top, 1.0).weigh(members, target)
        average(members, target, work.point if young else note[_MIX : _MIX + 1])
    work.playing[_OWN], youth = True, _YOUTH / (_YOUTH + state.tracks[s]["updates"])
    for i in range(_N_MEMBERS):
        shares[i] += youth * (work.young[i] - shares[i])
    average(members, shares, note[_SHARED : _SHARED + 1])

    if state.clock[0]["teacher"] != 0.0 and state.clock[0]["teacher"] != s:
        ceded = net_of(state.nets[s], _BETA).ceded(0)
        for i in range(_N_MEMBERS):
            shares[i] = (1.0 - ceded) * shares[i] + (ceded if i == _OWN else 0.0)
        average(members, shares, value)
        for k in range(len(weights)):
            shared = shares[_COMMON] * work.common[k] + shares[_MEDIAN] * work.median[k]
            weights[k] = shares[_OWN] * weights[k] + shared


@jitable
def _unit(track: Record, work: _Work, values: Floats, own: float) -> float:
    """Return the size of a series' errors. At first the experts' spread stands in, if larger."""
    n = 0
    for k in range(len(values)):
        work.awake[k], work.values[k, 0] = (
            math.isfinite(values[k, 0]),
            capped(abs(values[k, 0] - own)),
        )
        n += work.awake[k]
    if n == 0:
        return math.nan
    spread = 0.0
    if track["updates"] <= _YOUTH:
        spread = ranked(Forecasts(work.values, work.awake, False), 0, (n - 1) // 2)[0]
    return larger(track["unit"], spread)


@jitable
def _ask_members(state: _State, work: _Work, forecasts: Forecasts, own: float) -> None:
    work.members[_OWN, 0] = own
    _rule(state.common, 1.0).weigh(forecasts, work.common)
    average(forecasts, work.common, work.members[_COMMON])
    if forecasts.blind:
        for k in range(len(work.median)):
            work.median[k] = state.experts[k]["central"]
        average(forecasts, work.median, work.members[_MEDIAN])
    else:
        MedianRule(False).combine(forecasts, work.median, work.members[_MEDIAN], work.point)


@jitable
def _learn(state: _State, work: _Work, advice: Advice, row: int, outcome: Outcome) -> None:
    s, note, loss, y = advice.series[row], advice.notes[row], outcome.loss, outcome.y
    track, own, reach = state.tracks[s], note[_OWN], REACH * note[_UNIT]
    for k in range(len(work.awake)):
        value = advice.forecasts[row, k, 0]
        work.awake[k] = math.isfinite(value)
        work.values[k, 0] = clipped(value, own - reach, own + reach)
        state.far[s, k] = work.awake[k] and work.values[k, 0] != value
    forecasts = Forecasts(work.values, work.awake, False)
    forgetting = _count_in(state, work, forecasts, s, advice.times[row])

    # Regrets are slopes times distances. Each is divided by its recent size in this series.
    steepest = 0.0
    for i in range(_N_MEMBERS):
        work.members[i, 0] = note[i]
        loss.gradient(y, work.members[i], 1.0, work.slope)
        steepest = larger(math.fabs(work.slope[0]), steepest)
    share = add_error(track, y[0] - own, outcome.weight)
    track["slope"] = root_mean_square(track["slope"], steepest, share)
    unit, weight, per_unit = larger(track["unit"], note[_UNIT]), 0.0, 0.0
    teaches = unit > 1e-300 and 1e-300 < steepest < HUGE
    if teaches:
        weight, per_unit = outcome.weight / track["slope"], 1.0 / unit
        loss_then = loss.value(y, note[_SHARED : _SHARED + 1], weight)
        gap = difference(loss.value(y, work.members[_OWN], weight), loss_then)
        net_of(state.nets[s], _BETA).contest(0, capped(gap * per_unit))
    for level in range(2):
        inputs = Forecasts(work.members, work.playing, False) if level else forecasts
        i, charges = _MIX if level else _COMMON, work.shares if level else work.common
        loss.gradient(y, note[i : i + 1], weight, work.slope)
        work.slope[0] = work.slope[0] if teaches else 0.0  # the past fades all the same
        linearise(inputs, note[i : i + 1], work.slope, per_unit, charges)
        feedback = Feedback(inputs, charges, outcome, charges, 0.0, 0.0, work.point)
        _rule(state.top if level else state.common, forgetting).update(feedback)


@jitable
def _count_in(state: _State, work: _Work, forecasts: Forecasts, s: int, time: float) -> float:
    """Note who taught, when, and who answered. Return the factor by which the past fades."""
    clock = state.clock[0]
    clock["teacher"] = s if clock["teacher"] == 0.0 or clock["teacher"] == s else _SEVERAL
    is_new = not time <= clock["latest"]
    clock["latest"], forgetting = (time, SHARED_FORGETTING) if is_new else (clock["latest"], 1.0)
    MedianRule(False).combine(forecasts, work.median, work.point, work.point)
    for k in range(len(work.awake)):
        expert = state.experts[k]
        expert["central"] = forgetting * expert["central"] + work.median[k]
        if is_new:
            expert["wait"] = clipped(expert["wait"], -_WAIT, _WAIT) + 1.0
        if work.awake[k] and not time <= expert["latest"]:
            expert["wait"] -= 2.0
            expert["latest"] = time
    return forgetting
