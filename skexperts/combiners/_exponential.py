"""Multiplicative weights with a rate that the user sets. All work in logs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import copy
from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.state import Each, Size
from skexperts._parameters import number
from skexperts._typing import Floats
from skexperts.combiners._arithmetic import (
    StepSize,
    Unit,
    add_charges,
    larger,
    least,
    prod_step,
    second_order_step,
    softmax,
)
from skexperts.combiners._base import Combiner, Scale


@jitable
class _HedgeRule(NamedTuple):
    rate: StepSize
    L: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        for k in range(len(weights)):
            weights[k] = -self.rate.step[0] * self.L[k]
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        self.rate.advance(feedback)
        add_charges(self.L, feedback.charges, 1.0)


@jitable
class _ProdRule(NamedTuple):
    eta: float
    second_order: bool
    unit: Unit
    log_weight: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        copy(self.log_weight, weights)
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        step, auto = self.eta / self.unit.count_round(feedback), self.unit.auto
        # These rules depend on where the losses' zero lies. "auto" puts it at the round's best.
        zero = least(feedback.charges) if auto else -feedback.centre
        for k in range(len(self.log_weight)):
            x = -step * (feedback.charges[k] - zero)
            self.log_weight[k] += second_order_step(x) if self.second_order else prod_step(x, auto)


@jitable
class _FixedShareRule(NamedTuple):
    eta: float
    alpha: float
    unit: Unit
    log_weight: Each
    prior: Each

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        copy(self.log_weight, weights)
        softmax(weights, self.prior, forecasts.awake)

    def update(self, feedback: Feedback) -> None:
        step, best = self.eta / self.unit.count_round(feedback), least(feedback.charges)
        logs, n, top, total = self.log_weight, len(self.log_weight), -math.inf, 0.0
        for k in range(n):
            logs[k] -= step * (feedback.charges[k] - best)
            top = larger(logs[k], top)
        for k in range(n):
            total += math.exp(logs[k] - top)
        for k in range(n):
            logs[k] = logs[k] - top - math.log(total)
            if self.alpha > 0.0:
                logs[k] = math.log(self.alpha / n + (1.0 - self.alpha) * math.exp(logs[k]))


@dataclass(repr=False, eq=False)
class Hedge(Combiner):
    """Exponential weights: proportional to ``exp(-eta · L / i^power_t)``.

    `L` holds the cumulative losses after `i` rounds. With ``power_t=0`` this is the rule of River's
    EWARegressor and opera's EWA.

    Parameters
    ----------
    eta : float, default=1.0
        The first learning rate.
    power_t : float, default=0.5
        How fast the rate falls.
    scale : float or "auto", default="auto"
        Divides the losses. "auto" is the geometric mean of the losses suffered so far.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.
    prior : array-like of shape (n_experts,), default=None
        The first round's weights; uniform if None.

    Examples
    --------
    >>> from skexperts.combiners import Hedge
    >>> Hedge(scale=1.0).start(2).play([[0, 1], [0, 1]])[-1].round(3)
    array([0.731, 0.269])
    """

    eta: float = 1.0
    power_t: float = 0.5
    scale: Scale = "auto"
    gradient: bool = False
    prior: ArrayLike | None = None

    def _node(self, size: Size) -> Node:
        return self._node_of(_HedgeRule(self._step_size(), size.each(), self._prior(size)))


@dataclass(repr=False, eq=False)
class _Product(Combiner):
    eta: float = 0.1
    prior: ArrayLike | None = None
    scale: Scale = "auto"
    gradient: bool = False

    def _product(self, size: Size, second_order: bool) -> Node:
        settings = number(self, "eta"), second_order, self._unit()
        return self._node_of(_ProdRule(*settings, size.each(), self._prior(size)))


class Prod(_Product):
    """Each round multiplies each weight by ``1 - eta · loss`` (Cesa-Bianchi et al., 2007).

    Where that factor would be 0 or less, it is a vanishingly small positive number instead.

    Parameters
    ----------
    eta : float, default=0.1
        The learning rate.
    prior : array-like of shape (n_experts,), default=None
        The first round's weights; uniform if None.
    scale : float or "auto", default="auto"
        Divides the losses. "auto" measures them from the round's best, in units of the geometric
        mean of the losses suffered so far.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.

    Examples
    --------
    >>> from skexperts.combiners import Prod
    >>> Prod(eta=0.5, scale=1.0).start(2).play([[0, 1], [0, 1]])[-1].round(3)
    array([0.667, 0.333])
    """

    def _node(self, size: Size) -> Node:
        return self._product(size, second_order=False)


class SecondOrderHedge(_Product):
    """Each round multiplies each weight by ``exp(-eta · loss - (eta · loss)²)``.

    Anderson and Leith show that it has Prod's bound.

    Parameters
    ----------
    eta : float, default=0.1
        The learning rate.
    prior : array-like of shape (n_experts,), default=None
        The first round's weights; uniform if None.
    scale : float or "auto", default="auto"
        Divides the losses; "auto" as in `Prod`.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.

    Examples
    --------
    >>> from skexperts.combiners import SecondOrderHedge
    >>> SecondOrderHedge(eta=0.5, scale=1.0).start(2).play([[0, 1], [0, 1]])[-1].round(3)
    array([0.679, 0.321])
    """

    def _node(self, size: Size) -> Node:
        return self._product(size, second_order=True)


@dataclass(repr=False, eq=False)
class FixedShare(Combiner):
    """Exponential weights, of which a share is spread evenly after every round.

    It follows a best expert that changes (Herbster and Warmuth, 1998). As every expert keeps a
    weight of ``alpha / n_experts``, one that diverges ruins the mix.

    Parameters
    ----------
    eta : float, default=0.1
        The learning rate.
    alpha : float in [0, 1], default=0.01
        The share: about the number of switches expected in a round.
    scale : float or "auto", default="auto"
        Divides the losses. "auto" is the geometric mean of the losses suffered so far.
    gradient : bool, default=False
        Charge linearised losses, and so compete with mixes.

    Examples
    --------
    >>> from skexperts.combiners import FixedShare
    >>> FixedShare(eta=1.0, alpha=0.1, scale=1.0).start(2).play([[0, 99], [0, 99]])[-1]
    array([0.95, 0.05])
    """

    eta: float = 0.1
    alpha: float = 0.01
    scale: Scale = "auto"
    gradient: bool = False

    def _node(self, size: Size) -> Node:
        settings = number(self, "eta"), number(self, "alpha", 0, 1, "[]"), self._unit()
        return self._node_of(_FixedShareRule(*settings, size.each(), self._prior(size)))
