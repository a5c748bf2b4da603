"""Ridge regression of the outcome on the forecasts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import average, copy
from skexperts._engine.rules import Feedback, Forecasts, Node, sees_forecasts
from skexperts._engine.state import Each, Size
from skexperts._parameters import number
from skexperts._typing import Floats
from skexperts.combiners._arithmetic import grown
from skexperts.combiners._base import Scale
from skexperts.combiners._least_squares import (
    Past,
    _LeastSquares,
    add_row,
    add_up,
    begin,
    finish,
    regression,
)


@jitable
@sees_forecasts
class _RidgeRule(NamedTuple):
    past: Past
    penalty: float
    auto: bool
    prior: Each

    def combine(self, forecasts: Forecasts, weights: Floats, mixed: Floats, work: Floats) -> None:
        copy(self.prior, weights)
        average(forecasts, weights, mixed)
        if self.past.misses[0] == 0.0:  # the prior has been perfect, so it is the solution
            return
        fit, n_awake = regression(self.past, work), 0
        for k in range(len(weights)):
            fit.chosen[k] = forecasts.awake[k]
            n_awake += forecasts.awake[k]
        unit = n_awake * self.past.typical_charge() if self.auto else 1.0
        root = math.sqrt(self.penalty) * math.sqrt(unit)
        begin(fit, self.past)
        # However small the penalty, a slight pull to 0 keeps rounding from setting equal experts
        # against each other. What rounding can do grows with the residual.
        slight = 1e-7 * math.sqrt(math.fabs(self.past.triangle[-1]) / fit.units[-1] + 1e-8)
        for k in range(len(weights)):  # the penalty: a row for each expert
            for j in range(len(weights)):
                fit.row[j] = 0.0
            pull = root / fit.units[k]
            fit.row[k] = grown(pull, slight)
            fit.row[-1] = weights[k] * (root / fit.units[-1]) * (pull / fit.row[k])
            add_row(fit)
        finish(fit)
        copy(fit.solution, weights)
        add_up(forecasts, weights, mixed)

    def update(self, feedback: Feedback) -> None:
        self.past.remember(feedback)


@dataclass(repr=False, eq=False)
class OnlineRidge(_LeastSquares):
    """The weights `w` that minimise the squared errors so far plus ``alpha · |w - prior|²``.

    They may be negative and need not add up to 1, so the mix can leave the forecasts' range and
    undo a bias. It is for regression under the squared error. With ``scale=1.0`` this is opera's
    Ridge. A round takes time cubic in the number of experts.

    Parameters
    ----------
    alpha : float, default=3.0
        The strength of the penalty.
    forgetting : float in (0, 1], default=1.0
        Each round multiplies the earlier squared errors by this. The penalty stays.
    scale : float or "auto", default="auto"
        Divides the squared errors. "auto" is the geometric mean of those of the mix, or of the
        best expert if that is less, times the number of experts: more of them overfit more.
    prior : array-like of shape (n_experts,), default=None
        The first round's weights, up to a factor; uniform if None.

    Notes
    -----
    These notes hold for `NNLS` too. Neither has an intercept, and ``weights_`` and the report show
    the weights as they are used. They need forecasts, so they cannot `start` a game on bare losses.
    They refuse classes and other losses, also inside a `Pool` or a `SafetyNet`.

    - If an expert sleeps, the regression is on those awake. Later the sleeper is taken to have
      forecast the mix, in its own usual proportion to the outcome.
    - An expert that is added is taken to have forecast, in the past, what today's weights would
      have.
    - Sample weights multiply the squared errors, and several outputs share one set of weights.
    - The ridge shares the weight among equal or collinear experts, where `NNLS` picks.
    - If an expert diverges, the prediction suffers when it leaps, but stays finite. Without
      `forgetting` that expert never regains weight.
    - Memory grows with the square of the experts. Neither it nor a round's time grows with the
      rounds.

    Examples
    --------
    >>> import numpy as np
    >>> from skexperts import ForecastCombiner
    >>> y, error = np.random.default_rng(0).normal(size=(2, 500))
    >>> ForecastCombiner("ridge").fit(np.c_[y + error, y + 2 * error], y).weights_.round(2)
    array([ 2., -1.])
    """

    alpha: float = 3.0
    forgetting: float = 1.0
    scale: Scale = "auto"
    prior: ArrayLike | None = None

    def _node(self, size: Size) -> Node:
        penalty = number(self, "alpha") * self._charging()[0]
        return self._regression_node(size, _RidgeRule, penalty, self._auto(), self._prior(size))
