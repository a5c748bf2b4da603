"""Does one kind of call for each series of a PerSeries, in groups that may go to workers."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend

from skexperts._data.panel.actuals import Actuals
from skexperts._data.stream import Stream
from skexperts._estimators.series_models import PastCall, SeriesModels
from skexperts._online import observing
from skexperts._online.call import Recorder
from skexperts._online.pending.by_id import IssuedParts
from skexperts._online.runner import Runner
from skexperts._storage import quick_copy
from skexperts._typing import Ints, Model
from skexperts._workers import run_tasks

_TASKS_PER_WORKER = 4  # enough to even out the load, and to lose little with a worker
_STEPS_OF_A_BAR = 50  # groups, so that a progress bar moves
_MOST_DOUBTS = 3  # that one call passes on; those of many series are alike

# It gets a series' model, its rows and a recorder; then an untrained runner, or what was issued.
Action: TypeAlias = Callable[[Model, Any, Recorder, Any], None]


def fit(model: Model, stream: Stream, recorder: Recorder, untrained: Runner | None) -> None:
    """Fit a series."""
    model._fit_stream(stream, recorder, untrained)


def play(model: Model, stream: Stream, recorder: Recorder, untrained: Runner | None) -> None:
    """Let a series learn or issue its rows."""
    model._final._play(stream, model._call(recorder), untrained=untrained)


def predict(model: Model, stream: Stream, recorder: Recorder, untrained: Runner | None) -> None:
    """Record the mixes of a series. A new one has its own copy of the untrained model."""
    if model._final.__sklearn_is_fitted__():
        recorder.mixed_parts.append(model._final._predict(stream, model._call(recorder)))
    else:
        play(model, replace(stream, y=None), recorder, untrained)


def learn_issued(model: Model, stream: Stream, recorder: Recorder, parts: IssuedParts) -> None:
    """Let a series learn the outcomes of rows that it has issued under ids."""
    model._final._learn_issued(stream, parts, model._call(recorder))


def learn_actuals(model: Model, actuals: Actuals, recorder: Recorder, _: None) -> None:
    """Let a series learn outcomes by their target times."""
    observing.learn_actuals(model._final._usable(), actuals, model._call(recorder))


@dataclass
class Job:
    """What is the same for all series."""

    action: Action
    keeps_mixed: bool = False
    keeps_history: bool = False
    keeps_intervals: bool = False
    changes_models: bool = True
    template: Model = None  # an unfitted estimator, if there are new series
    untrained: Runner | None = None  # what they start from, if that is known in advance
    told: list[str] = field(default_factory=list)  # the doubts about the whole table


@dataclass
class _Group:
    """Some series, with their models if they have any, and their rows one after the other."""

    keys: list[Hashable]
    models: list[Model | None]
    sizes: Ints
    rows: Stream | Actuals
    parts: list[IssuedParts] | None  # in observe, what each series issued


@dataclass
class Done:
    """The results of some series, one after the other."""

    n_rows: int = 0
    models: dict[Hashable, Model] = field(default_factory=dict)
    recorders: dict[Hashable, Recorder] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, Hashable] = field(default_factory=dict)  # with the first series of each

    def add(self, later: "Done") -> None:
        """Take in the results of further series."""
        self.models |= later.models
        self.recorders |= later.recorders
        self.warnings += later.warnings
        for message, key in later.doubts.items():
            self.doubts.setdefault(message, key)

    def report(self, recorder: Recorder, rows: dict[Hashable, Ints], told: list[str]) -> None:
        """Record the results in the order of the input, and give the warnings not yet `told`."""
        series: dict[Hashable, Ints] = {}
        for key, its in self.recorders.items():
            recorder.mixed_parts += its.mixed_parts
            recorder.forecast_parts += its.forecast_parts
            recorder.issued += [(rows[key], replace(part, key=key)) for _, part in its.issued]
            if its.series is None:
                series[key] = rows[key]
            else:  # a series inside a model of several has both keys
                series |= {(key, name): rows[key][at] for name, at in its.series.items()}
        recorder.series = series
        if recorder.keeps_mixed:
            recorder.select(np.concatenate([*rows.values()]).argsort())
        for message in [message for message in self.doubts if message not in told][:_MOST_DOUBTS]:
            key = self.doubts[message]
            recorder.warn_of_input(f"{message} (In series {key!r}, and perhaps others.)")
        if self.warnings:
            n_more = len(self.warnings) - 1
            more = f" There are {n_more} more such warnings." if n_more else ""
            recorder.warn_of_experts(self.warnings[0] + more)


def run(
    job: Job,
    state: SeriesModels,
    rows: dict[Hashable, Ints],
    table: Stream | Actuals,
    recorder: Recorder,
    n_jobs: int | None,
    parts: dict[Hashable, IssuedParts] | None = None,
) -> Done:
    """Do the job on these `rows` of each series. Nothing counts until `state` commits it."""
    n_workers = effective_n_jobs(n_jobs)
    n_groups = max(n_workers * _TASKS_PER_WORKER, _STEPS_OF_A_BAR if recorder.progress else 0)
    models, keys = state.models, list(rows)
    sizes = np.array([len(its) for its in rows.values()])
    starts = np.concatenate([[0], sizes.cumsum()])
    cuts = np.unique(starts.searchsorted(np.linspace(0, starts[-1], n_groups + 1)))

    def task(start: int, stop: int) -> tuple[Any, ...]:
        its_keys = keys[start:stop]
        its_models = [models.get(key) for key in its_keys]
        its_rows = table.take(np.concatenate([rows[key] for key in its_keys]))
        its_parts = None if parts is None else [parts[key] for key in its_keys]
        # A tuple travels inside the task. Dask would park a large object on one worker, and lose
        # it with that worker.
        work = job, _Group(its_keys, its_models, sizes[start:stop], its_rows, its_parts)
        return work, state if n_workers == 1 else None

    tasks = itertools.starmap(task, itertools.pairwise(cuts))
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    return_as = "generator" if streams else "list"
    done = Done()
    for result in run_tasks(run_group, tasks, n_workers, batch_size=1, return_as=return_as):
        done.add(result)
        if recorder.progress is not None:
            recorder.progress(result.n_rows)
    return done


def run_group(work: tuple[Job, _Group], state: SeriesModels | None) -> Done:
    """Do a task. A worker has no `state`, and trains copies, so that a lost task can run again."""
    job, group = work
    done = Done(len(group.rows))
    cuts = itertools.pairwise([0, *group.sizes.cumsum().tolist()])
    # On Dask, each model would otherwise submit tasks of its own.
    with parallel_config("threading", n_jobs=1) if state is None else contextlib.nullcontext():
        for j, (key, model, cut) in enumerate(zip(group.keys, group.models, cuts, strict=True)):
            extra = job.untrained if group.parts is None else group.parts[j]
            if model is None:
                model = quick_copy(job.template)
            elif job.changes_models and state is None:
                model = model._copy()
            elif job.changes_models and state is not None:
                new_call = functools.partial(_past_call, job.action, group, cut, extra)
                model = state.writable(key, new_call, cut[1] - cut[0])
            recorder = _recorder(key, job, done)
            with _blaming(key):
                job.action(model, group.rows.take(slice(*cut)), recorder, extra)
            if job.changes_models:
                done.models[key] = model
            recorder.warn_of_experts = recorder.warn_of_input = _ignore  # no pickle takes a closure
            done.recorders[key] = recorder
    return done


def _past_call(action: Action, group: _Group, cut: tuple[int, int], extra: Any) -> PastCall:
    """Return a function that does a series' work again, on its own copy of the rows."""
    rows = group.rows.take(np.arange(*cut))
    return lambda model: action(
        model, rows.take(slice(0, len(rows))), Recorder(progress=_ignore), extra
    )


def _recorder(key: Hashable, job: Job, done: Done) -> Recorder:
    def warn_of_experts(message: str) -> None:
        done.warnings.append(f"In series {key!r}, counting its own rows: {message}")

    def warn_of_input(message: str) -> None:
        done.doubts.setdefault(message, key)

    return Recorder(
        job.keeps_mixed,
        job.keeps_history,
        job.keeps_intervals,
        progress=_ignore,
        warn_of_experts=warn_of_experts,
        warn_of_input=warn_of_input,
    )


def _ignore(_: object) -> None:
    """Do nothing; so a single series shows no bar."""


@contextlib.contextmanager
def _blaming(key: Hashable) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.__notes__ = [n for n in getattr(error, "__notes__", []) if "is intact" not in n]
        error.add_note(f"In series {key!r}. No series has changed.")
        raise
