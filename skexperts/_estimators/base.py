"""The public methods that the ensembles and the combiners share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from skexperts._estimators.fitted import feature_names, fitted
from skexperts._online import verbs
from skexperts._online.call import Recorder
from skexperts._online.driver import ModelDriver, usable
from skexperts._online.runner import Runner
from skexperts._online.settings import Settings
from skexperts._storage import Stored
from skexperts._typing import Table
from skexperts.combiners._base import with_combiners


class OnlineModel(Stored, BaseEstimator, ABC):
    """Holds the arguments and a `Runner`, which has all that was learned.

    A subclass says what its arguments mean, in `_settings`.
    """

    # With metadata routing on, weights reach us unasked, as they do VotingRegressor.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _runner: Runner | None = None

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
        verbs.fit(self.__skexperts_driver__(), X, y, sample_weight, Recorder())
        return self

    def partial_fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Carry on with more rows. Each is a round: predict, score, then learn.

        The parameters are those of `fit`.

        Returns
        -------
        self : object
            The updated model. After bad input it is as it was before.
        """
        verbs.partial_fit(self.__skexperts_driver__(), X, y, sample_weight)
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
        driver = self.__skexperts_driver__()
        return verbs.predictions(driver, verbs.partial_fit_mixes(driver, X, y, sample_weight))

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
        return verbs.issue(self.__skexperts_driver__(), X, ids, classes)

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
        self.__skexperts_driver__().observe(y, ids, sample_weight)
        return self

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

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        return self.__skexperts_driver__().pending_ids()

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

    def __skexperts_driver__(self) -> ModelDriver:
        return ModelDriver(self, self._settings(), self._runner, self._keep)

    @abstractmethod
    def _settings(self) -> Settings:
        """Return what the arguments mean for one call."""

    def _keep(self, runner: Runner | None) -> None:
        self._runner = runner
        if runner is None:
            del self._runner  # as before the call

    def _usable(self) -> Runner:
        """Return the runner, unless there is none or it was interrupted."""
        return usable(self._runner, type(self).__name__)

    def _started(self) -> Runner:
        """Return the runner, even if it was interrupted."""
        return self._runner or self._usable()
