"""Rules written by users."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.state import Size
from skexperts._typing import Floats, Ints
from skexperts.combiners._base import Combiner


class Rule(Combiner):
    """Base class for a combiner of your own, in plain Python.

    Write three methods over a state of your choice. The rule then works wherever a built-in one
    does, in a `SafetyNet` too. An expert that sleeps is charged the loss of the mix, and its weight
    goes to the others. Give the rule the attribute ``gradient = True`` to have it charged
    linearised losses.

    Examples
    --------
    >>> import numpy as np
    >>> from skexperts.combiners import Rule
    >>> class InverseRank(Rule):
    ...     def init(self, n_experts):
    ...         return np.zeros(n_experts)
    ...     def weigh(self, total):
    ...         return 1 / (1 + (total[:, None] > total).sum(axis=1))
    ...     def update(self, total, losses):
    ...         return total + losses
    >>> InverseRank().start(n_experts=2).play([[1, 0], [1, 0]]).round(2)
    array([[0.5 , 0.5 ],
           [0.33, 0.67]])
    """

    gradient = False

    @abstractmethod
    def init(self, n_experts: int) -> Any:
        """Return the state before the first round."""

    @abstractmethod
    def weigh(self, state: Any) -> ArrayLike:
        """Return a non-negative weight for each expert, up to a factor. Change nothing."""

    @abstractmethod
    def update(self, state: Any, losses: Floats) -> Any:
        """Return the state after a round with these losses."""

    def select(self, state: Any, experts: Ints) -> Any:
        """Return the state for a new set of experts, whose members continue the old `experts`.

        ``add_expert`` and ``remove_expert`` call this; a newcomer continues the leader. Override
        it unless the state is one array whose last axis runs over the experts.
        """
        if not isinstance(state, np.ndarray) or state.ndim == 0:
            raise TypeError(
                f"To add or remove experts, {type(self).__name__} needs a method "
                "select(state, experts)."
            )
        return state[..., experts]

    def _node(self, size: Size) -> Node:
        return self._node_of(_OwnRule(self, size.n))


@dataclass
class _OwnRule:
    """A user's rule as a `Weighting`. Its state is any object, so the tree runs uncompiled."""

    rule: Rule
    n_experts: int
    states: list[Any] = field(default_factory=list)  # by series
    series: int = 0

    def start(self) -> Any:
        return self.rule.init(self.n_experts)

    def on(self, states: list[Any], series: int) -> "_OwnRule":
        return replace(self, states=states, series=series)

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        given = np.asarray(self.rule.weigh(self.states[self.series]), dtype=float)
        if given.shape != weights.shape or not ((given >= 0) & (given < np.inf)).all():
            raise ValueError(
                f"{type(self.rule).__name__}.weigh must return {len(weights)} finite, "
                f"non-negative weights; got {given!r}."
            )
        weights[:] = given

    def update(self, feedback: Feedback) -> None:
        state = self.rule.update(self.states[self.series], feedback.charges.copy())
        if state is None:
            raise ValueError(f"{type(self.rule).__name__}.update must return the new state.")
        self.states[self.series] = state

    def _inherit(self, old: "_OwnRule", origin: Ints, weights: Floats) -> None:
        """Carry on in one series for each column of `weights`, from `series` on."""
        for s, leader in enumerate(weights.argmax(axis=0), self.series):
            state = copy.deepcopy(old.states[s])
            if not np.array_equal(origin, np.arange(old.n_experts)):
                state = self.rule.select(state, np.where(origin < 0, leader, origin))
            self.states[s] = state
