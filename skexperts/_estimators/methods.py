"""The public methods of the ensembles, the combiners, OnlinePipeline and PerSeries."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sized
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import get_tags

from skexperts._data.frames.containers import index_of
from skexperts._data.frames.header import Header
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.reader import add_outcomes
from skexperts._data.stream import Stream
from skexperts._experts.health import warn_of_experts
from skexperts._experts.task import Task
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.quantiles.mixer import QuantileMixer
from skexperts._mixing.rounds import Mixed
from skexperts._online.call import Call, Recorder
from skexperts._online.outcomes import check_outcomes, outcomes
from skexperts._online.pending.by_id import IssuedParts, PendingById
from skexperts._online.runner import Runner
from skexperts._parameters import count
from skexperts._signals import DeferredInterrupt
from skexperts._typing import Floats, Table


class StreamMethods(ABC):
    """Each method reads its input, and hands it to the `_final` model.

    A method that not every estimator has, or whose arguments come in another order, is a private
    one here. These are shared among our estimators and `backtest`, and are no promise to users.
    """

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
        self._fit_stream(self._read_for_fit(X, y, sample_weight), Recorder())
        return self

    def partial_fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Carry on with more rows. Each is a round: predict, score, then learn.

        The parameters are those of `fit`.

        Returns
        -------
        self : object
            The updated model. After bad input it is as it was before.
        """
        self._partial_fit(X, y, sample_weight)
        return self

    def partial_fit_predict(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The one-step-ahead predictions.
        """
        return self._predictions(self._partial_fit(X, y, sample_weight, keeps_mixed=True).mixed)

    def predict(self, X: Table) -> NDArray[Any]:
        """Mix each row's forecasts with the current weights, and change nothing.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame with n_samples rows
            The rows, as in `fit`.

        Returns
        -------
        y_pred : ndarray with n_samples rows
            The predictions.
        """
        return self._predictions(self._mix(X))

    def issue(
        self, X: Table, ids: ArrayLike | None = None, *, classes: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict the rows, and remember them and what each expert forecast until `observe`.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.
        ids : sequence of hashables or data frame, default=None
            An id for each row, none of them pending. By default a pandas index; other rows are
            numbered in the order of issue, from 0. With `target_time` leave them out: a row's id
            is its keys, its horizon and its target time, and the last one issued counts.
        classes : array-like, default=None
            All labels that will ever occur, if this is a classifier's first call.

        Returns
        -------
        y_pred : ndarray
            What ``predict`` gives; here also before any row was learned.
        """
        model, call = self._final, self._call(Recorder(keeps_mixed=True))
        stream = self._read(X)
        stream.classes = classes
        most = count("max_pending", call.max_pending, 1)
        if stream.has_target_times and ids is not None:
            raise ValueError(
                "With `target_time`, a row's id is its keys, its horizon and its target time. "
                "Leave `ids` out of issue."
            )
        given = stream.index if ids is None else ids
        new_ids = [] if stream.has_target_times else model._pending.new_ids(stream.X, given)
        model._play(stream, call)
        if call.recorder.issued:
            with DeferredInterrupt():
                model._pending.add(new_ids, call.recorder.issued)
                if message := model._pending.drop_beyond(most):
                    warn_of_experts(message)
        return self._predictions(call.recorder.mixed)

    def observe(
        self, y: ArrayLike, ids: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Score issued rows on what was forecast for them, then learn them, in the order given.

        With `target_time`, each outcome goes to every horizon that waits for it, in order of
        target time. NaN, repeats and outcomes for which nothing waits are then passed over.

        Parameters
        ----------
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes. There may be none.
        ids : sequence of hashables or data frame, default=None
            Their rows. By default a pandas index, and for other input the oldest pending rows.
            With `target_time`, a frame of the columns `by` and `target_time`.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is forgotten, and not learned.

        Returns
        -------
        self : object
            The updated model. After an error, `pending_` still lists the rows that it has not
            learned; after bad input, that is all of them.
        """
        if not isinstance(y, Sized) or isinstance(y, str) or getattr(y, "ndim", 1) == 0:
            raise ValueError(f"y must have an entry for each row; got {y!r}.")
        model, call = self._final, self._call(Recorder())
        if not model._key_columns().has_target_times:
            model._observe_by_id(y, ids, sample_weight, call)
        elif len(y):
            model._observe_by_target_time(y, ids, sample_weight, call)
        return self

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        return self._final._pending_ids()

    @property
    @abstractmethod
    def _final(self) -> "StreamModel":
        """The model that learns: a pipeline's last step, or else the estimator itself."""

    @abstractmethod
    def _read(self, X: Table, fresh: bool = False) -> Stream:
        """Return the rows as a stream. If `fresh`, read them as an unfitted model would."""

    @abstractmethod
    def _call(self, recorder: Recorder) -> Call:
        """Return the options for one call, or refuse them."""

    def _read_for_fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None) -> Stream:
        stream = self._read(X, fresh=True)
        add_outcomes(stream, X, y, sample_weight, self._takes_outputs)
        stream.require_weight()
        return stream

    def _fit_stream(
        self, stream: Stream, recorder: Recorder, untrained: Runner | None = None
    ) -> None:
        """Forget everything, and learn the rows."""
        self._final._play(stream, self._call(recorder), refit=True, untrained=untrained)

    def _partial_fit(
        self,
        X: Table,
        y: ArrayLike | None,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        *,
        keeps_mixed: bool = False,
    ) -> Recorder:
        """Learn more rows, and return what was recorded of them."""
        stream = self._read(X)
        stream.classes = classes
        add_outcomes(stream, X, y, sample_weight, self._takes_outputs)
        recorder = Recorder(keeps_mixed)
        self._final._play(stream, self._call(recorder))
        return recorder

    def _mix(self, X: Table, keeps_intervals: bool = False) -> Mixed:
        """Return the mix of each row, and change nothing."""
        model = self._final
        model._usable()  # so that this error comes before any about X
        call = self._call(Recorder(keeps_intervals=keeps_intervals))
        return model._predict(self._read(X), call)

    def _predictions(self, mixed: Mixed) -> NDArray[Any]:
        """Return mixes as `predict` gives them: numbers, labels or curves of quantiles."""
        runner = self._final._usable()
        if type(runner.mixer) is QuantileMixer:
            return mixed.values
        return runner.task.targets(mixed.values)

    def _predict_interval(self, X: Table) -> Floats:
        mixer = self._final._usable().mixer
        stage = mixer.intervals if isinstance(mixer, Mixer) else None
        if stage is None:
            raise ValueError("This model keeps no intervals. Fit it with a coverage, such as 0.9.")
        ends = self._mix(X, keeps_intervals=True).intervals
        return ends[:, :, 0] if stage.single else ends

    def _score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy or R², or for quantiles minus the mean loss where there are any."""
        runner = self._final._usable()
        if not isinstance(runner.mixer, QuantileMixer):
            metric = accuracy_score if is_classifier(self) else r2_score
            return float(metric(y, self.predict(X), sample_weight=sample_weight))
        stream = self._read(X)
        add_outcomes(stream, X, y, sample_weight, self._takes_outputs)
        curves = self._final._predict(stream, self._call(Recorder())).values
        losses = np.ma.masked_invalid(runner.mixer.losses(outcomes(stream, runner.task), curves))
        return -float(np.ma.filled(np.ma.average(losses, 0, stream.weights()), np.nan))

    def _takes_outputs(self) -> bool:
        """Tell whether `y` may have a column for each of several outputs."""
        return bool(get_tags(self._final).target_tags.multi_output)


class StreamModel(StreamMethods):
    """An estimator that keeps what it has learned itself: one model, or one for each series."""

    @property
    def _final(self) -> "StreamModel":
        return self

    @property
    @abstractmethod
    def _pending(self) -> PendingById:
        """The rows that wait under ids; none before the first call."""

    @abstractmethod
    def _pending_ids(self) -> list[Hashable]:
        """Return the ids of those, or of the rows that wait by target time."""

    @abstractmethod
    def _usable(self) -> Runner:
        """Return what was learned, in any one series. Raise if nothing was, or it is not whole."""

    @abstractmethod
    def _key_columns(self) -> KeyColumns:
        """Return `by`, `time` and `target_time`. A running model keeps those of its start."""

    @abstractmethod
    def _task(self, stream: Stream, fitting: bool) -> Task:
        """Return what is to be forecast, going by the first call, which may be `fitting`."""

    @abstractmethod
    def _play(
        self, stream: Stream, call: Call, refit: bool = False, untrained: Runner | None = None
    ) -> None:
        """Learn the rows, or issue them if they have no outcomes.

        The model starts afresh if it is new or is to `refit`, from a copy of any `untrained` one.
        """

    @abstractmethod
    def _predict(self, stream: Stream, call: Call) -> Mixed:
        """Return the mix of each row, and change nothing."""

    @abstractmethod
    def _learn_issued(self, stream: Stream, parts: IssuedParts, call: Call) -> None:
        """Learn the checked outcomes in `stream`, of the issued rows in `parts`."""

    @abstractmethod
    def _observe_by_target_time(
        self, y: Any, ids: Any, sample_weight: ArrayLike | None, call: Call
    ) -> None:
        """Do as `observe`, for a model with `target_time`."""

    def _observe_by_id(self, y: Any, ids: Any, sample_weight: ArrayLike | None, call: Call) -> None:
        """Check the outcomes, learn them with their rows, and forget the rows that were learned."""
        ids = self._pending.observed_ids(y, ids)
        if not ids:
            return
        runner = self._usable()
        stream = Stream(np.empty((len(ids), 0)), Header(None, 0), index=index_of(y))
        add_outcomes(stream, y, y, sample_weight, self._takes_outputs)
        assert stream.y is not None
        if len(stream.y.shape) == 2 and runner.task.width == 1 and self._takes_outputs():
            raise ValueError(
                f"y has {stream.y.shape[1]} outputs, but the model has 1. A model whose first call "
                "is issue takes it for one: begin with fit or partial_fit on a known row."
            )
        stream.outcomes = check_outcomes(stream, runner.task, runner.mixer.loss)
        try:
            self._learn_issued(stream, self._pending.rows(ids), call)
        finally:
            with DeferredInterrupt():  # else they could be learned twice
                self._pending.remove(ids[: call.recorder.n_done])
