"""What the combiners of ready-made forecasts share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

from skexperts._data.forecasts.columns import ForecastColumns
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import are_names
from skexperts._data.panel.keys import NO_KEYS, KeyColumns
from skexperts._data.panel.long_table import LongTable
from skexperts._data.reader import read_forecasts
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._estimators.base import OnlineModel
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._experts.task import Task
from skexperts._mixing.base import BaseMixer
from skexperts._online.call import Call, Recorder
from skexperts._online.checks import FIT_FIRST, Preview
from skexperts._online.ready_made import ReadyMade
from skexperts._online.runner import Runner
from skexperts._typing import Label, Table, Warn


class TableCombiner(OnlineModel):
    """Base of the estimators whose ``X`` holds the forecasts, perhaps beside `by` and `time`."""

    by: Label | list[Label]
    time: Label
    target_time: Label
    max_pending: int
    verbose: bool
    _has_vectors: ClassVar[bool] = False  # an expert's forecast has several columns

    def add_expert(self, name: Label = None) -> Self:
        """Expect one more expert, after the others, and keep what was learned about them.

        The newcomer gets no weight for 10 rounds, nor while its recent loss is more than twice the
        mix's. In a `QuantileCombiner` it starts with the least weight, and has to earn more.

        Parameters
        ----------
        name : str, default=None
            Its column's label, without a level or a class. It is needed if the model learned from
            frames.

        Returns
        -------
        self : object
            The model.
        """
        runner = self._usable()
        assert isinstance(runner.source, ReadyMade)
        mixer = runner.mixer.with_newcomer()
        runner.source.add(name, runner.schema)
        runner.mixer = mixer
        return self

    def remove_expert(self, name: Label) -> Self:
        """Stop expecting an expert, and keep what was learned about the others.

        Parameters
        ----------
        name : str or int
            Its name, or its position.

        Returns
        -------
        self : object
            The model.
        """
        runner = self._usable()
        names = runner.names
        positions = list(range(len(names))) if are_names(names[:1]) else []
        if name not in names + positions:
            raise ValueError(f"There is no expert {name!r}; the experts are {names}.")
        runner.remove_expert((names + positions).index(name) % len(names))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @abstractmethod
    def _columns_and_mixer(
        self, first: Stream, keys: KeyColumns, task: Task, warn: Warn
    ) -> tuple[ForecastColumns, BaseMixer]:
        """Return what the combiner makes of its first table."""

    def _key_columns(self, fresh: bool = False) -> KeyColumns:
        if fresh or self._runner is None:
            keys = KeyColumns(self.by, self.time, self.target_time)
            keys.check()
            return keys
        table = self._runner.schema.long_table
        return NO_KEYS if table is None else table.columns

    def _read(self, X: Table, fresh: bool = False) -> Stream:
        return read_forecasts(X, self._key_columns(fresh), type(self).__name__, self._has_vectors)

    def _call(self, recorder: Recorder) -> Call:
        return Call(recorder, self.verbose, self.max_pending)

    def _task(self, stream: Stream, fitting: bool) -> Task:
        return Task()

    def _new_runner(
        self, stream: Stream, X: Table, header: Header, fitting: bool, warn: Warn
    ) -> Runner:
        keys = self._key_columns(fresh=True)
        first = replace(stream, X=X, header=header)
        task = self._task(first, fitting)
        columns, mixer = self._columns_and_mixer(first, keys, task, warn)
        schema = Schema(
            type(self).__name__, columns, None if keys.time is None else LongTable(keys)
        )
        return Runner(ReadyMade(classifies=task.classes is not None), mixer, task, schema)

    def _preview(self, stream: Stream, steps: SharedPreprocessing, fitting: bool) -> Preview:
        if self.time is not None:
            raise TypeError(
                "A model with `time` cannot stream behind transformers. Transform the table first, "
                "and pass it to the model itself."
            )
        if steps.is_warming_up:
            raise ValueError(
                f"{type(self).__name__} needs its columns from the first row, but a step was never "
                f"fitted. {FIT_FIRST}"
            )
        return super()._preview(stream, steps, fitting)
