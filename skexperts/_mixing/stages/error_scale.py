"""How large the next error of a series will be: six guesses, and a first one for a new series.

In an *idle* row the experts agree that next to nothing will happen, as at night in a solar park. If
a series' errors are much smaller in such rows, it keeps them apart from those of its other rows.
"""

import math
from typing import NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.scoring import HUGE, clipped
from skexperts._engine.state import record_type
from skexperts._mixing.floor_and_ceiling import CEILING_FIELDS, SIGN_FIELDS
from skexperts._typing import Floats, Records

# A cue is known before the outcome, and may grow with the error: the experts' median distance from
# the prediction, the prediction's size, and its distance from the last outcome.
SPREAD, LEVEL, MOVE = range(3)
N_CUES, N_GUESSES = 3, 6

# A series' fading means: of its errors at three speeds, of each cue, and of its outcomes' steps.
_SLOW, _CUES, _STEPS = 2, 3, 6
# Quick ones follow a burst of errors, and slow ones ignore noise.
_RATES = (0.4, 0.05, 0.01, 0.01, 0.01, 0.01, 0.05)
_WILD = 10.0  # times the mean, or a tenth of it; one such value would linger in the mean
_FLOOR = 0.15  # the part of the error that no cue explains, lest a cue of 0 close the interval
# An idle row's cues are at most these parts of the usual, which dawn is not.
_IDLE_LEVEL, _IDLE_SPREAD = 0.05, 0.2
# Idle rows are kept apart if their errors are at most this part; else that gains nothing.
_IDLE_ERROR = 0.2
_MEAN, _MASS, _RUN = range(3)  # the state of a fading mean: see `_track`


class Scales(NamedTuple):
    """What each series knows of its errors."""

    means: Floats  # (series, means, 3)
    idle_means: Floats  # the same for idle rows, without the steps
    signs: Records
    ceilings: Records
    last: Floats  # outcome
    seen: Floats  # outcomes
    mean_weight: Floats

    @classmethod
    def start(cls) -> "Scales":
        """Return one series before its first outcome."""
        return cls(
            means=np.zeros((1, len(_RATES), 3)),
            idle_means=np.zeros((1, _STEPS, 3)),
            signs=np.zeros(1, record_type(*SIGN_FIELDS)),
            ceilings=np.zeros(1, record_type(*CEILING_FIELDS)),
            last=np.zeros(1),
            seen=np.zeros(1),
            mean_weight=np.zeros(1),
        )


@jitable
def distance(a: float, b: float) -> float:
    """Return ``|a - b|``, capped so that multiples of it fit in a float."""
    return clipped(math.fabs(a - b), 0.0, HUGE)


@jitable
def has_errors(means: Floats) -> bool:
    """Tell whether these means know the size of an error. A single exact forecast does not."""
    return bool(means[_SLOW, _MEAN] > 0.0 or means[_SLOW, _MASS] > 1.0)


@jitable
def is_idle(scales: Scales, s: int, cues: Floats) -> bool:
    """Tell whether a row with these cues is idle, and series `s` keeps such rows apart."""
    if not _looks_idle(scales.means[s], cues):
        return False
    error = scales.idle_means[s, _SLOW, _MEAN]
    mass = scales.idle_means[s, _SLOW, _MASS]
    if error == 0.0:
        return bool(mass > 0.0)
    # A few errors may be small by chance.
    return bool(mass > 2.5 and error <= _IDLE_ERROR * scales.means[s, _SLOW, _MEAN])


@jitable
def _looks_idle(means: Floats, cues: Floats) -> bool:
    """Tell whether the experts agree on nearly 0, or all repeat the last outcome."""
    if cues[SPREAD] == 0.0 and cues[MOVE] == 0.0:
        return True
    is_small = cues[LEVEL] <= _IDLE_LEVEL * means[_CUES + LEVEL, _MEAN]
    return bool(is_small and cues[SPREAD] <= _IDLE_SPREAD * means[_CUES + SPREAD, _MEAN])


@jitable
def guess(means: Floats, cues: Floats, guesses: Floats) -> None:
    """Fill `guesses`: the three mean errors, and the slowest in proportion to each cue."""
    margin = 1.0 + 1.0 / max(means[_SLOW, _MASS], 1.0)  # a mean of few errors is often too small
    for i in range(_CUES):
        guesses[i] = margin * means[i, _MEAN]
    for i in range(N_CUES):
        usual = means[_CUES + i, _MEAN]
        ratio = min(cues[i] / usual, _WILD) if usual > 0.0 else 1.0
        guesses[_CUES + i] = guesses[_SLOW] * (_FLOOR + (1.0 - _FLOOR) * ratio)


@jitable
def guess_idle(scales: Scales, s: int, cues: Floats, guesses: Floats) -> None:
    """Fill `guesses` for an idle row. A small forecast is relatively no surer than a large one."""
    guess(scales.idle_means[s], cues, guesses)
    usual_level = scales.means[s, _CUES + LEVEL, _MEAN]
    if 0.0 < cues[LEVEL] <= _IDLE_LEVEL * usual_level:
        least = scales.means[s, _SLOW, _MEAN] * (cues[LEVEL] / usual_level)
        for i in range(N_GUESSES):
            guesses[i] = max(guesses[i], least)


@jitable
def guess_unanswered(scales: Scales, s: int, move: float) -> float:
    """Return a scale from how far the outcomes move, for want of errors that suit the row."""
    means = scales.means[s]
    answered = means[_SLOW, _MASS] > 0.0 or scales.idle_means[s, _SLOW, _MASS] > 0.0
    if not (answered or means[_STEPS, _MASS] > 0.0):
        return math.inf
    return float(max(move, means[_STEPS, _MEAN], means[_SLOW, _MEAN]))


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
    if _looks_idle(scales.means[s], cues):
        _track_error(scales.idle_means[s], error, cues, weight)
    if not is_idle(scales, s, cues):
        _track_error(scales.means[s], error, cues, weight)


@jitable
def _track_error(means: Floats, error: float, cues: Floats, weight: float) -> None:
    for i in range(_STEPS):
        x = error if i < _CUES else cues[i - _CUES]
        if not math.isnan(x):  # there is no move before the first outcome
            _track(means[i], x, weight, _RATES[i])


@jitable
def _track(state: Floats, x: float, weight: float, rate: float) -> None:
    """Add `x` to a fading mean. `state` is that mean, its weight, and the run of wild values.

    One wild value is clipped, as it would linger. A run of them is a new regime, and starts the
    mean afresh: five that are too large, or too small ones that outweigh half of all it remembers.
    """
    mean, mass = state[_MEAN], state[_MASS]
    run = 0.0
    if x > _WILD * mean:
        run = max(state[_RUN], 0.0) + min(weight, 1.0)
    elif _WILD * x < mean:
        run = min(state[_RUN], 0.0) - min(weight, 1.0)
    if (mean == 0.0 and x > 0.0) or run > 4.5 or -run > max(2.5, 0.5 * mass):
        mean, mass, run = 0.0, 0.0, 0.0
    else:
        x = min(x, _WILD * mean)
    mass = max(1.0 - rate * weight, 0.0) * mass + weight
    if mass > 0.0:
        state[_MEAN] = mean + (x - mean) * (weight / mass)
        state[_MASS] = mass
        state[_RUN] = run


@jitable
def add_ratios(ratios: Floats, scales: Scales, s: int, cues: Floats, weight: float) -> None:
    """Note how the mean error of `s` compares with its spread, its level and 1.

    For each, `ratios` holds the sums over all series of 1, the log of that ratio, and its square.
    """
    error = scales.means[s, _SLOW, _MEAN]
    for i in range(len(ratios)):
        reference = cues[i] if i < MOVE else 1.0
        if error > 0.0 and reference > 0.0:
            ratio = math.log(error) - math.log(reference)
            ratios[i, 0] += weight
            ratios[i, 1] += weight * ratio
            ratios[i, 2] += weight * ratio * ratio


@jitable
def guess_new(ratios: Floats, cues: Floats) -> float:
    """Return a scale for a series without errors, by the ratio on which the others agree best."""
    scale, least = math.inf, math.inf
    for i in range(len(ratios)):
        reference = cues[i] if i < MOVE else 1.0
        n = ratios[i, 0]
        if n > 0.0 and reference > 0.0:
            mean = ratios[i, 1] / n
            variance = ratios[i, 2] / n - mean * mean
            # Until series have shown that they share a unit, do not assume it.
            uncertainty = variance + (1.0 if i < MOVE else 100.0) / n
            if uncertainty < least:
                log_scale = math.log(reference) + mean + 0.5 * min(variance, 4.0)
                scale = math.exp(min(log_scale, math.log(HUGE)))
                least = uncertainty
    return scale
