"""The loop over rounds of quantiles, and their second half: learning from the outcome.

An update is scored on its row's notes and only adds to sums, which fade when a later time comes. So
the order of the updates within a time does not matter.
"""

import math

from skexperts._engine.jit import jitable, kernel
from skexperts._engine.loops import is_sound
from skexperts._engine.rules import Forecasts
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import PINBALL, capped, clipped, difference, loss_and_slope
from skexperts._mixing.floor_and_ceiling import (
    SIGN_FORGETTING,
    add_sign,
    add_to_ceiling,
    ceiling_for,
    fade_signs,
)
from skexperts._mixing.quantiles.foresight import score_far_experts
from skexperts._mixing.quantiles.mixing import (
    admit,
    clip,
    current_log_inflation,
    inflated,
    measure,
    predict,
)
from skexperts._mixing.quantiles.state import (
    BY_LEVEL,
    BY_SERIES,
    MEDIAN,
    MIX,
    N_MEMBERS,
    PREDICTED,
    SPREAD,
    MLPolys,
    Notes,
    Row,
    State,
    Work,
)
from skexperts._typing import Floats, Ints, Record

# What each time keeps of the past: to follow a change, and to average out noise.
_QUICK, _SLOW = 0.9, 0.998
_LEAP = 100.0  # the most scales that one loss counts for, lest an absurd outcome stay in the scale
# The most scales by which a row's loss exceeds the median's, lest one row ruin an expert.
_WORST = 2.0


@kernel(seconds_to_compile=10, seconds_per_cell=1e-5)
def play(
    state: State,
    work: Work,
    forecasts: Floats,
    series: Ints,
    times: Floats,
    notes: Notes,
    schedule: Schedule,
    weights: Floats,
) -> bool:
    """Run `schedule` on the last rows, and fill their notes, and `weights` if it has columns.

    Return False, having done nothing, if the schedule or the series make no sense.
    """
    if not is_sound(schedule, series, len(state.series)):
        return False
    n_rows = len(schedule.due)
    t, j = 0, 0  # the next row to predict, and the next update
    while t < n_rows or j < len(schedule.rows):
        learning = t == n_rows or j < schedule.due[t]
        i = len(series) - n_rows + (schedule.rows[j] if learning else t)
        row = Row(forecasts[i], series[i], notes.curves[i], notes.facts[i])
        if learning:
            y, weight = capped(schedule.y[j, 0]), schedule.sample_weight[j]
            _learn(state, work, row, times[i], y, weight)
            j += 1
        else:
            predict(state, work, row, weights[t])
            t += 1
    return True


@jitable
def _learn(state: State, work: Work, row: Row, time: float, y: float, weight: float) -> None:
    forecasts, s, curves, facts = row
    if not measure(work, forecasts):
        return
    admit(work, facts["limit"])
    _pass_time(state, work, s, time)
    levels = work.levels
    ceiling = ceiling_for(state.series[s], curves[MEDIAN, -1])
    _add_outcome(state.series[s], work, row, y, weight)
    _pull(state.clock[0], levels, curves[MIX], facts, ceiling, y, weight)

    losses, savings = work.weights, work.charges
    own_loss = _loss(levels, y, curves[PREDICTED])
    mix_loss = _loss(levels, y, curves[MIX])
    for k in range(len(forecasts)):
        losses[k] = _loss(levels, y, forecasts[k]) if work.sizes[k] >= 0.0 else math.nan
        state.regrets[s, k] += capped(weight * (own_loss - losses[k])) if losses[k] >= 0.0 else 0.0
        savings[k] = mix_loss - losses[k]
    score_far_experts(state, work, row, savings, time, weight)

    median_loss = _loss(levels, y, curves[MEDIAN])
    spread = 0.0
    for c in range(len(levels)):
        spread += curves[SPREAD, c] / len(levels)
    # The scale that includes this row keeps its update in proportion, however wild it is.
    share = weight / (weight + _QUICK * facts["mass"])
    scale = facts["scale"] + share * (median_loss - facts["scale"]) + spread
    unit = scale / weight
    if unit > 1e-300:  # or else nobody has erred yet
        _add_losses(state.recent_losses, losses, median_loss + _WORST * scale, unit)
        clip(work, forecasts, curves, facts["scale"])
        _charge(state, work, s, curves, y, unit)


@jitable
def _add_outcome(series: Record, work: Work, row: Row, y: float, weight: float) -> None:
    """Count an outcome into its series' scale, largest size, signs and ceiling."""
    add_sign(series, y, row.facts["pivot"])
    add_to_ceiling(series, y, row.forecasts[:, -1])
    # An absurd outcome would otherwise let every wild expert in, for good.
    y = clipped(y, -row.facts["limit"], row.facts["limit"])
    series["largest"] = max(series["largest"], math.fabs(y))

    loss = _loss(work.levels, y, row.curves[MEDIAN])
    if row.facts["scale"] > 0.0:
        loss = min(loss, _LEAP * row.facts["scale"])
    series["mass"] += weight
    series["scale"] += (loss - series["scale"]) * (weight / series["mass"])


@jitable
def _pass_time(state: State, work: Work, s: int, time: float) -> None:
    """Fade what all series share, and what is this one's own, if `time` is later or unknown."""
    clock, series = state.clock[0], state.series[s]
    if not time <= clock["latest"]:
        clock["log_inflation"] = current_log_inflation(clock)
        clock["latest"] = time
        clock["pull"] = clock["n_pulls"] = 0.0
        clock["times"] = _QUICK * clock["times"] + 1.0
        clock["updates"] *= _SLOW
        clock["mass"] *= _SLOW
        for k in range(len(state.recent_losses)):
            state.recent_losses[k] *= _QUICK
        _fade(state.by_level, 0, len(work.levels), _QUICK, work.charges)
        _fade(state.top, 0, 1, _SLOW, work.top_weights)
    if not time <= series["latest"]:
        series["latest"] = time
        series["mass"] *= _QUICK
        fade_signs(series, SIGN_FORGETTING)
        _fade(state.by_series, s, s + 1, _SLOW, work.charges)


@jitable
def _fade(rules: MLPolys, start: int, stop: int, forgetting: float, charges: Floats) -> None:
    for k in range(len(charges)):
        charges[k] = 0.0
    for i in range(start, stop):
        rules.charge(i, forgetting, charges)


@jitable
def _pull(
    clock: Record,
    levels: Floats,
    mix: Floats,
    facts: Record,
    ceiling: float,
    y: float,
    weight: float,
) -> None:
    """Pull the inflation up if too many levels were passed, and down if too few.

    It is judged as it stands: correcting that of a late row once more would overshoot.
    """
    for c in range(len(levels)):
        value = inflated(mix[c], facts, clock["log_inflation"])
        side = difference(mix[c], facts["pivot"])
        if facts["floor"] < value < ceiling and side != 0.0:
            outwards = weight if side > 0.0 else -weight
            clock["pull"] -= outwards * _slope(levels[c], y, value) / len(levels)
    clock["n_pulls"] += 1.0
    clock["updates"] += 1.0
    clock["mass"] += weight


@jitable
def _add_losses(recent_losses: Floats, losses: Floats, most: float, unit: float) -> None:
    """Add the losses. A sleeper gets the others' mean: silence earns no trust."""
    total, n_awake = 0.0, 0
    for k in range(len(losses)):
        if losses[k] >= 0.0:
            total += min(losses[k], most)
            n_awake += 1
    for k in range(len(losses)):
        loss = min(losses[k], most) if losses[k] >= 0.0 else total / n_awake
        recent_losses[k] += loss / unit


@jitable
def _charge(state: State, work: Work, s: int, curves: Floats, y: float, unit: float) -> None:
    """Teach each MLPoly the linearised losses of its inputs."""
    charges = work.charges
    experts = Forecasts(work.values, work.admitted, False)
    members = Forecasts(curves[:N_MEMBERS], work.top_awake, False)
    n = len(work.levels)
    for c in range(n):
        _linearise(work.levels, c, c + 1, experts, curves[BY_LEVEL], y, unit, charges)
        state.by_level.charge(c, 1.0, charges)
    _linearise(work.levels, 0, n, experts, curves[BY_SERIES], y, unit, charges)
    state.by_series.charge(s, 1.0, charges)
    _linearise(work.levels, 0, n, members, curves[MIX], y, unit, work.top_weights)
    state.top.charge(0, 1.0, work.top_weights)


@jitable
def _linearise(
    levels: Floats,
    start: int,
    stop: int,
    inputs: Forecasts,
    mix: Floats,
    y: float,
    unit: float,
    charges: Floats,
) -> None:
    """Fill `charges` with each input's linearised loss over these levels, minus the mix's."""
    for k in range(len(charges)):
        charges[k] = 0.0
    for c in range(start, stop):
        slope = _slope(levels[c], y, mix[c]) / unit
        for k in range(len(charges)):
            charge = slope * difference(inputs.values[k, c], mix[c]) if inputs.awake[k] else 0.0
            charges[k] = capped(charges[k] + charge)


@jitable
def _slope(level: float, y: float, value: float) -> float:
    """Return the slope of the pinball loss; 0 at a hit, which counts make common."""
    return loss_and_slope(PINBALL, level, y, value)[1] if difference(value, y) else 0.0


@jitable
def _loss(levels: Floats, y: float, curve: Floats) -> float:
    """Return the mean pinball loss."""
    total = 0.0
    for c in range(len(levels)):
        total += loss_and_slope(PINBALL, levels[c], y, curve[c])[0]
    return total / len(levels)
