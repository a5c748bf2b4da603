"""The loop over rounds, which `Engine` calls."""

import math
from typing import Any, NamedTuple

from skexperts._engine.jit import jitable, view
from skexperts._engine.layout import Tables
from skexperts._engine.rounds import copy, expert_weights, learn, mix
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import is_finite
from skexperts._typing import Floats, Ints

# A share of the weight whose being left out is not reported, as weak experts are left out all the
# time. It is well below a half, because later stages move weight too.
_LIGHT = 0.25


class Played(NamedTuple):
    """What was done in each round. Some arrays have columns only if asked for."""

    mixed: Floats
    weights: Floats
    watched: Floats  # some entries of the state; then, if there are more columns, the round's trace
    # If screens newly left out much of the weight: by expert, which step did, from 1. Else 0.
    left_out_by: Ints
    learned: Floats  # the outcome of each update, as the root's limit left it


def play(
    rules: Any,
    states: Floats,
    tables: Tables,
    forecasts: Floats,
    series: Ints,
    schedule: Schedule,
    values_unknown: bool,
    watch: Ints,
    played: Played,
) -> bool:
    """Run `schedule` on the last rows of `forecasts`; earlier ones serve late updates.

    Return False, having done nothing, if the schedule or the series make no sense.
    """
    if not is_sound(schedule, series, len(states)):
        return False
    n_rows, n_updates, (_, n, width) = len(schedule.due), len(schedule.rows), forecasts.shape
    t, learned, mixed, answered = 0, 0, -1, False
    weighing = False  # row `t` is mixed once more, for the weights before its forecasts were known
    while t < n_rows or learned < n_updates:
        learning = t == n_rows or learned < schedule.due[t]
        row = len(forecasts) - n_rows + (schedule.rows[learned] if learning else t)
        if row != mixed:  # so a late outcome meets the weights of the day that it arrives
            for c in range(width):
                for k in range(n):
                    tables.values[k, c] = forecasts[row, k, c]
            answered = mix(rules, tables, states, series[row], n, values_unknown or weighing)
            mixed = row
        if weighing:
            _clear_if_light(tables, played.left_out_by[t])
            t, mixed, weighing = t + 1, -1, False
            continue
        if learning:
            y, weight = schedule.y[learned], schedule.sample_weight[learned]
            learn(rules, tables, states, series[row], n, answered, y, weight)
            copy(tables.y, played.learned[learned])
            learned, mixed = learned + 1, -1
            continue
        copy(tables.values[-1], played.mixed[t])
        if answered and played.weights.shape[1]:
            expert_weights(tables, played.weights[t])
        for i in range(len(watch)):
            played.watched[t, i] = states[series[row], watch[i]]
        if played.watched.shape[1] > len(watch):
            _write_trace(tables, played.watched[t, len(watch) :])
        if played.left_out_by.shape[1]:
            weighing = _write_left_out(tables, states[series[row]], answered, played.left_out_by[t])
        if weighing:
            mixed = -1
        else:
            t += 1
    return True


@jitable
def _write_left_out(tables: Tables, state: Floats, answered: bool, left_out_by: Ints) -> bool:
    """Note who is left out by a screen that last let them in, and tell whether anyone is."""
    anyone = False
    for k in range(len(left_out_by)):
        left_out_by[k] = 0
    for j in range(len(tables.steps) if answered else 0):
        step = tables.steps[j]
        for k in range(len(left_out_by) if step["is_left_out"] else 0):
            is_left_out = tables.awake[step["awake"] + k] and not tables.awake[step["admitted"] + k]
            if is_left_out and not state[step["is_left_out"] + k]:
                left_out_by[k], anyone = j + 1, True
    return anyone


@jitable
def _clear_if_light(tables: Tables, left_out_by: Ints) -> None:
    """Forget who was left out, if they hold little of the weight that was just given."""
    weights = view(tables.charges, 0, len(left_out_by))
    expert_weights(tables, weights)
    lost = 0.0
    for k in range(len(left_out_by)):
        lost += weights[k] if left_out_by[k] else 0.0
    for k in range(len(left_out_by) if lost < _LIGHT else 0):
        left_out_by[k] = 0


@jitable
def _write_trace(tables: Tables, trace: Floats) -> None:
    """Write down all marks, values and weights, as `Layout` reads them."""
    n_marks, width = len(tables.awake), tables.values.shape[1]
    for i in range(n_marks):
        trace[i] = tables.awake[i]
    for k in range(len(tables.values)):
        for c in range(width):
            trace[n_marks + k * width + c] = tables.values[k, c]
    copy(tables.weights, trace[len(trace) - len(tables.weights) :])


@jitable
def is_sound(schedule: Schedule, series: Ints, n_series: int) -> bool:
    """Tell whether every number points at something, and every update is finite."""
    due, rows, y, weight = schedule
    sound = len(due) <= len(series) and len(rows) == len(y) == len(weight)
    i = 0
    while sound and i < max(len(series), len(rows)):
        if i < len(series):
            sound &= 0 <= series[i] < n_series
        if i < len(due):
            sound &= due[i] <= len(rows)
        if i < len(rows):
            sound &= len(due) - len(series) <= rows[i] < len(due) and 0.0 < weight[i] < math.inf
            sound &= is_finite(y[i])
        i += 1
    return sound
