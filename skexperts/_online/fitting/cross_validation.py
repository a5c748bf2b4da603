"""Fits an ensemble's experts on all rows, and collects what copies of them forecast out of fold."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from skexperts._data.stream import Stream
from skexperts._experts.adapt import adapt, fresh
from skexperts._experts.expert_set import ExpertSet, side_by_side
from skexperts._experts.health import Result, describe
from skexperts._mixing.held_out import Order
from skexperts._mixing.solving.weights import HeldOut
from skexperts._online.call import Call
from skexperts._online.fitting.folds import Fold, Sample, is_pairwise, split
from skexperts._progress import Progress
from skexperts._typing import Floats, Ints
from skexperts._workers import run_tasks

SPLITTER = "the splitter"  # its key among the routed arguments; an expert's is `routing_key`


def routing_key(name: str) -> str:
    """Return the key of an expert among the routed arguments."""
    return f"expert {name}"


@dataclass
class CrossValidation:
    """Untrained experts, the ensemble's arguments, and those of its fit by their receiver."""

    expert_set: ExpertSet
    cv: Any
    warm_up: int
    routed: dict[str, dict[str, Any]]

    def hold_out(
        self, stream: Stream, y: Floats, call: Call, progress: Progress
    ) -> tuple[HeldOut, Order]:
        """Fit the experts. Return the rows that some fold tests, and what their order means."""
        _check_kernels(self.expert_set, stream)
        task = self.expert_set.experts[0].task
        weights = stream.weights_or_ones()
        folds = split(self.cv, stream, task, y, self.routed.get(SPLITTER, {}))
        folds = [Fold(*(rows[weights[rows] > 0] for rows in fold)) for fold in folds]
        folds = [fold for fold in folds if len(fold.train) and len(fold.test)]
        tested = np.concatenate([np.empty(0, np.intp), *(fold.test for fold in folds)])
        order = self._order(folds, tested, task.classes is not None)

        lacks_a_class = task.classes is not None and not y[weights > 0].any(axis=0).all()
        in_time_order = order is Order.TIME
        sample = Sample(stream.X, task.targets(y), stream.weights(), in_time_order, lacks_a_class)
        run = _with_progress(effective_n_jobs(call.n_jobs), len(stream), progress)
        results = self._train(sample, folds, np.flatnonzero(weights), run)
        _judge(self.expert_set, results, tested, bool((weights != 1).any()), call)
        rows = HeldOut(side_by_side(results), y[tested], weights[tested])
        return rows.take(tested.argsort(kind="stable")), order

    def _order(self, folds: list[Fold], tested: Ints, classifies: bool) -> Order:
        if all(fold.train.max() < fold.test.min() for fold in folds):
            return Order.TIME
        in_blocks = isinstance(self.cv, Integral) and (np.diff(tested) > 0).all()
        # A table of classes also gets blocks if it is merely sorted.
        return Order.NEIGHBOURS if in_blocks and not classifies else Order.NONE

    def _train(
        self,
        sample: Sample,
        folds: list[Fold],
        rows: Ints,
        run: Callable[[list[tuple[Any, ...]]], list[Any]],
    ) -> list[Result]:
        """Fit the experts on `rows`, and return what copies forecast in one fold after another."""
        experts = self.expert_set.experts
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
        for answer, share in zip(run_tasks(operator.call, tasks, n_jobs), shares, strict=True):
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
        if call.strict:
            raise RuntimeError(message) from error
        expert_set.log.failures.append((expert.name, int(rows[first]), describe(error)))
        if expert.health.answered:
            message += " It is scored on the others."
        call.recorder.warn_of_experts(message)
    nothing = [Result.blank(0, expert.task.width) for expert in expert_set.experts]
    if notices := expert_set.judge(nothing, 0, weighted, strict=False):
        notices.tell(call.recorder.warn_of_experts)
