"""The default combiner. docs/default.md has the table of its guards."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.state import Each, Size
from skexperts._typing import Floats
from skexperts.combiners._base import Combiner
from skexperts.combiners._biased import BiasedLazySubgradient, safety_net
from skexperts.combiners._default.consensus import ConsensusScreen
from skexperts.combiners._default.outcome_limit import OutcomeLimit
from skexperts.combiners._default.screens import LeaderScreen, RangeScreen
from skexperts.combiners._leaders import AdaHedge, Uniform
from skexperts.combiners._second_order import MLEWA, MLPoly

# How far off a forecast is left out, in ranges or errors; ordinary ones stay well within.
REACH = 10.0
# Memories of about 100 and 10 rounds: one averages out noise, and one follows a change.
_SLOW, _FAST = 0.99, 0.9


@jitable
class _InverseLossRule(NamedTuple):
    """Weighs by the recent loss `L` to the power -4."""

    forgetting: float
    L: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        best = math.inf
        for k in range(len(weights)):
            if forecasts.awake[k] and best > self.L[k]:
                best = self.L[k]
        for k in range(len(weights)):
            ratio = 1.0 if best == self.L[k] else best / self.L[k] if best > 0.0 else 0.0
            weights[k] = (ratio * ratio) * (ratio * ratio)

    def update(self, feedback: Feedback) -> None:
        for k in range(len(self.L)):
            self.L[k] = self.forgetting * self.L[k] + feedback.charges[k]


@dataclass(repr=False, eq=False)
class Auto(Combiner):
    """The default, ``combiner="auto"``: it leaves out what is far off, and mixes the rest.

    Five rules with different memories mix the forecasts, and `MLPoly` mixes the five.
    `BiasedLazySubgradient` holds that mix, its favourite, against `AdaHedge`. That gives it a
    regret bound, which a backtest reports. Screens leave wild forecasts out of a round, and an
    absurd outcome is learned as an ordinary large error. The manual's page "The default" has a
    table of these guards, and says what they do not catch.

    Parameters
    ----------
    beta : float, default=10.0
        The safety net's bias towards the pool; see `BiasedLazySubgradient`.

    Notes
    -----
    **The five rules** are `MLPoly`; `MLPoly` forgetting at 0.99; `MLEWA` forgetting at 0.9; weights
    proportional to the recent loss, fading by 0.9, to the power −4; and the plain average. In the
    safety net, their mix and `AdaHedge` are each charged the loss of their own prediction.

    **In the first round** there is no range, and a forecast sits out if it is 1,000 times the size
    of another that is not 0. A few outcomes understate the range, so for ten rounds accurate
    experts may go further.

    **A limited outcome** is limited for sharing, corrections and intervals too, but not for
    ``regret_``. Outputs are judged one by one, and classes are not limited.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> model = ForecastCombiner().fit([[9, 11], [19, 21], [14, 16]], [10, 20, 15])
    >>> model.predict([[11, 13], [11, 1e12]])
    array([12., 11.])
    """

    beta: float = 10.0

    def _pool(self, size: Size) -> dict[str, Node]:
        return {
            "MLPoly": MLPoly()._node(size),
            "slow MLPoly": MLPoly(forgetting=_SLOW)._node(size),
            "fast MLEWA": MLEWA(forgetting=_FAST)._node(size),
            "inverse loss": self._node_of(_InverseLossRule(_FAST, size.each())),
            "average": Uniform()._node(size),
        }

    def _leader_screen(self, node: Node, size: Size) -> Node:
        return replace(node, screens={"leader": LeaderScreen.of(REACH, _SLOW, size)})

    def _safety_net(self, node: Node, size: Size) -> Node:
        return safety_net(node, AdaHedge()._node(size), BiasedLazySubgradient(self.beta), size)

    def _range_screen(self, node: Node, size: Size) -> Node:
        return replace(node, screens={"range": RangeScreen.of(REACH, size), **node.screens})

    def _consensus_screen(self, node: Node, size: Size) -> Node:
        return replace(node, screens={"consensus": ConsensusScreen.of(size), **node.screens})

    def _outcome_limit(self, node: Node, size: Size) -> Node:
        return node if size.classes else replace(node, limit=OutcomeLimit.of(size))

    def _node(self, size: Size) -> Node:
        members = self._pool(size)
        node = replace(MLPoly()._node(Size(len(members), size.width)), members=members)
        node = self._leader_screen(node, size)
        node = self._safety_net(node, size)
        node = self._range_screen(node, size)
        node = self._consensus_screen(node, size)
        return self._outcome_limit(node, size)
