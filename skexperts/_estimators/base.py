"""What the ensembles and the combiners share: each holds its arguments, and one `Runner`."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from skexperts._data.frames.header import Header
from skexperts._data.panel.actuals import key_columns_of, read_actuals
from skexperts._data.panel.keys import NO_KEYS, KeyColumns
from skexperts._data.stream import Stream
from skexperts._estimators.fitted import feature_names, fitted
from skexperts._estimators.methods import StreamModel
from skexperts._experts.pipeline.fixed import transformed
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._mixing.rounds import Mixed
from skexperts._online import checks, observing
from skexperts._online.call import Call
from skexperts._online.pending.by_id import IssuedParts, PendingById
from skexperts._online.runner import Runner
from skexperts._storage import Stored
from skexperts._typing import Table, Warn
from skexperts.combiners._base import with_combiners


class OnlineModel(Stored, StreamModel, BaseEstimator):
    """A subclass says how its rows are read, and what an untrained runner is."""

    # With metadata routing on, weights reach us unasked, as they do VotingRegressor.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _runner: Runner | None = None

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. A running model keeps its rule until `fit`."""
        super().set_params(**with_combiners(self, params, ("combiner",)))
        return self

    @property
    def weights_(self) -> Any:
        """Each expert's weight in the next round; for several series, a dict by series."""
        return self._usable().weights()

    @property
    def regret_(self) -> Any:
        """The model's total loss minus each expert's, over the rounds that the expert answered."""
        return self._usable().regret()

    @fitted
    def n_samples_seen_(self) -> int:
        """The number of rows so far."""
        return self._started().n_rows

    @fitted
    def n_features_in_(self) -> int:
        """The number of columns, without those that hold keys or times."""
        return self._started().schema.columns.width

    @fitted
    def feature_names_in_(self) -> NDArray[np.object_]:
        """Their names, if ``X`` was a frame with text labels."""
        return feature_names(self._started().schema.columns.labels)

    def __sklearn_is_fitted__(self) -> bool:
        return self._runner is not None

    @abstractmethod
    def _new_runner(
        self, stream: Stream, X: Table, header: Header, fitting: bool, warn: Warn
    ) -> Runner:
        """Return an untrained runner for `stream`, whose rows reach the experts like `X`."""

    def _warn_of_a_cold_start(self) -> None:
        """Warn if starting a stream discards what the user's models have learned."""

    def _preview(self, stream: Stream, steps: SharedPreprocessing, fitting: bool) -> checks.Preview:
        return checks.preview(stream, steps, fitting)

    def _learn(self, runner: Runner, stream: Stream, call: Call, fitting: bool) -> None:
        """Give checked rows to the runner, which is untrained if this is `fitting`."""
        runner.play(stream, call)

    def _play(
        self, stream: Stream, call: Call, refit: bool = False, untrained: Runner | None = None
    ) -> None:
        if refit or self._runner is None:
            is_backtest = stream.timing is not None
            self._start(stream, call, refit or is_backtest, untrained)
            return
        runner = self._usable()
        call.first_row = runner.n_rows
        try:
            shown = None if call.steps is None else self._preview(stream, call.steps, False)
            checks.conform(runner, stream, shown, call.recorder.warn_of_input)
            self._learn(runner, stream, call, False)
        except Exception as error:
            error.add_note(f"The model is intact; resume at row {runner.n_rows} (n_samples_seen_).")
            raise

    def _start(self, stream: Stream, call: Call, fitting: bool, untrained: Runner | None) -> None:
        """Play a first call. After an error, the model and any steps are as they were."""
        steps, warn = call.steps, call.recorder.warn_of_input
        saved = [] if steps is None else steps.saved()
        runner = None
        try:
            shown = None if steps is None else self._preview(stream, steps, fitting)
            X, header, _ = shown or (stream.X, stream.header, None)
            if header is None:  # the columns will be known after the warm-up
                X, header = np.empty((0, 1)), Header(None, 1)
            if untrained is not None:
                runner = untrained.copy()
            else:
                runner = self._new_runner(stream, X, header, fitting, warn)
                if not fitting:
                    self._warn_of_a_cold_start()
            checks.conform(runner, stream, shown, warn)
            self._learn(runner, stream, call, fitting)
        except BaseException as error:
            # After Ctrl-C the user may resume, unless experts were fitted on the rows to come.
            has_begun = runner is not None and (runner.n_rows or runner.interrupted)
            if has_begun and not call.ahead and not isinstance(error, Exception):
                self._runner = runner
            elif steps is not None:
                steps.restore(saved)
            raise
        self._runner = runner

    def _predict(self, stream: Stream, call: Call) -> Mixed:
        runner, steps = self._usable(), call.steps
        if steps is not None and not steps.ready:
            steps.warn_if_warming_up()
            mixer = runner.mixer
            asleep = np.full((len(stream), mixer.n_experts, mixer.width), np.nan)
            return mixer.predict(mixer.rounds(asleep))
        if steps is not None:
            stream = self._read(transformed(steps.steps, stream.X))
        return runner.predict(stream, call)

    def _learn_issued(self, stream: Stream, parts: IssuedParts, call: Call) -> None:
        observing.learn_issued(self._usable(), stream, parts, call)

    def _observe_by_target_time(
        self, y: Any, ids: Any, sample_weight: ArrayLike | None, call: Call
    ) -> None:
        labels = self._key_columns().of_outcomes
        actuals = read_actuals(y, key_columns_of(y, ids, labels), labels, sample_weight)
        if self._runner is not None:
            observing.learn_actuals(self._usable(), actuals, call)

    @property
    def _pending(self) -> PendingById:
        return PendingById() if self._runner is None else self._runner.pending

    def _pending_ids(self) -> list[Hashable]:
        return [] if self._runner is None else self._runner.pending_ids()

    def _key_columns(self, fresh: bool = False) -> KeyColumns:
        return NO_KEYS

    def _copy(self) -> Self:
        """Return a model with the same arguments, and its own copy of what was learned."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        if self._runner is not None:
            twin._runner = self._runner.copy()
        return twin

    def _usable(self) -> Runner:
        runner = self._runner
        if runner is None:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call fit or partial_fit "
                "first; partial_fit_predict also predicts the very first row."
            )
        if runner.interrupted:
            raise RuntimeError(
                f"This {type(self).__name__} was interrupted in the middle of an update after row "
                f"{runner.n_rows}, so its experts and weights may be out of step. Call fit, or "
                "load a saved copy."
            )
        return runner

    def _started(self) -> Runner:
        """Return the runner, even if it was interrupted."""
        return self._runner or self._usable()
