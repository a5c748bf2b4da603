"""What all combiners share, and how a short name finds its class."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from skexperts._engine.rules import Combining, Node, Weighting
from skexperts._engine.scoring import LINEAR, Formula
from skexperts._engine.state import Size, cell
from skexperts._parameters import count, flag, number
from skexperts._storage import Stored
from skexperts._typing import Floats
from skexperts.combiners._arithmetic import StepSize, Unit
from skexperts.combiners._game import Game

Scale: TypeAlias = float | Literal["auto"]

_BY_NAME: dict[str, type["Combiner"]] = {}
_ALIASES = {
    "biased": "biasedlazysubgradient",
    "rescaled": "rescaledlazysubgradient",
    "lazy": "lazysubgradient",
    "greedy": "greedysubgradient",
    "ftl": "followtheleader",
    "ridge": "onlineridge",
}


class Combiner(Stored, BaseEstimator, ABC):
    """A way to turn past losses into weights. It holds settings only, and never learns itself.

    To write one of your own, subclass `Rule`.

    An estimator also takes a combiner by name: the class's name in any case, with or without
    underscores, or "biased", "rescaled", "lazy", "greedy", "ftl" or "ridge". `ABProd` is the
    exception, as it needs its horizon.

    Several combiners share these parameters.

    - ``scale``: a number divides the losses, and 1.0 is the formula as printed. "auto" makes the
      weights independent of the target's unit, as those of rules without a scale are anyway. The
      ``delta`` of the Huber loss has a unit of its own.
    - ``gradient``: if False, each expert is charged its own loss, and the rule competes with the
      best expert. If True, it is charged the loss linearised at the mix, and the rule competes with
      the best fixed mix.
    - ``forgetting``: each round multiplies the past by this, so 0.99 remembers about 100 rounds.
    - ``prior``: the first round's weights.

    Examples
    --------
    >>> from skexperts.combiners import Hedge
    >>> Hedge(eta=2.0).start(n_experts=4).weights
    array([0.25, 0.25, 0.25, 0.25])
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        ours = cls.__module__.startswith("skexperts.combiners.")
        if ours and not cls.__name__.startswith("_") and cls.__name__ != "Rule":
            _BY_NAME[cls.__name__.lower()] = cls

    def start(self, n_experts: int) -> Game:
        """Begin a game on bare losses.

        Parameters
        ----------
        n_experts : int
            The number of losses in each round.

        Returns
        -------
        Game
            The state, with ``weights``, ``update`` and ``play``.
        """
        return Game(copy.deepcopy(self), count("n_experts", n_experts, 1))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also those of inner combiners that were given by name."""
        super().set_params(**with_combiners(self, params, ("favorite", "fallback", "top")))
        return self

    @abstractmethod
    def _node(self, size: Size) -> Node:
        """Check the settings, and build the tree as it is before the first round."""

    # The rest reads the settings that mean the same in every rule.

    def _node_of(self, rule: Weighting | Combining, n_work: int = 0) -> Node:
        return Node(rule, *self._charging(), n_work=n_work)

    def _require_forecasts(self, size: Size) -> None:
        if size.loss == Formula(LINEAR):
            raise ValueError(
                f"{type(self).__name__} needs the experts' forecasts, so it cannot play on bare "
                "losses. Use it in a ForecastCombiner."
            )

    def _charging(self) -> tuple[float, bool]:
        """Return the scale, and whether losses are linearised."""
        scale = number(self, "scale") if hasattr(self, "scale") and not self._auto() else 1.0
        return scale, hasattr(self, "gradient") and flag(self, "gradient")

    def _auto(self) -> bool:
        if isinstance(self.scale, str) and self.scale != "auto":
            raise ValueError(f'scale must be "auto" or a positive number; got {self.scale!r}.')
        return isinstance(self.scale, str)

    def _unit(self) -> Unit:
        return Unit(self._auto(), cell(), cell())

    def _step_size(self) -> StepSize:
        eta, power_t = number(self, "eta"), number(self, "power_t", ends="[)")
        return StepSize(eta, power_t, self._unit(), cell(), cell())

    def _forgetting(self) -> float:
        return number(self, "forgetting", 0, 1, "(]")

    def _prior(self, size: Size) -> Floats:
        prior = getattr(self, "prior", None)
        if prior is None or size.changed:
            return np.ones(size.n)
        try:
            weights = np.asarray(prior, dtype=float)
            valid = weights.ndim == 1 and (weights >= 0).all() and 0 < weights.sum() < np.inf
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(
                f"prior must be one non-negative weight for each expert, not all 0; got {prior!r}."
            )
        if len(weights) != size.n:
            raise ValueError(f"prior has {len(weights)} entries, but there are {size.n} experts.")
        relative: Floats = weights / weights.mean()
        return relative


def as_combiner(combiner: Any) -> Combiner:
    """Return `combiner`, or the combiner that it names."""
    if isinstance(combiner, Combiner):
        return combiner
    if isinstance(combiner, str):
        name = combiner.lower().replace("_", "").replace("-", "")
        name = _ALIASES.get(name, name)
        if name == "abprod":
            raise ValueError("ABProd needs its horizon: pass ABProd(horizon=...), not its name.")
        if name in _BY_NAME:
            return _BY_NAME[name]()
    raise ValueError(
        f"Unknown combiner {combiner!r}. Pass an instance of a class in skexperts.combiners, or "
        f"one of the names {sorted({*_BY_NAME, *_ALIASES} - {'abprod'})}."
    )


def with_combiners(owner: Any, params: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Return `params`, with an object for each named combiner whose own parameters they set."""
    params = dict(params)
    for name in names:
        value = params.get(name, getattr(owner, name, None))
        if isinstance(value, str) and any(key.startswith(name + "__") for key in params):
            params[name] = as_combiner(value)
    return params
