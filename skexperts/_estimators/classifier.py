"""The ensemble of classifiers."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin

from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.ensemble_settings import EnsembleSettings
from skexperts._estimators.fitted import fitted
from skexperts._online import verbs
from skexperts._typing import Floats, Model, Table


class OnlineEnsembleClassifier(ClassifierMixin, OnlineEnsemble):
    """Trains several classifiers on a stream, and mixes their class probabilities.

    An expert without ``predict_proba`` gives probability 1 to the label that it predicts. While no
    expert can answer, the probabilities are the classes' shares so far.

    Parameters
    ----------
    estimators : list of (str, estimator) pairs
        The experts, as in `OnlineEnsembleRegressor`.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : {"brier", "log_loss"}, Loss or callable, default="brier"
        How probabilities are scored. The Brier loss is summed over all classes, so for two it is
        twice scikit-learn's ``brier_score_loss``. The log loss takes probabilities below 1e-15 as
        1e-15.
    batch_size : int, default=1
        As in `OnlineEnsembleRegressor`.
    on_error : {"warn", "raise"}, default="warn"
        As in `OnlineEnsembleRegressor`.
    n_jobs : int, default=None
        As in `OnlineEnsembleRegressor`.
    verbose : bool, default=False
        As in `OnlineEnsembleRegressor`.
    cv : int, splitter, iterable of splits or "prefit", default=None
        As in `OnlineEnsembleRegressor`; an int means stratified folds.
    warm_up : int, default=100
        As in `OnlineEnsembleRegressor`.
    max_pending : int, default=1_000_000
        As in `OnlineEnsembleRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted. The other attributes are those of `OnlineEnsembleRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.linear_model import SGDClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skexperts import OnlineEnsembleClassifier
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> scaled = make_pipeline(StandardScaler(), SGDClassifier("log_loss", alpha=0.01))
    >>> model = OnlineEnsembleClassifier([("raw", SGDClassifier()), ("scaled", scaled)])
    >>> predicted = model.partial_fit_predict(X, y, classes=[0, 1])
    >>> float((predicted == y).mean().round(2))
    0.9
    """

    def __init__(
        self,
        estimators: Sequence[tuple[str, Model]],
        combiner: Any = "auto",
        loss: Any = "brier",
        *,
        batch_size: int = 1,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: bool = False,
        cv: Any = None,
        warm_up: int = 100,
        max_pending: int = 1_000_000,
    ) -> None:
        super().__init__(
            estimators,
            combiner,
            loss,
            batch_size=batch_size,
            on_error=on_error,
            n_jobs=n_jobs,
            verbose=verbose,
            cv=cv,
            warm_up=warm_up,
            max_pending=max_pending,
        )

    def partial_fit(  # type: ignore[override]
        self,
        X: Table,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Carry on with more rows. Each is a round: predict, score, then learn.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows, oldest first.
        y : array-like of shape (n_samples,)
            The labels. A batch need not have all of them.
        classes : array-like, default=None
            All labels that will ever occur. Required in the first call, unless
            ``cv="prefit"`` and the experts know them.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is not learned.

        Returns
        -------
        self : object
            The updated model. After bad input it is as it was before.
        """
        verbs.partial_fit(self.__skexperts_driver__(), X, y, sample_weight, classes)
        return self

    def partial_fit_predict(  # type: ignore[override]
        self,
        X: Table,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """Do as `partial_fit`, and return the label predicted for each row before its outcome."""
        mixed = self.partial_fit_predict_proba(X, y, classes, sample_weight)
        return self._usable().task.targets(mixed)

    def partial_fit_predict_proba(
        self,
        X: Table,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Floats:
        """Do as `partial_fit`, and return each row's probabilities from before its outcome."""
        return verbs.partial_fit_mixes(self.__skexperts_driver__(), X, y, sample_weight, classes)

    def predict_proba(self, X: Table) -> Floats:
        """Mix the experts' probabilities with the current weights, and change nothing.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        return verbs.mixes(self.__skexperts_driver__(), X)

    def predict(self, X: Table) -> NDArray[Any]:
        """Return the most probable label for each row."""
        mixed = self.predict_proba(X)
        return self._usable().task.targets(mixed)

    @fitted
    def classes_(self) -> NDArray[Any] | None:
        """The labels, sorted."""
        return self._started().task.classes

    def _settings(self) -> EnsembleSettings:
        return EnsembleSettings(self, classifies=True)
