"""(A,B)-Prod, the paper's closest rival."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Node
from skexperts._engine.state import Each, Size
from skexperts._parameters import count, flag, number
from skexperts.combiners._arithmetic import add_to_geometric_mean, prod_step, second_order_step
from skexperts.combiners._base import Combiner, Scale
from skexperts.combiners._cascade import Cascade


@jitable
class _ABProdDuel(NamedTuple):
    eta: float
    prior: float
    second_order: bool
    auto: bool
    log_growth: Each  # of the challenger's weight
    n: Each
    log_G: Each

    def challenger_weight(self, k: int) -> float:
        odds = self.prior / (1.0 - self.prior) * math.exp(min(self.log_growth[k], 600.0))
        return odds / (1.0 + odds)

    def contest(self, k: int, gap: float) -> None:
        x = -self.eta * gap
        if self.auto and gap != 0.0:
            x /= add_to_geometric_mean(self.n, self.log_G, k, math.fabs(gap))
        if self.second_order:  # beyond ½ a larger win would count for less
            self.log_growth[k] += second_order_step(min(x, 0.5) if self.auto else x)
        else:
            self.log_growth[k] += prod_step(x, self.auto)

    def restate(self, k: int, D: float) -> None:
        self.log_growth[k] = -self.eta * D / math.exp(self.log_G[k])


@dataclass(repr=False, eq=False)
class ABProd(Combiner):
    """(A,B)-Prod of Sani, Neu and Lazaric (2014), which protects the first expert.

    With ``eta = min(½, ½ √(log(horizon) / horizon))`` and `u` the favourite's loss minus the
    challenger's, each round multiplies the challenger's weight by ``1 + eta · u``. The favourite's
    stays at ``1 - prior``. More experts cascade as in `BiasedLazySubgradient`.

    Parameters
    ----------
    horizon : int
        The number of rounds, at least 2.
    prior : float in (0, 1), default=None
        The challenger's first weight; `eta` if None.
    second_order : bool, default=False
        Multiply by ``exp(eta · u - (eta · u)²)`` instead.
    scale : float or "auto", default="auto"
        Divides the losses. "auto" is the geometric mean of the sizes of their differences.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.

    Examples
    --------
    >>> from skexperts.combiners import ABProd
    >>> ABProd(horizon=100, scale=1.0).start(2).play([[1, 0]] * 100)[[0, -1]].round(2)
    array([[0.89, 0.11],
           [0.  , 1.  ]])
    """

    horizon: int
    prior: float | None = None
    second_order: bool = False
    scale: Scale = "auto"
    gradient: bool = False

    def _node(self, size: Size) -> Node:
        horizon = count("horizon", self.horizon, 2)
        eta = 0.5 * math.sqrt(math.log(horizon) / horizon)  # never above ½
        prior = eta if self.prior is None else number(self, "prior", 0, 1)
        settings = eta, prior, flag(self, "second_order"), self._auto()
        duel = _ABProdDuel(*settings, size.each(), size.each(), size.each())
        return self._node_of(Cascade.of(duel, *self._charging(), size))
