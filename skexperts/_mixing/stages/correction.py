"""Predicts the mix's error by ridge regression, under a safety net. See `ForecastCombiner`.

The last known outcome says less the older it is. So "recent" has a regression for each age of it,
and at an age that it has not learned it uses the first regression, which is that of "bias".

One shock may strike all series at once. It is then a single piece of evidence, so most of what the
rows of one time have in common is taken off the regression: their mean counts about as one row.
"""

import math
from collections.abc import Hashable
from copy import deepcopy
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import contiguous, inlined, jitable, kernel
from skexperts._engine.rounds import copy
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import HUGE, SQUARED, capped, clipped, difference
from skexperts._engine.state import Size, record_type
from skexperts._mixing.floor_and_ceiling import (
    CEILING_FIELDS,
    SIGN_FIELDS,
    SIGN_FORGETTING,
    add_sign,
    add_to_ceiling,
    ceiling_for,
    fade_signs,
    stops_at_zero,
)
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.base import Stage
from skexperts._mixing.stages.cholesky import factorise, solve
from skexperts._mixing.stages.tracking import (
    REACH,
    SHARED_FORGETTING,
    add_error,
    add_to_long_run,
    is_flat,
    is_spiky,
    net_of,
    new_nets,
    new_tracks,
    unit_of,
)
from skexperts._typing import Floats, Ints, Record, Records
from skexperts._warnings import warn_user
from skexperts.combiners._arithmetic import larger
from skexperts.losses import Loss

# The features, in units. Each forecast's distance from the mix follows, unless there are too many.
_MEAN_ERROR, _LAST_ERROR, _LAST_OUTCOME, _EXPERTS = range(4)
_MOST_EXPERTS = 20  # with features of their own; a row costs the cube of their number
# Against overfitting, which the experts' many features invite.
_PENALTY, _EXPERTS_PENALTY = 3.0, 100.0
# An output's notes follow its first features. The unit is NaN if no expert answered.
_MIX, _CORRECTED, _UNIT, _REGRESSION, _UPDATES, _N_NOTES = range(_EXPERTS, _EXPERTS + 6)

_N_AGES = 6  # 1, 2, 3 to 4, and so on up to 32 steps; an older outcome says next to nothing
_ENOUGH = 10.0  # updates, before the regression for an age is used
_STEP_GROWTH = 1.1  # a series' step is its shortest of late, so that a pause does not lengthen it
_MATTERS = 0.25  # the size of the coefficients from which a stale outcome does harm
_BETA = 1.0  # of the safety net; a stronger bias would be slower to drop a harmful correction
_COMMON = 0.9  # how much of the mean is taken off; a bias that all series share must still show
_PATIENCE = 100.0  # updates; a series whose outcomes are all 0 teaches only after these
_FEW_NEGATIVES = 0.05  # the share of outcomes up to which a correction stops at 0

# Units; a lone error beyond is a glitch, but a second within `_PATIENCE` is believed.
_ABSURD = 30.0
_NEAR_ZERO = 0.02  # units; a night's forecasts are seldom exactly 0
# A mix near 0 earns a credit of 1 if right, or loses `_MISS`: luck must not make it idle.
_MISS, _MOST_CREDIT = 50.0, 100.0

# A series' mean error; its last error, outcome and time; its step between times; by how many
# updates its last outcome was late; the credit of its mixes near 0; and the number of updates from
# which an absurd error is ignored again.
_TRACK = "mean", "error", "outcome", "time", "step", "lateness", "zero_credit", "ignores_from"
# The latest time; fading sums of the updates and their weights. Then, of the updates since that
# time came: their number, their weight and their mean error.
_TOTALS = record_type("latest", "updates", "weight", "n_now", "weight_now", "error_now")


class _State(NamedTuple):
    """By output and regression, and then by series and output."""

    totals: Records
    gram: Floats  # its lower triangle
    moments: Floats
    features_now: Floats  # the mean, as of the errors in `totals`
    tracks: Records
    nets: Floats


class _Work(NamedTuple):
    """By regression, what was solved, and after how many updates; then two vectors for a row."""

    factors: Floats
    coefficients: Floats
    solved: Ints
    x: Floats
    solution: Floats


class Correction(Stage, kind="correction"):
    """Adds the expected error to the mix. All series learn it together, and each output alone."""

    by_series = "tracks", "nets"

    def __init__(self, correction: Any, loss: Loss, size: Size) -> None:
        if not isinstance(correction, str) or correction not in ("bias", "recent"):
            raise ValueError(f'correction must be None, "bias" or "recent"; got {correction!r}.')
        if getattr(loss._scoring(), "kind", None) != SQUARED:
            raise ValueError(
                f"correction={correction!r} moves the prediction to the mean outcome, which suits "
                f"only loss='squared_error'; got the loss {loss._given()!r}."
            )
        self.n_notes = _N_NOTES * size.width
        n_regressions = 1 + _N_AGES if correction == "recent" else 1
        shape = size.width, n_regressions
        d = _n_features(size.n)
        self.totals = np.zeros(shape, _TOTALS)
        self.gram = np.zeros((*shape, d, d))
        self.moments = np.zeros((*shape, d))
        self.features_now = np.zeros((*shape, d))
        self.tracks = new_tracks((1, size.width), *_TRACK, *SIGN_FIELDS, *CEILING_FIELDS)
        self.nets = new_nets((1, size.width))
        self.totals["latest"] = self.tracks["time"] = -math.inf

    @property
    def settings(self) -> Hashable:
        return type(self), self.moments.shape

    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        _, n_regressions, d = self.moments.shape
        work = _Work(
            factors=np.zeros((n_regressions, d * d)),
            coefficients=np.zeros((n_regressions, d)),
            solved=np.zeros(n_regressions, dtype=np.intp),
            x=np.zeros(d),
            solution=np.zeros(d),
        )
        corrected = np.empty_like(mixed.values)
        arguments = rounds, schedule, work, mixed.values, corrected
        return arguments, mixed._replace(values=corrected, uncorrected=mixed.values)

    def run(self, arguments: tuple[Any, ...]) -> None:
        shared = self.totals, self.gram, self.moments, self.features_now
        state = _State(*shared, self.tracks, self.nets)
        leaning = _play.run((state, *arguments))
        rounds, schedule = arguments[:2]
        n_rows = len(schedule.due)
        if leaning > _MATTERS and n_rows > 2 and not len(schedule.rows):
            self._warn_if_stale(rounds.times[-n_rows:])

    def _warn_if_stale(self, times: Floats) -> None:
        ahead = int(self.tracks["lateness"][0, 0]) + 1
        if len(times) > 2 * ahead and math.isnan(times[0]):
            warn_user(
                f'correction="recent" has learned to predict {ahead} row(s) past the last known '
                f"outcome, and takes each of these {len(times)} rows for such a one. If they "
                'follow each other in time, the later ones will be poor. Use correction="bias", or '
                "learn as you go with partial_fit_predict, or give ForecastCombiner the `time`.",
            )

    def with_experts(self, origin: Ints) -> Self:
        twin = deepcopy(self)
        d = _n_features(len(origin))
        source = np.append(np.arange(_EXPERTS), np.where(origin < 0, -1, origin + _EXPERTS))[:d]
        kept = (source >= 0) & (source < self.moments.shape[-1])
        source = np.where(kept, source, 0)
        twin.moments = contiguous(self.moments[..., source] * kept)
        twin.features_now = contiguous(self.features_now[..., source] * kept)
        twin.gram = contiguous(self.gram[..., source[:, None], source] * np.outer(kept, kept))
        return twin


def _n_features(n_experts: int) -> int:
    return _EXPERTS + (n_experts if n_experts <= _MOST_EXPERTS else 0)


@kernel(seconds_to_compile=5, seconds_per_cell=1e-5)
def _play(
    state: _State,
    rounds: Rounds,
    schedule: Schedule,
    work: _Work,
    values: Floats,
    corrected: Floats,
) -> float:
    """Run `schedule`, and correct the `values`. Return how far that leans on the last outcome."""
    leaning = 0.0
    for c in range(values.shape[1]):
        for r in range(len(work.solved)):
            work.solved[r] = -1
        _play_output(state, rounds, schedule, work, c, values, corrected)
        total = 0.0
        for r in range(len(work.solved)):
            if work.solved[r] >= 0:
                total += abs(work.coefficients[r, _LAST_ERROR])
                total += abs(work.coefficients[r, _LAST_OUTCOME])
        leaning = max(leaning, total)
    return leaning


@inlined
def _play_output(
    state: _State,
    rounds: Rounds,
    schedule: Schedule,
    work: _Work,
    c: int,
    values: Floats,
    corrected: Floats,
) -> None:
    n_rows = len(schedule.due)
    first = len(rounds.series) - n_rows
    start = c * _N_NOTES
    learned = 0
    for t in range(n_rows + 1):
        due = schedule.due[t] if t < n_rows else len(schedule.rows)
        while learned < due:
            row = first + schedule.rows[learned]
            weight = schedule.sample_weight[learned]
            note = rounds.notes[row, start : start + _N_NOTES]
            if not math.isnan(note[_UNIT]):
                _learn(state, work, rounds, row, c, note, schedule.y[learned, c], weight)
            learned += 1
        if t < n_rows:
            note = rounds.notes[first + t, start : start + _N_NOTES]
            note[_MIX] = values[t, c]
            corrected[t, c] = _predict(state, work, rounds, first + t, c, note, learned)


@jitable
def _predict(
    state: _State, work: _Work, rounds: Rounds, row: int, c: int, note: Floats, learned: int
) -> float:
    track = state.tracks[rounds.series[row], c]
    mix = note[_MIX]
    unit = unit_of(track) if _answered(rounds.forecasts[row]) else math.nan
    if unit > 0.0 and _is_idle(track, mix):
        unit = 0.0
    note[_CORRECTED] = mix
    note[_UNIT] = unit
    note[_UPDATES] = track["updates"]
    if not unit > 0.0:
        return float(mix)
    note[_MEAN_ERROR] = _in_units(track["mean"], unit)
    note[_LAST_ERROR] = _in_units(track["error"], unit)
    note[_LAST_OUTCOME] = _in_units(track["outcome"] - mix, unit)
    r = _regression_for(track, rounds.times[row], state.totals.shape[1])
    note[_REGRESSION] = r
    r = r if state.totals[c, r]["updates"] >= _ENOUGH else 0
    totals = state.totals[c, r]
    usual_weight = totals["weight"] / totals["updates"] if totals["updates"] else 1.0
    if work.solved[r] != learned:
        _fit(state, c, r, usual_weight, work)
        work.solved[r] = learned

    _features(rounds.forecasts[row], c, note, r, work.x)
    copy(work.x, work.solution)
    solve(work.factors[r], work.solution)
    error, leverage = 0.0, 0.0
    for i in range(len(work.x)):
        error += work.x[i] * work.coefficients[r, i]
        leverage += work.x[i] * work.solution[i] * usual_weight
    corrected = mix + unit * error / (1.0 + leverage)  # trust less where little was seen
    if math.isfinite(corrected):
        corrected = min(corrected, ceiling_for(track, mix))
        has_floor = mix >= 0.0 and stops_at_zero(track, _FEW_NEGATIVES)
        note[_CORRECTED] = larger(corrected, 0.0) if has_floor else corrected
    fallback = net_of(state.nets[rounds.series[row], c], _BETA).challenger_weight(0)
    return float(mix + (1.0 - fallback) * (note[_CORRECTED] - mix))


@jitable
def _is_idle(track: Record, mix: float) -> bool:
    """Tell whether the mix is near 0, in a series where such mixes are right.

    The errors of the day say nothing of the night, nor of a shop that is closed.
    """
    return _is_near_zero(track, mix) and bool(track["zero_credit"] > 0.0)


@jitable
def _is_near_zero(track: Record, x: float) -> bool:
    return math.fabs(x) <= _NEAR_ZERO * unit_of(track)


@jitable
def _is_absurd(track: Record, mix: float, error: float) -> bool:
    """Tell whether an error is too large to believe. The first few are held against the mix too."""
    usual = unit_of(track)
    if track["updates"] < 3.0 or usual == 0.0:
        usual = larger(usual, math.fabs(mix))
    return 0.0 < _ABSURD * usual < math.fabs(error)


@jitable
def _answered(forecasts: Floats) -> bool:
    anyone = False
    for k in range(len(forecasts)):
        anyone |= math.isfinite(forecasts[k, 0])
    return anyone


@jitable
def _in_units(x: float, unit: float) -> float:
    return clipped(x / unit, -REACH, REACH)


@jitable
def _regression_for(track: Record, time: float, n_regressions: int) -> int:
    """Choose by the last outcome's age. Without times, the last update's delay tells it."""
    age = track["lateness"] + 1.0 if math.isnan(time) else (time - track["time"]) / track["step"]
    for r in range(1, n_regressions):
        if 0.0 < age < (1 << (r - 1)) + 0.5:
            return r
    return 0


@jitable
def _features(forecasts: Floats, c: int, note: Floats, r: int, x: Floats) -> None:
    for i in range(_EXPERTS):
        x[i] = note[i] if r > 0 or i == _MEAN_ERROR else 0.0
    for k in range(len(x) - _EXPERTS):
        distance = forecasts[k, c] - note[_MIX]
        x[_EXPERTS + k] = _in_units(distance, note[_UNIT]) if math.isfinite(distance) else 0.0


@jitable
def _fit(state: _State, c: int, r: int, usual_weight: float, work: _Work) -> None:
    totals, gram, means = state.totals[c, r], state.gram[c, r], state.features_now[c, r]
    factor, coefficients = work.factors[r], work.coefficients[r]
    common, d = _common_weight(totals), len(means)
    for i in range(d):
        coefficients[i] = state.moments[c, r, i] - common * means[i] * totals["error_now"]
        for j in range(i + 1):
            factor[i * d + j] = gram[i, j] - common * means[i] * means[j]
        factor[i * d + i] += usual_weight * (_PENALTY if i < _EXPERTS else _EXPERTS_PENALTY)
    factorise(factor, d)
    solve(factor, coefficients)


@jitable
def _common_weight(totals: Record) -> float:
    """Return with what weight the mean of the latest time's rows is taken off; 0 for one row."""
    return float(_COMMON * (1.0 - 1.0 / max(totals["n_now"], 1.0)) * totals["weight_now"])


@jitable
def _learn(
    state: _State,
    work: _Work,
    rounds: Rounds,
    row: int,
    c: int,
    note: Floats,
    y: float,
    weight: float,
) -> None:
    track = state.tracks[rounds.series[row], c]
    time = rounds.times[row]
    error = capped(y - note[_MIX])
    if _is_absurd(track, note[_MIX], error) and track["updates"] >= track["ignores_from"]:
        track["updates"] += 1.0
        track["ignores_from"] = track["updates"] + _PATIENCE
        return
    # What decides a row's weight is read before its outcome, lest it favour zeros or spikes.
    only_zeros = track["constant"] == 0.0 and track["updates"] < _PATIENCE
    spiky = is_spiky(track) and not is_flat(track)
    earlier_unit = larger(unit_of(track), note[_UNIT])
    _follow(track, note, time, y, weight)
    add_to_ceiling(track, y, rounds.forecasts[row, :, c])
    if only_zeros or not note[_UNIT] > 0.0:
        return
    if spiky:  # usual spikes count in full, but a far larger one must not set the coefficients
        unit = larger(earlier_unit, math.fabs(error) / REACH)
    else:  # a unit that counts this error in lets no row, however wild, teach much
        unit = larger(track["unit"], 0.5 * note[_UNIT])
    before = error / unit
    after = capped(y - note[_CORRECTED]) / unit
    gap = weight * difference(before * before, after * after)
    net_of(state.nets[rounds.series[row], c], _BETA).contest(0, capped(gap))
    for r in range(state.totals.shape[1]):
        if r == 0 or r == note[_REGRESSION]:
            _features(rounds.forecasts[row], c, note, r, work.x)
            for i in range(len(work.x)):
                work.x[i] *= note[_UNIT] / unit
            _add_row(state, c, r, time, work.x, before, weight)


@jitable
def _add_row(
    state: _State, c: int, r: int, time: float, x: Floats, error: float, weight: float
) -> None:
    """Add a row to a regression. A new time first takes off the last one's common part."""
    totals, gram, moments = state.totals[c, r], state.gram[c, r], state.moments[c, r]
    means = state.features_now[c, r]
    keep, common = 1.0, 0.0
    if not time <= totals["latest"]:
        keep, common = SHARED_FORGETTING, _common_weight(totals)
        totals["latest"] = time
        totals["n_now"] = totals["weight_now"] = 0.0
    for i in range(len(x)):
        moments[i] -= common * means[i] * totals["error_now"]
        moments[i] = keep * moments[i] + weight * x[i] * error
        for j in range(i + 1):
            gram[i, j] = keep * (gram[i, j] - common * means[i] * means[j]) + weight * x[i] * x[j]
    totals["updates"] = keep * totals["updates"] + 1.0
    totals["weight"] = keep * totals["weight"] + weight

    totals["n_now"] += 1.0
    totals["weight_now"] += weight
    share = weight / totals["weight_now"]
    totals["error_now"] += share * (error - totals["error_now"])
    for i in range(len(x)):
        means[i] += share * (x[i] - means[i])


@jitable
def _follow(track: Record, note: Floats, time: float, y: float, weight: float) -> None:
    """Bring a series' track up to date. An outlier counts as an error of `REACH` units."""
    mix = note[_MIX]
    unit = unit_of(track)
    reach = REACH * unit if unit > 0.0 else HUGE
    error = clipped(y - mix, -reach, reach)
    track["lateness"] = track["updates"] - note[_UPDATES]
    was_idle = _is_idle(track, mix)
    if _is_near_zero(track, mix):
        credit = track["zero_credit"] + (1.0 if _is_near_zero(track, y) else -_MISS)
        track["zero_credit"] = clipped(credit, -_MOST_CREDIT, _MOST_CREDIT)
    if was_idle:
        track["updates"] += 1.0
    else:
        share = add_error(track, y - mix, weight)
        track["mean"] += share * (error - track["mean"])
        add_to_long_run(track, y, y - mix, weight)
    fade_signs(track, SIGN_FORGETTING)
    add_sign(track, y, mix)
    if not time < track["time"]:
        if time > track["time"] > -math.inf:
            longest = _STEP_GROWTH * track["step"] if track["step"] > 0.0 else math.inf
            track["step"] = clipped(time - track["time"], 0.0, longest)
        track["time"] = time
        track["error"] = error
        track["outcome"] = mix + error
