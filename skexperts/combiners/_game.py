"""The paper's setting: losses in, weights out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._engine.engine import Engine
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import LINEAR, Formula
from skexperts._engine.state import Size
from skexperts._storage import Stored
from skexperts._typing import Floats


class Game(Stored):
    """A combiner at play on bare losses. `Combiner.start` makes one.

    A loss of NaN means that the expert sleeps in that round.

    Examples
    --------
    >>> from skexperts.combiners import LazySubgradient
    >>> game = LazySubgradient(scale=1.0).start(n_experts=2)
    >>> game.update([0.5, 0.0])
    >>> game.weights
    array([0.25, 0.75])
    >>> game.play([[1.0, 0.0], [1.0, 0.0]])
    array([[0.25, 0.75],
           [0.  , 1.  ]])
    """

    def __init__(self, combiner: Any, n_experts: int) -> None:
        self._combiner, self._n_experts = combiner, n_experts
        self._engine = self._new_engine()
        self._state = self._engine.start()

    def _new_engine(self) -> Engine:
        # Each expert "forecasts" its own loss, so the loss of a mix is the mix of the losses.
        size = Size(self._n_experts, width=1, loss=Formula(LINEAR))
        return Engine(self._combiner._node(size), size.loss, size)

    @property
    def weights(self) -> Floats:
        """The weights for the next round."""
        weights: Floats = self._engine.weights(self._state, np.zeros(1, dtype=np.intp))[0]
        return weights

    def update(self, losses: ArrayLike) -> None:
        """Play one round, given a loss for each expert."""
        self.play(np.asarray(losses)[np.newaxis])

    def play(self, losses: ArrayLike) -> Floats:
        """Play the rounds of an ``(n, n_experts)`` table, and return the weights used in each."""
        table = np.asarray(losses, dtype=np.float64)
        if table.ndim != 2 or table.shape[1] != self._n_experts:
            raise ValueError(
                f"Each round needs one loss for each of the {self._n_experts} experts; the rounds "
                f"given have the shape {table.shape[1:]}."
            )
        if np.isinf(table).any():
            raise ValueError("losses contains infinity. Use NaN for an expert that sleeps.")
        schedule = Schedule.online(np.zeros((len(table), 1)))
        rounds = table[:, :, None], schedule
        played = self._engine.play(self._state, *rounds, values_unknown=True, keep_weights=True)
        played.weights[np.isnan(table).all(axis=1)] = np.nan
        return played.weights

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_state": self._engine.dump(self._state)}
        del state["_engine"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._engine = self._new_engine()
        self._state = self._engine.load(vars(self)["_state"])
