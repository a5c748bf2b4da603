"""What an ensemble's fit does beyond the main loop: batch-only experts, and all that `cv` asks."""

from dataclasses import dataclass, field
from typing import Any

from skexperts._data.epochs import EpochWatch
from skexperts._data.stream import Stream
from skexperts._experts.adapt import require_fitted
from skexperts._experts.sklearn import BatchExpert
from skexperts._experts.steps import weighs_classes
from skexperts._mixing import held_out
from skexperts._mixing.mixer import Mixer
from skexperts._online.call import Call
from skexperts._online.cross_validation import CrossValidation
from skexperts._online.learners import Learners
from skexperts._online.outcomes import outcomes
from skexperts._online.prefit import hold_out_by_a_pass
from skexperts._online.runner import Runner
from skexperts._online.schedules import CallSchedule
from skexperts._progress import progress_bar
from skexperts.combiners import Auto
from skexperts.combiners._base import as_combiner

_LITTLE = 0.5  # of an equal share, for a class or an expert
_ROWS_TO_SETTLE = 500  # before these, an expert's weight is much a matter of chance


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
    """Some arguments of an ensemble, and the further arguments of a fit, by their receiver."""

    cv: Any
    combiner: Any
    warm_up: int
    routed: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def solves(self) -> bool:
        """Whether the combiner is the default, whose weights a fit with `cv` solves for."""
        return isinstance(as_combiner(self.combiner), Auto)

    @property
    def holds_out(self) -> bool:
        """Whether `fit` takes the place of a first pass by the main loop."""
        return has_folds(self.cv) or (is_prefit(self.cv) and self.solves)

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
        _warn_of_class_weights(runner, call)

    def after_a_later_pass(self, runner: Runner, call: Call) -> None:
        """Look at the weights once, when they have had the rows to settle."""
        if call.first_row < _ROWS_TO_SETTLE <= runner.n_rows:
            _warn_of_class_weights(runner, call)

    def fit(self, runner: Runner, stream: Stream, call: Call) -> None:
        """Train the experts, and the mixer on their forecasts for rows that they had not seen."""
        source, mixer = parts_of(runner)
        y = outcomes(stream, runner.task)
        runner.interrupted = True  # until the end, in case of an interrupt
        with progress_bar(len(stream), call.options.verbose, call.recorder.progress) as progress:
            if is_prefit(self.cv):
                rows, order = hold_out_by_a_pass(runner, stream, y, call, progress)
            else:
                validation = CrossValidation(source.expert_set, self.cv, self.warm_up, self.routed)
                rows, order = validation.hold_out(stream, y, call, progress)
        if len(rows) and self.solves:
            held_out.fit(mixer, rows, order)
        elif len(rows):
            held_out.play(mixer, rows, order)
        source.epochs = EpochWatch.of(stream.X, y)
        runner.n_rows = len(stream)
        runner.interrupted = False
        self.after_a_pass(runner, stream, call)


def _warn_of_class_weights(runner: Runner, call: Call) -> None:
    """Warn if experts that overstate a rare class on purpose have lost their weight."""
    source, mixer = parts_of(runner)
    if not mixer.classifies or mixer.calibrates or mixer.mean.min() > _LITTLE / mixer.width:
        return
    pairs = zip(source.expert_set.experts, mixer.weights(), strict=True)
    names = [
        repr(expert.name)
        for expert, weight in pairs
        if weight < _LITTLE / mixer.n_experts and weighs_classes(expert.model)
    ]
    if names:
        call.recorder.doubt(
            f"Little weight is left for {', '.join(names)}. Class weights make an expert overstate "
            "the rare class, which the loss punishes however well it ranks the rows. Pass "
            "calibrate=True, or give the ensemble a sample_weight that balances the classes."
        )
