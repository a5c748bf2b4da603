"""The first half of a round of quantiles: from the experts' curves to one, and its notes."""

import math

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import average
from skexperts._engine.rules import Forecasts
from skexperts._engine.scoring import capped, clipped
from skexperts._mixing.floor_and_ceiling import ceiling_for, stops_at_zero
from skexperts._mixing.quantiles.foresight import follow_far_experts
from skexperts._mixing.quantiles.state import (
    BY_LEVEL,
    BY_SERIES,
    MEDIAN,
    MIX,
    N_MEMBERS,
    PREDICTED,
    SPREAD,
    WEIGHTED_MEDIAN,
    Row,
    State,
    Work,
)
from skexperts._typing import Floats, Ints, Record

_WILD, _ABSURD = 10.0, 1000.0  # times the usual size: too much for a minority, and for a majority
_PRIOR_TIMES = 5.0  # equal times that recent losses begin with, so that the first few decide little
# Sharp, as a median ignores small differences of weight; mild for MLPoly's prior.
_TRUST_POWER, _PRIOR_POWER = 10, 3
# Of the inflation; fewer rows at a time are noisier, and so take less.
_STEP, _FULL_STEP_ROWS = 0.5, 20.0
_MOST_LOG_INFLATION = math.log(10.0)  # so that a long run of misses or hits is soon undone


@jitable
def predict(state: State, work: Work, row: Row, weights: Floats) -> None:
    """Fill the notes of a row, and add the experts' weights to `weights` unless it is empty."""
    forecasts, s, curves, facts = row
    series = state.series[s]
    n_awake = measure(work, forecasts)
    if not n_awake:
        for c in range(len(work.levels)):
            curves[PREDICTED, c] = math.nan
        return
    _sort(work.order, n_awake, work.sizes)
    facts["limit"] = _limit(work, n_awake, series["largest"])
    facts["scale"], facts["mass"] = series["scale"], series["mass"]
    n_admitted = admit(work, facts["limit"])

    _trust(state, work)
    _medians(work, forecasts, n_admitted, curves)
    clip(work, forecasts, curves, facts["scale"])
    _mix(state, work, s, curves)
    has_floor = stops_at_zero(series, work.levels[0])
    for k in range(len(forecasts)):
        if work.admitted[k] and forecasts[k, 0] < 0.0:
            has_floor = False
    facts["floor"] = 0.0 if has_floor else -math.inf
    ceiling = ceiling_for(series, curves[MEDIAN, -1])
    _finish(work.levels, curves, facts, ceiling, current_log_inflation(state.clock[0]))
    for k in range(len(weights)):
        for m in range(N_MEMBERS):
            weights[k] += work.top_weights[m] * work.member_weights[m, k]
    follow_far_experts(state, work, row, weights)


@jitable
def measure(work: Work, forecasts: Floats) -> int:
    """Find each curve's size, NaN for a sleeper's. List those awake, and return their number."""
    n_awake = 0
    for k in range(len(forecasts)):
        size, awake = 0.0, True
        for c in range(len(work.levels)):
            size = max(size, math.fabs(forecasts[k, c]))
            awake &= math.isfinite(forecasts[k, c])
        work.sizes[k] = size if awake else math.nan
        work.order[n_awake] = k
        n_awake += int(awake)
    return n_awake


@jitable
def _limit(work: Work, n_awake: int, largest_outcome: float) -> float:
    """Return the size beyond which an expert sits out. Those awake are in order of size."""
    least: float = work.sizes[work.order[0]]
    middle: float = work.sizes[work.order[(n_awake - 1) // 2]]
    if not largest_outcome:  # only the majority can tell what is usual
        return _WILD * middle if middle else math.inf
    return min(_WILD * max(middle, largest_outcome), _ABSURD * max(least, largest_outcome))


@jitable
def admit(work: Work, limit: float) -> int:
    """Mark the experts whose size is within `limit`, and return their number."""
    n_admitted = 0
    for k in range(len(work.sizes)):
        work.admitted[k] = work.sizes[k] <= limit
        n_admitted += int(work.admitted[k])
    return n_admitted


@jitable
def _sort(order: Ints, n: int, values: Floats) -> None:
    """Sort the first `n` of `order` by value. Insertion is quick: levels rank experts alike."""
    for i in range(1, n):
        k, place = order[i], i
        while place and values[order[place - 1]] > values[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k


@jitable
def _trust(state: State, work: Work) -> None:
    """Turn the recent losses into the weighted median's weights, and the others' priors."""
    losses = state.recent_losses
    best = math.inf
    for k in range(len(work.trust)):
        best = min(best, losses[k]) if work.admitted[k] else best
    prior_loss = _PRIOR_TIMES * best / max(state.clock[0]["times"], 1.0)
    total = 0.0
    for k in range(len(work.trust)):
        ratio = (best + prior_loss) / (losses[k] + prior_loss) if losses[k] > best else 1.0
        work.series_prior[k] = max(ratio, 1e-10)  # a sharper one would unsettle its long memory
        work.level_prior[k] = _power(work.series_prior[k], _PRIOR_POWER)
        work.trust[k] = _power(ratio, _TRUST_POWER) if work.admitted[k] else 0.0
        total += work.trust[k]
    for k in range(len(work.trust)):
        work.trust[k] /= total


@jitable
def _power(x: float, n: int) -> float:
    """Return ``x**n`` by squaring. The operator rounds otherwise in Python than compiled."""
    product = 1.0
    while n:
        if n % 2:
            product *= x
        x *= x
        n //= 2
    return product


@jitable
def _medians(work: Work, forecasts: Floats, n: int, curves: Floats) -> None:
    """Note each level's median, its distance from the middle forecasts, and the weighted median."""
    order = work.order
    for c in range(len(work.levels)):
        values = forecasts[:, c]
        _sort(order, n, values)
        low, high = values[order[(n - 1) // 2]], values[order[n // 2]]
        curves[MEDIAN, c] = 0.5 * (low + high)
        curves[SPREAD, c] = 0.5 * (high - low)
        i, below = 0, work.trust[order[0]]
        while below < 0.5 - 1e-9 and i < n - 1:
            i += 1
            below += work.trust[order[i]]
        above = i + 1 if below < 0.5 + 1e-9 and i < n - 1 else i
        curves[WEIGHTED_MEDIAN, c] = 0.5 * (values[order[i]] + values[order[above]])


@jitable
def _near_median(work: Work, curves: Floats, scale: float, c: int, value: float) -> float:
    radius = curves[SPREAD, c] + work.reach * scale
    return clipped(value, curves[MEDIAN, c] - radius, curves[MEDIAN, c] + radius)


@jitable
def clip(work: Work, forecasts: Floats, curves: Floats, scale: float) -> None:
    """Fill ``work.values`` with the forecasts, each brought near the median."""
    for k in range(len(forecasts)):
        for c in range(len(work.levels)):
            work.values[k, c] = _near_median(work, curves, scale, c, forecasts[k, c])


@jitable
def _mix(state: State, work: Work, s: int, curves: Floats) -> None:
    """Finish the three members, and mix them."""
    experts = Forecasts(work.values, work.admitted, False)
    shares = work.member_weights
    for k in range(len(work.trust)):
        shares[WEIGHTED_MEDIAN, k] = work.trust[k]
        shares[BY_LEVEL, k] = 0.0
    for c in range(len(work.levels)):
        curves[WEIGHTED_MEDIAN, c] = _near_median(
            work, curves, state.series[s]["scale"], c, curves[WEIGHTED_MEDIAN, c]
        )
        state.by_level.weigh_by(c, work.level_prior, experts, work.weights)
        level = Forecasts(work.values[:, c : c + 1], work.admitted, False)
        average(level, work.weights, curves[BY_LEVEL, c : c + 1])
        for k in range(len(work.weights)):
            shares[BY_LEVEL, k] += work.weights[k] / len(work.levels)
    state.by_series.weigh_by(s, work.series_prior, experts, shares[BY_SERIES])
    average(experts, shares[BY_SERIES], curves[BY_SERIES])
    members = Forecasts(curves[:N_MEMBERS], work.top_awake, False)
    state.top.weigh_by(0, work.top_prior, members, work.top_weights)
    average(members, work.top_weights, curves[MIX])


@jitable
def _finish(
    levels: Floats, curves: Floats, facts: Record, ceiling: float, log_inflation: float
) -> None:
    """Inflate the mix about its middle, and sort it."""
    mix, predicted = curves[MIX], curves[PREDICTED]
    c = 0
    while c < len(levels) - 1 and levels[c] < 0.5:
        c += 1
    facts["pivot"] = mix[c]
    if c and levels[c] > 0.5:
        facts["pivot"] -= (mix[c] - mix[c - 1]) * (levels[c] - 0.5) / (levels[c] - levels[c - 1])
    for c in range(len(levels)):
        value = min(inflated(mix[c], facts, log_inflation), ceiling)
        place = c
        while place and predicted[place - 1] > value:
            predicted[place] = predicted[place - 1]
            place -= 1
        predicted[place] = value


@jitable
def inflated(value: float, facts: Record, log_inflation: float) -> float:
    """Return a value of the mix as it is predicted under this logarithm of the inflation."""
    floor: float = facts["floor"]
    return max(capped(value + (value - facts["pivot"]) * math.expm1(log_inflation)), floor)


@jitable
def current_log_inflation(clock: Record) -> float:
    """Return the inflation's logarithm, after the step that the latest time asks for so far."""
    n = clock["n_pulls"]
    step = 0.0
    if n:
        pull = clock["pull"] / clock["mass"] * clock["updates"]  # in units of the mean weight
        step = _STEP * pull / max(n, math.sqrt(n * _FULL_STEP_ROWS))
    return clipped(clock["log_inflation"] + step, -_MOST_LOG_INFLATION, _MOST_LOG_INFLATION)
