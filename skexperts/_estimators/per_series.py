"""One model for each series of a long table."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import clone
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skexperts._estimators.fitted import feature_names, fitted
from skexperts._estimators.pipeline import as_online
from skexperts._experts.steps import steps_of
from skexperts._online import verbs
from skexperts._online.call import Recorder
from skexperts._online.driver import ModelDriver
from skexperts._online.protocol import driver_of
from skexperts._online.series_driver import SeriesDriver, SeriesModels
from skexperts._storage import Stored
from skexperts._typing import Floats, Label, Model, Table


def _last_step_has(method: str) -> Callable[["PerSeries"], bool]:
    return lambda self: hasattr(steps_of(self.estimator)[-1], method)


class PerSeries(Stored, MetaEstimatorMixin, BaseEstimator):
    """Keeps an independent copy of a model for each value of a column.

    The rows of different series may be interleaved, and new series may appear at any time. Results
    come in the order of the input. A call that fails or is interrupted changes no series.

    Parameters
    ----------
    estimator : estimator
        A `ForecastCombiner`, an ensemble, or a pipeline that ends in one.
    by : str, int or list of them, default="series"
        The columns or index levels that name the series: labels in a frame, or positions. The
        models do not see them. With several, a series' key is a tuple.
    n_jobs : int, default=None
        How many groups of series run side by side, through joblib and so also on Dask.

    Attributes
    ----------
    estimators_ : dict
        The model of each series.
    weights_ : dict
        The weights of each series.
    classes_ : ndarray
        A classifier's labels, which all series share.
    n_samples_seen_ : int
        The number of rows so far, over all series.
    pending_ : list
        The ids of the issued rows that wait; at most the model's `max_pending`, over all series.

    Notes
    -----
    A key that was never learned is predicted by an untrained model. Batch-only experts need each
    key in `fit`. A model with its own ``by`` can stand inside, say one for each region, which is
    its way onto a cluster.

    With `n_jobs`, the series go to the joblib backend in groups, four for each worker. A model's
    own ``n_jobs`` then means threads in that worker. For a Dask cluster, install the extra
    ``dask``, create a ``Client``, and make the call under
    ``joblib.parallel_config(backend="dask")``. A group whose worker dies is run again.

    Examples
    --------
    >>> import pandas as pd
    >>> from skexperts import ForecastCombiner, PerSeries
    >>> X = pd.DataFrame({"shop": ["a", "b"] * 5, "low": 1.0, "high": 9.0})
    >>> model = PerSeries(ForecastCombiner("ftl"), by="shop").fit(X, [1, 9] * 5)
    >>> model.weights_
    {'a': array([1., 0.]), 'b': array([0., 1.])}
    >>> model.predict(X[:2])
    array([1., 9.])
    """

    _state: SeriesModels | None = None

    def __init__(
        self, estimator: Model, by: Label | list[Label] = "series", n_jobs: int | None = None
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.n_jobs = n_jobs

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Forget all series, then learn the rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, 1 + n_features)
            The rows, each series' oldest first.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses.

        Returns
        -------
        self : object
            The fitted model.
        """
        verbs.fit(self.__skexperts_driver__(), X, y, sample_weight, Recorder())
        return self

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Carry on with more rows. A classifier needs `classes` in the first call."""
        verbs.partial_fit(self.__skexperts_driver__(), X, y, sample_weight, classes)
        return self

    def partial_fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome."""
        driver = self.__skexperts_driver__()
        mixed = verbs.partial_fit_mixes(driver, X, y, sample_weight, classes)
        return verbs.predictions(driver, mixed)

    def predict(self, X: Table) -> NDArray[Any]:
        """Predict each row with its series' model; for a new series, with an untrained one."""
        return verbs.predict(self.__skexperts_driver__(), X)

    @available_if(_last_step_has("predict_proba"))
    def predict_proba(self, X: Table) -> Floats:
        """Return each row's class probabilities."""
        return verbs.mixes(self.__skexperts_driver__(), X)

    @available_if(_last_step_has("predict_interval"))
    def predict_interval(self, X: Table) -> Floats:
        """Return each row's intervals, as `ForecastCombiner.predict_interval` does."""
        return verbs.intervals(self.__skexperts_driver__(), X)

    def issue(
        self, X: Table, ids: ArrayLike | None = None, *, classes: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict the rows and remember them until `observe`, as `ForecastCombiner.issue` does."""
        return verbs.issue(self.__skexperts_driver__(), X, ids, classes)

    def observe(
        self, y: ArrayLike, ids: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn the outcomes of issued rows, as `ForecastCombiner.observe` does."""
        self.__skexperts_driver__().observe(y, ids, sample_weight)
        return self

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the model's own kind of score, such as R² or accuracy, over all rows together."""
        driver = self.__skexperts_driver__()
        if verbs.predicts_quantiles(driver):
            return verbs.pinball_score(driver, X, y, sample_weight)
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    @property
    def weights_(self) -> dict[Hashable, Floats]:
        """The weights of each series."""
        return {key: steps_of(model)[-1].weights_ for key, model in self.estimators_.items()}

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes."""
        return [] if self._state is None else self.__skexperts_driver__().pending_ids()

    @fitted
    def estimators_(self) -> dict[Hashable, Model]:
        """The model of each series."""
        return self._started().models

    @fitted
    def classes_(self) -> NDArray[Any]:
        """A classifier's labels, which all series share."""
        classes = self._started().task.classes
        if classes is None:
            raise AttributeError("Only a classifier has classes_.")
        return classes

    @fitted
    def n_samples_seen_(self) -> int:
        """The number of rows so far, over all series."""
        return self._started().n_rows

    @fitted
    def n_features_in_(self) -> int:
        """The number of columns, with those of `by`."""
        return self._started().columns.width

    @fitted
    def feature_names_in_(self) -> NDArray[np.object_]:
        """Their names, if ``X`` was a frame with text labels."""
        return feature_names(self._started().columns.labels)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
        tags.regressor_tags, tags.classifier_tags = inner.regressor_tags, inner.classifier_tags
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __skexperts_driver__(self) -> SeriesDriver:
        original = _single_driver(next(reversed(steps_of(self.estimator)), None), self.estimator)
        template = _single_driver(clone(as_online(self.estimator)), self.estimator)
        cold_start = original.settings.warn_of_a_cold_start
        return SeriesDriver(template, self.by, self.n_jobs, self._state, self._keep, cold_start)

    def _keep(self, state: SeriesModels) -> None:
        self._state = state

    def _started(self) -> SeriesModels:
        check_is_fitted(self)
        assert self._state is not None
        return self._state


def _single_driver(model: Model, given: Model) -> ModelDriver:
    driver = driver_of(model)
    single = None if driver is None else driver.single()
    if single is None:
        raise TypeError(
            "PerSeries needs a ForecastCombiner, an ensemble, or a pipeline that ends in one; "
            f"got {given!r}. For a single learner, use an ensemble of one."
        )
    return single
