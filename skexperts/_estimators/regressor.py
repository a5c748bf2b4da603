"""The ensemble of regressors."""

from collections.abc import Sequence
from typing import Any

from sklearn.base import RegressorMixin

from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.ensemble_settings import EnsembleSettings
from skexperts._online import verbs
from skexperts._typing import Floats, Model, Table


class OnlineEnsembleRegressor(RegressorMixin, OnlineEnsemble):
    """Trains several regressors on a stream, and mixes them by how well they have predicted it.

    Every row is a round: the experts predict, are scored on the outcome, and only then learn it.
    While none can answer, the prediction is the mean of the outcomes so far.

    Parameters
    ----------
    estimators : list of (str, estimator) pairs
        The experts, which are cloned: estimators with ``partial_fit``, pipelines of such steps,
        FrozenEstimators, River models, or batch-only models (which need `fit`). "drop" leaves one
        out.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : str, Loss or callable, default="squared_error"
        How predictions are scored; see `skexperts.losses`. Several outputs' losses are summed.
    batch_size : int, default=1
        Experts on the general path predict this many rows, then learn them. 1 is exact.
    on_error : {"warn", "raise"}, default="warn"
        Whether an expert that raises, or returns NaN or infinity, sleeps or stops the stream.
    n_jobs : int, default=None
        How many experts learn side by side, as in joblib.
    verbose : bool, default=False
        Show a progress bar while learning.
    cv : int, splitter, iterable of splits or "prefit", default=None
        With None, `fit` makes one pass over the rows in their order. For a table whose order means
        nothing pass a number of shuffled folds, or a splitter: `fit` then trains each expert by its
        own ``fit``, sets the weights by the forecasts out of fold, and refits on all rows. "prefit"
        starts from copies of experts that you have trained, on other rows.
    warm_up : int, default=100
        In a stream that starts without `fit`, an expert's steps that have no ``partial_fit`` are
        fitted on this many rows, and then stay fixed.
    max_pending : int, default=1_000_000
        The most rows that wait between `issue` and `observe`.
    correction : {"bias", "recent"}, default=None
        Adds a learned correction to the mix, as in `ForecastCombiner`.
    coverage : float or sequence of floats, default=None
        The share of the outcomes that the ranges of `predict_interval` are to hold.

    Attributes
    ----------
    weights_ : ndarray of shape (n_experts,)
        Each expert's weight in the next round.
    regret_ : ndarray of shape (n_experts,)
        The ensemble's total loss minus each expert's, over the rounds that the expert answered.
    estimators_ : list of estimators
        The trained experts.
    named_estimators_ : Bunch
        The same by name.
    failures_ : list of (expert, row, cause)
        Where experts began to fail.
    paths_ : dict
        Whether each expert takes the compiled or the general path, and why.
    n_samples_seen_ : int
        The number of rows so far.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if ``X`` was a frame with text labels.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.linear_model import SGDRegressor
    >>> from skexperts import OnlineEnsembleRegressor
    >>> X, y = make_regression(2000, n_features=5, noise=1.0, random_state=0)
    >>> model = OnlineEnsembleRegressor(
    ...     [("slow", SGDRegressor(eta0=0.001)), ("quick", SGDRegressor(eta0=0.05))],
    ...     combiner="biased",
    ... )
    >>> model.partial_fit(X, y).weights_
    array([0., 1.])
    >>> round(model.score(X, y), 3)
    1.0
    """

    def __init__(
        self,
        estimators: Sequence[tuple[str, Model]],
        combiner: Any = "auto",
        loss: Any = "squared_error",
        *,
        batch_size: int = 1,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: bool = False,
        cv: Any = None,
        warm_up: int = 100,
        max_pending: int = 1_000_000,
        correction: str | None = None,
        coverage: float | Sequence[float] | None = None,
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
        self.correction = correction
        self.coverage = coverage

    def predict(self, X: Table) -> Floats:
        """Mix the experts' predictions with the current weights, and change nothing.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The predictions.
        """
        driver = self.__skexperts_driver__()
        return verbs.predictions(driver, verbs.mixes(driver, X))

    def predict_interval(self, X: Table) -> Floats:
        """Return a range around each prediction that holds the outcome as often as `coverage` says.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        intervals : ndarray of shape (n_samples, 2) or (n_samples, 2, n_coverages)
            The lower and the upper end; for each coverage, if that is a sequence.
        """
        return verbs.intervals(self.__skexperts_driver__(), X)

    def _settings(self) -> EnsembleSettings:
        stages = {"correction": self.correction, "coverage": self.coverage}
        return EnsembleSettings(self, classifies=False, stages=stages)
