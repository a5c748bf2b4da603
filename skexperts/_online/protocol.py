"""How the public methods, backtest, OnlinePipeline and PerSeries drive a model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import ArrayLike

from skexperts._data.reader import add_outcomes
from skexperts._data.stream import Stream
from skexperts._mixing.stage import Mixed
from skexperts._online.call import Recorder
from skexperts._online.runner import Runner
from skexperts._online.settings import Settings
from skexperts._typing import Model, Table

if TYPE_CHECKING:
    from skexperts._online.driver import ModelDriver


class Driver(Protocol):
    """A model's side of one call. Each of our estimators gives one by ``__skexperts_driver__``."""

    @property
    def settings(self) -> Settings:
        """What the model's arguments mean; for several models, those that all share."""

    def read(self, X: Table, *, fresh: bool = False) -> Stream:
        """Return the rows as a stream. If `fresh`, read them as an unfitted model would."""

    def fit(self, stream: Stream, recorder: Recorder) -> None:
        """Forget everything, and learn the rows."""

    def partial_fit(self, stream: Stream, recorder: Recorder) -> None:
        """Forecast each row, and learn its outcome before the next."""

    def replay(self, stream: Stream, recorder: Recorder, initial: Stream | None = None) -> None:
        """Play the rows as their `timing` says, after a fit on the `initial` ones."""

    def issue(self, stream: Stream, ids: Any, recorder: Recorder) -> None:
        """Forecast the rows, and keep them until their outcomes are observed."""

    def observe(self, y: ArrayLike, ids: Any, sample_weight: ArrayLike | None) -> None:
        """Learn the outcomes of issued rows."""

    def predict(self, stream: Stream, recorder: Recorder) -> Mixed:
        """Return the mix of each row, and change nothing."""

    def pending_ids(self) -> list[Hashable]:
        """Return the ids of the rows that wait for their outcomes."""

    def fitted(self) -> Runner:
        """Return what was learned, in any one series; raise NotFittedError if nothing was."""

    def single(self) -> "ModelDriver | None":
        """Return the driver, unless it stands for several models."""


def driver_of(model: Model) -> Driver | None:
    """Return a driver for one of our estimators, or a pipeline that ends in one; else None."""
    if not hasattr(type(model), "__skexperts_driver__"):
        return None
    driver: Driver | None = model.__skexperts_driver__()
    return driver


def read_with_outcomes(
    driver: Driver,
    X: Table,
    y: ArrayLike | None,
    sample_weight: ArrayLike | None = None,
    classes: ArrayLike | None = None,
    *,
    fresh: bool = False,
) -> Stream:
    """Return the stream of a call that learns."""
    stream = driver.read(X, fresh=fresh)
    stream.classes = classes
    return add_outcomes(stream, X, y, sample_weight, driver.settings.takes_outputs)
