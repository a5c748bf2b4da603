"""Prediction intervals: the prediction ± scale · reach · exp(stretch).

The scale mixes a series' guesses at its next error. The reach is a quantile of past errors over
their scales. The stretch rises with each miss and sinks with each hit, until they balance.
"""

import math
import sys
from numbers import Real
from typing import Any

import numpy as np

from skexperts._engine.jit import compiled, jitable, plain
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import clipped
from skexperts._engine.state import Size
from skexperts._mixing.error_pool import Pool, Work, add_score, advance, blend, refresh
from skexperts._mixing.error_scale import (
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
    guess_new,
    guess_unanswered,
    has_errors,
)
from skexperts._mixing.stage import Advice, Mixed, Stage, extended
from skexperts._typing import Floats, Ints

# A row's notes. The spread is NaN if no expert answered. The bounds are all lower, then all upper.
_MIX, _SCALE, _SEEN, _CUES = range(4)
_GUESSES = _CUES + N_CUES
_BOUNDS = _GUESSES + N_GUESSES

_STEP, _PATIENCE, _MOST_STRETCH = 0.02, 50.0, 2.0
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
        self.pool, self.scales = Pool.start(), Scales.start()
        self.stretch = np.zeros((1, len(self.coverages)))

    def run(self, advice: Advice, schedule: Schedule, mixed: Mixed) -> Mixed:
        n, rising = len(schedule.due), sorted(self.coverages)
        first = len(advice.series) - n
        advice.notes[first:, _MIX] = mixed.values[:, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            distances = plain(np.abs(advice.forecasts[first:, :, 0] - mixed.values))
        distances.sort()
        state = self.pool, self.scales, self.stretch, Work.of(rising)
        compiled(_play)(*state, distances, advice.series, advice.times, advice.notes, schedule)
        bounds = advice.notes[first:, _BOUNDS:].reshape(n, 2, len(rising))
        return mixed._replace(intervals=bounds.take([*map(rising.index, self.coverages)], axis=2))

    def calibrate(self, forecasts: Floats, mixed: Mixed, y: Floats, weights: Floats) -> None:
        """Stretch a single series' present intervals until they cover these rows as asked.

        That is for a sample in no order, whose last rows are no better a guide than the others.
        """
        n = len(y)
        rows = np.zeros(n, dtype=np.intp), np.full(n, np.nan), np.zeros((n, self.n_notes))
        self.stretch[0] = -_MOST_STRETCH  # so that hardly any lower end is held at 0
        ends = self.run(
            Advice(plain(forecasts), *rows), Schedule.predict_only(n, 1), mixed
        ).intervals
        with np.errstate(all="ignore"):
            arms = np.where(y > mixed.values, ends[:, 1], ends[:, 0]) - mixed.values
            needed = np.log(np.abs(y - mixed.values)) - np.log(np.abs(arms)) - _MOST_STRETCH
        needed[(y == mixed.values)[:, 0]] = -np.inf
        for c, given in enumerate(np.argsort(self.coverages)):
            order = needed[:, given].argsort()
            shares = weights[order].cumsum() / weights.sum() * n / (n + 1)  # a new row makes n + 1
            enough = order[min(shares.searchsorted(self.coverages[given]), n - 1)]
            self.stretch[0, c] = clipped(needed[enough, given], -_MOST_STRETCH, _MOST_STRETCH)

    def reserve(self, n_series: int) -> None:
        self.scales = Scales._make(extended(array, n_series) for array in self.scales)
        self.stretch = extended(self.stretch, n_series)

    def _fields(self) -> dict[str, Any]:
        return vars(self) | {"pool": self.pool._asdict(), "scales": self.scales._asdict()}

    def _restore(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, stretch=np.array(fields["stretch"]))
        self.pool = Pool(**{name: np.array(array) for name, array in fields["pool"].items()})
        self.scales = Scales(**{name: np.array(array) for name, array in fields["scales"].items()})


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


def _play(
    pool: Pool,
    scales: Scales,
    stretch: Floats,
    work: Work,
    distances: Floats,
    series: Ints,
    times: Floats,
    notes: Floats,
    schedule: Schedule,
) -> None:
    """Run `schedule`. `distances` are those of the experts from the mix, sorted."""
    n_rows, n_updates = len(schedule.due), len(schedule.rows)
    first, t, learned, fresh = len(series) - n_rows, 0, 0, -1
    while t < n_rows or learned < n_updates:
        if t == n_rows or learned < schedule.due[t]:
            row, y = first + schedule.rows[learned], schedule.y[learned, 0]
            s, weight = series[row], schedule.sample_weight[learned]
            _learn(pool, scales, s, stretch[s], work, notes[row], times[row], y, weight)
            learned += 1
            continue
        if fresh != learned:
            refresh(pool, work)
            fresh = learned
        s, note = series[first + t], notes[first + t]
        _note_scale(pool, scales, s, work, distances[t], note)
        _note_bounds(work.reach, stretch[s], pool.lowest[0], note)
        t += 1


@jitable
def _note_scale(
    pool: Pool, scales: Scales, s: int, work: Work, distances: Floats, note: Floats
) -> None:
    cues, guesses, n = note[_CUES:_GUESSES], note[_GUESSES:_BOUNDS], len(distances)
    while n > 0 and not distances[n - 1] < math.inf:
        n -= 1
    note[_SEEN] = scales.seen[s]
    cues[SPREAD] = distance(distances[(n - 1) // 2], -distances[n // 2]) / 2 if n else math.nan
    cues[LEVEL] = distance(note[_MIX], 0.0)
    cues[MOVE] = distance(note[_MIX], scales.last[s]) if scales.seen[s] > 0.0 else math.nan
    if n == 0:
        note[_SCALE] = guess_unanswered(scales, s, cues[MOVE])
    elif has_errors(scales, s):
        guess(scales, s, cues, guesses)
        note[_SCALE] = blend(work.weights, guesses)
    else:
        note[_SCALE] = guess_new(pool.ratios, cues)
        for i in range(N_GUESSES):
            guesses[i] = note[_SCALE]


@jitable
def _note_bounds(reach: Floats, stretch: Floats, lowest: float, note: Floats) -> None:
    n, mix, scale = len(stretch), note[_MIX], note[_SCALE]
    floor = 0.0 if lowest >= 0.0 and mix >= 0.0 else -_LARGEST  # sales and counts stop at 0
    low, high = mix, mix
    for c in range(n):
        if scale < math.inf:
            stretched = scale * math.exp(stretch[c])
            low = clipped(mix - stretched * reach[0, c], floor, low)
            high = clipped(mix + stretched * reach[1, c], high, _LARGEST)
        else:
            low, high = -math.inf, math.inf
        note[_BOUNDS + c], note[_BOUNDS + n + c] = low, high


@jitable
def _learn(
    pool: Pool,
    scales: Scales,
    s: int,
    stretch: Floats,
    work: Work,
    note: Floats,
    time: float,
    y: float,
    sample_weight: float,
) -> None:
    between, weight = scales.seen[s] - note[_SEEN], add_outcome(scales, s, y, sample_weight)
    pool.lowest[0] = min(pool.lowest[0], y)
    cues, scale, error = note[_CUES:_GUESSES], note[_SCALE], distance(y, note[_MIX])
    if math.isnan(cues[SPREAD]):
        return
    add_error(scales, s, error, cues, weight)
    # Rows that waited together share the faults of one scale. In full they would make us swing.
    weight /= 1.0 + between / _PATIENCE
    advance(pool, work, time)
    add_ratios(pool.ratios, scales, s, cues, weight)
    has_width, n = 0.0 < scale < math.inf, len(stretch)
    if has_width:
        add_score(pool, work, y > note[_MIX], error, scale, note[_GUESSES:_BOUNDS], weight)
    for c in range(n):
        missed = not note[_BOUNDS + c] <= y <= note[_BOUNDS + n + c]
        if missed or has_width:
            step = _STEP * weight * (work.coverages[c] if missed else work.coverages[c] - 1.0)
            stretch[c] = clipped(stretch[c] + step, -_MOST_STRETCH, _MOST_STRETCH)
