"""Where the forecasts come from: learners that are asked, or columns that hold them."""

from typing import Protocol, Self, TypeAlias

from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import Notices
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.stage import Mixed
from skexperts._online.call import Call
from skexperts._typing import Bools, Floats, Ints, Label, Table

CHUNK_CELLS = 1 << 18  # numbers in a chunk's largest array: 2 MB, whatever the length of the call
SLOW_CHUNK = 256  # rows, where each costs Python calls

# Forecasts as a mixer plays them: those of earlier rows with late outcomes, and then the new ones.
Played: TypeAlias = tuple[Floats, Schedule]


class ForecastSource(Protocol):
    """The experts, as the main loop sees them. Forecasts are (rows, experts, width)."""

    @property
    def n_learned(self) -> int:
        """A count that changes whenever an expert learns."""

    @property
    def awake(self) -> Bools | None:
        """Which experts are expected to give the next forecast; None for all."""

    def names(self, schema: Schema) -> list[Label]:
        """Return the experts' names."""

    def meet(self, X: Table) -> None:
        """Take note of the kind of rows that steps in front give at the end of their warm-up."""

    def check(self, X: Table, row_numbers: Ints | None) -> None:
        """Refuse rows that the experts cannot take, calling them by these numbers."""

    def chunk_size(self, stream: Stream, mixer: BaseMixer, call: Call) -> int:
        """Return a number of rows that take little memory, and about a second at most."""

    def run(self, batch: Batch, mixer: BaseMixer, call: Call) -> tuple[Floats, Notices]:
        """Let the experts forecast and learn a batch. Return the forecasts, and any failures."""

    def finish(
        self, stream: Stream, start: int, forecasts: Floats, mixed: Mixed, call: Call
    ) -> None:
        """Make the mixes of the stream's rows from `start` what the caller is to see."""

    def doubts(self, batch: Batch, played: Played, schema: Schema) -> list[str]:
        """Return the warnings that a batch, its forecasts and its outcomes give cause for."""

    def predict(self, stream: Stream, mixer: BaseMixer, call: Call) -> Mixed:
        """Return the mix of each row, and change nothing."""

    def remove(self, k: int, schema: Schema) -> None:
        """Forget expert `k`."""

    def copy(self) -> Self:
        """Return an independent copy."""
