"""The median of the forecasts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import average
from skexperts._engine.rules import Feedback, Forecasts, Node, sees_forecasts
from skexperts._engine.state import Size
from skexperts._typing import Floats
from skexperts.combiners._base import Combiner


@jitable
@sees_forecasts
class MedianRule(NamedTuple):
    classes: bool

    def combine(self, forecasts: Forecasts, weights: Floats, mixed: Floats, work: Floats) -> None:
        n_awake = 0
        for k in range(len(weights)):
            weights[k] = 0.0
            n_awake += forecasts.awake[k]
        for c in range(len(mixed)):
            low, n_low = ranked(forecasts, c, (n_awake - 1) // 2)
            high, n_high = ranked(forecasts, c, n_awake // 2)
            mixed[c] = low if low == high else 0.5 * low + 0.5 * high
            half = 0.5 * (mixed[c] if self.classes else 1.0 / len(mixed))
            for k in range(len(weights)):
                if forecasts.awake[k]:
                    value = forecasts.values[k, c]
                    weights[k] += half * ((value == low) / n_low + (value == high) / n_high)
        if self.classes:  # the classes' medians need not add up to 1
            average(forecasts, weights, mixed)

    def update(self, feedback: Feedback) -> None:
        """Learn nothing."""


@jitable
def ranked(forecasts: Forecasts, c: int, rank: int) -> tuple[float, int]:
    """Return entry `c` of the forecast with this `rank` there, and how many experts gave it."""
    values, awake = forecasts.values, forecasts.awake
    too_low, too_high, value, n_equal = -math.inf, math.inf, 0.0, 0
    for k in range(len(awake)):
        if awake[k] and too_low < values[k, c] < too_high:
            value, n_below, n_equal = values[k, c], 0, 0
            for j in range(len(awake)):
                n_below += awake[j] & (values[j, c] < value)
                n_equal += awake[j] & (values[j, c] == value)
            if n_below > rank:
                too_high = value
            elif n_below + n_equal <= rank:
                too_low = value
            else:
                break
    return value, n_equal


@dataclass(repr=False, eq=False)
class Median(Combiner):
    """The median of the experts that answer. It learns nothing, and ignores a wild minority.

    A row's weights lie on its middle forecasts, so ``weights_``, which is asked before the row, is
    uniform. Each output has its own median, and the weights are then the outputs' average. For
    classes, each class's middle experts get its median probability as their weight, and their
    probabilities are averaged; with two classes that is the median.

    It needs forecasts, so it cannot `start` a game on bare losses.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> model = ForecastCombiner("median").fit([[1, 2, 3]], [2])
    >>> model.predict([[4, 1e9, 5], [4, float("nan"), 5]])
    array([5. , 4.5])
    """

    def _node(self, size: Size) -> Node:
        self._require_forecasts(size)
        return self._node_of(MedianRule(size.classes))
