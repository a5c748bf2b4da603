"""What a rule or a screen is given, and what it must do. The combiners are built from these."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

from skexperts._engine.scoring import Scoring
from skexperts._typing import Bools, Floats

T = TypeVar("T", bound=type)


class Forecasts(NamedTuple):
    """What is known of a round before its outcome."""

    values: Floats  # (experts, width); a sleeper's are not to be read
    awake: Bools  # at least one is
    values_unknown: bool  # the weights must not depend on the values


class Outcome(NamedTuple):
    """How a round ended. All losses include its `weight`."""

    y: Floats
    weight: float
    loss: Scoring
    losses: Floats  # of the forecasts that are awake
    ensemble_loss: float


class Feedback(NamedTuple):
    """What a rule learns from. A charge is a loss, or its linearisation, over the scale."""

    forecasts: Forecasts
    weights: Floats
    outcome: Outcome
    charges: Floats  # a sleeper's is the mix's
    mix_charge: float
    centre: float  # linearised charges are measured from the mix's; this is what was taken off
    work: Floats  # long enough for a forecast, or longer if the node asks


class Weighting(Protocol):
    """A rule that turns the past into weights."""

    def weigh(self, forecasts: Forecasts, weights: Floats) -> None:
        """Fill `weights`, up to a factor, and learn nothing. Those of sleepers are ignored."""

    def update(self, feedback: Feedback) -> None:
        """Learn from a round."""


class Combining(Protocol):
    """A rule whose mix need not be a weighted average, so that it forms the mix itself."""

    def combine(self, forecasts: Forecasts, weights: Floats, mixed: Floats, work: Floats) -> None:
        """Fill `mixed` with finite numbers, and learn nothing. `weights` are reported as set."""

    def update(self, feedback: Feedback) -> None:
        """Learn from a round."""


class Screen(Protocol):
    """Makes experts sit out a round, on seeing their forecasts.

    `work` holds a forecast and two numbers for each expert. It lasts from `admit` to `review`.
    """

    def admit(self, forecasts: Forecasts, admitted: Bools, work: Floats) -> None:
        """Mark those who may play, and learn nothing. If that leaves nobody, everybody plays."""

    def review(self, forecasts: Forecasts, admitted: Bools, outcome: Outcome, work: Floats) -> None:
        """Learn from a round."""


class Limit(Protocol):
    """Decides what a node learns in place of an outcome that it does not believe."""

    def limit(self, forecasts: Forecasts, admitted: Bools, mixed: Floats, y: Floats) -> None:
        """Overwrite `y` where it is not believed, and learn from the round.

        `admitted` marks those who passed the node's screens, and `mixed` is its mix.
        """


def sees_forecasts(kind: T) -> T:
    """Mark a rule or screen that decides by the forecasts' values: all experts must be asked."""
    kind.sees_forecasts = True  # type: ignore[attr-defined]
    return kind


@dataclass(frozen=True)
class Node:
    """A rule that mixes the experts, or else the mixes of its `members`.

    Only the experts that pass its `screens`, in turn, reach it and its members. The keys of both
    name their state in stored models. The `rule` may be a tree, whose experts are the members.
    Its screens, members and rule all learn the outcome that its `limit` leaves.
    """

    rule: "Weighting | Combining | Node"
    scale: float = 1.0
    linearised: bool = False
    members: dict[str, "Node"] = field(default_factory=dict)
    screens: dict[str, Screen] = field(default_factory=dict)
    limit: Limit | None = None
    n_work: int = 0  # how many numbers the rule needs to work in
