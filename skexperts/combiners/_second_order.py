"""Rules that tune a learning rate for each expert from its regrets `r`.

`R` is the sum of an expert's regrets, and `V` that of their squares.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import copy
from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.state import Each, Shared, Size, cell
from skexperts._typing import Floats
from skexperts.combiners._arithmetic import Unit, grown, larger, softmax
from skexperts.combiners._base import Combiner, Scale

_ROOT_BOA = math.sqrt(2.2)


@jitable
class MLPolyRule(NamedTuple):
    """`R` and `V` are in units of the `largest` regret, so that B is 1 and no square overflows."""

    forgetting: float
    largest: Shared
    R: Each
    V: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        anyone_ahead = False
        for k in range(len(weights)):
            ahead = forecasts.awake[k] & (self.R[k] > 0.0)
            weights[k] = self.prior[k] * self.R[k] / (self.V[k] + 1.0) if ahead else 0.0
            anyone_ahead |= ahead
        if not anyone_ahead:
            copy(self.prior, weights)

    def update(self, feedback: Feedback) -> None:
        self.add_regrets(feedback.charges, feedback.mix_charge)

    def add_regrets(self, charges: Floats, mix_charge: float) -> None:
        """Let the past fade, and add the mix's charge less each expert's."""
        before = self.largest[0]
        largest = before * math.sqrt(self.forgetting)
        for k in range(len(charges)):
            largest = larger(math.fabs(mix_charge - charges[k]), largest)
        if largest > 1e-305:
            per_largest = 1.0 / largest
            change = 1.0 if largest == before else before * per_largest
            keep_R = self.forgetting * change
            keep_V = keep_R * change
            for k in range(len(charges)):
                r = (mix_charge - charges[k]) * per_largest
                self.R[k] = self.R[k] * keep_R + r
                self.V[k] = self.V[k] * keep_V + r * r
            self.largest[0] = largest


@jitable
class _MLEWARule(NamedTuple):
    forgetting: float
    R: Each
    root_V: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        root_log_K = math.sqrt(math.log(len(weights)))
        for k in range(len(weights)):
            weights[k] = root_log_K * self.R[k] / self.root_V[k] if self.root_V[k] > 0.0 else 0.0
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        keep, keep_root = self.forgetting, math.sqrt(self.forgetting)
        for k in range(len(self.R)):
            r = feedback.mix_charge - feedback.charges[k]
            self.R[k] = keep * self.R[k] + r
            self.root_V[k] = grown(keep_root * self.root_V[k], r)


@jitable
class _MLProdRule(NamedTuple):
    unit: Unit
    Q: Each
    eta: Each
    largest: Each
    root_V: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        for k in range(len(weights)):
            weights[k] = self.Q[k] + math.log(self.eta[k]) if self.eta[k] > 0.0 else 0.0
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        unit, root_log_K = self.unit.count_round(feedback), math.sqrt(math.log(max(len(self.Q), 2)))
        for k in range(len(self.Q)):
            r = (feedback.mix_charge - feedback.charges[k]) / unit
            self.largest[k] = max(self.largest[k], math.fabs(r))
            self.root_V[k] = grown(self.root_V[k], r)
            eta = min(0.5 / self.largest[k], root_log_K / grown(1.0, self.root_V[k]))
            kept = self.Q[k] * eta / self.eta[k] if self.Q[k] != 0.0 else 0.0
            self.Q[k], self.eta[k] = kept + math.log1p(eta * r), eta


@jitable
class _BOARule(NamedTuple):
    Q: Each
    root_V: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        widest = 0.0
        for k in range(len(weights)):
            widest = larger(self.root_V[k], widest)
        for k in range(len(weights)):
            # Without a regret yet the rate would be infinite; take the most cautious one instead.
            root_V = self.root_V[k] if self.root_V[k] > 0.0 else widest
            weights[k] = self.Q[k] / (_ROOT_BOA * root_V) - math.log(root_V) if widest else 0.0
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        for k in range(len(self.Q)):
            r = feedback.mix_charge - feedback.charges[k]
            self.root_V[k] = grown(self.root_V[k], r)
            if r != 0.0:
                self.Q[k] += r * (1.0 - r / (_ROOT_BOA * self.root_V[k]))


@dataclass(repr=False, eq=False)
class _SelfTuned(Combiner):
    gradient: bool = True
    forgetting: float = 1.0
    prior: ArrayLike | None = None


class MLPoly(_SelfTuned):
    """Polynomial weights: proportional to ``max(R, 0) / (V + B)``. This is opera's default.

    `R` is the sum of the regrets to an expert, `V` that of their squares, and `B` the largest
    square of any expert so far (Gaillard, Stoltz and van Erven, 2014). It is excellent on tidy
    forecasts, and fails once an expert diverges.

    Parameters
    ----------
    gradient : bool, default=True
        Charge linearised losses, and so compete with the best fixed mix.
    forgetting : float in (0, 1], default=1.0
        Each round multiplies `R`, `V` and `B` by this.
    prior : array-like of shape (n_experts,), default=None
        Multiplies the weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import MLPoly
    >>> MLPoly().start(3).play([[0, 1, 5], [0, 1, 5]])[-1].round(2)
    array([0.61, 0.39, 0.  ])
    """

    def _node(self, size: Size) -> Node:
        rule = MLPolyRule(self._forgetting(), cell(), size.each(), size.each(), self._prior(size))
        return self._node_of(rule)


class MLEWA(_SelfTuned):
    """Exponential weights with a rate for each expert: ``exp(R · √(log K / V))``, as in opera.

    `R` is the sum of the regrets to an expert, and `V` that of their squares.

    Parameters
    ----------
    gradient : bool, default=True
        Charge linearised losses, and so compete with the best fixed mix.
    forgetting : float in (0, 1], default=1.0
        Each round multiplies `R` and `V` by this.
    prior : array-like of shape (n_experts,), default=None
        Multiplies the weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import MLEWA
    >>> MLEWA().start(2).play([[0, 1], [0, 1]])[-1].round(2)
    array([0.84, 0.16])
    """

    def _node(self, size: Size) -> Node:
        rule = _MLEWARule(self._forgetting(), size.each(), size.each(), self._prior(size))
        return self._node_of(rule)


@dataclass(repr=False, eq=False)
class BOA(Combiner):
    """Bernstein online aggregation (Wintenberger, 2017): weights ``eta · exp(eta · Q)``.

    An expert's rate is ``eta = 1 / √(2.2 V)``, and each regret `r` adds ``r - eta · r²`` to `Q`.
    It has no `forgetting`, under which the leader's rate would grow without bound.

    Parameters
    ----------
    gradient : bool, default=True
        Charge linearised losses, and so compete with the best fixed mix.
    prior : array-like of shape (n_experts,), default=None
        Multiplies the weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import BOA
    >>> BOA().start(2).play([[0, 1], [0, 1]])[-1].round(2)
    array([0.79, 0.21])
    """

    gradient: bool = True
    prior: ArrayLike | None = None

    def _node(self, size: Size) -> Node:
        return self._node_of(_BOARule(size.each(), size.each(), self._prior(size)))


@dataclass(repr=False, eq=False)
class MLProd(Combiner):
    """Prod with a rate for each expert (Gaillard, Stoltz and van Erven, 2014).

    The weights are proportional to ``eta · exp(Q)``, with the rate
    ``eta = min(1 / (2 max |r|), √(log K / (1 + V)))``. A regret `r` turns `Q` into
    ``Q · eta_new / eta_old + log(1 + eta_new · r)``.

    Parameters
    ----------
    scale : float or "auto", default="auto"
        Divides the losses. "auto" is the geometric mean of the losses suffered so far.
    gradient : bool, default=True
        Charge linearised losses, and so compete with the best fixed mix.
    prior : array-like of shape (n_experts,), default=None
        Multiplies the weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import MLProd
    >>> MLProd(scale=1.0).start(2).play([[0, 1], [0, 1]])[-1].round(2)
    array([0.69, 0.31])
    """

    scale: Scale = "auto"
    gradient: bool = True
    prior: ArrayLike | None = None

    def _node(self, size: Size) -> Node:
        learned = size.each(), size.each(), size.each(), size.each()
        return self._node_of(_MLProdRule(self._unit(), *learned, self._prior(size)))
