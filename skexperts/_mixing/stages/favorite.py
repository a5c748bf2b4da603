"""Carries what `fit` has solved for into a stream, as the favourite of the paper's biased rule."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skexperts._engine.jit import kernel
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import LEAST_PROBABILITY, capped, difference, row_losses
from skexperts._mixing.loss_adapters import as_loss
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.solving.adjustments import Adjustment
from skexperts._mixing.solving.fitted_mix import FittedMix, adjusted, answered, only, screened
from skexperts._mixing.solving.weights import HeldOut
from skexperts._mixing.stages.base import Stage
from skexperts._mixing.stages.tracking import net_of, new_nets
from skexperts._typing import Bools, Floats, Ints
from skexperts.losses import Loss

_BETA = 1.0  # a stronger bias is slower to follow a change, and gains next to nothing


class Favorite(Stage, kind="favorite"):
    """Predicts as was fitted, until its challenger, the stages before it, does clearly better.

    It applies its `adjustment` to its own `mix`, or without one to that of the combiner.
    """

    def __init__(
        self,
        mix: FittedMix | None,
        adjustment: Adjustment | None,
        loss: Loss,
        y: Floats,
        classifies: bool,
    ) -> None:
        self.mix = mix
        self.adjustment = adjustment
        self.classifies = classifies
        self.smoothing = 0.0  # the share of equal probabilities in a prediction of classes
        self.loss = loss
        self.low, self.high = y.min(axis=0), y.max(axis=0)
        self.n_fitted, self.n_learned = float(len(y)), 0.0  # rows
        self.net = new_nets(())
        # Rows that an untrained challenger is to learn first. That waits until a stream begins,
        # so that a model that is only fitted plays no round.
        self.rehearsal: HeldOut | None = None
        self.n_notes = 2 * y.shape[1]  # the favourite's prediction, and then the challenger's

    @np.errstate(all="ignore")
    def screened(self, forecasts: Floats) -> Floats:
        """Return the forecasts, with NaN for those that are absurd for the rows of the fit."""
        return screened(forecasts, self.low, self.high)

    @np.errstate(all="ignore")
    def predict(self, forecasts: Floats) -> Floats:
        """Return the predictions of a favourite with its own mix, from `screened` forecasts."""
        return self._predict(forecasts, None)

    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        values, uncorrected = np.empty_like(mixed.values), np.empty_like(mixed.uncorrected)
        blended = mixed._replace(values=values, uncorrected=uncorrected)
        return (rounds, schedule, mixed, blended), blended

    @np.errstate(all="ignore")
    def run(self, arguments: tuple[Any, ...]) -> None:
        rounds, schedule, mixed, blended = arguments
        first = len(rounds.series) - len(schedule.due)
        favorite, challenger = rounds.notes[:, : len(self.low)], rounds.notes[:, len(self.low) :]
        # These have an entry before each update, and one after the last.
        lows = np.minimum.accumulate(np.vstack([self.low, schedule.y]))
        highs = np.maximum.accumulate(np.vstack([self.high, schedule.y]))
        shares = np.empty(len(lows))

        low, high = lows[schedule.due], highs[schedule.due]
        forecasts = screened(rounds.forecasts[first:], low, high, in_a_stream=True)
        favorite[first:] = self._predict(forecasts, mixed.uncorrected)
        challenger[first:] = self._smoothed(mixed.values, self.n_learned + schedule.due[:, None])
        loss = self.loss._scoring()
        ours = row_losses(loss, schedule.y, favorite[first + schedule.rows])
        theirs = row_losses(loss, schedule.y, challenger[first + schedule.rows])
        net = self.net.copy()
        _contest(net, ours, theirs, schedule.sample_weight, shares)
        if len(schedule.rows):
            self.net, self.low, self.high = net, lows[-1].copy(), highs[-1].copy()
            self.n_learned += len(schedule.rows)

        share = shares[schedule.due, None]
        blended.values[:] = _blend(favorite[first:], challenger[first:], share)
        blended.uncorrected[:] = mixed.uncorrected
        if self.mix is not None and mixed.weights.size:
            weights = self.mix.weights_among(answered(forecasts))
            blended.weights[:] = _blend(weights, mixed.weights, share)
        if self.mix is not None and mixed.uncorrected.size:
            blended.uncorrected[:] = _blend(self.mix.average(forecasts), mixed.uncorrected, share)

    def end_rehearsal(self) -> None:
        """After a run on rows of the fit, keep the size of the gaps, but not who won them."""
        net_of(self.net, _BETA).restate(0, 0.0)
        self.rehearsal, self.n_learned = None, 0.0

    def own_weights(self, awake: Bools | None) -> Floats:
        """Return, as one row, the weights of a favourite that has its own mix."""
        assert self.mix is not None
        if awake is None or not awake.any():
            awake = np.ones(len(self.mix.weights), dtype=bool)
        return self.mix.weights_among(awake[None])

    def weights(self, series: Ints, weights: Floats, awake: Bools | None) -> Floats:
        if self.mix is None:
            return weights
        share = net_of(self.net, _BETA).challenger_weight(0)
        return _blend(self.own_weights(awake), weights, share)

    def with_experts(self, origin: Ints) -> Self:
        twin = copy(self)
        twin.mix = self.mix and self.mix.with_experts(origin)
        twin.adjustment = self.adjustment and self.adjustment.with_experts(origin)
        if self.rehearsal is not None:
            forecasts = only(self.rehearsal.forecasts[:, origin], origin >= 0)
            twin.rehearsal = replace(self.rehearsal, forecasts=forecasts)
        return twin

    def _predict(self, forecasts: Floats, combined: Floats | None) -> Floats:
        if self.mix is not None:
            forecasts = adjusted(forecasts, self.mix.adjustments)
            combined = self.mix.average(forecasts)
        assert combined is not None
        if self.adjustment is not None:
            combined = self.adjustment(combined, forecasts)
        return self._smoothed(combined)

    def _smoothed(self, values: Floats, n_learned: ArrayLike = 0.0) -> Floats:
        """Mix in equal probabilities. The challenger outgrows what a small table called for."""
        if not self.classifies:
            return values
        share = self.smoothing * self.n_fitted / np.add(self.n_fitted, n_learned)
        return np.maximum(_blend(values, 1 / values.shape[1], share), LEAST_PROBABILITY)

    def _fields(self) -> dict[str, Any]:
        labels = getattr(self.loss, "labels", []) if self.classifies else None
        return vars(self) | {"loss": self.loss._given(), "labels": labels}

    def _restore(self, fields: dict[str, Any]) -> None:
        loss = as_loss(fields.pop("loss"), fields.pop("labels"))
        vars(self).update(fields, loss=loss)


def _blend(values: Floats, others: Floats | float, share: Floats | float) -> Floats:
    return (1 - share) * values + share * others


@kernel(seconds_to_compile=1, seconds_per_cell=3e-6)
def _contest(net: Floats, ours: Floats, theirs: Floats, weights: Floats, shares: Floats) -> None:
    """Teach `net` the two sides' losses, and fill in the challenger's `shares`."""
    duel = net_of(net, _BETA)
    shares[0] = duel.challenger_weight(0)
    for j in range(len(weights)):
        duel.contest(0, capped(weights[j] * difference(theirs[j], ours[j])))
        # A lead that was saved up in quiet times would delay the answer to a change.
        duel.restate(0, min(duel.D[0], 0.0))
        shares[j + 1] = duel.challenger_weight(0)
