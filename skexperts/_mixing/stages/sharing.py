"""Lets the series of a long table learn from each other. `ForecastCombiner` has the method.

Three members are mixed: a series' own mix, a mix with weights common to all series, and the median.
Each update adds regrets to what was forecast then, so those of one time may come in any order.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import contiguous, jitable, kernel, uncompiled
from skexperts._engine.rounds import average, linearise
from skexperts._engine.rules import Forecasts
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import HUGE, Scoring, capped, clipped, difference
from skexperts._engine.state import Size, record_type
from skexperts._mixing.loss_adapters import as_loss
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.base import Stage
from skexperts._mixing.stages.tracking import (
    REACH,
    SHARED_FORGETTING,
    add_error,
    add_to_long_run,
    is_flat,
    is_spiky,
    long_run_size,
    net_of,
    new_nets,
    new_tracks,
    root_mean_square,
    spike_unit,
    unit_of,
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
_YOUTH = 2.0  # updates, before which a series' own mix is mostly chance, and so counts under half
_BETA = 3.0  # of the safety net; a weaker bias would give up sharing in a short series by chance
# Times that a newcomer or an expert long absent must answer first, as it may be broken.
_WAIT = 10.0
_SEVERAL = -1.0  # in place of a series' number

_CLOCK = record_type("latest", "teacher")  # the only series that has taught, if there is just one
_EXPERT = record_type("wait", "latest", "central")  # how often it has lately been the median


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


class Sharing(Stage, kind="sharing"):
    """Moves each series' mix towards what works in all. One that is alone is left as it is."""

    n_notes = _UNIT + 1
    by_series = "tracks", "nets", "far"

    def __init__(self, loss: Loss, size: Size) -> None:
        if size.width != 1:
            raise ValueError(f"Series share only with a single output; y has {size.width}.")
        self.loss = loss
        self.clock = np.array([(-math.inf, 0.0)], _CLOCK)
        self.experts = np.array([(0.0, -math.inf, 0.0)] * size.n, _EXPERT)
        self.common = _new_rule(size.n)
        self.top = _new_rule(_N_MEMBERS)
        self.tracks = new_tracks((1,), "slope", "long_slope")
        self.nets = new_nets((1,))
        self.far = np.zeros((1, size.n), dtype=bool)

    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed, values_unknown: bool = False
    ) -> tuple[tuple[Any, ...], Mixed]:
        n = len(self.experts)
        work = _Work(
            awake=np.ones(n, dtype=bool),
            values=np.zeros((n, 1)),
            common=np.zeros(n),
            median=np.zeros(n),
            members=np.zeros((_N_MEMBERS, 1)),
            playing=np.ones(_N_MEMBERS, dtype=bool),
            shares=np.zeros(_N_MEMBERS),
            young=np.zeros(_N_MEMBERS),
            slope=np.zeros(1),
            point=np.zeros(1),
        )
        return (work, rounds, schedule, mixed.values, mixed.weights, values_unknown), mixed

    def run(self, arguments: tuple[Any, ...]) -> None:
        shared = self.clock, self.experts, self.common, self.top
        state = _State(*shared, self.tracks, self.nets, self.far)
        loss = self.loss._scoring()
        if isinstance(loss, tuple):
            _play.run((loss, state, *arguments))
        else:
            uncompiled(_play.function)(loss, state, *arguments)

    def weights(self, series: Ints, weights: Floats, awake: Bools | None) -> Floats:
        n, n_experts = weights.shape
        forecasts = np.zeros((n, n_experts, 1))
        rounds = Rounds.of(forecasts, self.n_notes, contiguous(series, np.intp), np.zeros(n))
        mixed = Mixed.of(np.zeros((n, 1)))._replace(weights=weights.copy())
        schedule = Schedule.predict_only(n, 1).contiguous()
        self.run(self.prepare(rounds, schedule, mixed, values_unknown=True)[0])
        return mixed.weights

    def with_experts(self, origin: Ints) -> Self:
        twin = copy.deepcopy(self)
        new = origin < 0
        twin.experts = self.experts[origin]
        twin.experts[new] = _WAIT, self.clock["latest"][0], 0.0
        twin.common = contiguous(self.common[:, origin])
        twin.common[:, new] = _new_rule(1)
        twin.common[0] = self.common[0, 0]  # the largest regret belongs to no one expert
        twin.far = contiguous(self.far[:, origin] & ~new, bool)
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


@kernel(seconds_to_compile=6, seconds_per_cell=1e-5)
def _play(
    loss: Scoring,
    state: _State,
    work: _Work,
    rounds: Rounds,
    schedule: Schedule,
    values: Floats,
    weights: Floats,
    values_unknown: bool,
) -> None:
    """Run `schedule`, and replace the own mixes' `values` and `weights`."""
    n_rows = len(schedule.due)
    first = len(rounds.series) - n_rows
    learned = 0
    for t in range(n_rows + 1):
        due = schedule.due[t] if t < n_rows else len(schedule.rows)
        while learned < due:
            row = first + schedule.rows[learned]
            if not math.isnan(rounds.notes[row, _UNIT]):
                y, weight = schedule.y[learned], schedule.sample_weight[learned]
                _learn(loss, state, work, rounds, row, y, weight)
            learned += 1
        if t < n_rows:
            row = first + t
            forecasts = Forecasts(rounds.forecasts[row], work.awake, values_unknown)
            s = rounds.series[row]
            _predict(state, work, forecasts, s, rounds.notes[row], values[t], weights[t])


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
    own = value[0]
    anyone = False
    unit = _unit(state.tracks[s], work, forecasts.values, own)
    for k in range(len(work.awake)):
        near = math.fabs(forecasts.values[k, 0] - own) <= REACH * unit
        near &= not (forecasts.values_unknown and state.far[s, k])
        work.awake[k] = near and state.experts[k]["wait"] <= 0.0
        anyone |= work.awake[k]
    for i in range(len(note)):
        note[i] = unit if i == _UNIT else own
    if not anyone:
        return
    _ask_members(state, work, forecasts, own, is_spiky(state.tracks[s]))
    members = Forecasts(work.members, work.playing, False)
    shares = work.shares
    for i in range(_N_MEMBERS):
        note[i] = work.members[i, 0]

    # A young series' own mix knows less than those from which the top rule has learned.
    for young in range(2):
        work.playing[_OWN] = not young
        its_shares = work.young if young else shares
        _rule(state.top, 1.0).weigh(members, its_shares)
        average(members, its_shares, work.point if young else note[_MIX : _MIX + 1])
    work.playing[_OWN] = True
    youth = _YOUTH / (_YOUTH + state.tracks[s]["updates"])
    for i in range(_N_MEMBERS):
        shares[i] += youth * (work.young[i] - shares[i])
    average(members, shares, note[_SHARED : _SHARED + 1])

    if state.clock[0]["teacher"] != 0.0 and state.clock[0]["teacher"] != s:
        fallback = net_of(state.nets[s], _BETA).challenger_weight(0)
        for i in range(_N_MEMBERS):
            shares[i] = (1.0 - fallback) * shares[i] + (fallback if i == _OWN else 0.0)
        average(members, shares, value)
        for k in range(len(weights)):
            shared = shares[_COMMON] * work.common[k] + shares[_MEDIAN] * work.median[k]
            weights[k] = shares[_OWN] * weights[k] + shared


@jitable
def _unit(track: Record, work: _Work, values: Floats, own: float) -> float:
    """Return the size of a series' errors. At first the experts' spread stands in, if larger."""
    n = 0
    for k in range(len(values)):
        work.awake[k] = math.isfinite(values[k, 0])
        work.values[k, 0] = capped(abs(values[k, 0] - own))
        n += work.awake[k]
    if n == 0:
        return math.nan
    spread = 0.0
    if track["updates"] <= _YOUTH:
        spread = ranked(Forecasts(work.values, work.awake, False), 0, (n - 1) // 2)[0]
    return larger(unit_of(track), spread)


@jitable
def _ask_members(state: _State, work: _Work, forecasts: Forecasts, own: float, spiky: bool) -> None:
    work.members[_OWN, 0] = own
    _rule(state.common, 1.0).weigh(forecasts, work.common)
    average(forecasts, work.common, work.members[_COMMON])
    if spiky:  # most forecasts lie below the mean then, and so does their median
        work.members[_MEDIAN, 0] = work.members[_COMMON, 0]
        for k in range(len(work.median)):
            work.median[k] = work.common[k]
    elif forecasts.values_unknown:
        for k in range(len(work.median)):
            work.median[k] = state.experts[k]["central"]
        average(forecasts, work.median, work.members[_MEDIAN])
    else:
        MedianRule(False).combine(forecasts, work.median, work.members[_MEDIAN], work.point)


@jitable
def _learn(
    loss: Scoring,
    state: _State,
    work: _Work,
    rounds: Rounds,
    row: int,
    y: Floats,
    sample_weight: float,
) -> None:
    s = rounds.series[row]
    note = rounds.notes[row]
    own = note[_OWN]
    reach = REACH * note[_UNIT]
    for k in range(len(work.awake)):
        value = rounds.forecasts[row, k, 0]
        work.awake[k] = math.isfinite(value)
        work.values[k, 0] = clipped(value, own - reach, own + reach)
        state.far[s, k] = work.awake[k] and work.values[k, 0] != value
    forecasts = Forecasts(work.values, work.awake, False)
    forgetting = _count_in(state, work, forecasts, s, rounds.times[row])

    # Regrets are slopes times distances. Each is divided by its usual size in this series.
    steepest = 0.0
    for i in range(_N_MEMBERS):
        work.members[i, 0] = note[i]
        loss.gradient(y, work.members[i], 1.0, work.slope)
        steepest = larger(math.fabs(work.slope[0]), steepest)
    unit, usual_slope = _measure(state.tracks[s], note, y[0], steepest, sample_weight)
    teaches = unit > 1e-300 and 1e-300 < steepest < HUGE and not is_flat(state.tracks[s])
    weight = sample_weight / usual_slope if teaches else 0.0
    per_unit = 1.0 / unit if teaches else 0.0
    if teaches:
        shared_loss = loss.value(y, note[_SHARED : _SHARED + 1], weight)
        gap = difference(loss.value(y, work.members[_OWN], weight), shared_loss)
        net_of(state.nets[s], _BETA).contest(0, capped(gap * per_unit))
    for is_top in range(2):
        inputs = Forecasts(work.members, work.playing, False) if is_top else forecasts
        charges = work.shares if is_top else work.common
        i = _MIX if is_top else _COMMON
        loss.gradient(y, note[i : i + 1], weight, work.slope)
        work.slope[0] = work.slope[0] if teaches else 0.0  # the past fades all the same
        linearise(inputs, note[i : i + 1], work.slope, per_unit, charges)
        _rule(state.top if is_top else state.common, forgetting).add_regrets(charges, 0.0)


@jitable
def _measure(
    track: Record, note: Floats, y: float, slope: float, weight: float
) -> tuple[float, float]:
    """Count a row into its series' track. Return the units of its distances and of its slope."""
    error = y - note[_OWN]
    earlier_slope = larger(track["long_slope"], 0.5 * track["slope"])
    share = add_error(track, error, weight)
    track["slope"] = root_mean_square(track["slope"], slope, share)
    if is_spiky(track) and track["long_unit"] > 0.0 and not is_flat(track):
        unit = larger(spike_unit(track["long_unit"], error), 0.5 * note[_UNIT])
        usual_slope = spike_unit(earlier_slope, slope)
    else:
        unit = larger(track["unit"], note[_UNIT])
        usual_slope = track["slope"]
    before = 0.0 if is_flat(track) else track["long_slope"]
    share = add_to_long_run(track, y, error, weight)
    track["long_slope"] = long_run_size(before, slope, share, track["slope"])
    return unit, usual_slope


@jitable
def _count_in(state: _State, work: _Work, forecasts: Forecasts, s: int, time: float) -> float:
    """Note who taught, when, and who answered. Return the factor by which the past fades."""
    clock = state.clock[0]
    clock["teacher"] = s if clock["teacher"] == 0.0 or clock["teacher"] == s else _SEVERAL
    is_new = not time <= clock["latest"]
    if is_new:
        clock["latest"] = time
    forgetting = SHARED_FORGETTING if is_new else 1.0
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
