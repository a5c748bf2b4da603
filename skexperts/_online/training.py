"""What an ensemble's fit does beyond the main loop: batch-only experts, and cross-validation."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from skexperts._data.stream import Stream
from skexperts._experts.adapt import adapt, fresh, require_fitted
from skexperts._experts.expert_set import ExpertSet, side_by_side
from skexperts._experts.health import Result, describe
from skexperts._experts.sklearn import BatchExpert
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.unordered import settled
from skexperts._online.call import Call
from skexperts._online.folds import Fold, Sample, is_pairwise, split
from skexperts._online.learners import Learners
from skexperts._online.outcomes import outcomes
from skexperts._online.runner import Runner
from skexperts._online.schedules import CallSchedule
from skexperts._progress import Progress, progress_bar
from skexperts._typing import Ints
from skexperts._workers import each

SPLITTER = "the splitter"  # its key among the routed arguments; an expert's is `routing_key`


def routing_key(name: str) -> str:
    """Return the key of an expert among the routed arguments."""
    return f"expert {name}"


def is_prefit(cv: Any) -> bool:
    """Tell whether `cv` says that the experts come trained."""
    return isinstance(cv, str) and cv == "prefit"


def has_folds(cv: Any) -> bool:
    """Tell whether `cv` says that fit cross-validates."""
    return cv is not None and not is_prefit(cv)


def parts_of(runner: Runner) -> tuple[Learners, Mixer]:
    """Return the source and the mixer of an ensemble."""
    assert isinstance(runner.source, Learners)
    assert isinstance(runner.mixer, Mixer)
    return runner.source, runner.mixer


@dataclass
class Training:
    """An ensemble's `cv` and `warm_up`, and the further arguments of a fit, by their receiver."""

    cv: Any
    warm_up: int
    routed: dict[str, dict[str, Any]] = field(default_factory=dict)

    def require_trained(self, runner: Runner) -> None:
        """Refuse to stream to a batch-only expert that has never been fitted."""
        for expert in parts_of(runner)[0].expert_set.experts:
            require_fitted(expert)

    def batch_only(self, runner: Runner) -> tuple[str, ...]:
        """Return the names of the experts that a first pass refits as the rows double."""
        experts = [] if is_prefit(self.cv) else parts_of(runner)[0].expert_set.experts
        return tuple(expert.name for expert in experts if isinstance(expert, BatchExpert))

    def before_a_pass(
        self, runner: Runner, stream: Stream, schedule: CallSchedule, call: Call
    ) -> None:
        """Fit the experts that the first pass over the rows cannot teach."""
        if not is_prefit(self.cv):
            parts_of(runner)[0].fit_ahead(stream, schedule, runner.task, call)

    def after_a_pass(self, runner: Runner, stream: Stream, call: Call) -> None:
        """Tell of experts that the first pass never scored, and put them on probation."""
        if call.front.is_warming_up:
            size = call.front.warm_up.size
            call.recorder.warn(f"No expert was scored, as the rows did not outlast warm_up={size}.")
            return
        reasons = parts_of(runner)[0].expert_set.never_scored(stream.timing is not None)
        for k, reason in reasons.items():
            message = f"Expert {runner.names[k]!r} was never scored: {reason}."
            if len(reasons) < runner.mixer.n_experts:
                runner.mixer = parts_of(runner)[1].on_probation(k)
                message += " It gets no weight until it has done well on later rows."
            call.recorder.warn(message)

    def cross_validate(self, runner: Runner, stream: Stream, call: Call) -> None:
        """Fit each expert on all rows, and the mixer on what copies forecast out of fold."""
        source, mixer = parts_of(runner)
        _check_kernels(source.expert_set, stream)
        vectors = outcomes(stream, runner.task)
        given_weights = stream.weights()
        weights = np.ones(len(stream)) if given_weights is None else given_weights
        y = runner.task.targets(vectors)
        folds = split(self.cv, stream.X, y, mixer.classifies, self.routed.get(SPLITTER, {}))
        folds = [Fold(*(rows[weights[rows] > 0] for rows in fold)) for fold in folds]
        folds = [fold for fold in folds if len(fold.train) and len(fold.test)]
        in_time_order = all(fold.train.max() < fold.test.min() for fold in folds)
        lacks_a_class = mixer.classifies and not vectors[weights > 0].any(axis=0).all()
        sample = Sample(stream.X, y, given_weights, in_time_order, lacks_a_class)

        runner.interrupted = True  # until the end, in case of an interrupt
        n_jobs = effective_n_jobs(call.options.n_jobs)
        with progress_bar(len(stream), call.options.verbose, call.recorder.progress) as progress:
            run = _with_progress(n_jobs, len(stream), progress)
            results = self._train(source.expert_set, sample, folds, np.flatnonzero(weights), run)
        tested = np.concatenate([np.empty(0, np.intp), *(fold.test for fold in folds)])
        _judge(source.expert_set, results, tested, bool((weights != 1).any()), call)
        if len(tested):
            runner.mixer = settled(mixer, side_by_side(results), vectors[tested], weights[tested])
        runner.n_rows = len(stream)
        runner.interrupted = False
        self.after_a_pass(runner, stream, call)

    def _train(
        self,
        expert_set: ExpertSet,
        sample: Sample,
        folds: list[Fold],
        rows: Ints,
        run: Callable[[list[tuple[Any, ...]]], list[Any]],
    ) -> list[Result]:
        """Fit the experts on `rows`, and return what copies forecast in one fold after another."""
        experts = expert_set.experts
        params = [self.routed.get(routing_key(expert.name), {}) for expert in experts]
        # The last fits come first: they take longest, and their errors are fatal.
        tasks: list[tuple[Any, ...]] = []
        tasks += [(sample.fit, e, rows, its) for e, its in zip(experts, params, strict=True)]
        for fold in folds:
            copies = [adapt(e.name, fresh(e.model), e.task, self.warm_up) for e in experts]
            tasks += [(sample.trial, e, fold, its) for e, its in zip(copies, params, strict=True)]
        done = run(tasks)

        trials = iter(done[len(experts) :])
        experts[:] = done[: len(experts)]
        starts = np.cumsum([0, *(len(fold.test) for fold in folds)]).tolist()
        results = [Result.blank(starts[-1], expert.task.width) for expert in experts]
        for start in starts[:-1]:
            for result in results:
                result.put(next(trials), start)
        return results


def _with_progress(
    n_jobs: int, n_rows: int, progress: Progress
) -> Callable[[list[tuple[Any, ...]]], list[Any]]:
    """Return a function that does tasks side by side, and counts them as shares of the rows."""

    def run(tasks: list[tuple[Any, ...]]) -> list[Any]:
        shares = np.diff(np.linspace(0, n_rows, len(tasks) + 1).astype(int)).tolist()
        done = []
        for answer, share in zip(each(operator.call, tasks, n_jobs), shares, strict=True):
            done.append(answer)
            progress(share)
        return done

    return run


def _check_kernels(expert_set: ExpertSet, stream: Stream) -> None:
    for expert in expert_set.experts:
        if is_pairwise(expert.model) and stream.X.shape[1] != len(stream):
            raise ValueError(
                f"Expert {expert.name!r} takes a precomputed kernel, so X must be square; its "
                f"shape is {stream.X.shape}. Pass only the columns of the rows that are fitted."
            )


def _judge(
    expert_set: ExpertSet, results: list[Result], rows: Ints, weighted: bool, call: Call
) -> None:
    """Tell of the experts that failed in a fold, or take no weights."""
    for expert, result in zip(expert_set.experts, results, strict=True):
        expert.health.unscored = len(result.failed) == len(rows)
        expert.health.answered = not expert.health.unscored
        if not result.failed:
            continue
        first = min(result.errors, default=result.failed[0])
        error = result.errors.get(first)
        message = (
            f"Expert {expert.name!r} gave no forecast for {len(result.failed)} of the "
            f"{len(rows)} rows held out by cv: {describe(error)}."
        )
        if call.options.strict:
            raise RuntimeError(message) from error
        expert_set.log.failures.append((expert.name, int(rows[first]), describe(error)))
        if expert.health.answered:
            message += " It is scored on the others."
        call.recorder.warn(message)
    nothing = [Result.blank(0, expert.task.width) for expert in expert_set.experts]
    expert_set.judge(nothing, 0, weighted, strict=False).tell(call.recorder.warn)
