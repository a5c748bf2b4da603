"""What sharing and the correction both keep for each series: a unit, and a safety net.

Measured in the size of its recent errors, a series can be learned together with any other. That
size counts in the error that is being learned, so no row teaches much. But where the errors are
mostly small and sometimes large, as with intermittent demand, this would mute just the spikes, and
teach the usual outcome in place of the mean. Such a *spiky* series is measured in the long-run size
of its earlier errors.
"""

import math

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.scoring import capped
from skexperts._engine.state import record_type
from skexperts._typing import Floats, Record, Records
from skexperts.combiners._arithmetic import grown, larger
from skexperts.combiners._biased import BiasedDuel

# In units: how far a forecast or an error counts in full, so that no wild one teaches much.
REACH = 5.0
# A time, for what all series learn together; slow, as they bring many rows.
SHARED_FORGETTING = 0.995
_FORGETTING = 0.9  # an update, for a series' unit; quick, so that it follows a change of scale
_LONG_FORGETTING = 0.99  # slow enough to remember the last spike
_NET_CELLS = 5  # the arrays of a `BiasedDuel`

_MANY_ZEROS = 0.2  # the share of outcomes from which a series is spiky; fewer may be closed Sundays
_HEAVY_TAILS = 1.7  # or this root mean square error over the mean absolute one; 1.25 if normal
_TALLEST = 30.0  # units, beyond which even a spike is muted, as it is more likely a glitch
_LEAST_UNIT = 2.0  # of a spiky series, in long-run units: its spikes then lie within `REACH`

# A track has a series' number of updates, and its recent root mean square error with that mean's
# weight. Then the same for the long run, with the mean absolute error and the share of zeros. Last,
# the value that all outcomes have had, or NaN.
_TRACK = "updates", "weight", "unit", "long_weight", "long_unit", "long_error", "zeros", "constant"


def new_tracks(shape: tuple[int, ...], *more: str) -> Records:
    """Return records for `add_error`, with `more` fields."""
    return np.zeros(shape, record_type(*_TRACK, *more))


def new_nets(shape: tuple[int, ...]) -> Floats:
    """Return states for `net_of`."""
    return np.zeros((*shape, _NET_CELLS))


@jitable
def is_spiky(track: Record) -> bool:
    """Tell whether a series' outcomes are often 0, or its errors have heavy tails."""
    has_heavy_tails = track["long_unit"] > _HEAVY_TAILS * track["long_error"]
    return bool(track["zeros"] > _MANY_ZEROS or has_heavy_tails)


@jitable
def is_flat(track: Record) -> bool:
    """Tell whether a series' outcomes have all been 0, or several have all been the same.

    Nothing tells the size of its first spike, and its rows would teach that there are none.
    """
    constant = track["constant"]
    return bool(constant == 0.0 or (track["updates"] > 2.0 and not math.isnan(constant)))


@jitable
def unit_of(track: Record) -> float:
    """Return the unit for a series' next row. A spiky one remembers its spikes between them."""
    least = _LEAST_UNIT * track["long_unit"] if is_spiky(track) else 0.0
    return larger(track["unit"], least)


@jitable
def spike_unit(earlier_unit: float, x: float) -> float:
    """Return the unit in which a spiky series learns `x`. Only an absurd `x` changes it."""
    return larger(earlier_unit, capped(math.fabs(x)) / _TALLEST)


@jitable
def add_error(track: Record, error: float, weight: float) -> float:
    """Count an error into a series' recent unit, and return its share in that fading mean."""
    track["updates"] += 1.0
    track["weight"] = capped(_FORGETTING * track["weight"] + weight)
    share: float = min(weight / track["weight"], 1.0)
    track["unit"] = root_mean_square(track["unit"], error, share)
    return share


@jitable
def add_to_long_run(track: Record, y: float, error: float, weight: float) -> float:
    """Count a row into the long-run means, after `add_error`, and return its share in them."""
    if is_flat(track) and y != track["constant"]:  # errors so far were no guide to this one
        track["long_unit"] = track["long_error"] = 0.0
    is_constant = track["long_weight"] == 0.0 or y == track["constant"]
    track["constant"] = y if is_constant else math.nan
    track["long_weight"] = capped(_LONG_FORGETTING * track["long_weight"] + weight)
    share: float = min(weight / track["long_weight"], 1.0)
    track["zeros"] += share * ((1.0 if y == 0.0 else 0.0) - track["zeros"])
    size = _tamed(error, track["long_unit"])
    track["long_error"] += share * (size - track["long_error"])
    track["long_unit"] = long_run_size(track["long_unit"], error, share, track["unit"])
    track["long_error"] = min(track["long_error"], track["long_unit"])
    return share


@jitable
def long_run_size(before: float, x: float, share: float, recent: float) -> float:
    """Return a `root_mean_square` that neither an absurd `x` nor a distant past can dominate."""
    size = root_mean_square(before, _tamed(x, before), share)
    return min(size, _TALLEST * recent)


@jitable
def _tamed(x: float, usual: float) -> float:
    size = capped(math.fabs(x))
    return min(size, _TALLEST * usual) if usual > 0.0 else size


@jitable
def root_mean_square(before: float, x: float, share: float) -> float:
    """Return the root mean square in which `x` has this `share`, and the past the rest."""
    return grown(before * math.sqrt(1.0 - share), capped(x) * math.sqrt(share))


@jitable
def net_of(state: Floats, beta: float) -> BiasedDuel:
    """Return the paper's biased rule on `state`. Its favourite is the stage's own prediction."""
    n, D, bias, root_V, log_G = state[0:1], state[1:2], state[2:3], state[3:4], state[4:5]
    return BiasedDuel(beta, 0.5, False, True, n, D, bias, root_V, log_G)
