"""What a mixer of quantiles learns, notes for each row, and needs to work in."""

from typing import Any, NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts
from skexperts._engine.state import record_type
from skexperts._mixing.floor_and_ceiling import CEILING_FIELDS, SIGN_FIELDS
from skexperts._typing import Bools, Floats, Ints, Record, Records
from skexperts.combiners._second_order import MLPolyRule

# The curves in a row's notes. The first three are the members, which MIX mixes. SPREAD is the
# distance from the median to the two middle forecasts, and 0 if there is only one.
WEIGHTED_MEDIAN, BY_LEVEL, BY_SERIES, MIX, PREDICTED, MEDIAN, SPREAD = range(7)
N_MEMBERS, N_CURVES = MIX, SPREAD + 1

# A series' `scale` is the fading mean of the median's loss there, and `mass` its sum of weights.
# `largest` is the greatest size of an outcome.
SERIES = record_type("latest", "scale", "mass", "largest", *SIGN_FIELDS, *CEILING_FIELDS)
# The other notes of a row: its series' scale then, the size beyond which an expert was left out,
# the point about which the mix was inflated, and the least prediction allowed.
FACTS = record_type("scale", "mass", "limit", "pivot", "floor")
# Fading sums of times, updates and their weights; the logarithm of the inflation before the latest
# time, and the pull on it from that time's updates so far, with their number.
CLOCK = record_type("latest", "times", "updates", "mass", "log_inflation", "pull", "n_pulls")
# Fading sums over the rows in which an expert was far from the median: see foresight.py.
_SKILL = record_type("latest", "skill", "weight", "times")
NO_SKILL = np.array((-np.inf, 0.0, 0.0, 0.0), _SKILL)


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
        rule = MLPolyRule(forgetting, self.largest[i], self.R[i], self.V[i], charges)
        rule.add_regrets(charges, 0.0)

    @classmethod
    def start(cls, n_rules: int, n_experts: int) -> "MLPolys":
        """Return rules that know nothing."""
        return cls(*(np.zeros((n_rules, n)) for n in (1, n_experts, n_experts)))


class State(NamedTuple):
    """All that is learned."""

    clock: Records  # one CLOCK
    series: Records  # a SERIES for each
    recent_losses: Floats  # each expert's fading sum, over the scales of their series
    regrets: Floats  # (series, experts)
    by_level: MLPolys
    by_series: MLPolys
    top: MLPolys  # one, of the members
    skills: Records  # (series, experts)
    shared_skills: Records  # by expert, over all series

    @classmethod
    def start(cls, n_experts: int, n_levels: int) -> "State":
        """Return the state of one series before any update."""
        clock, series = np.zeros(1, CLOCK), np.zeros(1, SERIES)
        clock["latest"] = series["latest"] = -np.inf
        return cls(
            clock=clock,
            series=series,
            recent_losses=np.zeros(n_experts),
            regrets=np.zeros((1, n_experts)),
            by_level=MLPolys.start(n_levels, n_experts),
            by_series=MLPolys.start(1, n_experts),
            top=MLPolys.start(1, N_MEMBERS),
            skills=np.full((1, n_experts), NO_SKILL),
            shared_skills=np.full(n_experts, NO_SKILL),
        )


class Notes(NamedTuple):
    """What was made of each row."""

    curves: Floats  # (rows, N_CURVES, levels)
    facts: Records  # FACTS


class Row(NamedTuple):
    """One row, and its notes."""

    forecasts: Floats  # (experts, levels)
    series: int
    curves: Floats
    facts: Record


class Work(NamedTuple):
    """The levels, and work arrays for one round."""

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
        """Return fresh arrays for `n` experts."""
        experts = np.zeros((n, len(levels))), np.zeros(n, bool), np.zeros(n, np.intp)
        top = np.ones(N_MEMBERS), np.ones(N_MEMBERS, bool), np.zeros(N_MEMBERS)
        fields: list[Any] = [*experts, *np.zeros((6, n)), *top, np.zeros((N_MEMBERS, n))]
        return cls(levels, reach, *fields)
