"""Losses: how a forecast is scored against its outcome.

An estimator's ``loss`` is one of the names ``"squared_error"``, ``"absolute_error"`` and
``"percentage_error"`` (for classifiers ``"brier"`` and ``"log_loss"``), a `Loss`, a function of
``(y_true, y_pred)``, or one of River's loss objects.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from skexperts._engine.scoring import (
    ABSOLUTE,
    HUBER,
    LOG,
    PERCENTAGE,
    PINBALL,
    SQUARED,
    Formula,
    Scoring,
    capped,
    loss_and_slope,
)
from skexperts._parameters import number
from skexperts._storage import Stored
from skexperts._typing import Floats

__all__ = ["Huber", "Loss", "Pinball"]


class Loss(Stored, BaseEstimator, ABC):
    """Base class for a loss of your own.

    Both methods receive one row's outcome and forecast as 1-D arrays, with an entry for each output
    or class (the outcome is then one-hot). The row's loss is the sum of what ``__call__`` returns.

    Examples
    --------
    >>> import numpy as np
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.losses import Loss
    >>> class LogCosh(Loss):
    ...     def __call__(self, y_true, y_pred):
    ...         return np.log(np.cosh(y_pred - y_true))
    ...     def gradient(self, y_true, y_pred):
    ...         return np.tanh(y_pred - y_true)
    >>> model = ForecastCombiner(loss=LogCosh()).fit([[1, 3], [2, 4], [3, 5]], [1, 2, 3])
    >>> int(model.weights_.argmax())
    0
    """

    @abstractmethod
    def __call__(self, y_true: Floats, y_pred: Floats) -> ArrayLike:
        """Return the loss of `y_pred`."""

    def gradient(self, y_true: Floats, y_pred: Floats) -> ArrayLike:
        """Return the derivative with respect to `y_pred`; by default, by central differences."""
        # Steps relative to the forecast never cross 0, where many losses end.
        steps = 1e-6 * np.abs(np.where(y_pred != 0, y_pred, y_true))
        slope = np.zeros(len(y_pred))
        for c in np.flatnonzero(steps):
            above, below = y_pred.copy(), y_pred.copy()
            above[c] += steps[c]
            below[c] -= steps[c] if y_pred[c] else 0.0
            rise = np.sum(self(y_true, above)) - np.sum(self(y_true, below))
            slope[c] = rise / (above[c] - below[c])
        return slope

    def _scoring(self) -> Scoring:
        return _InPython(self)

    def _given(self) -> Any:
        """Return what the user passed, which is what is stored."""
        return self

    def _check_outcomes(self, y: Any, first_row: int = 0) -> None:
        """Refuse outcomes on which the loss is undefined."""


class _Compiled(Loss):
    """A loss whose formulas the engine runs compiled."""

    @abstractmethod
    def _scoring(self) -> Formula: ...

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Floats:
        return self._apply(0, y_true, y_pred)

    def gradient(self, y_true: ArrayLike, y_pred: ArrayLike) -> Floats:
        return self._apply(1, y_true, y_pred)

    def _apply(self, which: int, y_true: ArrayLike, y_pred: ArrayLike) -> Floats:
        y, f = np.asarray(y_true, dtype=float), np.asarray(y_pred, dtype=float)
        return np.asarray(loss_and_slope(*self._scoring(), y, f)[which])


class _InPython:
    """A user's loss as a `Scoring`."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def value(self, y: Floats, forecast: Floats, weight: float) -> float:
        return capped(weight * float(self._checked(self.loss, "loss", y, forecast).sum()))

    def gradient(self, y: Floats, forecast: Floats, weight: float, out: Floats) -> None:
        out[:] = weight * self._checked(self.loss.gradient, "gradient of the loss", y, forecast)

    def _checked(self, function: Any, what: str, y: Floats, forecast: Floats) -> Floats:
        result = np.asarray(function(y.copy(), forecast.copy()), dtype=float)
        if np.isnan(result).any():
            raise ValueError(
                f"The {what} {self.loss!r} is NaN for the outcome {y} and the forecast {forecast}."
            )
        return result


_FOR_REGRESSION = {
    "squared_error": SQUARED,
    "absolute_error": ABSOLUTE,
    "percentage_error": PERCENTAGE,
}
_FOR_CLASSIFICATION = {"brier": SQUARED, "log_loss": LOG}


class Pinball(_Compiled):
    """The loss for forecasts of a quantile.

    Each unit by which the forecast is too low costs `quantile`, and too high ``1 - quantile``.

    Parameters
    ----------
    quantile : float in (0, 1), default=0.5
        The level that the experts forecast.

    Examples
    --------
    >>> from skexperts.losses import Pinball
    >>> Pinball(0.75)([10, 10], [6, 14])
    array([3., 1.])
    """

    def __init__(self, quantile: float = 0.5) -> None:
        self.quantile = quantile

    def _scoring(self) -> Formula:
        return Formula(PINBALL, number(self, "quantile", 0, 1))


class Huber(_Compiled):
    """Half the squared error up to an error of `delta`, and linear beyond.

    Parameters
    ----------
    delta : float, default=1.0
        Where the loss turns linear, in the unit of the target.

    Examples
    --------
    >>> from skexperts.losses import Huber
    >>> Huber(2.0)([0, 0], [1, 10])
    array([ 0.5, 18. ])
    """

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = delta

    def _scoring(self) -> Formula:
        return Formula(HUBER, number(self, "delta"))


class _Named(_Compiled):
    def __init__(self, name: str) -> None:
        self.name = name

    def _scoring(self) -> Formula:
        return Formula((_FOR_REGRESSION | _FOR_CLASSIFICATION)[self.name])

    def _given(self) -> Any:
        return self.name

    def _check_outcomes(self, y: Any, first_row: int = 0) -> None:
        if self.name == "percentage_error" and not np.all(y):
            raise ValueError(
                f"percentage_error is undefined for an outcome of 0, as in row "
                f"{first_row + np.argwhere(np.atleast_1d(y) == 0)[0, 0]}. Leave such rows out, or "
                "use absolute_error."
            )
