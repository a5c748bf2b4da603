"""What a mixer of quantiles learns, notes for each row, and needs as room to work."""

from typing import Any, NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._second_order import MLPolyRule

# The curves in a row's notes. The first three are the members, which MIX mixes.
WEIGHTED_MEDIAN, BY_LEVEL, BY_SERIES, MIX, PREDICTED, MEDIAN, GAP = range(7)
N_MEMBERS, N_CURVES = MIX, GAP + 1


def _records(*names: str) -> np.dtype[Any]:
    return np.dtype([(name, np.float64) for name in names], align=True)


# A series' `scale` is the fading mean of the median's loss there, and `mass` its sum of weights.
# `largest` is the greatest size of an outcome, and `lowest` the least outcome or 0.
SERIES = _records("latest", "scale", "mass", "largest", "lowest")
# The other notes of a row: its series' scale then, the size beyond which an expert was left out,
# the point about which the mix was stretched, and the least prediction allowed.
FACTS = _records("scale", "mass", "limit", "pivot", "floor")
# Fading sums of times, updates and their weights; the logarithm of the stretch before the latest
# time, and the pull on it from that time's updates so far, with their number.
CLOCK = _records("latest", "times", "updates", "mass", "stretch", "pull", "n_pulls")


class _Charges(NamedTuple):
    """All that MLPoly reads of a round's feedback."""

    charges: Floats
    mix_charge: float


@jitable
class MLPolys(NamedTuple):
    """The states of several MLPoly rules, one in each row."""

    largest: Floats
    R: Floats
    V: Floats

    def weigh_by(self, i: int, prior: Floats, forecasts: Forecasts, weights: Floats) -> None:
        """Fill `weights` as rule `i` does."""
        MLPolyRule(1.0, self.largest[i], self.R[i], self.V[i], prior).weigh(forecasts, weights)

    def charge(self, i: int, forgetting: float, charges: Floats) -> None:
        """Fade rule `i`, and add losses that are measured from its mix's."""
        feedback: Any = _Charges(charges, 0.0)
        MLPolyRule(forgetting, self.largest[i], self.R[i], self.V[i], charges).update(feedback)

    @classmethod
    def start(cls, n_rules: int, n_experts: int) -> "MLPolys":
        """Return rules that know nothing."""
        return cls(*(np.zeros((n_rules, n)) for n in (1, n_experts, n_experts)))


class State(NamedTuple):
    """All that is learned."""

    clock: Any  # one CLOCK
    series: Any  # a SERIES for each
    records: Floats  # each expert's fading sum of losses, over the scales of their series
    regrets: Floats  # (series, experts)
    by_level: MLPolys
    by_series: MLPolys
    top: MLPolys  # one, of the members

    @classmethod
    def start(cls, n_experts: int, n_levels: int) -> "State":
        """Return the state of one series before any update."""
        clock, series = np.zeros(1, CLOCK), np.zeros(1, SERIES)
        clock["latest"] = series["latest"] = -np.inf
        shapes = (n_levels, n_experts), (1, n_experts), (1, N_MEMBERS)
        rules = (MLPolys.start(*shape) for shape in shapes)
        return cls(clock, series, np.zeros(n_experts), np.zeros((1, n_experts)), *rules)


class Notes(NamedTuple):
    """What was made of each row."""

    curves: Floats  # (rows, N_CURVES, levels)
    facts: Any  # FACTS


class Work(NamedTuple):
    """The levels, and room for one round."""

    levels: Floats
    reach: float  # how many scales from the median a forecast is clipped
    values: Floats  # (experts, levels): the clipped forecasts
    admitted: Bools
    order: Ints
    sizes: Floats
    trust: Floats  # the weights of the weighted median
    level_prior: Floats
    series_prior: Floats
    weights: Floats
    charges: Floats
    top_prior: Floats
    top_awake: Bools
    top_weights: Floats
    member_weights: Floats  # (N_MEMBERS, experts)

    @classmethod
    def of(cls, levels: Floats, reach: float, n: int) -> "Work":
        """Return room for `n` experts."""
        experts = np.zeros((n, len(levels))), np.zeros(n, bool), np.zeros(n, np.intp)
        top = np.ones(N_MEMBERS), np.ones(N_MEMBERS, bool), np.zeros(N_MEMBERS)
        fields: list[Any] = [*experts, *np.zeros((6, n)), *top, np.zeros((N_MEMBERS, n))]
        return cls(levels, reach, *fields)
