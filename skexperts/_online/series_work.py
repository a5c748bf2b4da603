"""Does one kind of call for each of a group of series. Workers execute this file."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

from joblib import parallel_config

from skexperts._data.actuals import Actuals
from skexperts._data.stream import Stream
from skexperts._online.call import Recorder
from skexperts._online.driver import ModelDriver
from skexperts._online.pending import Issued, Parts
from skexperts._typing import Ints, Model


@dataclass
class Job:
    """What is the same for all series. `verb` gets a series' driver, its rows and a recorder."""

    verb: Callable[..., Issued | None]
    template: Model  # untrained, for new series
    keeps_mixed: bool
    keeps_history: bool
    changes_models: bool = True
    keeps_intervals: bool = False


@dataclass
class Group:
    """Some series, with their models if they have any, and their rows one after the other."""

    keys: list[Hashable]
    models: list[Model | None]
    sizes: Ints
    rows: Stream | Actuals
    parts: list[Parts] | None = None  # in observe, what each series issued


@dataclass
class Done:
    """What a group sends back."""

    n_rows: int
    recorder: Recorder  # with the results of all its series, one after the other
    models: dict[Hashable, Model] = field(default_factory=dict)
    issued: list[Issued] = field(default_factory=list)
    series: dict[Hashable, dict[Hashable, Ints] | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, Hashable] = field(default_factory=dict)  # with the first series of each


def run_group(task: tuple[Job, Group], in_worker: bool) -> Done:
    """Do a task. A worker keeps it to itself: on Dask, each model would submit tasks of its own."""
    with parallel_config("threading", n_jobs=1) if in_worker else contextlib.nullcontext():
        return _run(*task)


def predict(driver: ModelDriver, stream: Stream, recorder: Recorder) -> None:
    """Record the mixes of a series. A new one has its own copy of the untrained model."""
    if driver.runner is None:
        driver.forecast(stream, recorder)
    else:
        recorder.mixed_parts.append(driver.predict(stream, recorder))


def _run(job: Job, group: Group) -> Done:
    """Work on copies of the models. The originals stay, so a lost task can run again."""
    done = Done(len(group.rows), Recorder())
    template: ModelDriver = job.template.__skexperts_driver__()
    cuts = itertools.pairwise([0, *group.sizes.cumsum().tolist()])
    for j, (key, model, cut) in enumerate(zip(group.keys, group.models, cuts, strict=True)):
        driver = template if model is None else model.__skexperts_driver__()
        if model is None or job.changes_models:
            driver = driver.copy()
        recorder = _recorder(key, job, done)
        extras: tuple[Any, ...] = () if group.parts is None else (group.parts[j],)
        with _blaming(key):
            issued = job.verb(driver, group.rows.take(slice(*cut)), recorder, *extras)
        if job.changes_models:
            done.models[key] = driver.model
        if issued is not None:
            issued.key = key
            done.issued.append(issued)
        done.series[key] = recorder.series
        done.recorder.mixed_parts += recorder.mixed_parts
        done.recorder.forecast_parts += recorder.forecast_parts
    return done


def _recorder(key: Hashable, job: Job, done: Done) -> Recorder:
    def warn(message: str) -> None:
        done.warnings.append(f"In series {key!r}, counting its own rows: {message}")

    def doubt(message: str) -> None:
        done.doubts.setdefault(message, key)

    return Recorder(
        job.keeps_mixed, job.keeps_history, None, _no_progress, warn, doubt, job.keeps_intervals
    )


def _no_progress(n_rows: int) -> None:
    """Show no bar for a single series."""


@contextlib.contextmanager
def _blaming(key: Hashable) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.__notes__ = [n for n in getattr(error, "__notes__", []) if "is intact" not in n]
        error.add_note(f"In series {key!r}. No series has changed.")
        raise
