"""Prediction intervals, for the estimators that take ``coverage``."""

from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from skexperts._experts.steps import steps_of
from skexperts._typing import Floats, Model, Table


def _takes_coverage(model: Model) -> bool:
    return hasattr(steps_of(getattr(model, "estimator", model))[-1], "coverage")


class WithIntervals:
    """For our regressors, and for pipelines and PerSeries that hold one."""

    @available_if(_takes_coverage)
    def predict_interval(self: Any, X: Table) -> Floats:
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
        *steps, final = steps_of(self)
        for step in steps:
            X = step.transform(X)
        intervals: Floats = final._intervals(X)
        if not intervals.shape[2]:
            raise ValueError("This model keeps no intervals. Fit it with a coverage, such as 0.9.")
        return intervals[:, :, 0] if final._has_one_coverage() else intervals

    def _intervals(self: Any, X: Table) -> Floats:
        X = self._read(X)
        advice = self._mixer.advice(self._forecasts(X))
        return np.asarray(self._mixer.predict(advice).intervals)

    def _has_one_coverage(self: Any) -> bool:
        return bool(self._mixer.stages[-1].single)
