"""Turns whatever was given as ``loss`` into a `Loss`, without importing River."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skexperts._engine.scoring import LEAST_PROBABILITY
from skexperts._typing import Floats
from skexperts.losses import (
    _FOR_CLASSIFICATION,
    _FOR_REGRESSION,
    Huber,
    Loss,
    Pinball,
    _Named,
)


class FunctionLoss(Loss):
    """A function of ``(y_true, y_pred)``: of two numbers, or of two vectors where rows are wide."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function

    def _given(self) -> Any:
        return self.function

    def __call__(self, y_true: Floats, y_pred: Floats) -> Any:
        if len(y_true) == 1:
            return self.function(y_true[0], y_pred[0])
        return self.function(y_true, y_pred)


class RiverRegressionLoss(Loss):
    """One of River's regression losses."""

    def __init__(self, loss: Any) -> None:
        self.loss = loss

    def _given(self) -> Any:
        return self.loss

    def __call__(self, y_true: Floats, y_pred: Floats) -> ArrayLike:
        if type(self.loss).__name__ == "Poisson":  # it expects the log of the forecast
            y_pred = np.log(np.maximum(y_pred, np.finfo(float).tiny))
        return [self.loss(y, f) for y, f in zip(y_true.tolist(), y_pred.tolist(), strict=True)]


class RiverClassLoss(Loss):
    """One of River's classification losses, which want labels and dicts, or log-odds."""

    def __init__(self, loss: Any, labels: Sequence[Any]) -> None:
        self.loss = loss
        self.labels = labels

    def _given(self) -> Any:
        return self.loss

    def __call__(self, y_true: Floats, y_pred: Floats) -> Any:
        true = int(y_true.argmax())
        if "BinaryLoss" not in _river_bases(self.loss):
            return self.loss(self.labels[true], dict(zip(self.labels, y_pred, strict=False)))
        right = max(y_pred[true], LEAST_PROBABILITY)
        log_odds = math.log(right / max(y_pred.sum() - right, LEAST_PROBABILITY))
        positive = bool(self.labels[true] == max(self.labels))
        return self.loss(positive, log_odds if positive else -log_odds)


def as_loss(loss: Any, labels: Sequence[Any] | None = None) -> Loss:
    """Return `loss` as a `Loss` of our own; for classification if there are `labels`."""
    names = _FOR_REGRESSION if labels is None else _FOR_CLASSIFICATION
    if isinstance(loss, Loss):
        return copy.deepcopy(loss)
    if isinstance(loss, str) and loss in names:
        return _Named(loss)
    if _river_bases(loss):
        return _from_river(copy.deepcopy(loss), labels)
    if callable(loss) and not isinstance(loss, type):
        return FunctionLoss(loss)
    raise ValueError(
        f"Unknown loss {loss!r}. Use one of {list(names)}, an instance of a class in "
        "skexperts.losses, a River loss, or a function of (y_true, y_pred)."
    )


def _river_bases(loss: Any) -> set[str]:
    return {c.__name__ for c in type(loss).__mro__ if c.__module__ == "river.optim.losses"}


def _from_river(loss: Any, labels: Sequence[Any] | None) -> Loss:
    if ("RegressionLoss" in _river_bases(loss)) != (labels is None):
        task = "regression" if labels is None else "classification"
        raise ValueError(f"River's loss {type(loss).__name__} is not a loss for {task}.")
    match type(loss).__name__ if type(loss).__module__ == "river.optim.losses" else None:
        case "Squared":
            return _Named("squared_error")
        case "Absolute":
            return _Named("absolute_error")
        case "Huber":
            return Huber(loss.epsilon)
        case "Quantile":
            # River's value is that of the level 1 - alpha; its gradient, which its learners
            # follow, is that of alpha.
            return Pinball(loss.alpha)
        case "Log" if loss.weight_pos == loss.weight_neg == 1:
            return _Named("log_loss")
        case "CrossEntropy" if not loss.class_weight:
            return _Named("log_loss")
    return RiverRegressionLoss(loss) if labels is None else RiverClassLoss(loss, labels)
