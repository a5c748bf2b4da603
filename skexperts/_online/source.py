"""Where the forecasts come from: learners that are asked, or columns that hold them."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import Notices
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.rounds import Mixed
from skexperts._online.call import Call
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label, Table

CHUNK_CELLS = 1 << 18  # numbers in a chunk's largest array: 2 MB, whatever the length of the call
SLOW_CHUNK = 256  # rows, where each costs Python calls; Ctrl-C would wait too long for more


class Source(Part, ABC):
    """The experts, as the main loop sees them. Forecasts are (rows, experts, width)."""

    needs_features: ClassVar[bool]  # of a row, to learn its outcome

    @property
    def n_learned(self) -> int:
        """A count that changes whenever an expert learns."""
        return 0

    @property
    def awake(self) -> Bools | None:
        """Which experts are expected to give the next forecast; None for all."""
        return None

    @abstractmethod
    def names(self, schema: Schema) -> list[Label]:
        """Return the experts' names."""

    def note_columns(self, X: Table) -> None:
        """Take note of the kind of rows that a pipeline's steps give after their warm-up."""

    def check(self, X: Table, row_numbers: Ints | None) -> None:
        """Refuse rows that the experts cannot take, calling them by these numbers."""

    @abstractmethod
    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        """Return a number of rows that take little memory, and about a second at most."""

    @abstractmethod
    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, Notices | None]:
        """Let the experts forecast and learn a batch. Return the forecasts, and any failures."""

    def mark_empty_rows(
        self, stream: Stream, start: int, forecasts: Floats, mixed: Mixed, call: Call
    ) -> None:
        """Change the mix of rows without a forecast, if it is not to be the mean outcome."""

    @abstractmethod
    def watch(
        self, batch: Batch, forecasts: Floats, schedule: Schedule, schema: Schema
    ) -> list[str]:
        """Take note of a batch as the mixer has played it, and return any doubts about the input.

        Its `forecasts` begin with those of earlier rows whose outcomes have now come.
        """

    @abstractmethod
    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        """Return the mix of each row, and change nothing."""

    @abstractmethod
    def remove(self, k: int, schema: Schema) -> None:
        """Forget expert `k`."""

    @abstractmethod
    def copy(self) -> Self:
        """Return an independent copy."""
