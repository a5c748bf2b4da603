"""Tells whether the outcomes that are known are a fair sample of the rows so far.

They are not if a yes is known when it happens, and a no only at the deadline. The rows that still
wait then bias the share of a class by about its lead in time, over the number of rows so far.
"""

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.state import record_type
from skexperts._typing import Floats, Records

_FORGETTING = 0.999  # an outcome; delays may change
# Outcomes of a class that tell its delay. Until they have come, those that were forecast are taken
# to be overdue. For longer, experts that overstate a class would pass for a bias.
_ENOUGH = 5.0

# Fading sums: of a class's known outcomes, of their delays in rows, and of its forecast chances.
_ARRIVALS = record_type("n_known", "delays", "n_expected")


def new_arrivals(n_classes: int) -> Records:
    """Return a record for each class."""
    return np.zeros(n_classes, _ARRIVALS)


@jitable
def add_arrival(arrivals: Records, y: int, delay: float, chances: Floats) -> None:
    """Count in an outcome of class `y`, which came `delay` rows after these `chances`."""
    for c in range(len(arrivals)):
        its = arrivals[c]
        its["n_known"] = _FORGETTING * its["n_known"] + (c == y)
        its["delays"] = _FORGETTING * its["delays"] + (c == y) * delay
        its["n_expected"] = _FORGETTING * its["n_expected"] + chances[c]


@jitable
def spread_of_delays(arrivals: Records, n_waiting: float) -> float:
    """Return by how many rows the classes' delays differ, on average, from that of all.

    It is at most `n_waiting`, the number of rows without an outcome.
    """
    if n_waiting <= 0.0:
        return 0.0
    n_expected, usual, spread = 0.0, 0.0, 0.0
    for c in range(len(arrivals)):
        n_expected += arrivals[c]["n_expected"]
        usual += arrivals[c]["n_expected"] * _mean_delay(arrivals, c, n_waiting)
    for c in range(len(arrivals)):
        distance = abs(_mean_delay(arrivals, c, n_waiting) - usual / n_expected)
        spread += arrivals[c]["n_expected"] * distance
    return min(spread / n_expected, n_waiting)


@jitable
def _mean_delay(arrivals: Records, c: int, n_waiting: float) -> float:
    """Return that of class `c`. An overdue row has waited about as many rows as are waiting."""
    its = arrivals[c]
    n_overdue = max(min(its["n_expected"], _ENOUGH) - its["n_known"], 0.0)
    n_rows = its["n_known"] + n_overdue
    return float((its["delays"] + n_overdue * n_waiting) / n_rows) if n_rows else 0.0
