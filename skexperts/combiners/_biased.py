"""The biased lazy subgradient rules of Anderson and Leith."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Node
from skexperts._engine.scoring import clipped
from skexperts._engine.state import Each, Size
from skexperts._parameters import number
from skexperts.combiners._arithmetic import add_to_geometric_mean, grown
from skexperts.combiners._base import Combiner, Scale, as_combiner
from skexperts.combiners._cascade import Cascade


@jitable
class BiasedDuel(NamedTuple):
    """Theorems 6 and 7. The favourite's weight is ``clip(½ + offset + (D + bias) / width, 0, 1)``.

    ==============  ==================  ==========  ==========
    scale           bias                Theorem 6   Theorem 7
    ==============  ==================  ==========  ==========
    a number        beta · log n        width = √n  width = 1
    "auto"          beta · G · log n    width = √V  width = G
    ==============  ==================  ==========  ==========

    V is the sum of the squared gaps, and G the geometric mean of their sizes.
    """

    beta: float
    offset: float
    rescaled: bool  # Theorem 7
    auto: bool
    n: Each  # rounds; with an automatic scale, those with a gap
    D: Each  # the sum of the gaps: the challenger's loss minus the favourite's
    bias: Each
    width: Each
    log_G: Each

    def challenger_weight(self, k: int) -> float:
        if self.n[k] == 0.0:
            return 0.0
        x = 0.5 + self.offset + (self.D[k] + self.bias[k]) / self.width[k]
        return clipped(1.0 - x, 0.0, 1.0)

    def contest(self, k: int, gap: float) -> None:
        if not self.auto:
            self.n[k] += 1.0
            G, root = 1.0, math.sqrt(self.n[k])
        elif gap != 0.0:
            G = add_to_geometric_mean(self.n, self.log_G, k, math.fabs(gap))
            root = grown(self.width[k], gap)
        else:
            return
        self.D[k] += gap
        self.bias[k] = self.beta * G * math.log(self.n[k])
        self.width[k] = G if self.rescaled else root

    def restate(self, k: int, D: float) -> None:
        self.D[k] = D


def thresholds(offset: float, bias: Any, width: Any) -> tuple[Any, Any]:
    """Return the gaps `D` below which the challenger, and above which the favourite, gets all."""
    return -(0.5 + offset) * width - bias, (0.5 - offset) * width - bias


@dataclass(repr=False, eq=False)
class _Biased(Combiner):
    beta: float = 1.0
    offset: float = 0.5
    scale: Scale = "auto"
    gradient: bool = False

    def _cascade(self, size: Size, rescaled: bool) -> Node:
        beta, offset = number(self, "beta", ends="[)"), number(self, "offset", ends="[)")
        duel = BiasedDuel(beta, offset, rescaled, self._auto(), *(size.each() for _ in range(5)))
        return self._node_of(Cascade.of(duel, *self._charging(), size))


class BiasedLazySubgradient(_Biased):
    """The rule of Anderson and Leith's Theorem 6, which settles exactly on the better expert.

    The first expert is the favourite. After `i` rounds in which the second has lost `D` more, the
    favourite's weight is ``clip(½ + offset + (D + beta · log i) / √i, 0, 1)``. With more experts,
    the mix of the first `k` is the favourite against the next.

    Parameters
    ----------
    beta : float, default=1.0
        The favourite may trail by ``beta · log i`` before it cedes any weight.
    offset : float, default=0.5
        A constant bias towards the favourite. The theorem is for 0.5.
    scale : float or "auto", default="auto"
        Divides the losses; the theorem needs their differences within ±1 afterwards. "auto" puts
        the root of the summed squared differences in place of ``√i``, and multiplies `beta` by
        their geometric mean. With two experts the regret is then at most 1.75 times that root
        plus the rises of the bias, whatever the size of the losses.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.

    Examples
    --------
    >>> from skexperts.combiners import BiasedLazySubgradient
    >>> game = BiasedLazySubgradient(scale=1.0).start(n_experts=2)
    >>> game.play([[0.5, 0.0]] * 16)[[0, 7, 15]].round(2)
    array([[1.  , 0.  ],
           [0.41, 0.59],
           [0.  , 1.  ]])
    """

    def _node(self, size: Size) -> Node:
        return self._cascade(size, rescaled=False)


class RescaledLazySubgradient(_Biased):
    """The rule of Anderson and Leith's Theorem 7, for learners that converge to the same optimum.

    The first expert's weight is ``clip(½ + offset + beta · log i + D, 0, 1)``; see
    `BiasedLazySubgradient`. It tells apart experts whose total losses differ by only ``log i``,
    but is safe only while the difference in each round shrinks like ``1 / √i``.

    Parameters
    ----------
    beta : float, default=1.0
        The favourite may trail by ``beta · log i`` before it cedes any weight.
    offset : float, default=0.5
        A constant bias towards the favourite. The theorem's thresholds are those of 0.5.
    scale : float or "auto", default="auto"
        Divides the losses. "auto" is the geometric mean of the sizes of their differences.
    gradient : bool, default=False
        Charge linearised losses, and so compete with the best fixed mix.

    Examples
    --------
    >>> from skexperts.combiners import RescaledLazySubgradient
    >>> game = RescaledLazySubgradient(scale=1.0).start(n_experts=2)
    >>> game.play([[0.5, 0.0]] * 7)[-1]
    array([0., 1.])
    """

    def _node(self, size: Size) -> Node:
        return self._cascade(size, rescaled=True)


@dataclass(repr=False, eq=False)
class SafetyNet(Combiner):
    """Runs two combiners side by side, and mixes them by `BiasedLazySubgradient`.

    Each is charged the loss of its own mix. The favourite keeps all the weight until it is clearly
    worse than the fallback, and gets it back when it catches up.

    Parameters
    ----------
    favorite : Combiner or str, default="mlpoly"
        The combiner that you hope is better.
    fallback : Combiner or str, default="adahedge"
        The combiner with a guarantee.
    beta : float, default=1.0
        As in `BiasedLazySubgradient`.
    scale : float or "auto", default="auto"
        As in `BiasedLazySubgradient`. It does not affect the two combiners.

    Examples
    --------
    >>> from skexperts.combiners import SafetyNet
    >>> game = SafetyNet("uniform", "ftl").start(n_experts=2)
    >>> game.play([[1.0, 0.0]] * 8)[[0, -1]]
    array([[0.5, 0.5],
           [0. , 1. ]])
    """

    favorite: Combiner | str = "mlpoly"
    fallback: Combiner | str = "adahedge"
    beta: float = 1.0
    scale: Scale = "auto"

    def _node(self, size: Size) -> Node:
        favorite, fallback = (as_combiner(c)._node(size) for c in (self.favorite, self.fallback))
        return safety_net(
            favorite, fallback, BiasedLazySubgradient(self.beta, scale=self.scale), size
        )


def safety_net(favorite: Node, fallback: Node, referee: Combiner, size: Size) -> Node:
    """Return the node that asks both, and lets `referee` weigh the two."""
    both = {"favorite": favorite, "fallback": fallback}
    return replace(referee._node(size.of_members(2)), members=both)
