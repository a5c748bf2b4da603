"""Prediction intervals: the prediction ± scale · quantile · inflation.

The scale mixes a series' guesses at its next error. The quantile is that of past errors over their
scales. The inflation rises with each miss and sinks with each hit, until they balance.
"""

import math
import sys
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from skexperts._engine.jit import jitable, kernel
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import HUGE, clipped
from skexperts._engine.state import Size
from skexperts._mixing.floor_and_ceiling import (
    SIGN_FORGETTING,
    add_sign,
    add_to_ceiling,
    ceiling_for,
    fade_signs,
    stops_at_zero,
)
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.base import Stage, extended
from skexperts._mixing.stages.error_pool import ErrorPool, Work, add_score, advance, blend, refresh
from skexperts._mixing.stages.error_scale import (
    LEVEL,
    MOVE,
    N_CUES,
    N_GUESSES,
    SPREAD,
    Scales,
    add_error,
    add_outcome,
    add_ratios,
    distance,
    guess,
    guess_idle,
    guess_new,
    guess_unanswered,
    has_errors,
    is_idle,
)
from skexperts._storage import writable
from skexperts._typing import Floats, Ints
from skexperts.combiners._arithmetic import median

# A row's notes. The spread is NaN if no expert answered. The bounds are all lower, then all upper.
_MIX, _SCALE, _SEEN, _CUES = range(4)
_GUESSES = _CUES + N_CUES
_BOUNDS = _GUESSES + N_GUESSES

# Of the inflation's logarithm: small, lest it swing, and bounded, so that it recovers soon.
_STEP, _MOST_LOG = 0.02, 2.0
_PATIENCE = 50.0  # outcomes that may arrive while one waits, before it counts half
_YOUTH = 20.0  # outcomes, before which the other series also tell whether one can be negative
_LARGEST = sys.float_info.max


class Intervals(Stage, kind="intervals"):
    """Puts an interval for each coverage around the mix. Before any error it is the whole line."""

    moves_the_mix = False

    def __init__(self, coverage: Any, size: Size) -> None:
        self.single = isinstance(coverage, Real)
        self.coverages = _fractions(coverage)
        if size.width != 1:
            raise ValueError(
                f"coverage needs a single output; y has {size.width}. Use a model for each output."
            )
        self.n_notes = _BOUNDS + 2 * len(self.coverages)
        self.pool = ErrorPool.start()
        self.scales = Scales.start()
        self.log_inflation = np.zeros((1, 2, len(self.coverages)))  # by series; busy or idle

    @property
    def settings(self) -> Hashable:
        return type(self), self.coverages

    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        rising = sorted(self.coverages)
        ranks = np.array([rising.index(coverage) for coverage in self.coverages], dtype=np.intp)
        work = Work.of(rising, n_experts=rounds.forecasts.shape[1])
        intervals = np.empty((len(schedule.due), 2, len(rising)))
        arguments = work, rounds, schedule, mixed.values, ranks, intervals
        return arguments, mixed._replace(intervals=intervals)

    def run(self, arguments: tuple[Any, ...]) -> None:
        _play.run((self.pool, self.scales, self.log_inflation, *arguments))

    def calibrate(self, forecasts: Floats, mixed: Mixed, y: Floats, weights: Floats) -> None:
        """Inflate a single series' present intervals until they cover these rows as asked.

        That is for a sample in no order, whose last rows are no better a guide than the others.
        """
        n = len(y)
        self.log_inflation[0] = -_MOST_LOG  # so that hardly any lower end is held at 0
        ends = self.run_alone(forecasts, Schedule.predict_only(n, 1), mixed).intervals
        with np.errstate(all="ignore"):
            arms = np.where(y > mixed.values, ends[:, 1], ends[:, 0]) - mixed.values
            needed = np.log(np.abs(y - mixed.values)) - np.log(np.abs(arms)) - _MOST_LOG
        needed[(y == mixed.values)[:, 0]] = -np.inf
        for c, given in enumerate(np.argsort(self.coverages)):
            order = needed[:, given].argsort()
            shares = weights[order].cumsum() / weights.sum() * n / (n + 1)  # a new row makes n + 1
            enough = order[min(shares.searchsorted(self.coverages[given]), n - 1)]
            self.log_inflation[0, :, c] = clipped(needed[enough, given], -_MOST_LOG, _MOST_LOG)

    def reserve(self, n_series: int) -> None:
        self.scales = Scales._make(extended(array, n_series) for array in self.scales)
        self.log_inflation = extended(self.log_inflation, n_series)

    def _fields(self) -> dict[str, Any]:
        return vars(self) | {"pool": self.pool._asdict(), "scales": self.scales._asdict()}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        self.pool = ErrorPool(**writable(fields["pool"]))
        self.scales = Scales(**writable(fields["scales"]))


def _fractions(coverage: Any) -> tuple[float, ...]:
    is_listed = isinstance(coverage, list | tuple) or getattr(coverage, "ndim", 0) == 1
    values = list(coverage) if is_listed else [coverage]
    numbers = [float(value) for value in values if isinstance(value, Real)]
    if values and len(numbers) == len(values) and all(0 < x < 1 for x in numbers):
        return tuple(numbers)
    percent = next((x for x in numbers if 1 < x < 100), None)
    raise ValueError(
        f"coverage must be a fraction between 0 and 1, both excluded, or a list of them; got "
        f"{coverage!r}." + (f" For {percent:g}%, write {percent / 100:g}." if percent else "")
    )


@kernel(seconds_to_compile=7, seconds_per_cell=1e-5)
def _play(
    pool: ErrorPool,
    scales: Scales,
    log_inflation: Floats,
    work: Work,
    rounds: Rounds,
    schedule: Schedule,
    values: Floats,
    ranks: Ints,
    intervals: Floats,
) -> None:
    """Run `schedule`, and fill in the `intervals`. `ranks` are those of the user's coverages."""
    forecasts, series, times, notes = rounds
    n_rows, n_updates = len(schedule.due), len(schedule.rows)
    first = len(series) - n_rows
    t, learned = 0, 0
    fresh = -1  # the number of updates at the last `refresh`
    while t < n_rows or learned < n_updates:
        if t == n_rows or learned < schedule.due[t]:
            row = first + schedule.rows[learned]
            s = series[row]
            y, weight = schedule.y[learned, 0], schedule.sample_weight[learned]
            _learn(pool, scales, s, log_inflation[s], work, notes[row], times[row], y, weight)
            add_to_ceiling(scales.ceilings[s], y, forecasts[row, :, 0])
            learned += 1
            continue
        if fresh != learned:
            refresh(pool, work)
            fresh = learned
        s, note = series[first + t], notes[first + t]
        note[_MIX] = values[t, 0]
        spread = _spread(forecasts[first + t], values[t, 0], work.distances)
        idle = _note_scale(pool, scales, s, work, spread, note)
        _note_bounds(pool, scales, s, work, log_inflation[s, int(idle)], note)
        for c in range(len(ranks)):
            intervals[t, 0, c] = note[_BOUNDS + ranks[c]]
            intervals[t, 1, c] = note[_BOUNDS + len(ranks) + ranks[c]]
        t += 1


@jitable
def _spread(forecasts: Floats, mix: float, distances: Floats) -> float:
    """Return the experts' median distance from the mix, or NaN if none answered."""
    n = 0
    for k in range(len(forecasts)):
        distances[n] = math.fabs(forecasts[k, 0] - mix)
        n += distances[n] < math.inf
    return min(median(distances[:n]), HUGE / 2) if n else math.nan


@jitable
def _note_scale(
    pool: ErrorPool, scales: Scales, s: int, work: Work, spread: float, note: Floats
) -> bool:
    """Note a row's cues, guesses and scale, and return whether it is idle."""
    cues, guesses = note[_CUES:_GUESSES], note[_GUESSES:_BOUNDS]
    note[_SEEN] = scales.seen[s]
    cues[SPREAD] = spread
    cues[LEVEL] = distance(note[_MIX], 0.0)
    cues[MOVE] = distance(note[_MIX], scales.last[s]) if scales.seen[s] > 0.0 else math.nan
    idle = is_idle(scales, s, cues)
    if math.isnan(spread):
        note[_SCALE] = guess_unanswered(scales, s, cues[MOVE])
    elif idle:
        guess_idle(scales, s, cues, guesses)
        note[_SCALE] = blend(work.weights, guesses)
    elif has_errors(scales.means[s]):
        guess(scales.means[s], cues, guesses)
        note[_SCALE] = blend(work.weights, guesses)
    else:
        note[_SCALE] = guess_new(pool.ratios, cues)
        if note[_SCALE] == math.inf and scales.seen[s] > 0.0:  # every forecast so far was exact
            note[_SCALE] = max(guess_unanswered(scales, s, cues[MOVE]), cues[SPREAD])
        for i in range(N_GUESSES):
            guesses[i] = note[_SCALE]
    return idle


@jitable
def _note_bounds(
    pool: ErrorPool, scales: Scales, s: int, work: Work, log_inflation: Floats, note: Floats
) -> None:
    n = len(log_inflation)
    mix, scale = note[_MIX], note[_SCALE]
    low, high = mix, mix
    ceiling = min(ceiling_for(scales.ceilings[s], mix), _LARGEST)
    for c in range(n):
        if scale < math.inf:
            level = 0.5 * (1.0 - work.coverages[c])
            floor = 0.0 if mix >= 0.0 and _has_floor(pool, scales, s, level) else -_LARGEST
            inflated = scale * math.exp(log_inflation[c])
            low = clipped(mix - inflated * work.quantiles[0, c], floor, low)
            high = clipped(mix + inflated * work.quantiles[1, c], high, ceiling)
        else:
            low, high = -math.inf, math.inf
        note[_BOUNDS + c], note[_BOUNDS + n + c] = low, high


@jitable
def _has_floor(pool: ErrorPool, scales: Scales, s: int, level: float) -> bool:
    """Tell whether this quantile of the series' outcomes stops at 0."""
    if scales.seen[s] < _YOUTH and not stops_at_zero(pool.signs[0], level):
        return False
    return stops_at_zero(scales.signs[s], level)


@jitable
def _learn(
    pool: ErrorPool,
    scales: Scales,
    s: int,
    log_inflation: Floats,
    work: Work,
    note: Floats,
    time: float,
    y: float,
    sample_weight: float,
) -> None:
    between = scales.seen[s] - note[_SEEN]
    weight = add_outcome(scales, s, y, sample_weight)
    fade_signs(scales.signs[s], SIGN_FORGETTING)
    add_sign(scales.signs[s], y, note[_MIX])
    cues, scale = note[_CUES:_GUESSES], note[_SCALE]
    error = distance(y, note[_MIX])
    if math.isnan(cues[SPREAD]):
        return
    idle = is_idle(scales, s, cues)
    add_error(scales, s, error, cues, weight)
    # Rows that waited together share the faults of one scale. In full they would make us swing.
    weight /= 1.0 + between / _PATIENCE
    advance(pool, work, time)
    add_sign(pool.signs[0], y, note[_MIX])
    has_scale = 0.0 < scale < math.inf
    if not idle:
        add_ratios(pool.ratios, scales, s, cues, weight)
        if has_scale:
            add_score(pool, work, y > note[_MIX], error, scale, note[_GUESSES:_BOUNDS], weight)
    _inflate(log_inflation[int(idle)], work.coverages, note, y, weight, has_scale)


@jitable
def _inflate(
    log_inflation: Floats, coverages: Floats, note: Floats, y: float, weight: float, has_scale: bool
) -> None:
    """Raise each inflation for a miss, and lower it for a hit that it had a part in."""
    n = len(coverages)
    for c in range(n):
        missed = not note[_BOUNDS + c] <= y <= note[_BOUNDS + n + c]
        if missed or has_scale:
            step = _STEP * weight * (coverages[c] if missed else coverages[c] - 1.0)
            log_inflation[c] = clipped(log_inflation[c] + step, -_MOST_LOG, _MOST_LOG)
