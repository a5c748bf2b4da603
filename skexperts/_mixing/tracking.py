"""What sharing and the correction both keep for each series: a unit, and a safety net.

Measured in the size of its recent errors, a series can be learned together with any other.
"""

import math
from typing import Any, ClassVar

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.scoring import capped
from skexperts._mixing.stage import Stage, extended
from skexperts._typing import Floats, Record
from skexperts.combiners._arithmetic import grown
from skexperts.combiners._biased import BiasedDuel

REACH = 5.0  # in units
SHARED_FORGETTING = 0.995  # a time, for what all series learn together
_FORGETTING = 0.9  # an update, for what one series does
_NET_CELLS = 5


class Tracking(Stage):
    """A stage whose arrays, named in `by_series`, have a row for each series."""

    by_series: ClassVar[tuple[str, ...]]

    def reserve(self, n_series: int) -> None:
        vars(self).update({name: extended(vars(self)[name], n_series) for name in self.by_series})

    def _restore(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():  # arrays may have been mapped read-only
            vars(self)[name] = np.array(value) if isinstance(value, np.ndarray) else value


def records(*names: str) -> Any:
    """Return the type of a record of these numbers."""
    return np.dtype([(name, float) for name in names])


def new_tracks(shape: tuple[int, ...], *more: str) -> Any:
    """Return records for `add_error`, with room for `more`."""
    return np.zeros(shape, records("updates", "weight", "unit", *more))


def new_nets(shape: tuple[int, ...]) -> Floats:
    """Return states for `net_of`."""
    return np.zeros((*shape, _NET_CELLS))


@jitable
def add_error(track: Record, error: float, weight: float) -> float:
    """Count an error into a series' unit, and return its share in the fading mean."""
    track["updates"] += 1.0
    track["weight"] = capped(_FORGETTING * track["weight"] + weight)
    share: float = min(weight / track["weight"], 1.0)
    track["unit"] = root_mean_square(track["unit"], error, share)
    return share


@jitable
def root_mean_square(before: float, x: float, share: float) -> float:
    """Return the root mean square in which `x` has this `share`, and the past the rest."""
    return grown(before * math.sqrt(1.0 - share), capped(x) * math.sqrt(share))


@jitable
def net_of(state: Floats, beta: float) -> BiasedDuel:
    """Return the paper's biased rule on `state`. Its favourite is the stage's own prediction."""
    n, D, bias, width, log_G = state[0:1], state[1:2], state[2:3], state[3:4], state[4:5]
    return BiasedDuel(beta, 0.5, False, True, n, D, bias, width, log_G)
