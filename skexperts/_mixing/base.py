"""What an estimator may ask of the thing that mixes its experts' forecasts."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from skexperts._engine.schedule import Schedule
from skexperts._mixing.overruled import Overruled
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.screening import Screening
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints
from skexperts.losses import Loss

_FIRST = np.zeros(1, dtype=np.intp)


class BaseMixer(Part, ABC):
    """Mixes forecasts of `n_experts` experts, each a vector of length `width`, for any series."""

    loss: Loss
    n_notes: int  # the columns of `Rounds.notes`, whose number does not depend on the experts

    def __init__(self, n_experts: int, width: int) -> None:
        self.n_experts, self.width = n_experts, width
        # Each expert has a number that is never used again, by which issued rows find it.
        self.experts, self.n_enrolled = list(range(n_experts)), n_experts

    @property
    def in_python(self) -> bool:
        """Whether the user's own rule or loss keeps the rounds from running compiled."""
        return False

    @property
    @abstractmethod
    def regrets(self) -> Floats:
        """By series, the ensemble's loss minus each expert's, in the rounds that it answered."""

    @abstractmethod
    def play(self, rounds: Rounds, schedule: Schedule, keep_weights: bool = False) -> Mixed:
        """Run `schedule` on the last rows of `rounds`, and fill in their notes.

        Earlier rows serve late updates. After an error in the combiner nothing was learned.
        """

    @abstractmethod
    def weights_of(self, series: Ints, awake: Bools | None = None) -> Floats:
        """Return `weights` for each of these series."""

    @abstractmethod
    def losses(self, y: Floats, forecasts: Floats, *slopes: Floats) -> Floats:
        """Return each row's loss, NaN where a value is missing, and fill `slopes` if given."""

    @abstractmethod
    def reserve(self, n_series: int) -> None:
        """Make room for this many series. Number 0 must never learn: new ones are copies of it."""

    @abstractmethod
    def _carry_over(self, old: Self, origin: Ints) -> None:
        """Replace the state, which is still that of `old`; our expert `k` was its ``origin[k]``."""

    @property
    def regret(self) -> Floats:
        """`regrets` for a single series."""
        regret: Floats = self.regrets[0]
        return regret

    def screening(self) -> Screening | None:
        """Return what the default's screens and limit have done; None for other combiners."""
        return None

    def pop_left_out(self) -> list[int]:
        """Return the experts that are nearly always left out, each only once in its life.

        This is cheap enough to ask after every row. `screening.left_out_message` words the warning.
        """
        return []

    def pop_overruled(self) -> tuple[Overruled, ...]:
        """Return the experts that a prediction has left out in spite of their weight, each once."""
        return ()

    def expect_late_outcomes(self, n_rows: int) -> None:
        """Take note that the next `play` predicts so many rows whose outcomes may come late."""

    def weights(self, awake: Bools | None = None) -> Floats:
        """Return the next round's weights, as far as they are known before its forecasts."""
        weights: Floats = self.weights_of(_FIRST, awake)[0]
        return weights

    def rounds(self, forecasts: Floats, series: Ints | None = None, times: Any = None) -> Rounds:
        """Return rows for `play`, with blank notes."""
        return Rounds.of(forecasts, self.n_notes, series, times)

    def for_current_experts(self, rounds: Rounds, experts: list[int]) -> Rounds:
        """Return rows that `experts` forecast, for today's. A newcomer slept through them."""
        if experts == self.experts:
            return rounds
        forecasts = np.full((len(rounds.series), self.n_experts, self.width), np.nan)
        for k, expert in enumerate(self.experts):
            if expert in experts:
                forecasts[:, k] = rounds.forecasts[:, experts.index(expert)]
        return rounds._replace(forecasts=forecasts)

    @abstractmethod
    def predict(self, rounds: Rounds, keep_weights: bool = False) -> Mixed:
        """Mix each row with the current weights, and fill in its notes."""

    def without(self, k: int) -> Self:
        """Return a mixer without expert `k`."""
        if self.n_experts == 1:
            raise ValueError("The last expert cannot be removed. Add its successor first.")
        return self._changed(np.delete(np.arange(self.n_experts), k))

    def with_newcomer(self) -> Self:
        """Return a mixer with one more expert at the end."""
        return self._changed(np.append(np.arange(self.n_experts), -1))

    def _changed(self, origin: Ints, **changes: Any) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), n_experts=len(origin), **changes)
        twin.experts = [self.n_enrolled if k < 0 else self.experts[k] for k in origin]
        twin.n_enrolled += int((origin < 0).any())
        twin._carry_over(self, origin)
        return twin


def capacity_for(n_series: int, had: int) -> int:
    """Return for how many series to make room: more than needed, so that they can come singly."""
    return max(n_series, had + had // 4)
