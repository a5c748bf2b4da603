"""What a driver needs to know of a public class's arguments."""

from typing import Protocol

from skexperts._data.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._experts.batch import Task
from skexperts._online.call import Options
from skexperts._online.runner import Runner
from skexperts._online.training import Training
from skexperts._typing import Table, Warn


class Settings(Protocol):
    """Reads a model's arguments, for one call. A new kind of estimator supplies one."""

    @property
    def name(self) -> str:
        """What messages call the model."""

    @property
    def training(self) -> Training | None:
        """How the experts are trained; None if their forecasts come ready-made."""

    @property
    def key_columns(self) -> KeyColumns:
        """The columns of X that are neither features nor forecasts."""

    def options(self) -> Options:
        """Return the arguments that count afresh in each call, or refuse them."""

    def read(self, X: Table, keys: KeyColumns) -> Stream:
        """Return the stream of these rows."""

    def takes_outputs(self) -> bool:
        """Tell whether `y` may have a column for each of several outputs."""

    def task(self, stream: Stream, fitting: bool) -> Task:
        """Return what is to be forecast, going by the first call, which may be `fitting`."""

    def start(self, stream: Stream, rows: Stream, fitting: bool, warn: Warn) -> Runner:
        """Return an untrained runner for `stream`, whose rows reach the experts like `rows`."""

    def warn_of_a_cold_start(self) -> None:
        """Warn if starting a stream discards what the user's models have learned."""
