"""What an ensemble does around its passes: for batch-only experts, and all that `cv` asks."""

from typing import Any

from skexperts._data.epochs import EpochWatch
from skexperts._data.stream import Stream
from skexperts._experts.sklearn.experts import BatchExpert
from skexperts._experts.sklearn.inspection import weighs_classes
from skexperts._mixing import held_out
from skexperts._mixing.mixer import Mixer
from skexperts._online.call import Call
from skexperts._online.fitting.cross_validation import CrossValidation
from skexperts._online.fitting.prefit import hold_out_by_a_pass
from skexperts._online.learners import Learners
from skexperts._online.outcomes import outcomes
from skexperts._online.runner import Runner
from skexperts._progress import progress_bar
from skexperts.combiners import Auto

_LITTLE = 0.5  # of an equal share; a class or an expert that is merely below it is no news


def is_prefit(cv: Any) -> bool:
    """Tell whether `cv` says that the experts come trained."""
    return isinstance(cv, str) and cv == "prefit"


def has_folds(cv: Any) -> bool:
    """Tell whether `cv` says that fit cross-validates."""
    return cv is not None and not is_prefit(cv)


def learners_and_mixer(runner: Runner) -> tuple[Learners, Mixer]:
    """Return the source and the mixer of an ensemble."""
    assert isinstance(runner.source, Learners)
    assert isinstance(runner.mixer, Mixer)
    return runner.source, runner.mixer


def fit(runner: Runner, stream: Stream, call: Call, cv: Any, warm_up: int) -> None:
    """Train an untrained ensemble. A backtest always makes a pass, as folds would look ahead."""
    source, mixer = learners_and_mixer(runner)
    holds_out = has_folds(cv) or (is_prefit(cv) and isinstance(mixer.combiner, Auto))
    if holds_out and stream.timing is None:
        _fit_on_held_out_rows(runner, stream, call, cv, warm_up)
    else:
        if not is_prefit(cv):
            source.fit_ahead(stream, runner.task, call)
        runner.play(stream, call)
    if call.steps is not None and call.steps.is_warming_up:
        size = call.steps.warm_up.size
        call.recorder.warn_of_experts(
            f"No expert was scored, as the rows did not outlast warm_up={size}."
        )
        return
    _put_the_unscored_on_probation(runner, stream, call)
    warn_of_class_weights(runner, call)


def refitted_experts(runner: Runner, cv: Any) -> tuple[str, ...]:
    """Return the names of the experts that a first pass refits as the rows double."""
    experts = [] if is_prefit(cv) else learners_and_mixer(runner)[0].expert_set.experts
    return tuple(expert.name for expert in experts if isinstance(expert, BatchExpert))


def _fit_on_held_out_rows(
    runner: Runner, stream: Stream, call: Call, cv: Any, warm_up: int
) -> None:
    """Train the experts, and the mixer on their forecasts for rows that they had not seen."""
    source, mixer = learners_and_mixer(runner)
    y = outcomes(stream, runner.task)
    with progress_bar(len(stream), call.verbose, call.recorder.progress) as progress:
        if is_prefit(cv):
            rows, order = hold_out_by_a_pass(runner, stream, y, call, progress)
        else:
            validation = CrossValidation(source.expert_set, cv, warm_up, call.fit_params or {})
            rows, order = validation.hold_out(stream, y, call, progress)
    if len(rows) and isinstance(mixer.combiner, Auto):
        held_out.fit(mixer, rows, order)
    elif len(rows):
        held_out.play(mixer, rows, order)
    source.epochs = EpochWatch.of(stream.X, y)
    runner.n_rows = len(stream)


def _put_the_unscored_on_probation(runner: Runner, stream: Stream, call: Call) -> None:
    reasons = learners_and_mixer(runner)[0].expert_set.never_scored(stream.timing is not None)
    for k, reason in reasons.items():
        message = f"Expert {runner.names[k]!r} was never scored: {reason}."
        if len(reasons) < runner.mixer.n_experts:
            runner.mixer = learners_and_mixer(runner)[1].on_probation(k)
            message += " It gets no weight until it has done well on later rows."
        call.recorder.warn_of_experts(message)


def warn_of_class_weights(runner: Runner, call: Call) -> None:
    """Warn if experts that overstate a rare class on purpose have lost their weight."""
    source, mixer = learners_and_mixer(runner)
    if not mixer.classifies or mixer.calibrates or mixer.mean.min() > _LITTLE / mixer.width:
        return
    pairs = zip(source.expert_set.experts, mixer.weights(), strict=True)
    names = [
        repr(expert.name)
        for expert, weight in pairs
        if weight < _LITTLE / mixer.n_experts and weighs_classes(expert.model)
    ]
    if names:
        call.recorder.warn_of_input(
            f"Little weight is left for {', '.join(names)}. Class weights make an expert overstate "
            "the rare class, which the loss punishes however well it ranks the rows. Pass "
            "calibrate=True, or give the ensemble a sample_weight that balances the classes."
        )
