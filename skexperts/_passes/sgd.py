"""The arithmetic of scikit-learn's SGD when it is given one row at a time.

Operations come in the order that scikit-learn uses, so that even thresholds fall the same way.
"""

import math
import sys
from typing import NamedTuple

from skexperts._engine.jit import jitable, kernel
from skexperts._passes.rows import Rows, span, update_is_next
from skexperts._typing import Floats, Ints

LOSSES = {
    "squared_error": (SQUARED := 0),
    "huber": (HUBER := 1),
    "epsilon_insensitive": (INSENSITIVE := 2),
    "squared_epsilon_insensitive": (SQUARED_INSENSITIVE := 3),
    "hinge": (HINGE := 4),
    "perceptron": (PERCEPTRON := 5),
    "squared_hinge": (SQUARED_HINGE := 6),
    "modified_huber": (MODIFIED_HUBER := 7),
    "log_loss": (LOG := 8),
}
RATES = {
    "constant": (CONSTANT := 0),
    "adaptive": CONSTANT,  # it adapts between epochs only
    "invscaling": (INVSCALING := 1),
    "optimal": (OPTIMAL := 2),
    "pa1": (PA1 := 3),
    "pa2": (PA2 := 4),
}
_LARGEST_EXPONENT = math.log(sys.float_info.max)


class Settings(NamedTuple):
    """The parameters of an SGD estimator, as numbers."""

    loss: int
    epsilon: float
    rate: int
    eta0: float
    power_t: float
    t0: float  # where the optimal rate starts
    alpha: float
    l1: float  # the shares of the two penalties
    l2: float
    intercept_rate: float
    average_from: float  # infinite without averaging
    class_weight: Floats  # empty for a regressor


class Linear(NamedTuple):
    """A linear model in each row, up to the `Factors`. The last two are empty unless averaging."""

    coef: Floats
    intercept: Floats
    rest: Floats
    average_intercept: Floats


class Factors(NamedTuple):
    """What happens to all features alike, so that a sparse row costs only its non-zero entries.

    The coefficients are ``shrink · coef``, their average is ``(rest + share · coef) / divisor``.
    """

    shrink: float
    share: float
    divisor: float


NO_FACTORS = Factors(shrink=1.0, share=0.0, divisor=1.0)


def _count_cells(
    settings: Settings,
    model: Linear,
    factors: Factors,
    t: float,
    ask: Rows,
    teach: Rows,
    due: Ints,
    y: Floats,
    *_: Floats,
) -> float:
    """Count a sparse row's full width only as often as the coefficients are rescaled."""
    decay = 1.0 / (settings.t0 + t) if settings.rate == OPTIMAL else settings.eta0 * settings.alpha
    n_rescalings = len(y) * min(settings.l2 * decay / 7, 1.0) if teach.is_sparse else len(y)
    return len(model.coef) * (len(ask.data) + len(teach.data) + n_rescalings * teach.width)


@kernel(seconds_to_compile=3, seconds_per_cell=1e-6, count_cells=_count_cells)
def sgd_pass(
    settings: Settings,
    model: Linear,
    factors: Factors,
    t: float,
    ask: Rows,
    teach: Rows,
    due: Ints,
    y: Floats,
    weights: Floats,
    scores: Floats,
) -> tuple[bool, float, float, float]:
    """Fill `scores`, and train in place from step number `t` on.

    Return whether all that was learned is finite, and the new factors.
    """
    n_models, class_weight = len(model.coef), settings.class_weight
    asked = taught = 0
    for _ in range(len(due) + len(y)):
        learning = update_is_next(due, asked, taught, len(y))
        rows = teach if learning else ask
        start, first, n = span(rows, taught if learning else asked)
        x, features = rows.data[start : start + n], rows.indices[first : first + n]
        before = factors
        for c in range(n_models):
            dot = _dot(model.coef, c, x, features)
            score = dot * before.shrink + model.intercept[c]
            if learning:
                target, weight = y[taught, c - n_models], weights[taught]
                if len(class_weight) and target > 0.0:
                    weight *= class_weight[c - n_models]
                elif len(class_weight):
                    target, weight = -1.0, weight * (class_weight[0] if n_models == 1 else 1.0)
                factors = _learn(
                    settings, model, c, before, t + taught, x, features, score, target, weight
                )
                if not len(rows.indptr):  # a dense row has paid for it, and so leaves no carry
                    factors = _multiply_out(model, c, factors)
            elif t + taught > settings.average_from:
                dot = _dot(model.rest, c, x, features) + factors.share * dot
                scores[asked, c] = dot / factors.divisor + model.average_intercept[c]
            else:
                scores[asked, c] = score
        taught += learning
        asked += not learning
    is_finite = not len(y) or _is_finite(model, factors)
    return is_finite, factors.shrink, factors.share, factors.divisor


@jitable
def _is_finite(model: Linear, factors: Factors) -> bool:
    is_finite = True
    for c in range(len(model.coef)):
        is_finite &= math.isfinite(model.intercept[c])
        for value in model.coef[c]:
            is_finite &= math.isfinite(value * factors.shrink)
    return is_finite


@jitable
def _dot(matrix: Floats, c: int, x: Floats, features: Ints) -> float:
    total = 0.0
    for j in range(len(x)):
        total += matrix[c, features[j]] * x[j]
    return total


@jitable
def _learn(
    settings: Settings,
    model: Linear,
    c: int,
    factors: Factors,
    t: float,
    x: Floats,
    features: Ints,
    score: float,
    y: float,
    weight: float,
) -> Factors:
    """Take step number `t` with model `c`. The new factors are the same for all models."""
    eta = settings.eta0
    if settings.rate == OPTIMAL:
        eta = 1.0 / (settings.alpha * (settings.t0 + t - 1.0))
    elif settings.rate == INVSCALING:
        eta /= t**settings.power_t
    slope = _slope(settings.loss, y, score, settings.epsilon)
    size, passed_over = eta, False
    if settings.rate >= PA1:
        norm = 0.0
        for value in x:
            norm += value * value
        loss = 1.0 - score * y if settings.loss == HINGE else abs(y - score) - settings.epsilon
        passed_over = settings.rate == PA1 and norm == 0.0
        if passed_over or slope == 0.0:
            size = 0.0
        elif settings.rate == PA2:
            size = loss / (norm + 0.5 / eta)
        elif loss / norm < eta:
            size = loss / norm
    update = -size * (1e12 if slope > 1e12 else -1e12 if slope < -1e12 else slope) * weight
    intercept = model.intercept[c] + update * settings.intercept_rate
    n_averaged = t - settings.average_from + 1.0

    shrink, share, divisor = factors
    if not passed_over:
        shrink *= 1.0 - settings.l2 * eta * settings.alpha
        # The two terms of the average cancel, and lose as many digits as `shrink` has zeros.
        if shrink < (1e-3 if n_averaged > 0.0 else 1e-9):
            pending = Factors(shrink if shrink > 0.0 else 0.0, share, divisor)
            shrink, share, divisor = _multiply_out(model, c, pending)
        step, cut = update / shrink, settings.l1 * eta * settings.alpha / shrink
        for j in range(len(x)):
            old = model.coef[c, features[j]]
            new = old + x[j] * step
            if cut > 0.0:
                new = 0.0 if abs(new) <= cut else new - math.copysign(cut, new)
            model.coef[c, features[j]] = new
            if n_averaged > 0.0:
                model.rest[c, features[j]] -= share * (new - old)
        if n_averaged > 0.0:
            divisor /= 1.0 - 1.0 / n_averaged if n_averaged > 1.0 else 1.0
            share += divisor * shrink / n_averaged
            model.average_intercept[c] += (intercept - model.average_intercept[c]) / n_averaged

    # Once it averages, SGDClassifier no longer keeps the plain intercept from call to call. With
    # more than two classes it is a step late in that, and then writes it over the averaged one.
    one_against_all = len(model.coef) > 1
    if not len(settings.class_weight) or n_averaged <= (1.0 if one_against_all else 0.0):
        model.intercept[c] = intercept
    elif one_against_all:
        model.average_intercept[c] = intercept
    return Factors(shrink, share, divisor)


@jitable
def _multiply_out(model: Linear, c: int, factors: Factors) -> Factors:
    """Multiply out the factors of model `c`."""
    for f in range(model.rest.shape[1]):
        model.rest[c, f] = (model.rest[c, f] + factors.share * model.coef[c, f]) / factors.divisor
    for f in range(model.coef.shape[1]):
        model.coef[c, f] *= factors.shrink
    return NO_FACTORS


@jitable
def _slope(loss: int, y: float, score: float, epsilon: float) -> float:
    """Return the derivative of the loss at `score`. Classes are ±1."""
    error, margin = score - y, score * y
    inside = epsilon if error > epsilon else -epsilon if error < -epsilon else error
    if loss == SQUARED:
        return error
    if loss == HUBER:
        return inside
    if loss == INSENSITIVE:
        return 0.0 if inside == error else math.copysign(1.0, error)
    if loss == SQUARED_INSENSITIVE:
        return 2.0 * (error - inside)
    if loss == HINGE:
        return -y if margin <= 1.0 else 0.0
    if loss == PERCEPTRON:
        return -y if margin <= 0.0 else 0.0
    if loss == LOG:
        growth = math.inf if margin > _LARGEST_EXPONENT else math.exp(margin)
        return -y / (1.0 + growth)
    if loss == MODIFIED_HUBER and margin < -1.0:
        return -4.0 * y
    return -2.0 * y * (1.0 - margin) if margin < 1.0 else 0.0
