"""What the arguments of a combiner of ready-made forecasts mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from skexperts._data.classes import classes_of_table
from skexperts._data.columns import ForecastColumns
from skexperts._data.keys import KeyColumns
from skexperts._data.long_table import LongTable
from skexperts._data.reader import read_forecasts
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._experts.batch import Task
from skexperts._experts.columns_task import ColumnsTask
from skexperts._mixing.base import BaseMixer
from skexperts._online.call import Options
from skexperts._online.ready_made import ReadyMade
from skexperts._online.runner import Runner
from skexperts._typing import Label, Table, Warn


class TableArguments(Protocol):
    """What all those combiners take."""

    by: Label | list[Label]
    time: Label
    target_time: Label
    max_pending: int
    verbose: bool


class Start(NamedTuple):
    """What a combiner makes of its first table."""

    columns: ForecastColumns
    mixer: BaseMixer
    task: Task


@dataclass
class TableSettings:
    """The `Settings` of such a combiner. Its `build` is given the first table and its outcomes."""

    model: TableArguments
    build: Callable[[Stream, KeyColumns, Warn], Start]
    in_vectors: bool = False  # an expert's forecast has several columns
    classifies: bool = False
    # The series of a PerSeries all start alike, and copying is quicker than building.
    _untrained: Runner | None = field(default=None, init=False)
    _header: object = field(default=None, init=False)

    training = None

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def key_columns(self) -> KeyColumns:
        return KeyColumns(self.model.by, self.model.time, self.model.target_time)

    def options(self) -> Options:
        return Options(self.model.verbose, self.model.max_pending)

    def read(self, X: Table, keys: KeyColumns) -> Stream:
        return read_forecasts(X, keys, self.name, in_vectors=self.in_vectors)

    def takes_outputs(self) -> bool:
        return False

    def task(self, stream: Stream, fitting: bool) -> Task:
        return ColumnsTask.of(classes_of_table(stream)) if self.classifies else Task()

    def start(self, stream: Stream, rows: Stream, fitting: bool, warn: Warn) -> Runner:
        if self._untrained is None or self._header != rows.header:
            keys = self.key_columns
            keys.check()
            first = Stream(rows.X, rows.header, stream.y, stream.sample_weight, stream.classes)
            columns, mixer, task = self.build(first, keys, warn)
            schema = Schema(self.name, columns, None if keys.time is None else LongTable(keys))
            self._untrained = Runner(ReadyMade(classifies=self.classifies), mixer, task, schema)
            self._header = rows.header
        return self._untrained.copy()

    def warn_of_a_cold_start(self) -> None:
        """Say nothing: it holds no models that could have been trained."""
