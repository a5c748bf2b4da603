"""Tells whether a quantity stops at 0, as sales do, or at a ceiling, as a wind farm's output does.

A count may still be negative now and then, where a return is booked, and a meter may overshoot.
"""

import math

from skexperts._engine.jit import jitable
from skexperts._typing import Floats, Record

SIGN_FIELDS = "negatives", "outcomes"  # fading counts
SIGN_FORGETTING = 0.99  # so that one old return does not lift the floor for good

# The value that may be a ceiling; fading counts of the outcomes that were at it as forecast, and
# above it; and whether one has since been below it, which none is in a series that only climbs.
CEILING_FIELDS = "ceiling", "n_at_ceiling", "n_above_ceiling", "has_fallen"
_CEILING_FORGETTING = 0.998  # slow, as a calm spell does not move a capacity
_PILE = 3.0  # outcomes at one value; fewer may tie by chance
_FORGOTTEN = 0.8  # what is left of one outcome after about 100 others; it may have been a glitch
_RARELY = 50.0  # outcomes at the ceiling, for each but the first that may pass it
_SAME = 1e-6  # relative; forecasts often come in single precision


@jitable
def fade_signs(counts: Record, forgetting: float) -> None:
    """Multiply the counts by `forgetting`."""
    counts["negatives"] *= forgetting
    counts["outcomes"] *= forgetting


@jitable
def add_sign(counts: Record, y: float, forecast: float) -> None:
    """Count an outcome in. A negative one that was forecast is no accident, and never fades."""
    counts["outcomes"] += 1.0
    if y < 0.0:
        counts["negatives"] += math.inf if forecast < 0.0 else 1.0


@jitable
def stops_at_zero(counts: Record, level: float) -> bool:
    """Tell whether, but for one, at most the share `level` of the outcomes were negative."""
    return bool(counts["negatives"] - 1.0 <= level * counts["outcomes"])


@jitable
def add_to_ceiling(counts: Record, y: float, forecasts: Floats) -> None:
    """Count in an outcome, for which each expert's highest forecast is among the `forecasts`."""
    counts["n_at_ceiling"] *= _CEILING_FORGETTING
    counts["n_above_ceiling"] *= _CEILING_FORGETTING
    is_disproved = False
    if _is_same(y, counts["ceiling"]):
        was_forecast = False
        for forecast in forecasts:
            was_forecast |= _is_same(forecast, y)
        counts["n_at_ceiling"] += was_forecast
    elif y < counts["ceiling"]:
        counts["has_fallen"] = 1.0
    else:
        is_too_often = _RARELY * counts["n_above_ceiling"] > counts["n_at_ceiling"]
        is_disproved = is_too_often or counts["n_at_ceiling"] < _PILE
        counts["n_above_ceiling"] += 1.0
    if is_disproved or counts["n_at_ceiling"] < _FORGOTTEN:
        counts["ceiling"], counts["n_at_ceiling"] = y, 1.0
        counts["n_above_ceiling"] = counts["has_fallen"] = 0.0


@jitable
def ceiling_for(counts: Record, forecast: float) -> float:
    """Return the ceiling; or infinity if there is none, or if `forecast` lies above it."""
    ceiling: float = counts["ceiling"]
    has_ceiling = counts["n_at_ceiling"] >= _PILE and counts["has_fallen"]
    if has_ceiling and (forecast <= ceiling or _is_same(forecast, ceiling)):
        return max(ceiling, forecast)
    return math.inf


@jitable
def _is_same(a: float, b: float) -> bool:
    return math.fabs(a - b) <= _SAME * math.fabs(b)
