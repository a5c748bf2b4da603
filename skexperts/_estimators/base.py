"""The life of a model that learns from a stream: start, advance chunk by chunk, and stay whole."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.utils import get_tags

from skexperts._data.outcomes import aligned, aligned_weights
from skexperts._data.tables import are_names, as_table, check_columns, check_width, column_names
from skexperts._estimators.keys import warn_if_backwards
from skexperts._estimators.late import LateOutcomes
from skexperts._estimators.ledger import Ledger
from skexperts._estimators.stream import Recorder, Stream
from skexperts._experts.batch import Batch, Task
from skexperts._experts.expert_set import Notices
from skexperts._experts.transformers import NO_STEPS, Transformers
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.stage import Mixed
from skexperts._progress import progress_bar
from skexperts._signals import deferred_interrupt
from skexperts._storage import Stored
from skexperts._typing import Floats, Ints, Table
from skexperts._warnings import warn_user
from skexperts.combiners._base import with_combiners

CHUNK_CELLS = 1 << 18  # numbers in a chunk's largest array: 2 MB, whatever the length of the call
SLOW_CHUNK = 256  # rows, where each costs Python calls
_AT_ONCE = contextlib.nullcontext()  # a single row is too short to hold Ctrl-C back

# Turns a batch into forecasts of the shape (rows, experts, width).
Forecaster: TypeAlias = Callable[[Batch], tuple[Floats, Notices]]


class OnlineModel(LateOutcomes, Stored, BaseEstimator, ABC):
    """Base of the estimators that own a mixer."""

    # With metadata routing on, weights reach us unasked, as they do VotingRegressor.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    combiner: Any
    loss: Any
    verbose: bool
    max_pending: int
    n_samples_seen_: int
    _mixer: Mixer
    _task: Task
    _interrupted: (
        bool  # an interrupt cut a chunk short, so the experts and the mixer may be out of step
    )

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Forget everything, then learn the rows in order.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The rows, oldest first.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is not learned.

        Returns
        -------
        self : object
            The fitted model. After an error it is as it was before.
        """
        self._learn(self._stream(X, y, sample_weight, refit=True), Recorder())
        return self

    def partial_fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Carry on with more rows. Each is a round: predict, score, then learn.

        The parameters are those of `fit`.

        Returns
        -------
        self : object
            The updated model. After bad input it is as it was before.
        """
        self._learn(self._stream(X, y, sample_weight), Recorder())
        return self

    def partial_fit_predict(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Any:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The one-step-ahead predictions.
        """
        mixed = self._learn(self._stream(X, y, sample_weight), Recorder(keep=True))
        return self._predictions(mixed)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. A running model keeps its rule until `fit`."""
        super().set_params(**with_combiners(self, params, ("combiner",)))
        return self

    @property
    def weights_(self) -> Floats:
        """Each expert's weight in the next round."""
        self._require_fitted()
        return self._mixer.weights()

    @property
    def regret_(self) -> Floats:
        """The model's total loss minus each expert's, over the rounds that the expert answered."""
        self._require_fitted()
        return self._mixer.regret

    def __sklearn_is_fitted__(self) -> bool:
        return "_mixer" in vars(self)

    @abstractmethod
    def _open(self, X: Table, stream: Stream) -> None:
        """Create the state for a stream whose rows reach the experts like `X`."""

    @abstractmethod
    def _check_cells(self, X: Table, numbers: Ints | None = None) -> None:
        """Refuse rows that the experts cannot take, calling them by `numbers`."""

    @abstractmethod
    def _chunk_size(self, stream: Stream, transformers: Transformers) -> int:
        """Return a number of rows that take little memory, and about a second at most."""

    @abstractmethod
    def _forecaster(self, stream: Stream, transformers: Transformers) -> Forecaster:
        """Return the function that turns the stream's batches into forecasts."""

    @abstractmethod
    def _names(self) -> list[Any]:
        """Return the experts' names."""

    def _check_settings(self, stream: Stream) -> None:
        """Refuse settings that do not suit the call."""

    def _updates(self) -> int:
        """Return a count that changes whenever an expert learns."""
        return 0

    def _warn_of_a_cold_start(self, stream: Stream) -> None:
        """Warn if starting on this stream discards what the user's models have learned."""

    def _check_order(self, stream: Stream) -> None:
        """Warn of rows that are plainly not oldest first."""
        if stream.teaches:
            warn_if_backwards(stream.X)

    def _check_outcomes(self, stream: Stream, X: Table) -> None:
        """Warn of outcomes that are too good to be true for the rows `X`."""

    def _conclude(self, stream: Stream, transformers: Transformers, recorder: Recorder) -> None:
        """Deal with what shows only at the end of a fit or a backtest."""

    def _meet(self, X: Table) -> None:
        """Take note of the columns that steps in front give after their warm-up."""
        self._set_columns(X.shape[1], column_names(X))

    def _answers(self, mixed: Mixed, forecasts: Floats) -> Mixed:
        """Return what the caller gets to see of the mixes."""
        return mixed

    def _predictions(self, mixed: Floats) -> Any:
        return self._task.targets(mixed)

    def _max_pending(self) -> int:
        return self.max_pending

    def _table(self, X: Any) -> Table:
        return as_table(X)

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call fit or partial_fit "
                "first; partial_fit_predict also predicts the very first row."
            )
        if self._interrupted:
            raise RuntimeError(
                f"This {type(self).__name__} was interrupted in the middle of an update after row "
                f"{self.n_samples_seen_}, so its experts and weights may be out of step. Call fit, "
                "or load a saved copy."
            )

    def _read(self, X: Table) -> Table:
        """Return `X`, which must have the columns that the model knows."""
        self._require_fitted()
        X = as_table(X)
        check_columns(X, self.n_features_in_, self._columns, type(self).__name__)
        return X

    def _set_columns(self, width: int, names: list[Any] | None) -> None:
        self.n_features_in_, self._columns = width, names
        if are_names(names):
            self.feature_names_in_ = np.array(names, dtype=object)

    def _stream(self, X: Table, y: Any, sample_weight: Any = None, **options: Any) -> Stream:
        """Read a call's arguments. The `options` are the other fields of `Stream`."""
        X = self._table(X)
        y = aligned(X, y, "y")
        if len(y.shape) == 2 and y.shape[1] == 1:
            if not get_tags(self).target_tags.multi_output:
                message = "A column-vector y was passed when a 1d array was expected."
                warn_user(message, DataConversionWarning)
            y = np.asarray(y)[:, 0]
        return Stream(X, y, aligned_weights(X, sample_weight), **options)

    def _start(self, X: Table, stream: Stream) -> None:
        params = self.get_params(deep=False)
        for name in [n for n in vars(self) if n.endswith("_") and n not in params]:
            delattr(self, name)
        self._set_columns(X.shape[1], column_names(X))
        self.n_samples_seen_, self._interrupted, self._pending = 0, False, None
        self._open(X, stream)

    def _learn(
        self, stream: Stream, recorder: Recorder, transformers: Transformers | None = None
    ) -> Floats:
        """Check everything, then learn. A first call that fails leaves no trace."""
        transformers = transformers or NO_STEPS
        new = stream.refit or not self.__sklearn_is_fitted__()
        before = (dict(vars(self)), transformers.saved()) if new else None
        try:
            X, numbers = transformers.preview(stream.X, stream.y)
            if new:
                self._start(np.empty((0, 1)) if transformers.is_warming_up else X, stream)
            elif transformers.is_warming_up:
                self._require_fitted()
            elif stream.advice is None:
                self._read(X)
            stream.check(self._task, self._mixer.loss)
            self._check_settings(stream)
            if stream.advice is None:  # issued rows were checked then
                self._check_cells(X, numbers)
                self._check_order(stream)
            self._check_outcomes(stream, X)
            mixed = self._advance(stream, transformers, recorder)
            if stream.refit:
                self._conclude(stream, transformers, recorder)
            return mixed
        except Exception as error:
            if before is not None:
                self.__dict__ = before[0]
                transformers.restore(before[1])
            elif stream.advice is not None:
                error.add_note("The model is intact; pending_ lists the rows still to observe.")
            elif not self._interrupted:
                row = self.n_samples_seen_
                error.add_note(f"The model is intact; resume at row {row} (n_samples_seen_).")
            raise

    def _advance(self, stream: Stream, transformers: Transformers, recorder: Recorder) -> Floats:
        """Learn a checked stream, chunk by chunk."""
        n, done, ledger = len(stream), 0, Ledger(stream, self._mixer)
        kept = np.empty((n if recorder.keep else 0, self._mixer.width))
        with progress_bar(n, self.verbose, recorder.progress) as progress:
            forecast = self._forecaster(stream, transformers)
            for batch in stream.batches(self._task, self._chunk_size(stream, transformers)):
                stop = batch.start + len(batch)
                with deferred_interrupt() if n > 1 else _AT_ONCE:
                    mixed = self._play(batch, stop - done, forecast, transformers, ledger, recorder)
                if recorder.keep:
                    kept[done:stop] = mixed.values
                progress(stop - done)
                done = stop
        return kept

    def _play(
        self,
        batch: Batch,
        n: int,
        forecast: Forecaster,
        transformers: Transformers,
        ledger: Ledger,
        recorder: Recorder,
    ) -> Mixed:
        """Play a chunk that covers `n` rows. After an error undo it, unless experts learned it."""
        saved, updates = transformers.saved(), self._updates()
        try:
            seen = self._transform(batch, transformers) if transformers.steps else batch
            if seen is None:  # the steps hold the rows back
                forecasts = np.empty((0, self._mixer.n_experts, self._mixer.width))
                notices = Notices()
            else:
                forecasts, notices = forecast(seen)
            advice, mixed = ledger.play(batch, forecasts, recorder.history is not None)
        except KeyboardInterrupt:
            self._interrupted = True
            raise
        except BaseException as error:  # also SystemExit, from a signal handler
            if self._updates() == updates:
                transformers.restore(saved)
                raise
            # They must never be scored on rows that they know.
            self.n_samples_seen_ += len(batch)
            recorder.n_done += n
            error.add_note(f"The experts learned the last {n} rows, but were not scored on them.")
            raise
        self.n_samples_seen_ += len(batch)
        recorder.n_done += n
        notices.tell(recorder.warn)
        recorder.add(advice, mixed := self._answers(mixed, advice.forecasts))
        return mixed

    def _transform(self, batch: Batch, transformers: Transformers) -> Batch | None:
        """Return what the steps make of a batch. That is input too, and may be bad."""
        was_warming_up = transformers.is_warming_up
        seen = transformers(batch, self._task)
        if seen is not None:
            if was_warming_up:
                self._meet(seen.teach)
            asked, taught = np.arange(len(seen)), seen.schedule.rows
            for X, rows in (seen.ask, asked), (seen.teach, taught):
                check_width(X, self.n_features_in_, type(self).__name__)
                self._check_cells(X, seen.start + rows)
        return seen
