"""Drives one model. Each method checks its rows, builds their schedule, and calls the main loop."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from skexperts._data.actuals import Actuals, key_columns_of, read_actuals
from skexperts._data.header import Header
from skexperts._data.keys import KeyColumns, rows_by_series
from skexperts._data.long_table import Places
from skexperts._data.reader import read_features
from skexperts._data.stream import Stream
from skexperts._data.tables import copied
from skexperts._engine.schedule import Schedule
from skexperts._experts.batch import Batch, Task
from skexperts._experts.expert_set import warn_of_waiting
from skexperts._experts.fixed import transformed
from skexperts._experts.transformers import NO_STEPS, Transformers
from skexperts._mixing.stage import Advice, Mixed
from skexperts._online import admission, awaiting, late, schedules
from skexperts._online.call import Call, Recorder
from skexperts._online.front import fit_steps, weights_from_unseen_rows
from skexperts._online.outcomes import check_outcomes, outcomes
from skexperts._online.pending import Issued, Parts, Pending, tables_in_order
from skexperts._online.runner import Runner
from skexperts._online.schedules import CallSchedule
from skexperts._online.settings import Settings
from skexperts._parameters import count
from skexperts._typing import Model, Table

T = TypeVar("T")

_SAMPLE = 1000  # rows of a whole table that `check` looks at for doubtful columns


@dataclass(slots=True)
class ModelDriver:
    """A `Driver`. It hands each new runner, or the old one after an error, to `keep`."""

    model: Model  # the estimator, or the pipeline that ends in it
    settings: Settings
    runner: Runner | None
    keep: Callable[[Runner | None], None]
    front: Transformers = NO_STEPS

    def read(self, X: Table, *, fresh: bool = False) -> Stream:
        if self.front.steps:
            return read_features(X)
        return self.settings.read(X, self.key_columns(fresh))

    def fit(self, stream: Stream, recorder: Recorder) -> None:
        training = self.settings.training
        if training is None or not training.holds_out or stream.timing is not None:
            self._admitting(self._first_pass, stream, recorder, fitting=True)
        elif self.front.steps:
            self._fit_behind_fitted_steps(stream, recorder)
        else:
            self._admitting(training.fit, stream, recorder, fitting=True)

    def partial_fit(self, stream: Stream, recorder: Recorder) -> None:
        self._admitting(self._later_pass, stream, recorder)

    def replay(self, stream: Stream, recorder: Recorder, initial: Stream | None = None) -> None:
        if initial is not None and self.front.steps:
            self._fit_behind_fitted_steps(initial, Recorder())
            self.score_on_unseen_rows(initial)
        elif initial is not None:
            self.fit(initial, Recorder())
        if self.runner is None:
            self.fit(stream, recorder)
        else:
            self.partial_fit(stream, recorder)

    def issue(self, stream: Stream, ids: Any, recorder: Recorder) -> None:
        most = count("max_pending", self.settings.options().max_pending, 1)
        ids = late.new_ids(self._pending(), stream, ids)
        issued = self.forecast(stream, recorder)
        if issued is not None:
            self._pending().add(ids, [(np.arange(len(stream)), issued)])
            if message := self._pending().trim(most):
                recorder.warn(message)

    def observe(self, y: ArrayLike, ids: Any, sample_weight: ArrayLike | None) -> None:
        late.require_sequence(y)
        keys = self.key_columns()
        if not keys.has_targets:
            late.observe_by_id(self, self._pending(), y, ids, sample_weight, self.learn)
        elif len(y):  # type: ignore[arg-type]
            columns = key_columns_of(y, ids, keys.of_outcomes)
            self.learn_actuals(
                read_actuals(y, columns, keys.of_outcomes, sample_weight), Recorder()
            )

    def predict(self, stream: Stream, recorder: Recorder) -> Mixed:
        runner = self.fitted()
        if not self.front.ready:
            self.warn_if_warming_up()
            asleep = np.full((len(stream), runner.mixer.n_experts, runner.mixer.width), np.nan)
            return runner.mixer.predict(runner.mixer.advice(asleep))
        if self.front.steps:
            stream = self.settings.read(transformed(self.front.steps, stream.X), self.key_columns())
        stream = runner.schema.place(stream, recorder.doubt)
        X = runner.schema.conform(stream, recorder.doubt)[0]
        if X is not stream.X:
            stream = replace(stream, X=X)
        return runner.source.predict(stream, runner.mixer, self._call(runner, recorder))

    def pending_ids(self) -> list[Hashable]:
        runner = self.runner
        if runner is None or runner.awaited is None or runner.schema.long_table is None:
            return list(self._pending().ids)
        return runner.awaited.ids(runner.schema.long_table)

    def fitted(self) -> Runner:
        return usable(self.runner, self.settings.name)

    def single(self) -> "ModelDriver":
        return self

    # What OnlinePipeline and PerSeries need besides.

    def key_columns(self, fresh: bool = False) -> KeyColumns:
        """Return `by`, `time` and `target_time`. A running model keeps those of its start."""
        if fresh or self.runner is None:
            return self.settings.key_columns
        table = self.runner.schema.long_table
        return KeyColumns(None, None) if table is None else table.columns

    def behind(self, pipeline: Model, front: Transformers) -> "ModelDriver":
        """Return a driver whose rows first pass through the steps of `pipeline`."""
        return replace(self, model=pipeline, front=front)

    def copy(self) -> "ModelDriver":
        """Return the driver of an independent copy of the model."""
        if self.front is not NO_STEPS or self.settings.training is not None:
            twin: ModelDriver = copy.deepcopy(self.model).__skexperts_driver__()
            return twin
        # A combiner changes nothing but its runner, and there may be very many of them.
        return self.with_runner(None if self.runner is None else self.runner.copy())

    def with_runner(self, runner: Runner | None) -> "ModelDriver":
        """Return the driver of a model with the same arguments, which has learned this."""
        model = object.__new__(type(self.model))
        vars(model).update(vars(self.model))
        twin: ModelDriver = model.__skexperts_driver__()
        twin.settings = self.settings
        twin._keep(runner)
        return twin

    def check(self, stream: Stream, recorder: Recorder, fitting: bool) -> Task:
        """Refuse what an untrained model would, and return its task. Nothing changes."""
        if self.front.steps:
            task = self.settings.task(stream, fitting)
            check_outcomes(stream, task, None)
            return task
        runner = self.settings.start(stream, stream, fitting, recorder.doubt)
        call = self._call(runner, recorder)
        stream = admission.checked(runner, replace(stream), admission.Preview(stream), call)
        if self.settings.training is None and stream.y is not None:
            sample = stream.take(slice(0, _SAMPLE))
            batch = Batch(sample.X, sample.X, Schedule.online(outcomes(sample, runner.task)))
            forecasts = runner.source.run(batch, runner.mixer, call)[0]
            for doubt in runner.source.doubts(batch, (forecasts, batch.schedule), runner.schema):
                recorder.doubt(doubt)
        return runner.task

    def forecast(self, stream: Stream, recorder: Recorder) -> Issued | None:
        """Forecast rows without outcomes. Return what to keep, unless it waits by target time."""
        return self._admitting(self._forecast, stream, recorder)

    def learn(self, stream: Stream, recorder: Recorder, parts: Parts) -> None:
        """Learn the checked outcomes of issued rows."""
        runner = self.fitted()
        advice = Advice.join(
            [runner.mixer.recalled(part.advice, part.experts) for _, part in parts]
        )
        advice = advice.take(np.concatenate([positions for positions, _ in parts]).argsort())
        if runner.schema.long_table is not None:
            stream = replace(
                stream, places=Places(advice.series, advice.series, advice.times, None)
            )
        for rows, X in tables_in_order(parts):
            self._learn_issued(replace(stream.take(rows), X=X), advice.take(rows), recorder)

    def learn_actuals(self, actuals: Actuals, recorder: Recorder) -> None:
        """Give each outcome to all the rows that wait for it by series and target time."""
        if self.runner is not None:
            awaiting.observe(self.fitted(), actuals, recorder, self._learn_issued)

    def score_on_unseen_rows(self, stream: Stream) -> None:
        """After a pipeline's own fit, take the weights from rows whose outcomes no step saw."""
        training = self.settings.training
        if training is None or training.cv is not None:
            return

        def fit_behind(front: Transformers) -> Runner:
            trial = ModelDriver(self.model, self.settings, None, lambda _: None, front)
            trial.fit(stream, Recorder())
            return trial.fitted()

        weights_from_unseen_rows(self.fitted(), self.front, len(stream), fit_behind)

    def warn_if_warming_up(self) -> None:
        """Say that a prediction comes from no expert, if the steps in front still wait for rows."""
        if self.front.is_warming_up:
            size = self.front.warm_up.size
            warn_of_waiting(f"The pipeline's steps are fitted after warm_up={size} rows")

    def _first_pass(self, runner: Runner, stream: Stream, call: Call) -> None:
        training = self.settings.training
        stream = admission.in_order(runner, stream, call)
        schedule = schedules.as_they_arrive(stream, runner.task)
        if training is not None:
            training.before_a_pass(runner, stream, schedule, call)
        self._run(runner, stream, schedule, call)
        if training is not None:
            training.after_a_pass(runner, stream, call)

    def _later_pass(self, runner: Runner, stream: Stream, call: Call) -> None:
        stream = admission.in_order(runner, stream, call)
        self._run(runner, stream, schedules.as_they_arrive(stream, runner.task), call)
        if self.settings.training is not None:
            self.settings.training.after_a_later_pass(runner, call)

    def _forecast(self, runner: Runner, stream: Stream, call: Call) -> Issued | None:
        played = admission.in_order(runner, stream, call)
        admission.note_issued(runner, played, call)
        advice = self._run(runner, played, schedules.forecast_only(runner.task), call)
        if advice is None or stream.has_targets:
            return None
        if played.origin is not None:
            advice = advice.take(played.origin.argsort())
        needs_rows = self.settings.training is not None or self.front.steps
        X = copied(stream.X) if needs_rows else np.empty((len(stream), 0))
        return Issued(X, advice, list(runner.mixer.experts))

    def _admitting(
        self,
        work: Callable[[Runner, Stream, Call], T],
        stream: Stream,
        recorder: Recorder,
        fitting: bool = False,
    ) -> T:
        """Check the stream, and do the `work` on it. A first call that fails leaves no trace."""
        before = self.runner
        is_new = fitting or before is None
        steps = self.front.saved() if is_new else []
        try:
            shown = admission.preview(stream, self.front, self.settings, fitting)
            if is_new:
                self._start(stream, shown, fitting, recorder)
            runner = self.fitted()
            call = self._call(runner, recorder)
            if self.settings.training is not None and not fitting:
                self.settings.training.require_trained(runner)
            return work(runner, admission.checked(runner, stream, shown, call), call)
        except Exception as error:
            if is_new:
                self._keep(before)
                self.front.restore(steps)
            elif before is not None and not before.interrupted:
                row = before.n_rows
                error.add_note(f"The model is intact; resume at row {row} (n_samples_seen_).")
            raise

    def _start(
        self, stream: Stream, shown: admission.Preview, fitting: bool, recorder: Recorder
    ) -> None:
        rows = shown.rows if shown.has_its_columns else Stream(np.empty((0, 1)), Header(None, 1))
        self._keep(self.settings.start(stream, rows, fitting, recorder.doubt))
        if not fitting:
            self.settings.warn_of_a_cold_start()

    def _run(
        self, runner: Runner, stream: Stream, schedule: CallSchedule, call: Call
    ) -> Advice | None:
        """Call the main loop, and put what it recorded back in the order of the input."""
        advice = runner.run(stream, schedule, call)
        recorder = call.recorder
        if stream.origin is not None:
            recorder.select(stream.origin.argsort())
        if recorder.keeps_history and stream.places and (keys := runner.series_keys):
            origin = np.arange(len(stream)) if stream.origin is None else stream.origin
            rows = rows_by_series(stream.places.series)[1:]
            pairs = zip(keys, rows, strict=False)
            recorder.series = {key: origin[its] for key, its in pairs if len(its)}
        if advice is not None and stream.has_targets:
            learned = schedule.part(0, len(stream)).rows
            awaiting.hold(runner, stream, advice, learned, call)
        return advice

    def _learn_issued(self, stream: Stream, advice: Advice, recorder: Recorder) -> None:
        runner = self.fitted()
        call = self._call(runner, recorder)
        try:
            runner.run(stream, schedules.learn_only(stream, runner.task), call, advice)
        except Exception as error:
            error.add_note("The model is intact; pending_ lists the rows still to observe.")
            raise

    def _fit_behind_fitted_steps(self, stream: Stream, recorder: Recorder) -> None:
        """Fit as scikit-learn's Pipeline does: each step on all rows, and then the model."""
        rows = self.settings.read(fit_steps(self.front, stream), self.key_columns(fresh=True))
        stream = replace(stream, X=rows.X, header=rows.header, keys=rows.keys)
        replace(self, keep=self._keep, front=NO_STEPS).fit(stream, recorder)

    def _call(self, runner: Runner, recorder: Recorder) -> Call:
        return Call(self.settings.options(), self.front, recorder, runner.n_rows)

    def _keep(self, runner: Runner | None) -> None:
        self.runner = runner
        self.keep(runner)

    def _pending(self) -> Pending:
        return Pending() if self.runner is None else self.runner.pending


def usable(runner: Runner | None, name: str) -> Runner:
    """Return the runner of the model called `name`, or raise if there is none that is whole."""
    if runner is None:
        raise NotFittedError(
            f"This {name} instance is not fitted yet. Call fit or partial_fit first; "
            "partial_fit_predict also predicts the very first row."
        )
    if runner.interrupted:
        raise RuntimeError(
            f"This {name} was interrupted in the middle of an update after row {runner.n_rows}, so "
            "its experts and weights may be out of step. Call fit, or load a saved copy."
        )
    return runner
