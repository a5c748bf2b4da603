"""Rules that look at the losses alone, and need no rate from the user."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import copy
from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.scoring import difference
from skexperts._engine.state import Each, Shared, Size, cell
from skexperts._typing import Bools, Floats
from skexperts.combiners._arithmetic import add_charges, smaller
from skexperts.combiners._base import Combiner


@jitable
class _LeaderRule(NamedTuple):
    """Hedge at the rate ``1 / temperature``. Unless it is `adaptive`, that stays at 0."""

    forgetting: float
    adaptive: bool
    temperature: Shared  # Δ / log K
    L: Each
    prior: Each

    def leader(self, awake: Bools) -> int:
        """Return the expert with the least loss among those who can get weight, or else -1."""
        leader, best = -1, math.inf
        for k in range(len(awake)):
            if awake[k] and best > self.L[k] and self.prior[k] > 0.0:
                leader, best = k, self.L[k]
        return leader

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        best = self.L[self.leader(forecasts.awake)]
        for k in range(len(weights)):
            behind = difference(self.L[k], best)
            weights[k] = self.prior[k] * _decay(behind, self.temperature[0])

    def update(self, feedback: Feedback) -> None:
        if self.adaptive and len(self.L) > 1:
            gap = self.mixability_gap(feedback)
            growth = gap / math.log(len(self.L)) if gap > 0.0 else 0.0
            self.temperature[0] = self.forgetting * self.temperature[0] + growth
        add_charges(self.L, feedback.charges, self.forgetting)

    def mixability_gap(self, feedback: Feedback) -> float:
        """Return the expected charge minus the mix loss, ``softmin(L + charges) - softmin(L)``.

        The mix loss cannot be had from the weights: an expert whose weight has underflowed to 0 may
        lead after this round. All is measured from the leader, so that little is lost to rounding.
        """
        awake, charges, weights = feedback.forecasts.awake, feedback.charges, feedback.weights
        leader, temperature = self.leader(awake), self.temperature[0]
        if leader < 0:
            return 0.0
        behind = feedback.work  # after this round
        expected, least_behind = 0.0, math.inf
        for k in range(len(awake)):
            excess = charges[k] - charges[leader]
            expected += weights[k] * excess
            plays = awake[k] and self.prior[k] > 0.0
            behind[k] = difference(self.L[k], self.L[leader]) + excess if plays else math.inf
            least_behind = smaller(behind[k], least_behind)
        mass_after = 0.0
        for k in range(len(awake)):
            mass_after += self.prior[k] * _decay(behind[k] - least_behind, temperature)
        mass_before = self.prior[leader] / weights[leader]
        mix_loss = least_behind - temperature * math.log(mass_after / mass_before)
        return float(expected - mix_loss)


@jitable
def _decay(behind: float, temperature: float) -> float:
    """Return ``exp(-behind / temperature)``, or its limit at temperature 0."""
    if 0.0 < behind < 745.0 * temperature:
        return math.exp(-behind / temperature)
    return 1.0 if behind == 0.0 else 0.0


@jitable
class _FixedRule(NamedTuple):
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        copy(self.prior, weights)

    def update(self, feedback: Feedback) -> None:
        """Learn nothing."""


@dataclass(repr=False, eq=False)
class _Leader(Combiner):
    gradient: bool = False
    forgetting: float = 1.0
    prior: ArrayLike | None = None

    def _leader(self, size: Size, adaptive: bool) -> Node:
        rule = _LeaderRule(self._forgetting(), adaptive, cell(), size.each(), self._prior(size))
        return self._node_of(rule, n_work=size.n)


class AdaHedge(_Leader):
    """Hedge at the rate ``log K / Δ``, where Δ is the cumulative mixability gap.

    It follows the leader while that is safe, and hedges when it is not (de Rooij, van Erven,
    Grünwald and Koolen, 2014).

    Parameters
    ----------
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.
    forgetting : float in (0, 1], default=1.0
        Each round multiplies the cumulative losses and Δ by this.
    prior : array-like of shape (n_experts,), default=None
        The first round's weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import AdaHedge
    >>> AdaHedge().start(2).play([[0, 1], [0, 1]])[-1]
    array([0.8, 0.2])
    """

    def _node(self, size: Size) -> Node:
        return self._leader(size, adaptive=True)


class FollowTheLeader(_Leader):
    """All weight on the expert with the least loss so far. Ties share it.

    Parameters
    ----------
    gradient : bool, default=False
        Charge linearised losses.
    forgetting : float in (0, 1], default=1.0
        Each round multiplies the cumulative losses by this.
    prior : array-like of shape (n_experts,), default=None
        How ties share the weight; evenly if None.

    Examples
    --------
    >>> from skexperts.combiners import FollowTheLeader
    >>> FollowTheLeader().start(2).play([[0, 1], [2, 0], [0, 0]])
    array([[0.5, 0.5],
           [1. , 0. ],
           [0. , 1. ]])
    """

    def _node(self, size: Size) -> Node:
        return self._leader(size, adaptive=False)


@dataclass(repr=False, eq=False)
class Uniform(Combiner):
    """The plain average of the experts that answer, as in VotingRegressor.

    Parameters
    ----------
    prior : array-like of shape (n_experts,), default=None
        Fixed weights to use instead of equal ones.

    Examples
    --------
    >>> from skexperts.combiners import Uniform
    >>> Uniform().start(3).play([[0, 1, float("nan")]])
    array([[0.5, 0.5, 0. ]])
    """

    prior: ArrayLike | None = None

    def _node(self, size: Size) -> Node:
        return self._node_of(_FixedRule(self._prior(size)))
