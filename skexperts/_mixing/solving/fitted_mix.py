"""What `fit` solves for: fixed weights. NumPy applies them to a whole table at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skexperts._mixing.solving.adjustments import Adjustment
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints
from skexperts._workers import muted
from skexperts.combiners._default.auto import REACH
from skexperts.combiners._default.screens import is_alone_outside

# Experts that hold less weight than this were chosen to offset the others, and not to stand alone.
_ENOUGH_WEIGHT = 0.1


@dataclass
class FittedMix(Part, kind="fitted mix"):
    """A weighted average of the experts that answer. NaN marks a missing forecast."""

    weights: Floats
    mean_losses: Floats  # of the experts; infinite for one that is of no use
    mean: Floats  # of the outcomes, for a row that nobody answers
    adjustments: list[Adjustment | None]  # the weights are for each expert's `adjusted` forecasts

    def weights_among(self, awake: Bools) -> Floats:
        """Return each row's weights, shared out among those awake, or else all on their best."""
        weights = awake * self.weights
        best = np.where(awake, np.nan_to_num(self.mean_losses), np.inf).argmin(axis=1)
        needs_stand_in = (weights.sum(axis=1) < _ENOUGH_WEIGHT) & awake.any(axis=1)
        weights[needs_stand_in] = best[needs_stand_in, None] == np.arange(len(self.weights))
        totals = weights.sum(axis=1, keepdims=True)
        return np.asarray(weights / np.where(totals > 0, totals, 1.0))

    def average(self, forecasts: Floats) -> Floats:
        """Return the mix of each row."""
        awake = answered(forecasts)
        weights = self.weights_among(awake)[:, :, None]
        mix = (weights * np.where(awake[:, :, None], forecasts, 0.0)).sum(axis=1)
        return np.where(awake.any(axis=1, keepdims=True), mix, self.mean)

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``. A newcomer, -1, gets no weight."""
        is_kept = np.isin(np.arange(len(self.weights)), origin)
        weights = self.weights_among(is_kept[None])[0]
        return type(self)(
            np.where(origin < 0, 0.0, weights[origin]),
            np.where(origin < 0, np.inf, self.mean_losses[origin]),
            self.mean,
            [None if k < 0 else self.adjustments[k] for k in origin],
        )


def answered(forecasts: Floats) -> Bools:
    """Mark, by row and expert, the forecasts that are given."""
    return np.asarray(np.isfinite(forecasts).all(axis=2))


def only(forecasts: Floats, kept: Bools) -> Floats:
    """Return the forecasts that are `kept`, by expert or by row and expert, and else NaN."""
    return np.where(kept[..., None], forecasts, np.nan)


def adjusted(forecasts: Floats, adjustments: list[Adjustment | None]) -> Floats:
    """Return the forecasts, each after its expert's own adjustment."""
    result = forecasts.copy()
    for k, adjust in enumerate(adjustments):
        if adjust is not None:
            result[:, k] = adjust(forecasts[:, k], forecasts[:, :0])
    return result


def screened(forecasts: Floats, low: Floats, high: Floats, in_a_stream: bool = False) -> Floats:
    """Return the forecasts with NaN for those that are far outside outcomes from `low` to `high`.

    In a stream, far is as for the default's range screen. A model that was only fitted lets a lone
    forecast go further: its experts cannot diverge, and no outcome would come to bring one back.
    """
    low, high = low[..., None, :], high[..., None, :]
    forecasts = only(forecasts, answered(forecasts))
    outside = np.maximum(forecasts - high, low - forecasts)
    nearest = np.fmin.reduce(outside, axis=1, keepdims=True)  # if all go far, none is at fault
    is_near = outside <= REACH * np.maximum(high - low, nearest)
    if in_a_stream and (outside > high - low).any():
        with muted():  # a row without forecasts has no median
            medians = np.nanmedian(outside.clip(min=0), axis=1, keepdims=True)
        is_near &= ~is_alone_outside(outside, high - low, medians)
    return only(forecasts, np.asarray(is_near.all(axis=2)))
