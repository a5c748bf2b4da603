"""Sets up an untrained mixer from the rows that `fit` has held out from the experts."""

import enum
from dataclasses import replace

import numpy as np

from skexperts._engine.scoring import Scoring, row_losses
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.rounds import Mixed
from skexperts._mixing.solving.adjustments import Adjustment, FittedCalibration, FittedCorrection
from skexperts._mixing.solving.fitted_mix import adjusted, only
from skexperts._mixing.solving.weights import HeldOut, best_smoothing, plausible, solve
from skexperts._mixing.stages.correction import Correction
from skexperts._mixing.stages.favorite import Favorite
from skexperts._typing import Floats
from skexperts._workers import muted

# Rounds are slow until they are compiled, so these play only a part of the rows.
_REHEARSAL = 100
_TO_LEARN_INTERVALS = 300
_TO_CALIBRATE_INTERVALS = 2000  # the coverage is then right to about 0.01

# As shares of the number of rows; each one tried costs a solve.
_HALF_LIVES = 1 / 8, 1 / 32, 1 / 128
_SHORTEST_HALF_LIFE = 10.0  # rows; weights that rest on fewer are mostly chance


class Order(enum.Enum):
    """What the order of the rows means."""

    NONE = enum.auto()  # they may be sorted, so they are shuffled
    NEIGHBOURS = enum.auto()  # near rows are alike, so the last are most like those to come
    PERHAPS_TIME = enum.auto()  # older rows count less if the best mix has clearly changed
    TIME = enum.auto()  # older rows count less


@np.errstate(all="ignore")
def fit(mixer: Mixer, rows: HeldOut, order: Order) -> None:
    """For the default: solve for the mix that suits the rows, and make it the favourite."""
    usable = plausible(_shuffled(rows) if order is Order.NONE else rows)
    if not len(usable):
        return
    faded = _faded(usable, mixer.engine.loss, order)
    favorite = _solved_favorite(mixer, faded)
    if mixer.classifies and mixer.n_experts > 1 and not mixer.calibrates:
        # An ensemble of one stands for its expert, so it stays as sure as that.
        favorite.smoothing = best_smoothing(favorite.predict(usable.forecasts), usable)
    favorite.rehearsal = usable.last(_REHEARSAL)

    loss = mixer.engine.loss
    losses = row_losses(loss, rows.y, favorite.predict(favorite.screened(rows.forecasts)))
    mixer.favor(favorite, rows.weights @ np.nan_to_num(losses[:, None] - rows.losses(loss)))
    if mixer.intervals is not None:
        last = usable.last(_TO_LEARN_INTERVALS)
        predicted = Mixed.of(favorite.predict(last.forecasts))
        mixer.intervals.run_alone(last.forecasts, last.schedule, predicted)
    _calibrate_intervals(mixer, faded)


def play(mixer: Mixer, rows: HeldOut, order: Order) -> None:
    """For another combiner: let it learn each row once, and fit any adjustment to its mix."""
    if order is not Order.TIME:
        rows = _shuffled(rows)
    mixer.play(mixer.rounds(rows.forecasts), rows.schedule)
    # In time order, the mixer's own correction or calibration has ended where it should.
    if order is not Order.TIME and (kind := _kind_of_adjustment(mixer)):
        _adjust_the_combiner(mixer, kind, rows)
    _calibrate_intervals(mixer, rows)


def _solved_favorite(mixer: Mixer, rows: HeldOut) -> Favorite:
    kind = _kind_of_adjustment(mixer)
    mix = solve(rows, mixer.engine.loss, kind)
    adjustment = None
    if kind is not None:
        forecasts = adjusted(rows.forecasts, mix.adjustments)
        useful = only(forecasts, np.isfinite(mix.mean_losses))
        adjustment = kind.fit(mix.average(forecasts), useful, rows.y, rows.counts)
    return Favorite(mix, adjustment, mixer.loss, rows.y, mixer.classifies)


@np.errstate(all="ignore")
def _adjust_the_combiner(mixer: Mixer, kind: type[Adjustment], rows: HeldOut) -> None:
    """Add a favourite that adjusts the mix of a combiner which has learned these rows."""
    usable = plausible(rows)
    if not len(usable):
        return
    mixed = _predicted(mixer, usable)
    adjustment = kind.fit(mixed.uncorrected, usable.forecasts, usable.y, usable.counts)
    favorite = Favorite(None, adjustment, mixer.loss, usable.y, mixer.classifies)
    last = usable.last(_REHEARSAL)
    favorite.run_alone(last.forecasts, last.schedule, _predicted(mixer, last))
    favorite.end_rehearsal()
    mixer.favor(favorite, mixer.regret)


def _shuffled(rows: HeldOut) -> HeldOut:
    """Return the rows in a random order that does not depend on the given one."""
    summary = rows.y @ np.arange(1.0, rows.y.shape[1] + 1)
    canonical = np.lexsort([rows.weights, *rows.forecasts[:, :, 0].T, summary])
    return rows.take(np.random.default_rng(0).permutation(canonical))


def _kind_of_adjustment(mixer: Mixer) -> type[Adjustment] | None:
    if any(isinstance(stage, Correction) for stage in mixer.stages):
        return FittedCorrection
    return FittedCalibration if mixer.calibrates else None


def _faded(rows: HeldOut, loss: Scoring, order: Order) -> HeldOut:
    """Return the rows with weights that fade into the past, faster where that clearly pays."""
    if order not in (Order.TIME, Order.PERHAPS_TIME):
        return rows
    n, n_experts, _ = rows.forecasts.shape
    ages = np.arange(n)[::-1]
    half_lives = np.unique(np.maximum(n * np.array(_HALF_LIVES), _SHORTEST_HALF_LIFE))[::-1]
    candidates = [replace(rows, weights=rows.weights * 0.5 ** (ages / h)) for h in half_lives]
    chosen = candidates.pop(0) if order is Order.TIME else rows
    losses = _losses_of_best_mix(chosen, loss)
    for candidate in candidates:
        its_losses = _losses_of_best_mix(candidate, loss)
        gains, counts = losses - its_losses, candidate.counts
        gain = np.average(gains, weights=counts)
        standard_error = np.sqrt(np.average((gains - gain) ** 2, weights=counts) / counts.sum())
        # The candidate was fitted to these very rows, which earns more with more experts.
        if gain > np.sqrt(3 + n_experts / 2) * standard_error:
            chosen, losses = candidate, its_losses
    return chosen


def _losses_of_best_mix(rows: HeldOut, loss: Scoring) -> Floats:
    return row_losses(loss, rows.y, solve(rows, loss).average(rows.forecasts))


def _calibrate_intervals(mixer: Mixer, rows: HeldOut) -> None:
    if mixer.intervals is not None:
        last = rows.last(_TO_CALIBRATE_INTERVALS)
        mixer.intervals.calibrate(last.forecasts, _predicted(mixer, last), last.y, last.weights)


def _predicted(mixer: Mixer, rows: HeldOut) -> Mixed:
    with muted():  # a correction may take so many rows for a forecast far ahead
        return mixer.predict(mixer.rounds(rows.forecasts))
