"""Tells a quantity that can be negative from one that stops at 0, such as sales and counts.

A count may still be negative now and then, where a return or an over-count is booked.
"""

import math

from skexperts._engine.jit import jitable
from skexperts._typing import Record

SIGN_FIELDS = "negatives", "outcomes"  # fading counts
SIGN_FORGETTING = 0.99  # so that one old return does not lift the floor for good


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
