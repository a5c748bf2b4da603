"""The best that could have been done with hindsight. A loss of NaN marks a missing forecast."""

import numpy as np

from skexperts._engine.jit import contiguous, kernel
from skexperts._typing import Floats
from skexperts.combiners._arithmetic import least


def best_expert(losses: Floats, ensemble_losses: Floats) -> int:
    """Return the expert with the least loss among those that answered every round.

    If all have gaps, it is the one that gains most on the ensemble over the rounds it answered.
    """
    answered = ~np.isnan(losses)
    with np.errstate(over="ignore"):
        totals = np.where(answered, losses, ensemble_losses[:, None]).sum(axis=0)
    complete = answered.all(axis=0)
    eligible = complete if complete.any() else answered.any(axis=0)
    return int(np.flatnonzero(eligible)[totals[eligible].argmin()])


@kernel(seconds_to_compile=1, seconds_per_cell=5e-6)
def _switching(losses: Floats, total: Floats) -> None:
    """Make ``total[m, k]`` the least loss of a sequence that ends at `k` after `m` switches."""
    for t in range(len(losses)):
        for m in range(len(total) - 1, -1, -1):
            entry = least(total[m - 1]) if m else np.inf
            for k in range(losses.shape[1]):
                loss = np.inf if np.isnan(losses[t, k]) else losses[t, k]
                total[m, k] = min(total[m, k], entry) + loss


def best_sequence(losses: Floats, switches: int) -> float:
    """Return the least total loss with at most so many switches; infinity if gaps need more."""
    total = np.zeros((min(switches, len(losses)) + 1, losses.shape[1]))
    _switching(contiguous(losses), total)
    return float(total[-1].min())
