"""What a pipeline needs beside the stream: its own fit, and an answer during the warm-up."""

from collections.abc import Callable
from dataclasses import replace

from sklearn import clone
from sklearn.pipeline import make_pipeline

from skexperts._data.columns import FeatureColumns
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._data.tables import as_given, private
from skexperts._experts.health import describe
from skexperts._experts.steps import sees_outcomes
from skexperts._experts.transformers import Transformers
from skexperts._experts.warm_up import WarmUp
from skexperts._online.call import warn_of_experts
from skexperts._online.learners import Learners
from skexperts._online.runner import Runner
from skexperts._online.training import parts_of
from skexperts._signals import unless_signalled
from skexperts._typing import Table
from skexperts._workers import muted


def fit_steps(front: Transformers, stream: Stream) -> Table:
    """Fit the steps on all rows, and return those transformed."""
    X = make_pipeline(*front.steps).fit_transform(private(as_given(stream.X)), stream.y)
    front.warm_up.done = True
    return X


def weights_from_unseen_rows(
    runner: Runner, front: Transformers, n_rows: int, fit_behind: Callable[[Transformers], Runner]
) -> None:
    """If a step has seen the outcomes, give `runner` the mixer of a fit in which none has.

    `fit_behind` streams the rows to a new model behind steps that are fitted on the first half.
    """
    if not any(map(sees_outcomes, front.steps)):
        return
    steps = [clone(step, safe=False) for step in front.steps]
    unfitted = Transformers(steps, WarmUp(max(n_rows // 2, 1)), front.batch_size)
    try:
        with muted():
            runner.mixer = fit_behind(unfitted).mixer
    except Exception as error:
        warn_of_experts(
            "The experts were scored on rows whose outcomes a step in front had seen. On the "
            f"first half of the rows alone, {describe(unless_signalled(error))}."
        )


def without_experts(runner: Runner) -> Runner:
    """Return an ensemble's runner in which no expert answers, whatever the rows are called."""
    source = Learners(parts_of(runner)[0].expert_set.asleep())
    schema = Schema(runner.schema.owner, FeatureColumns(None, runner.schema.columns.width))
    return replace(runner, source=source, schema=schema)
