"""The formulas of the built-in losses."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from skexperts._engine.jit import compiled_as, jitable
from skexperts._typing import Floats

SQUARED, ABSOLUTE, PERCENTAGE, PINBALL, HUBER, LOG, LINEAR = range(7)

# A probability of 0 would cost an infinite log loss, which no later round could make up for.
LEAST_PROBABILITY = 1e-15
# Losses are capped here, so that sums of them still fit in a float.
HUGE = 1e302
# Numbers this close differ by rounding alone. Scale-free rules would blow that noise up.
TIE = 1e-13


@jitable
def loss_and_slope(kind: int, parameter: Any, y: Any, f: Any) -> tuple[Any, Any]:
    """Return the loss of the forecast `f` of the outcome `y`, and its derivative in `f`.

    Both may be arrays, so that a whole table is scored without the compiler.
    """
    error = f - y
    if kind == SQUARED:
        return error * error, 2.0 * error
    if kind in (ABSOLUTE, PERCENTAGE):
        divisor = abs(y) if kind == PERCENTAGE else 1.0
        sign = 1.0 * (f > y) - 1.0 * (f < y)
        return abs(error) / divisor, sign / divisor
    if kind == PINBALL:
        slope = 1.0 * (f > y) - parameter
        return error * slope, slope
    if kind == HUBER:
        slope = np.minimum(np.maximum(error, -parameter), parameter)
        return slope * (error - 0.5 * slope), slope
    if kind == LOG:
        p = np.maximum(f, LEAST_PROBABILITY)
        return -y * _log(p), -y / p
    return f, 1.0  # LINEAR: the forecast is itself a loss


def _log(p: Any) -> Any:
    """Return the logarithm. For one number, NumPy's would not round as compiled code does."""
    return np.log(p) if isinstance(p, np.ndarray) else math.log(p)


compiled_as(_log, lambda p: lambda p: math.log(p))


class Scoring(Protocol):
    """A loss as the rounds use it. Forecasts are vectors, and `weight` multiplies the result."""

    def value(self, y: Floats, forecast: Floats, weight: float) -> float:
        """Return the loss, capped."""

    def gradient(self, y: Floats, forecast: Floats, weight: float, out: Floats) -> None:
        """Write its derivative in each entry of the forecast."""


@jitable
class Formula(NamedTuple):
    """A built-in `Scoring`: the sum of `loss_and_slope` over the entries."""

    kind: int
    parameter: float = 0.0

    def value(self, y: Floats, forecast: Floats, weight: float) -> float:
        total = 0.0
        for c in range(len(y)):
            total += loss_and_slope(self.kind, self.parameter, y[c], forecast[c])[0]
        return capped(weight * total)

    def gradient(self, y: Floats, forecast: Floats, weight: float, out: Floats) -> None:
        for c in range(len(y)):
            out[c] = weight * loss_and_slope(self.kind, self.parameter, y[c], forecast[c])[1]


@np.errstate(all="ignore")
def row_losses(loss: Scoring, y: Floats, forecasts: Floats, slopes: Floats | None = None) -> Floats:
    """Return each row's loss, NaN where a value is missing, and fill `slopes` if they are given."""
    if y.shape != forecasts.shape or (slopes is not None and slopes.shape != y.shape):
        raise ValueError(f"Each outcome needs one forecast; got {y.shape}, {forecasts.shape}.")
    is_known = (np.isfinite(y) & np.isfinite(forecasts)).all(axis=1)
    if isinstance(loss, Formula):
        by_entry, derivatives = loss_and_slope(loss.kind, loss.parameter, y, forecasts)
        if slopes is not None:
            np.copyto(slopes, derivatives, where=np.reshape(is_known, (-1, 1)))
        losses = np.maximum(np.fmin(by_entry.sum(axis=1), HUGE), -HUGE)  # as `capped` does
        return np.where(is_known, losses, np.nan)
    losses = np.full(len(y), np.nan)
    for t in np.flatnonzero(is_known):
        losses[t] = loss.value(y[t], forecasts[t], 1.0)
        if slopes is not None:
            loss.gradient(y[t], forecasts[t], 1.0, slopes[t])
    return losses


@jitable
def is_finite(vector: Floats) -> bool:
    """Tell whether no entry is NaN or infinite."""
    finite = True
    for c in range(len(vector)):
        finite &= math.fabs(vector[c]) < math.inf
    return finite


@jitable
def clipped(x: float, low: float, high: float) -> float:
    """Limit `x` to the range. NaN gives `low`."""
    return high if x > high else x if x > low else low


@jitable
def capped(x: float) -> float:
    """Limit `x` to ±HUGE. NaN, the trace of an overflow, counts as HUGE."""
    x = x if x < HUGE else HUGE
    return x if x > -HUGE else -HUGE


@jitable
def difference(a: float, b: float) -> float:
    """Return ``a - b``, or 0 where that is rounding noise."""
    return 0.0 if math.fabs(a - b) <= TIE * math.fabs(b) else a - b
