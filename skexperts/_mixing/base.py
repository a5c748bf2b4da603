"""What an estimator may ask of the thing that mixes its experts' forecasts."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from skexperts._engine.schedule import Schedule
from skexperts._mixing.screening import Screening
from skexperts._mixing.stage import Advice, Mixed
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints
from skexperts.losses import Loss

_NO_TIME = np.array([np.nan])
_FIRST = np.zeros(1, dtype=np.intp)


class BaseMixer(Part, ABC):
    """Mixes forecasts of `n_experts` experts, each a vector of length `width`, for any series."""

    loss: Loss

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
    def n_notes(self) -> int:
        """The number of columns of `Advice.notes`. It does not depend on the experts."""

    @property
    @abstractmethod
    def regrets(self) -> Floats:
        """By series, the ensemble's loss minus each expert's, in the rounds that it answered."""

    @abstractmethod
    def play(self, advice: Advice, schedule: Schedule, keep_weights: bool = False) -> Mixed:
        """Run `schedule` on the last rows of `advice`, and fill in their notes.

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

    def newly_left_out(self) -> list[int]:
        """Return the experts that are nearly always left out, each only once in its life.

        This is cheap enough to ask after every row. `screening.left_out_message` words the warning.
        """
        return []

    def weights(self, awake: Bools | None = None) -> Floats:
        """Return the next round's weights, as far as they are known before its forecasts."""
        weights: Floats = self.weights_of(_FIRST, awake)[0]
        return weights

    def advice(self, forecasts: Floats, series: Ints | None = None, times: Any = None) -> Advice:
        """Return rows for `play`, with room for their notes."""
        n = len(forecasts)
        series = np.zeros(n, dtype=np.intp) if series is None else series
        times = _NO_TIME.repeat(n) if times is None else times
        return Advice(forecasts, series, times, np.zeros((n, self.n_notes)))

    def recalled(self, advice: Advice, experts: list[int]) -> Advice:
        """Return rows that `experts` forecast, for today's. A newcomer slept through them."""
        if experts == self.experts:
            return advice
        forecasts = np.full((len(advice.series), self.n_experts, self.width), np.nan)
        for k, expert in enumerate(self.experts):
            if expert in experts:
                forecasts[:, k] = advice.forecasts[:, experts.index(expert)]
        return advice._replace(forecasts=forecasts)

    def predict(self, advice: Advice, keep_weights: bool = False) -> Mixed:
        """Mix each row with the current weights, and fill in its notes."""
        return self.play(
            advice, Schedule.predict_only(len(advice.series), self.width), keep_weights
        )

    def mix(self, forecasts: Floats) -> Floats:
        """Return just the mix of ``(n, n_experts, width)`` forecasts."""
        return self.predict(self.advice(forecasts)).values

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


def room_for(n_series: int, had: int) -> int:
    """Return for how many series to make room: more than needed, so that they can come singly."""
    return max(n_series, had + had // 4)
