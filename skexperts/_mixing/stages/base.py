"""What a stage is: a step that follows the combiner, and improves on its mix."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np

from skexperts._engine.jit import contiguous
from skexperts._engine.schedule import Schedule
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._storage import Fields, Part, writable
from skexperts._typing import Bools, Floats, Ints


class Stage(Part, ABC):
    """Improves on the mix of those before it, in a pass of its own over the same schedule.

    With several series, number 0 never learns: it is what a new one starts from.
    """

    n_notes: int
    moves_the_mix = True
    by_series: ClassVar[tuple[str, ...]] = ()  # the names of its arrays that have a row for each

    @abstractmethod
    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        """Return the arguments of `run`, and the arrays in which that leaves its predictions.

        It reads no values, and nothing that was learned. So the arrays can be filled again, and
        serve any stage with the same settings. ``rounds.notes`` has only this stage's columns.
        """

    @abstractmethod
    def run(self, arguments: tuple[Any, ...]) -> None:
        """Predict the last rounds, and fill in their notes; learn as the schedule says.

        The engine has checked the schedule, and without updates nothing may change. An update's row
        is ``rows[j]`` past the first predicted.
        """

    @property
    def settings(self) -> Hashable:
        """All that `prepare` depends on, besides the shapes that it is given."""
        return type(self)

    def run_alone(
        self,
        forecasts: Floats,
        schedule: Schedule,
        mixed: Mixed,
        series: Ints | None = None,
        times: Floats | None = None,
    ) -> Mixed:
        """Do as `prepare` and `run` outside a mixer, and return the predictions."""
        rounds = Rounds.of(contiguous(forecasts), self.n_notes, series, times)
        mixed = mixed._replace(values=contiguous(mixed.values))
        arguments, predicted = self.prepare(rounds, schedule.contiguous(), mixed)
        self.run(arguments)
        return predicted

    def reserve(self, n_series: int) -> None:
        """Make room for this many series."""
        for name in self.by_series:
            setattr(self, name, extended(getattr(self, name), n_series))

    def expect_late_outcomes(self, n_rows: int) -> None:
        """Take note that the next run predicts so many rows whose outcomes may come late."""

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``; -1 marks a newcomer."""
        return copy.deepcopy(self)

    def widened(self, width: int) -> Self:
        """Return a copy for longer forecasts: there are new classes."""
        raise NotImplementedError(f"{type(self).__name__} does not work on class probabilities.")

    def weights(self, series: Ints, weights: Floats, awake: Bools | None) -> Floats:
        """Return these series' next weights, given those of the stage before."""
        return weights

    def _restore(self, fields: Fields) -> None:
        vars(self).update(writable(fields))


def extended(by_series: Any, n_series: int) -> Any:
    """Return an array with a row for each series; the new ones are copies of row 0."""
    return np.concatenate([by_series, np.repeat(by_series[:1], n_series - len(by_series), axis=0)])
