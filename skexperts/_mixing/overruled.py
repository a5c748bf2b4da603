"""Notices a prediction from which the screens have left out most of the weight.

No rule can always tell a blow-up from a real move, so the user is told.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skexperts._engine.layout import Layout
from skexperts._mixing.screening import FEWEST_ROUNDS
from skexperts._mixing.solving.fitted_mix import answered
from skexperts._typing import Floats, Ints

# Of the expert's largest recent errors. A prediction that has moved less is within the noise.
_NOTICEABLE = 3.0

_REASONS = {
    "consensus": "the others, and the expert has lately been poor",
    "range": "the outcomes so far",
    "leader": "those of the other experts that have lately done well",
}


class Overruled(NamedTuple):
    """The heaviest of the experts that were left out, and the screen that did it."""

    expert: int
    screen: str

    def message(self, name: object) -> str:
        """Return the warning."""
        reason = _REASONS[self.screen]
        return (
            "Experts that hold most of the weight were left out of a prediction, by the "
            f"{self.screen} screen: the forecast of {name!r} lies far from {reason}. Check it, and "
            "X, for wrong values. If it follows a real move, the predictions lag until the "
            "outcomes show that. To follow it at once, weigh the forecasts by the weights "
            "yourself, or choose a combiner without screens."
        )


def tolerances_of(layout: Layout, states: Floats) -> Floats:
    """Return by series and expert how far its being left out may move a prediction unremarked.

    There is no limit in a young series, nor for a combiner that only has the default inside.
    """
    n_rounds = states[:, layout.where("consensus.n_answered")]
    errors = states[:, layout.where("favorite.leader.error")]
    if not (n_rounds.size and errors.size):
        return np.full((len(states), layout.size.n), np.inf)
    return np.where(n_rounds >= FEWEST_ROUNDS, _NOTICEABLE * errors, np.inf)


@np.errstate(all="ignore")
def find_overruled(
    forecasts: Floats,
    predicted: Floats,
    weights: Floats,
    tolerances: Floats,
    left_out_by: Ints,
    screens: Sequence[str],
) -> list[Overruled]:
    """Return each expert that was overruled in some row.

    By row and expert, `weights` are those before the forecasts were known, and `left_out_by` has
    the number of one of the `screens`, from 1, or else 0. A row counts only if the prediction is
    further from the mix by those weights than the expert's entry of `tolerances`.
    """
    is_awake = answered(forecasts)
    shares = weights * is_awake
    shares /= shares.sum(axis=1, keepdims=True)
    lost = shares * (left_out_by > 0)
    promised = np.where(is_awake[:, :, None], shares[:, :, None] * forecasts, 0.0).sum(axis=1)
    distances = np.abs(predicted - promised).max(axis=1)

    rows = np.flatnonzero(lost.sum(axis=1) > 0.5)
    rows = rows[distances[rows] > tolerances[rows, lost[rows].argmax(axis=1)]]
    experts, first = np.unique(lost[rows].argmax(axis=1), return_index=True)
    numbers = left_out_by[rows[first], experts]
    return [Overruled(int(k), screens[j - 1]) for k, j in zip(experts, numbers, strict=True)]
