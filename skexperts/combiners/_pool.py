"""A combiner of combiners."""

from collections.abc import Sequence
from dataclasses import dataclass

from skexperts._engine.rules import Node
from skexperts._engine.state import Size
from skexperts.combiners._base import Combiner, as_combiner


@dataclass(repr=False, eq=False)
class Pool(Combiner):
    """Runs several combiners side by side, and mixes their mixes.

    Use it in place of tuning: pool a rule's rates, or rules with different memories. Each learns
    as it would alone. An expert's weight is the sum of what it gets through each of them. A long
    grid of rates costs no more compilation than one rate.

    Parameters
    ----------
    combiners : list of Combiner or str, default=("mlpoly", "boa", "adahedge")
        Any combiners, your own rules and other pools too.
    top : Combiner or str, default="mlpoly"
        Mixes them, as if they were its experts.

    Examples
    --------
    >>> from skexperts.combiners import Hedge, Pool
    >>> rates = Pool([Hedge(eta, power_t=0, scale=1.0) for eta in (0.01, 0.1, 1.0)])
    >>> rates.start(2).play([[0, 1]] * 5)[[1, -1]].round(2)
    array([[0.59, 0.41],
           [0.98, 0.02]])
    """

    combiners: Sequence[Combiner | str] = ("mlpoly", "boa", "adahedge")
    top: Combiner | str = "mlpoly"

    def _node(self, size: Size) -> Node:
        if not isinstance(self.combiners, list | tuple) or not self.combiners:
            raise ValueError(
                f"combiners of Pool must be a list of at least one combiner or name; got "
                f"{self.combiners!r}."
            )
        members = {str(j): as_combiner(c)._node(size) for j, c in enumerate(self.combiners)}
        return Node(as_combiner(self.top)._node(size.of_members(len(members))), members=members)
