"""Follows an expert far from the median, if it has been right when it was that far.

The mix is clipped to the median's neighbourhood, so it cannot reach a spike that only one expert
foresees. An expert's *skill* in such a row is the loss that it saved against the mix, over the most
that it could have saved. With symmetric levels that is near 1 for a hit and -1 for a false alarm.
"""

import math

from skexperts._engine.jit import jitable
from skexperts._engine.scoring import PINBALL, clipped, loss_and_slope
from skexperts._mixing.quantiles.state import MEDIAN, MIX, PREDICTED, Row, State, Work
from skexperts._typing import Floats, Record

# At each time at which the expert is far, so that old hits do not count for ever.
_FORGETTING = 0.95
_PRIOR_TIMES = 4.0  # times' worth of the prior in a mean skill, so that one lucky hit earns nothing
# A share rises from 0 to 1 between these, which false alarms do not reach.
_LEAST_SKILL, _FULL_SKILL = 0.35, 0.55
_WORST_SKILL = -10.0  # one false alarm at an extreme level must not outweigh everything


@jitable
def follow_far_experts(state: State, work: Work, row: Row, weights: Floats) -> None:
    """Move the row's prediction, and `weights` unless it is empty, to the far experts of skill."""
    shares, total = work.weights, 0.0
    radius = _radius(work, row)
    for k in range(len(shares)):
        is_far = work.admitted[k] and _is_far(row, k, radius)
        shares[k] = _share(state, row.series, k) if is_far else 0.0
        total += shares[k]
    if total == 0.0:
        return

    predicted = row.curves[PREDICTED]
    kept = max(1.0 - total, 0.0)
    for c in range(len(predicted)):
        predicted[c] *= kept
    for k in range(len(shares)):
        share = shares[k] / max(total, 1.0)
        if len(weights):
            weights[k] = kept * weights[k] + share
        if share > 0.0:
            for c in range(len(predicted)):
                predicted[c] += share * row.forecasts[k, c]


@jitable
def score_far_experts(
    state: State, work: Work, row: Row, savings: Floats, time: float, weight: float
) -> None:
    """Add the skill of each admitted expert that was far. `savings` are losses below the mix's."""
    radius = _radius(work, row)
    for k in range(len(savings)):
        if not (work.admitted[k] and _is_far(row, k, radius)):
            continue
        most = _greatest_saving(work.levels, row.curves[MIX], row.forecasts[k])
        if most > 0.0:
            skill = clipped(savings[k] / most, _WORST_SKILL, 1.0)
            _add_skill(state.shared_skills[k], skill, weight, time)
            _add_skill(state.skills[row.series, k], skill, weight, time)


@jitable
def _share(state: State, s: int, k: int) -> float:
    """Return how much of the prediction expert `k` gets where it is far, in series `s`."""
    shared = _mean_skill(state.shared_skills[k], 0.0)
    skill = _mean_skill(state.skills[s, k], shared)
    return clipped((skill - _LEAST_SKILL) / (_FULL_SKILL - _LEAST_SKILL), 0.0, 1.0)


@jitable
def _mean_skill(sums: Record, prior: float) -> float:
    if not sums["weight"] > 0.0:
        return prior
    mean = sums["skill"] / sums["weight"]
    return float((sums["times"] * mean + _PRIOR_TIMES * prior) / (sums["times"] + _PRIOR_TIMES))


@jitable
def _add_skill(sums: Record, skill: float, weight: float, time: float) -> None:
    if not time <= sums["latest"]:
        sums["latest"] = time
        sums["skill"] *= _FORGETTING
        sums["weight"] *= _FORGETTING
        sums["times"] = _FORGETTING * sums["times"] + 1.0
    sums["skill"] += weight * skill
    sums["weight"] += weight


@jitable
def _radius(work: Work, row: Row) -> float:
    """Return the distance from which an expert is far.

    It is that of the clip, or the median curve's range if less: frequent spikes widen the clip.
    Before the series' first error nobody is far.
    """
    radius: float = work.reach * row.facts["scale"]
    if radius == 0.0:
        return math.inf
    median = row.curves[MEDIAN]
    extent: float = median[len(median) - 1] - median[0]
    return min(radius, extent) if extent > 0.0 else radius


@jitable
def _is_far(row: Row, k: int, radius: float) -> bool:
    """Tell whether a curve is beyond `radius` at one end, and on average from median and mix."""
    forecasts, curves = row.forecasts, row.curves
    n = forecasts.shape[1]
    at_bottom = abs(forecasts[k, 0] - curves[MEDIAN, 0])
    at_top = abs(forecasts[k, n - 1] - curves[MEDIAN, n - 1])
    if at_bottom <= radius and at_top <= radius:
        return False
    from_median, from_mix = 0.0, 0.0
    for c in range(n):
        from_median += abs(forecasts[k, c] - curves[MEDIAN, c])
        from_mix += abs(forecasts[k, c] - curves[MIX, c])
    return bool(min(from_median, from_mix) > n * radius)


@jitable
def _greatest_saving(levels: Floats, mix: Floats, curve: Floats) -> float:
    """Return the mix's mean loss if at each level the outcome were the value of `curve`."""
    total = 0.0
    for c in range(len(levels)):
        total += loss_and_slope(PINBALL, levels[c], curve[c], mix[c])[0]
    return total / len(levels)
