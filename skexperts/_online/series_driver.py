"""Drives a model for each series of a long table."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from skexperts._data.actuals import Actuals, key_columns_of, read_actuals
from skexperts._data.columns import FeatureColumns, positions_among
from skexperts._data.containers import columns_at, in_order_of_appearance
from skexperts._data.header import Header
from skexperts._data.ids import restored_values, stored_values
from skexperts._data.keys import key_names, listed_names, read_series, rows_by_series, split_off
from skexperts._data.spelling import Spellings
from skexperts._data.stream import Groups, Stream
from skexperts._data.tables import as_table
from skexperts._experts.batch import Task
from skexperts._mixing.stage import Mixed
from skexperts._online import late, series_work
from skexperts._online.call import Recorder
from skexperts._online.driver import ModelDriver
from skexperts._online.pending import Issued, Parts, Pending
from skexperts._online.runner import Runner
from skexperts._online.series_work import Done, Group, Job, run_group
from skexperts._online.settings import Settings
from skexperts._parameters import count
from skexperts._storage import Fields, Part
from skexperts._typing import Ints, Label, Model, Table
from skexperts._workers import each

_TASKS_PER_WORKER = 4  # enough to even out the load, and to lose little with a worker
_STEPS_OF_A_BAR = 50
_MOST_DOUBTS = 3  # that one call passes on; those of many series are alike


@dataclass
class SeriesModels(Part, kind="series models"):
    """All that a PerSeries has learned."""

    models: dict[Hashable, Model]
    columns: FeatureColumns
    task: Task
    n_rows: int = 0
    pending: Pending = field(default_factory=Pending)

    def _fields(self) -> Fields:
        return vars(self) | {"models": (stored_values(self.models), list(self.models.values()))}

    def _restore(self, fields: Fields) -> None:
        keys, models = fields["models"]
        vars(self).update(fields, models=dict(zip(restored_values(keys), models, strict=True)))


@dataclass
class SeriesDriver:
    """A `Driver`. It trains copies of the models, and hands them to `keep` if all went well."""

    template: ModelDriver  # of an untrained clone
    by: Label | list[Label]
    n_jobs: int | None
    state: SeriesModels | None
    keep: Callable[[SeriesModels], None]
    warn_of_a_cold_start: Callable[[], None]

    @property
    def settings(self) -> Settings:
        return self.template.settings

    def read(self, X: Table, *, fresh: bool = False) -> Stream:
        table = as_table(X)
        if self.state is not None and not fresh:
            table = self._with_known_columns(table, self.state.columns)
        names = key_names(table, self.by)
        columns, rest = split_off(table, [(name, "tell the series apart") for name in names])
        stream = self.template.read(rest, fresh=True)
        stream.groups = Groups(*read_series(columns, names, len(stream)), Header.of(table))
        return stream

    def fit(self, stream: Stream, recorder: Recorder) -> None:
        self._learn(ModelDriver.fit, stream, recorder, None, fitting=True)

    def partial_fit(self, stream: Stream, recorder: Recorder) -> None:
        self._learn(ModelDriver.partial_fit, stream, recorder, self.state)

    def replay(self, stream: Stream, recorder: Recorder, initial: Stream | None = None) -> None:
        if initial is not None:
            self.fit(initial, Recorder())
        self._learn(ModelDriver.replay, stream, recorder, self.state, fitting=True)

    def issue(self, stream: Stream, ids: Any, recorder: Recorder) -> None:
        most = count("max_pending", self.settings.options().max_pending, 1)
        ids = late.new_ids(self._pending(), stream, ids)
        parts = self._learn(ModelDriver.forecast, stream, recorder, self.state)
        self._pending().add(ids, parts)
        if message := self._pending().trim(most):
            recorder.warn(message)

    def observe(self, y: ArrayLike, ids: Any, sample_weight: ArrayLike | None) -> None:
        late.require_sequence(y)
        keys = self.template.key_columns()
        if not keys.has_targets:
            late.observe_by_id(self, self._pending(), y, ids, sample_weight, self._learn_issued)
        elif len(y) and self.state is not None:  # type: ignore[arg-type]
            outer = listed_names(self.by)
            columns = key_columns_of(y, ids, outer + keys.of_outcomes)
            actuals = read_actuals(y, columns[len(outer) :], keys.of_outcomes, sample_weight)
            self._learn_actuals(actuals, *read_series(columns[: len(outer)], outer, len(actuals)))

    def predict(self, stream: Stream, recorder: Recorder) -> Mixed:
        state = self._fitted_state()
        recorder.keeps_mixed = True
        stream, _, told = self._checked(stream, recorder, state, fitting=False)
        job = Job(series_work.predict, self.template.model, True, False, changes_models=False)
        job.keeps_intervals = recorder.keeps_intervals
        keys, rows = self._split(stream, state.models, recorder)
        results = self._map(job, keys, rows, stream, state.models, recorder)
        self._gather(results, rows, recorder, told)
        return recorder.mixed

    def pending_ids(self) -> list[Hashable]:
        if self.state is None or not self.template.key_columns().has_targets:
            return list(self._pending().ids)
        return [
            (*(key if isinstance(key, tuple) else [key]), *inner)
            for key, model in self.state.models.items()
            for inner in model.pending_
        ]

    def fitted(self) -> Runner:
        model = next(iter(self._fitted_state().models.values()))
        driver: ModelDriver = model.__skexperts_driver__()
        return driver.fitted()

    def single(self) -> None:
        return None

    def _with_known_columns(self, table: Table, known: FeatureColumns) -> Table:
        """Return the table, or refuse it. Named columns of forecasts may come in any order."""
        header = Header.of(table)
        is_free = self.settings.training is None and not self.template.front.steps
        if is_free and header.labels and known.labels and header.labels != known.labels:
            positions = positions_among(header.labels, known.labels)
            if sorted(positions) == list(range(header.width)):
                return columns_at(table, positions)
        header.check(known.labels, known.width, "PerSeries")
        return table

    def _checked(
        self, stream: Stream, recorder: Recorder, state: SeriesModels | None, fitting: bool
    ) -> tuple[Stream, Task, list[str]]:
        """Check the whole table once, so that errors give its own row numbers.

        Return it with the task that all series share, and the warnings about its columns.
        """
        if state is not None:
            classes = state.task.classes if stream.classes is None else stream.classes
            stream = replace(stream, classes=classes, n_outputs=state.task.width)
        doubts: list[str] = []
        task = self.template.check(stream, Recorder(doubt=doubts.append), fitting)
        if state is not None and not (
            task.width == state.task.width and np.array_equal(task.classes, state.task.classes)  # type: ignore[arg-type]
        ):
            raise ValueError("The outputs or classes are not the same as in the first call.")
        for doubt in doubts:
            recorder.doubt(doubt)
        return replace(stream, classes=task.classes), task, doubts

    def _learn(
        self,
        verb: Callable[[ModelDriver, Stream, Recorder], Issued | None],
        stream: Stream,
        recorder: Recorder,
        state: SeriesModels | None,
        fitting: bool = False,
    ) -> Parts:
        """Let each series, which carries on from `state`, play its rows. Return what was issued."""
        assert stream.groups is not None
        header = stream.groups.header
        stream, task, told = self._checked(stream, recorder, state, fitting)
        if state is None:
            state = SeriesModels({}, FeatureColumns(header.labels, header.width), task)
            if not fitting:  # the series start from clones, which know nothing of this
                self.warn_of_a_cold_start()
        job = Job(verb, self.template.model, recorder.keeps_mixed, recorder.keeps_history)
        keys, rows = self._split(stream, state.models, recorder)
        results = self._map(job, keys, rows, stream, state.models, recorder)
        self._keep(state, results, len(stream))
        if recorder.keeps_history:
            inner = [series for result in results for series in result.series.values()]
            recorder.series = dict(_series_rows(keys, rows, inner))
        self._gather(results, rows, recorder, told)
        issued = [part for result in results for part in result.issued]
        return list(zip(rows, issued, strict=False))

    def _learn_issued(self, stream: Stream, recorder: Recorder, parts: Parts) -> None:
        state = self._fitted_state()
        by_series: dict[Hashable, Parts] = {}
        for positions, part in parts:
            by_series.setdefault(part.key, []).append((positions, part))
        rows, own_parts = [], []
        for its_parts in by_series.values():
            its_rows = np.sort(np.concatenate([positions for positions, _ in its_parts]))
            rows.append(its_rows)
            own_parts.append([(its_rows.searchsorted(at), part) for at, part in its_parts])
        job = Job(ModelDriver.learn, self.template.model, False, False)
        results = self._map(job, list(by_series), rows, stream, state.models, recorder, own_parts)
        self._keep(state, results, 0)
        recorder.n_done = len(stream)
        self._gather(results, rows, recorder, [])

    def _learn_actuals(self, actuals: Actuals, names: list[Hashable], codes: Ints) -> None:
        state, recorder = self._fitted_state(), Recorder()
        names = Spellings(state.models).match(names, self._column, recorder.doubt)
        pairs = zip(names, rows_by_series(codes), strict=True)
        known = {key: rows for key, rows in pairs if key in state.models}
        if not known:
            recorder.doubt(
                f"No outcome can find its rows: the ids have keys such as {names[0]!r}, but "
                f"{self.by!r} has {next(iter(state.models))!r}. Give both the same keys."
            )
            return
        job = Job(ModelDriver.learn_actuals, self.template.model, False, False)
        rows = list(known.values())
        results = self._map(job, list(known), rows, actuals, state.models, recorder)
        self._keep(state, results, 0)
        self._gather(results, rows, recorder, [])

    def _split(
        self, stream: Stream, models: dict[Hashable, Model], recorder: Recorder
    ) -> tuple[list[Hashable], list[Ints]]:
        """Return the keys of the stream's series, as the models have them, and the rows of each."""
        assert stream.groups is not None
        first, codes = in_order_of_appearance(stream.groups.codes)
        names = [stream.groups.names[j] for j in stream.groups.codes[first]]
        return Spellings(models).match(names, self._column, recorder.doubt), rows_by_series(codes)

    def _map(
        self,
        job: Job,
        keys: list[Hashable],
        rows: list[Ints],
        table: Stream | Actuals,
        models: dict[Hashable, Model],
        recorder: Recorder,
        parts: list[Parts] | None = None,
    ) -> list[Done]:
        """Do the job for these series, in groups with about equal numbers of rows."""
        n_workers = effective_n_jobs(self.n_jobs)
        n_groups = max(n_workers * _TASKS_PER_WORKER, _STEPS_OF_A_BAR if recorder.progress else 0)
        sizes = np.array([len(its) for its in rows])
        starts = np.concatenate([[0], sizes.cumsum()])
        cuts = np.unique(starts.searchsorted(np.linspace(0, starts[-1], n_groups + 1)))

        def group(series: slice) -> Group:
            its_models = [models.get(key) for key in keys[series]]
            its_rows = table.take(np.concatenate(rows[series]))
            return Group(keys[series], its_models, sizes[series], its_rows, parts and parts[series])

        # A tuple travels inside the task. Dask would park a large object on one worker, and lose
        # it with that worker.
        tasks = (((job, group(slice(*cut))), n_workers > 1) for cut in itertools.pairwise(cuts))
        streams = getattr(get_active_backend()[0], "supports_return_generator", False)
        return_as = "generator" if streams else "list"
        results = []
        for result in each(run_group, tasks, n_workers, batch_size=1, return_as=return_as):
            results.append(result)
            if recorder.progress is not None:
                recorder.progress(result.n_rows)
        return results

    def _keep(self, state: SeriesModels, results: list[Done], n_rows: int) -> None:
        trained = {key: model for result in results for key, model in result.models.items()}
        self.state = replace(state, models=state.models | trained, n_rows=state.n_rows + n_rows)
        self.keep(self.state)

    def _gather(
        self, results: list[Done], rows: list[Ints], recorder: Recorder, told: list[str]
    ) -> None:
        """Record the results in the order of the input, and give the warnings not yet `told`."""
        for result in results:
            recorder.mixed_parts += result.recorder.mixed_parts
            recorder.forecast_parts += result.recorder.forecast_parts
        if recorder.keeps_mixed:
            recorder.select(np.concatenate(rows).argsort())
        doubts = {m: key for result in reversed(results) for m, key in result.doubts.items()}
        for message in [message for message in doubts if message not in told][:_MOST_DOUBTS]:
            recorder.doubt(f"{message} (In series {doubts[message]!r}, and perhaps others.)")
        warnings = [message for result in results for message in result.warnings]
        if warnings:
            more = f" There are {len(warnings) - 1} more such warnings." if warnings[1:] else ""
            recorder.warn(warnings[0] + more)

    @property
    def _column(self) -> str:
        return f"The series column {self.by!r}"

    def _fitted_state(self) -> SeriesModels:
        if self.state is None:
            raise NotFittedError(
                "This PerSeries instance is not fitted yet. Call fit or partial_fit first."
            )
        return self.state

    def _pending(self) -> Pending:
        return Pending() if self.state is None else self.state.pending


def _series_rows(
    keys: list[Hashable], rows: list[Ints], inner: list[dict[Hashable, Ints] | None]
) -> Iterator[tuple[Hashable, Ints]]:
    """Yield each series with its rows. One inside a model of several has both keys."""
    for key, its_rows, its_series in zip(keys, rows, inner, strict=True):
        if its_series is None:
            yield key, its_rows
        else:
            yield from (((key, name), its_rows[at]) for name, at in its_series.items())
