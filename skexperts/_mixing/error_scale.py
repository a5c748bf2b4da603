"""How large the next error of a series will be: six guesses, and a first one for a new series."""

import math
from typing import NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.scoring import HUGE, clipped
from skexperts._typing import Floats

# A cue is known before the outcome, and may grow with the error: the experts' median distance from
# the prediction, the prediction's size, and its distance from the last outcome.
SPREAD, LEVEL, MOVE = range(3)
N_CUES, N_GUESSES = 3, 6

# A series' fading means: of its errors at three speeds, of each cue, and of its outcomes' steps.
_SLOW, _CUES, _STEPS = 2, 3, 6
_RATES = (0.4, 0.05, 0.01, 0.01, 0.01, 0.01, 0.05)
_WILD = 10.0  # times the mean, or a tenth of it
_FLOOR = 0.15  # the part of the error that no cue explains


class Scales(NamedTuple):
    """What each series knows of its errors."""

    means: Floats  # (series, means, 3): see `_track`
    last: Floats  # outcome
    seen: Floats  # outcomes
    mean_weight: Floats

    @classmethod
    def start(cls) -> "Scales":
        """Return one series before its first outcome."""
        return cls(np.zeros((1, len(_RATES), 3)), np.zeros(1), np.zeros(1), np.zeros(1))


@jitable
def distance(a: float, b: float) -> float:
    """Return ``|a - b|``, capped so that multiples of it fit in a float."""
    return clipped(math.fabs(a - b), 0.0, HUGE)


@jitable
def has_errors(scales: Scales, s: int) -> bool:
    """Tell whether series `s` has seen an error of its experts."""
    return bool(scales.means[s, _SLOW, 1] > 0.0)


@jitable
def guess(scales: Scales, s: int, cues: Floats, guesses: Floats) -> None:
    """Fill `guesses`: the three mean errors, and the slowest in proportion to each cue."""
    means = scales.means[s]
    doubt = 1.0 + 1.0 / max(means[_SLOW, 1], 1.0)  # a mean of few errors is often too small
    for i in range(_CUES):
        guesses[i] = doubt * means[i, 0]
    for i in range(N_CUES):
        usual = means[_CUES + i, 0]
        ratio = min(cues[i] / usual, _WILD) if usual > 0.0 else 1.0
        guesses[_CUES + i] = guesses[_SLOW] * (_FLOOR + (1.0 - _FLOOR) * ratio)


@jitable
def guess_unanswered(scales: Scales, s: int, move: float) -> float:
    """Return the scale where no expert answered, so that the prediction is just a mean outcome."""
    means = scales.means[s]
    known = means[_STEPS, 1] > 0.0 or has_errors(scales, s)
    return float(max(move, means[_STEPS, 0], means[_SLOW, 0])) if known else math.inf


@jitable
def add_outcome(scales: Scales, s: int, y: float, weight: float) -> float:
    """Count an outcome in, and return its weight over the usual one in its series."""
    scales.seen[s] += 1.0
    rate = max(1.0 / scales.seen[s], _RATES[_SLOW])
    scales.mean_weight[s] += rate * (weight - scales.mean_weight[s])
    relative: float = weight / scales.mean_weight[s]
    if scales.seen[s] > 1.0:
        _track(scales.means[s, _STEPS], distance(y, scales.last[s]), relative, _RATES[_STEPS])
    scales.last[s] = y
    return relative


@jitable
def add_error(scales: Scales, s: int, error: float, cues: Floats, weight: float) -> None:
    """Count an error in, with the cues that came before it."""
    for i in range(_STEPS):
        x = error if i < _CUES else cues[i - _CUES]
        if not math.isnan(x):  # there is no move before the first outcome
            _track(scales.means[s, i], x, weight, _RATES[i])


@jitable
def _track(state: Floats, x: float, weight: float, rate: float) -> None:
    """Add `x` to a fading mean. `state` is that mean, its weight, and the run of wild values.

    One wild value is clipped, as it would linger. A run of them is a new regime, and starts the
    mean afresh: five that are too large, or too small ones that outweigh half of all it remembers.
    """
    mean, mass, run = state[0], state[1], 0.0
    if x > _WILD * mean:
        run = max(state[2], 0.0) + min(weight, 1.0)
    elif _WILD * x < mean:
        run = min(state[2], 0.0) - min(weight, 1.0)
    if (mean == 0.0 and x > 0.0) or run > 4.5 or -run > max(2.5, 0.5 * mass):
        mean, mass, run = 0.0, 0.0, 0.0
    else:
        x = min(x, _WILD * mean)
    mass = max(1.0 - rate * weight, 0.0) * mass + weight
    if mass > 0.0:
        state[0], state[1], state[2] = mean + (x - mean) * (weight / mass), mass, run


@jitable
def add_ratios(ratios: Floats, scales: Scales, s: int, cues: Floats, weight: float) -> None:
    """Record how the mean error of `s` compares with its spread, its level and 1.

    For each, `ratios` holds the sums over all series of 1, the log of that ratio, and its square.
    """
    error = scales.means[s, _SLOW, 0]
    for i in range(len(ratios)):
        unit = cues[i] if i < MOVE else 1.0
        if error > 0.0 and unit > 0.0:
            ratio = math.log(error) - math.log(unit)
            ratios[i, 0] += weight
            ratios[i, 1] += weight * ratio
            ratios[i, 2] += weight * ratio * ratio


@jitable
def guess_new(ratios: Floats, cues: Floats) -> float:
    """Return a scale for a series without errors, by the ratio on which the others agree best."""
    scale, least = math.inf, math.inf
    for i in range(len(ratios)):
        unit, n = cues[i] if i < MOVE else 1.0, ratios[i, 0]
        if n > 0.0 and unit > 0.0:
            mean = ratios[i, 1] / n
            variance = ratios[i, 2] / n - mean * mean
            # Until series have shown that they share a unit, do not assume it.
            doubt = variance + (1.0 if i < MOVE else 100.0) / n
            if doubt < least:
                log_scale = math.log(unit) + mean + 0.5 * min(variance, 4.0)
                scale, least = math.exp(min(log_scale, math.log(HUGE))), doubt
    return scale
