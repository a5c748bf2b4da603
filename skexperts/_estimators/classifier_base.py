"""The public methods that the models of class probabilities share."""

from typing import Any, Self

from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin

from skexperts._estimators.base import OnlineModel
from skexperts._estimators.fitted import fitted
from skexperts._typing import Floats, Table


class OnlineClassifier(ClassifierMixin, OnlineModel):
    """Base of the estimators whose mix is a probability for each class."""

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
            All labels that will ever occur. Required in the first call, unless the columns of
            probabilities name them, or ``cv="prefit"`` and the experts know them.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is not learned.

        Returns
        -------
        self : object
            The updated model. After bad input it is as it was before.
        """
        self._partial_fit(X, y, sample_weight, classes)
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
        return self._partial_fit(X, y, sample_weight, classes, keeps_mixed=True).mixed.values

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
        return self._mix(X).values

    def predict(self, X: Table) -> NDArray[Any]:
        """Return the most probable label for each row."""
        mixed = self.predict_proba(X)
        return self._usable().task.targets(mixed)

    @fitted
    def classes_(self) -> NDArray[Any] | None:
        """The labels, sorted."""
        return self._started().task.classes
