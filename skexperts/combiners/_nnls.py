"""Non-negative least squares, by the active-set method of Lawson and Hanson."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import average, copy
from skexperts._engine.rules import Feedback, Forecasts, Node, sees_forecasts
from skexperts._engine.state import Each, Size
from skexperts._typing import Bools, Floats
from skexperts.combiners._least_squares import (
    Past,
    Regression,
    _LeastSquares,
    add_up,
    begin,
    finish,
    regression,
)

_WARM_UP = 5  # rounds. An exact fit to fewer can have huge weights.


@jitable
@sees_forecasts
class _NNLSRule(NamedTuple):
    past: Past
    previous: Each  # weights. The same experts are usually chosen again, so they are tried first.

    def combine(self, forecasts: Forecasts, weights: Floats, mixed: Floats, work: Floats) -> None:
        fit = regression(self.past, work)
        for k in range(len(weights)):
            weights[k], fit.chosen[k] = 0.0, forecasts.awake[k] and self.previous[k] > 0.0
        if self.past.misses[0] < min(len(weights), _WARM_UP):
            average(forecasts, weights, mixed)
            return
        for _ in range(10 * len(weights)):  # only rounding could keep it going
            begin(fit, self.past)
            finish(fit)
            if _reach(fit, weights) and not _choose_another(fit, forecasts.awake):
                break
        add_up(forecasts, weights, mixed)

    def update(self, feedback: Feedback) -> None:
        self.past.remember(feedback)
        copy(feedback.weights, self.previous)


@jitable
def _reach(fit: Regression, weights: Floats) -> bool:
    """Move `weights` to the solution, and tell whether they got there.

    If one of them falls to 0 on the way, they stop, and that expert is dropped.
    """
    step, dropped = math.inf, -1
    for k in range(len(weights)):
        if fit.chosen[k] and not fit.solution[k] > 0.0:
            limit = weights[k] / (weights[k] - fit.solution[k]) if weights[k] > 0.0 else 0.0
            if limit < step:
                step, dropped = limit, k
    if dropped < 0:
        copy(fit.solution, weights)
        return True
    for k in range(len(weights)):
        weights[k] += step * (fit.solution[k] - weights[k])
    weights[dropped] = fit.chosen[dropped] = 0.0
    return False


@jitable
def _choose_another(fit: Regression, awake: Bools) -> bool:
    """Choose the expert that promises most, and tell whether there is one."""
    best, gain = -1, 0.0
    for k in range(len(awake)):
        if awake[k] and not fit.chosen[k] and fit.gain[k] > gain:
            best, gain = k, fit.gain[k]
    if best >= 0:
        fit.chosen[best] = 1.0
    return best >= 0


@dataclass(repr=False, eq=False)
class NNLS(_LeastSquares):
    """The non-negative weights with the least squared error so far, as in sktime's NNLSEnsemble.

    They need not add up to 1, so the mix can leave the forecasts' range and undo a bias. It is for
    regression under the squared error. It predicts the plain average until that has erred in as
    many rounds as there are experts, or in five. A round takes time cubic in the number of experts.
    The notes of `OnlineRidge` hold here too.

    Parameters
    ----------
    forgetting : float in (0, 1], default=1.0
        Each round multiplies the earlier squared errors by this.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> ForecastCombiner("nnls").fit([[1, 9], [2, 5], [4, 7]], [2, 4, 8]).weights_.round(2)
    array([2., 0.])
    """

    forgetting: float = 1.0

    def _node(self, size: Size) -> Node:
        return self._regression_node(size, _NNLSRule, size.each())
