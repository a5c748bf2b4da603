"""Solves for a mix from forecasts of rows that the experts had not learned."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import LEAST_PROBABILITY, Scoring, row_losses
from skexperts._mixing.solving.adjustments import Adjustment
from skexperts._mixing.solving.best_mix import best_mix
from skexperts._mixing.solving.fitted_mix import FittedMix, adjusted, answered, screened
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._default.auto import REACH

_SPREAD = 0.25  # of a normal prior around equal weights, so that a few rows decide little
_HOPELESS = 100.0  # times the best expert's loss: such an expert has diverged, and gets nothing
_FEWEST_ANSWERS = 0.25  # of the most that any expert gave; fewer may have been right by luck
_FEWEST_ROWS = 10  # fewer understate the range of the outcomes
# Of the way from an outcome to its forecasts; some losses are undefined at the outcome.
_NEARLY = 1e-9
_ROUNDING = 1e-9  # the solver's weights below this mean 0


@dataclass
class HeldOut(Part, kind="held out"):
    """Rows with the forecasts of experts that had not learned them. NaN marks a missing one."""

    forecasts: Floats  # (rows, experts, width)
    y: Floats
    weights: Floats  # all above 0

    def __len__(self) -> int:
        return len(self.y)

    @property
    def counts(self) -> Floats:
        """The weights in rows: they add up to the effective size of the sample."""
        relative = self.weights / self.weights.max()
        counts: Floats = relative * relative.sum() / (relative @ relative)
        return counts

    @property
    def answered(self) -> Bools:
        """By row and expert, whether there is a forecast."""
        return answered(self.forecasts)

    @property
    def schedule(self) -> Schedule:
        """That of a stream of these rows."""
        return Schedule.online(self.y, self.weights)

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Return these rows."""
        return type(self)(self.forecasts[rows], self.y[rows], self.weights[rows])

    def last(self, n: int) -> Self:
        """Return a copy of the last `n` rows, which does not keep the others in memory."""
        return self.take(np.arange(len(self))[-n:])

    def with_a_forecast(self) -> Self:
        """Return the rows that some expert has answered."""
        return self.take(np.flatnonzero(self.answered.any(axis=1)))

    def losses(self, loss: Scoring) -> Floats:
        """Return the loss by row and expert, without the row's weight."""
        by_expert = self.forecasts.transpose(1, 0, 2)
        losses = np.column_stack([row_losses(loss, self.y, its) for its in by_expert])
        return np.where(self.answered, losses, np.nan)


def plausible(rows: HeldOut) -> HeldOut:
    """Return the rows that have a forecast, without absurd forecasts or a lone absurd outcome."""
    rows = rows.with_a_forecast()
    if len(rows) < _FEWEST_ROWS:
        return rows
    low, high = np.sort(rows.y, axis=0)[[1, -2]]  # of all outcomes but the two most extreme
    outside = np.maximum(rows.y - high, low - rows.y)
    least_error = np.fmin.reduce(np.abs(rows.forecasts - rows.y[:, None]), axis=1)
    is_absurd = (np.minimum(outside, least_error) > REACH * (high - low)) & (low < high)
    believed = np.where(is_absurd, low, rows.y)
    forecasts = screened(rows.forecasts, believed.min(axis=0), believed.max(axis=0))
    return replace(rows, forecasts=forecasts).take(~is_absurd.any(axis=1)).with_a_forecast()


def solve(rows: HeldOut, loss: Scoring, kind: type[Adjustment] | None = None) -> FittedMix:
    """Return the mix that suits these rows, once each expert has had this `kind` of adjustment.

    An expert thus keeps its weight if it is merely biased, or too timid.
    """
    adjustments: list[Adjustment | None] = [None] * rows.forecasts.shape[1]
    for k, has_answered in enumerate(rows.answered.T):
        if kind is not None and has_answered.any():
            its = rows.take(has_answered)
            adjustments[k] = kind.fit(its.forecasts[:, k], its.forecasts[:, :0], its.y, its.counts)
    rows = replace(rows, forecasts=adjusted(rows.forecasts, adjustments))
    mean_losses = _mean_losses(rows, loss)
    is_useful = np.isfinite(mean_losses)
    useful = replace(rows, forecasts=rows.forecasts[:, is_useful]).with_a_forecast()
    weights = np.zeros(len(is_useful))
    weights[is_useful] = _weights(useful, loss, abs(mean_losses.min()))
    mean = np.average(rows.y, axis=0, weights=rows.counts)
    return FittedMix(weights, mean_losses, mean, adjustments)


def _mean_losses(rows: HeldOut, loss: Scoring) -> Floats:
    """Return each expert's mean loss above a perfect one's, or infinity if it is of no use."""
    # Some losses, such as Poisson's, are not 0 at the outcome, and may not even be defined there.
    nearly_perfect = rows.y + _NEARLY * (np.nanmean(rows.forecasts, axis=1) - rows.y)
    losses = rows.losses(loss) - row_losses(loss, rows.y, nearly_perfect)[:, None]
    n_answers = rows.counts @ rows.answered
    means: Floats = np.nansum(rows.counts[:, None] / n_answers * losses, axis=0)
    means[n_answers < _FEWEST_ANSWERS * n_answers.max()] = np.inf
    means[means - means.min() > _HOPELESS * abs(means.min())] = np.inf
    return means


def _weights(rows: HeldOut, loss: Scoring, least_loss: float) -> Floats:
    """Return the most probable weights, taking the loss for that of normal errors."""
    shares: Floats = rows.weights / rows.weights.mean()

    def score(mixed: Floats, slopes: Floats) -> Floats:
        losses = row_losses(loss, rows.y, mixed, slopes)
        slopes *= shares[:, None]
        return shares * losses

    penalty = least_loss / (_SPREAD**2 * rows.counts.sum())
    weights, _ = best_mix(rows.forecasts, shares[:, None] * rows.losses(loss), score, penalty)
    weights[weights < _ROUNDING] = 0.0
    weights /= weights.sum()
    return weights


def best_smoothing(probabilities: Floats, rows: HeldOut) -> float:
    """Return the share of equal probabilities to mix in, so that no class is called impossible."""
    n_classes, counts = rows.y.shape[1], rows.counts
    given = (probabilities * rows.y).sum(axis=1)

    def cost(log_share: float) -> float:
        share = np.exp(log_share)
        # The prior counts one surprise, and ten rows that went as foreseen.
        prior = log_share + 10 * np.log1p(-share)
        return float(-prior - counts @ np.log((1 - share) * given + share / n_classes))

    return float(np.exp(optimize.minimize_scalar(cost, bounds=(np.log(LEAST_PROBABILITY), 0)).x))
