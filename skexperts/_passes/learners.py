"""Runs the SGD pass on scikit-learn's estimators: reads their state, and writes it back."""

import functools
import math
import operator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils.class_weight import compute_class_weight

from skexperts._data.tables import all_finite
from skexperts._engine.jit import compiled, plain
from skexperts._passes.margins import from_margins
from skexperts._passes.rows import Rows, check, fitted
from skexperts._passes.sgd import LOSSES, RATES, SETTLED, Factors, Linear, Settings, sgd_pass
from skexperts._typing import Floats, Ints, Model

# After sparse rows: (coef, shrink, rest, share, divisor), or a list of such for several outputs.
# To multiply them out between calls would make the rounding depend on how the rows were cut.
Carry: TypeAlias = Any

_SPARSE_INTERCEPT_RATE = 0.01  # scikit-learn slows the intercept down on sparse input
_NO_AVERAGE = np.empty((0, 0)), np.empty(0)
_PARAMETERS = (
    *("loss", "epsilon", "learning_rate", "eta0", "power_t"),
    *("penalty", "alpha", "l1_ratio", "fit_intercept", "average"),
)
_read_parameters = operator.attrgetter(*_PARAMETERS)


class Work(NamedTuple):
    """Rows to forecast and updates to learn, checked once for any number of learners.

    Outcomes have a column for each output, or for each of the model's classes.
    """

    ask: Rows
    teach: Rows
    due: Ints
    y: Floats
    weights: Floats

    @classmethod
    def of(cls, ask: Rows, teach: Rows, due: Ints, y: Floats, weights: Floats) -> "Work":
        """Refuse what the pass cannot follow."""
        check(ask, teach, due, len(y))
        finite = not len(y) or (all_finite(y) and all_finite(weights))
        if not finite or y.ndim != 2 or weights.shape != (len(y),):
            raise ValueError("Each update needs a finite outcome and a finite weight.")
        return cls(ask, teach, due, plain(y), plain(weights))


def run_learner(
    model: Model, work: Work, carry: Carry = None, uses_margins: bool = False
) -> tuple[Floats, Carry]:
    """Do the `work`; return the forecasts, and the next `carry`. `uses_margins` is a Task's."""
    if type(model) is not MultiOutputRegressor:
        forecasts, learned, carry = _run(model, work, carry, uses_margins)
        model.__dict__.update(learned)
        return forecasts, carry

    parts, y = model.estimators_, work.y
    _check_outputs(model, len(parts), y)
    carries = carry if isinstance(carry, list) and len(carry) == len(parts) else [None] * len(parts)
    columns, states, carry = zip(
        *(
            _run(part, work._replace(y=plain(y[:, j : j + 1])), carries[j])
            for j, part in enumerate(parts)
        ),
        strict=True,
    )
    for part, learned in zip(parts, states, strict=True):
        part.__dict__.update(learned)
    return np.hstack(columns), list(carry)


def _check_outputs(model: Model, width: int, y: Floats) -> None:
    if not 0 < width == y.shape[1]:
        raise ValueError(
            f"{type(model).__name__} has {width} outputs or classes, not {y.shape[1]}."
        )


def _run(
    sgd: Model, work: Work, carry: Carry, uses_margins: bool = False
) -> tuple[Floats, dict[str, Any], Carry]:
    """Return the forecasts, the attributes that `sgd` is to get, and the carry."""
    ask, teach, due, y, weights = work
    is_sparse, class_weight = ask.is_sparse, _class_weights(sgd) if hasattr(sgd, "classes_") else ()
    settings = _settings(_read_parameters(sgd), class_weight, is_sparse)
    n_classes = len(settings.class_weight)
    _check_outputs(sgd, n_classes or 1, y)
    n_models = n_classes if n_classes > 2 else 1
    model, factors = _read(sgd, (n_models, ask.width)), SETTLED
    if carry and is_sparse:
        model, factors = _resumed(model, *carry)
    if len(y):
        averages = (model.rest.copy(), model.average_intercept.copy()) if sgd.average else model[2:]
        model = Linear(model.coef.copy(), model.intercept.copy(), *averages)
    scores, t = np.empty((len(due), n_models)), np.float64(sgd.t_)
    state, tables = (settings[:], model[:], factors[:]), (ask[:], teach[:])
    shrink, share, divisor = compiled(sgd_pass)(state, t, tables, due, y, weights, scores)
    forecasts = _probabilities(sgd.loss, scores, uses_margins) if n_classes else scores
    if not len(y):
        return forecasts, {}, carry
    carry = None
    if is_sparse:
        carry = model.coef, float(shrink), model.rest, float(share), float(divisor)
        model = _settled(model, Factors(shrink, share, divisor))
    return forecasts, _attributes(sgd, model, len(y)), carry


def _read(sgd: Model, shape: tuple[int, int]) -> Linear:
    """Return views of the arrays that `sgd` learns in."""
    if not sgd.average:
        return Linear(
            fitted(sgd, "coef_", shape), fitted(sgd, "intercept_", shape[:1]), *_NO_AVERAGE
        )
    return Linear(
        coef=fitted(sgd, "_standard_coef", shape),
        intercept=fitted(sgd, "_standard_intercept", shape[:1]),
        rest=fitted(sgd, "_average_coef", shape),
        average_intercept=fitted(sgd, "_average_intercept", shape[:1]),
    )


def _resumed(
    model: Linear,
    coef: Floats,
    shrink: Any,
    rest: Floats = _NO_AVERAGE[0],
    share: float = 0.0,
    divisor: float = 1.0,
) -> tuple[Linear, Factors]:
    """Take up a carry, unless something else has changed the model since."""
    if (coef.shape, rest.shape) == (model.coef.shape, model.rest.shape):
        carried = model._replace(coef=plain(coef), rest=plain(rest))
        factors = Factors(float(np.ravel(shrink)[0]), share, divisor)  # once one for each model
        if all(map(np.array_equal, _settled(carried, factors), model)):
            return carried, factors
    return model, SETTLED


@np.errstate(all="ignore")
def _settled(model: Linear, factors: Factors) -> Linear:
    """Return a copy with the factors multiplied out."""
    rest = model.rest
    if len(rest):
        rest = factors.share * model.coef
        rest += model.rest
        rest /= factors.divisor
    return model._replace(coef=model.coef * factors.shrink, rest=rest)


def _attributes(sgd: Model, model: Linear, n_updates: int) -> dict[str, Any]:
    """Return the state under scikit-learn's names, sharing arrays just as it does."""
    coef, intercept, average, average_intercept = model
    if not (all_finite(coef) and all_finite(intercept)):
        raise ValueError("Floating-point overflow occurred. Scaling the input might help.")
    learned = {"t_": sgd.t_ + n_updates}
    if sgd.average:
        shape = np.shape(sgd._standard_coef)
        learned["_standard_coef"], learned["_standard_intercept"] = coef.reshape(shape), intercept
        learned["_average_coef"] = average.reshape(shape)
        learned["_average_intercept"] = average_intercept
        if learned["t_"] > sgd.average:
            coef, intercept = average, average_intercept
    learned["coef_"], learned["intercept_"] = coef.reshape(sgd.coef_.shape), intercept
    return learned


def _class_weights(sgd: Model) -> tuple[float, ...]:
    classes = sgd.classes_
    if not sgd.class_weight:
        return (1.0,) * len(classes)
    return _expanded(tuple(sgd.class_weight.items()), tuple(np.asarray(classes).tolist()))


@functools.lru_cache(256)
def _expanded(class_weight: tuple[Any, ...], classes: tuple[Any, ...]) -> tuple[float, ...]:
    labels = np.array(classes)
    return tuple(compute_class_weight(dict(class_weight), classes=labels, y=labels).tolist())


@functools.lru_cache(4096)
@np.errstate(all="ignore")
def _settings(
    values: tuple[Any, ...], class_weight: tuple[float, ...], is_sparse: bool
) -> Settings:
    given = dict(zip(_PARAMETERS, values, strict=True))
    l1 = {"l1": 1.0, "elasticnet": given["l1_ratio"]}.get(given["penalty"], 0.0)
    alpha = np.float64(given["alpha"])  # unlike a float, it never raises in uncompiled arithmetic
    return Settings(
        loss=LOSSES[given["loss"]],
        epsilon=np.float64(given["epsilon"]),
        rate=RATES[given["learning_rate"]],
        eta0=np.float64(given["eta0"]),
        power_t=np.float64(given["power_t"]),
        t0=1.0 / (np.sqrt(1.0 / np.sqrt(alpha)) * alpha),
        alpha=alpha,
        l1=np.float64(l1),
        l2=np.float64(0.0 if given["penalty"] is None else 1.0 - l1),
        intercept_rate=float(given["fit_intercept"]) * (_SPARSE_INTERCEPT_RATE if is_sparse else 1),
        average_from=float(given["average"]) or math.inf,
        class_weight=np.array(class_weight, dtype=np.float64),
    )


def _probabilities(loss: str, scores: Floats, uses_margins: bool) -> Floats:
    """Turn one-against-all scores into what predict_proba gives, or else into margins or a vote."""
    binary = scores.shape[1] == 1
    if loss == "log_loss":
        p = special.expit(scores)
    elif loss == "modified_huber":
        p = (np.clip(scores, -1.0, 1.0) + 1.0) / 2.0
    elif uses_margins:
        return from_margins(scores)
    else:
        p = scores > 0 if binary else np.arange(scores.shape[1]) == scores.argmax(axis=1)[:, None]
        p = np.where(np.isnan(scores), np.nan, p)
    if binary:
        return np.concatenate([1.0 - p, p], axis=1)
    p[~p.any(axis=1)] = 1.0
    normalised: Floats = p / p.sum(axis=1, keepdims=True)
    return normalised
