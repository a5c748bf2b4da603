"""The correction and the calibration that are fitted on a whole table at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, special

from skexperts._mixing.stages.calibration import SMOOTHING
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints

# The variances of normal priors around 0, which keep a small table from being overfitted.
_CORRECTION_VARIANCE = 1 / 200
_CALIBRATION_VARIANCE = 0.2  # shared among the inputs
_INTERCEPT_VARIANCE = 10.0  # wide, so that even a rare class gets its rate


@dataclass
class Adjustment(Part, ABC):
    """A regression of the outcomes on its *inputs*: a mix, and then the experts' forecasts.

    The mix stands in for a forecast that is NaN, and for an expert that the fit did not know.
    """

    is_known: Bools  # by expert
    is_nonnegative: Bools  # by output, whether all outcomes were
    coefficients: Floats  # (inputs, width), or (inputs, 1) if all classes share them
    intercepts: Floats

    @classmethod
    def fit(cls, mix: Floats, forecasts: Floats, y: Floats, counts: Floats) -> Self:
        """Fit it to rows that count so many times each."""
        is_known = np.asarray(np.isfinite(forecasts[:, :, 0]).any(axis=0))
        inputs = cls._link(_inputs(mix, forecasts, is_known))
        centre = np.average(inputs, axis=0, weights=counts)
        coefficients, intercepts = cls._regress(inputs[:, 0], inputs - centre, y, counts)
        intercepts = intercepts - (centre * coefficients).sum(axis=0)
        return cls(is_known, y.min(axis=0) >= 0, coefficients, intercepts)

    def __call__(self, mix: Floats, forecasts: Floats) -> Floats:
        """Return the adjusted mix. It stays at 0 or above, if the mix and all outcomes were."""
        inputs = self._link(_inputs(mix, forecasts, self.is_known))
        scores = inputs[:, 0] + (inputs * self.coefficients).sum(axis=1) + self.intercepts
        values = self._inverse_link(scores)
        return np.where(self.is_nonnegative & (mix >= 0), np.maximum(values, 0.0), values)

    def with_experts(self, origin: Ints) -> Self:
        """Return a copy whose expert `k` was ``origin[k]``; -1 marks a newcomer."""
        by_expert = np.where(origin[:, None] < 0, 0.0, self.coefficients[1 + origin])
        of_mix = self.coefficients.sum(axis=0) - by_expert.sum(axis=0)
        is_known = self.is_known[origin] & (origin >= 0)
        return replace(self, is_known=is_known, coefficients=np.vstack([of_mix, by_expert]))

    @staticmethod
    def _link(values: Floats) -> Floats:
        return values

    @staticmethod
    def _inverse_link(scores: Floats) -> Floats:
        return scores

    @staticmethod
    @abstractmethod
    def _regress(offset: Floats, x: Floats, y: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of the centred inputs `x`, and the intercepts."""


class FittedCorrection(Adjustment, kind="fitted correction"):
    """Adds the error that a ridge regression expects, for each output alone."""

    @staticmethod
    def _regress(offset: Floats, x: Floats, y: Floats, counts: Floats) -> tuple[Floats, Floats]:
        mean_error = np.average(y - offset, axis=0, weights=counts)
        errors = y - offset - mean_error
        unit = np.abs(errors).max(axis=0)  # so that no square overflows
        unit[unit == 0] = 1.0
        errors /= unit
        x = (x / unit).transpose(2, 1, 0)  # (outputs, inputs, rows)
        penalty = np.average(errors**2, axis=0, weights=counts) / _CORRECTION_VARIANCE
        gram = (x * counts) @ x.transpose(0, 2, 1) + penalty[:, None, None] * np.eye(x.shape[1])
        moments = (x * counts) @ errors.T[:, :, None]
        coefficients = np.linalg.pinv(gram, hermitian=True) @ moments
        return coefficients[:, :, 0].T, mean_error


class FittedCalibration(Adjustment, kind="fitted calibration"):
    """A softmax regression on the logarithms, with an intercept for each class."""

    @staticmethod
    def _link(values: Floats) -> Floats:
        logs: Floats = np.log(np.clip(values, 0.0, 1.0) + SMOOTHING / values.shape[-1])
        return logs

    @staticmethod
    def _inverse_link(scores: Floats) -> Floats:
        return np.asarray(special.softmax(scores, axis=1))

    @staticmethod
    def _regress(offset: Floats, x: Floats, y: Floats, counts: Floats) -> tuple[Floats, Floats]:
        _, n_inputs, n_classes = x.shape
        x = x.transpose(0, 2, 1).reshape(-1, n_inputs)
        variances = np.full(n_inputs + n_classes, _INTERCEPT_VARIANCE)
        variances[:n_inputs] = _CALIBRATION_VARIANCE / n_inputs

        def objective(theta: Floats) -> tuple[float, Floats]:
            scores = offset + (x @ theta[:n_inputs]).reshape(y.shape) + theta[n_inputs:]
            log_p = special.log_softmax(scores, axis=1)
            misses = counts[:, None] * (np.exp(log_p) - y)
            value = 0.5 * theta @ (theta / variances) - (counts @ (y * log_p)).sum()
            gradient = theta / variances + np.append(misses.ravel() @ x, misses.sum(axis=0))
            return float(value), gradient

        start = np.zeros(len(variances))
        theta = optimize.minimize(objective, start, jac=True, method="L-BFGS-B").x
        return theta[:n_inputs, None], theta[n_inputs:]


def _inputs(mix: Floats, forecasts: Floats, is_known: Bools) -> Floats:
    """Return them as (rows, inputs, width)."""
    is_given = np.isfinite(forecasts) & is_known[:, None]
    return np.concatenate([mix[:, None], np.where(is_given, forecasts, mix[:, None])], axis=1)
