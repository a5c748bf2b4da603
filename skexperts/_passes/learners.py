"""Runs the SGD pass on scikit-learn's estimators: reads their state, and writes it back."""

import functools
import math
import operator
import pickle
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils.class_weight import compute_class_weight

from skexperts._data.frames.tables import are_names
from skexperts._engine.jit import contiguous
from skexperts._engine.scoring import HUGE
from skexperts._passes.rows import Rows, check_rows, fitted_array
from skexperts._passes.sgd import LOSSES, NO_FACTORS, RATES, Factors, Linear, Settings, sgd_pass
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


class PackedBatch(NamedTuple):
    """Rows to forecast and updates to learn, checked once for any number of learners.

    Outcomes have a column for each output, or for each of the model's classes.
    """

    ask: Rows
    teach: Rows
    due: Ints
    y: Floats
    weights: Floats

    @classmethod
    def of(cls, ask: Rows, teach: Rows, due: Ints, y: Floats, weights: Floats) -> "PackedBatch":
        """Refuse what the pass cannot follow."""
        if y.ndim != 2 or weights.shape != (len(y),):
            raise ValueError("Each update needs a finite outcome and a finite weight.")
        batch = cls(ask, teach, due, contiguous(y), contiguous(weights))
        check_rows(ask, teach, due, len(y), outcomes=batch[3:])
        return batch


def set_up(
    model: Model, n_features: int, labels: list[Any] | None, width: int, classes: Any
) -> None:
    """Give an untrained model all that its first ``partial_fit`` would, but nothing learned.

    `labels` are those of the columns, and `width` is the number of outputs or `classes`.
    """
    if hasattr(model, "coef_") or hasattr(model, "estimators_"):
        return
    names = np.array(labels, dtype=object) if are_names(labels) else None
    if names is None and any(isinstance(label, str) for label in labels or ()):
        raise ValueError("scikit-learn refuses column labels of which only some are texts.")
    arguments = pickle.dumps((model, n_features, width, classes))
    model.__dict__.update(pickle.loads(_attributes_when_set_up(arguments)))
    if names is not None:
        for part in model, *getattr(model, "estimators_", ()):
            part.feature_names_in_ = names


@functools.lru_cache(8)  # scikit-learn takes longer for it than the pass does for 1,000 rows
def _attributes_when_set_up(arguments: bytes) -> bytes:
    model, n_features, width, classes = pickle.loads(arguments)
    parameters, row = set(vars(model)), np.zeros((1, n_features))
    if classes is None:
        model.partial_fit(row, np.zeros((1, width) if width > 1 else 1))
    else:
        model.partial_fit(row, classes[:1], classes=classes)
    for sgd in getattr(model, "estimators_", [model]):
        sgd.t_ = 1.0
        for name, value in vars(sgd).items():
            if name.rstrip("_").endswith(("coef", "intercept")) and isinstance(value, np.ndarray):
                value.fill(0.0)
    return pickle.dumps({name: v for name, v in vars(model).items() if name not in parameters})


def learner_pass(model: Model, rows: Rows) -> "SGDPass | MultiOutputPass":
    """Return the pass for such rows, and a model that is trained or `set_up`."""
    kind = MultiOutputPass if type(model) is MultiOutputRegressor else SGDPass
    return kind(model, rows)


class SGDPass:
    """An SGD model's settings and arrays, as the pass takes them.

    Reading those costs more than a row does, so it serves for as long as it `suits` the model.
    """

    def __init__(self, sgd: Model, rows: Rows) -> None:
        self._sgd = sgd
        self._is_sparse = rows.is_sparse
        class_weight = _class_weights(sgd) if hasattr(sgd, "classes_") else ()
        self._n_classes = len(class_weight)
        self._settings = _settings(_read_parameters(sgd), class_weight, rows.is_sparse)
        self._model = _read(sgd, (self._n_classes if self._n_classes > 2 else 1, rows.width))
        self._attributes = dict(vars(sgd))
        if getattr(sgd, "class_weight", None):  # it may be changed in place
            self._attributes["class_weight"] = dict(sgd.class_weight)
        self._case = sgd, type(sgd).partial_fit, type(sgd).predict, rows.width, rows.is_sparse

    def suits(self, sgd: Model, rows: Rows) -> bool:
        """Tell whether the rows are of the same kind, and nobody else has changed the model."""
        case = sgd, type(sgd).partial_fit, type(sgd).predict, rows.width, len(rows.indptr) > 0
        try:
            return bool(case == self._case and vars(sgd) == self._attributes)
        except ValueError:  # an array is another one
            return False

    def run(
        self, batch: PackedBatch, carry: Carry = None, margins: bool = False
    ) -> tuple[Floats, Carry]:
        """Run a batch that it suits. Return the forecasts, and the next `carry`.

        With `margins`, a classifier without probabilities gives those in place of its vote.
        """
        sgd, model, factors = self._sgd, self._model, NO_FACTORS
        n_updates, n_outputs = batch.y.shape
        if n_outputs != (self._n_classes or 1):
            raise _mismatch(sgd, self._n_classes or 1, n_outputs)
        if carry and self._is_sparse:
            model, factors = _resumed(model, *carry)
        if n_updates:
            coef, intercept, rest, average_intercept = model
            if sgd.average:
                rest, average_intercept = rest.copy(), average_intercept.copy()
            model = Linear(coef.copy(), intercept.copy(), rest, average_intercept)
        scores = np.empty((len(batch.due), len(model.coef)))
        arguments = self._settings, model, factors, np.float64(sgd.t_), *batch, scores
        is_finite, shrink, share, divisor = sgd_pass.run(arguments)
        if not is_finite:
            raise ValueError("Floating-point overflow occurred. Scaling the input might help.")
        forecasts = _probabilities(sgd.loss, scores, margins) if self._n_classes else scores
        if not n_updates:
            return forecasts, carry
        carry = None
        if self._is_sparse:
            carry = model.coef, float(shrink), model.rest, float(share), float(divisor)
            model = _multiplied_out(model, Factors(shrink, share, divisor))
        learned = _attributes(sgd, model, n_updates)
        sgd.__dict__.update(learned)
        self._attributes.update(learned)
        self._model = model
        return forecasts, carry


class MultiOutputPass:
    """Does as `SGDPass` for a MultiOutputRegressor, which has an SGD model for each output."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self._model = model
        self._attributes = vars(model) | {"estimators_": list(model.estimators_)}
        self._passes = [SGDPass(sgd, rows) for sgd in model.estimators_]

    def suits(self, model: Model, rows: Rows) -> bool:
        """Do as `SGDPass.suits`."""
        try:
            is_same = model is self._model and vars(model) == self._attributes
        except ValueError:
            return False
        pairs = zip(self._passes, self._attributes["estimators_"], strict=True)
        return is_same and all(its_pass.suits(sgd, rows) for its_pass, sgd in pairs)

    def run(
        self, batch: PackedBatch, carry: Carry = None, margins: bool = False
    ) -> tuple[Floats, Carry]:
        """Do as `SGDPass.run`. After an error, no output has learned."""
        sgds, y = self._model.estimators_, batch.y
        if not 0 < len(sgds) == y.shape[1]:
            raise _mismatch(self._model, len(sgds), y.shape[1])
        if not (isinstance(carry, list) and len(carry) == len(sgds)):
            carry = [None] * len(sgds)
        before = [dict(vars(sgd)) for sgd in sgds]
        try:
            results = [
                its_pass.run(batch._replace(y=contiguous(y[:, j : j + 1])), carry[j])
                for j, its_pass in enumerate(self._passes)
            ]
        except BaseException:
            for sgd, attributes in zip(sgds, before, strict=True):
                sgd.__dict__.update(attributes)
            raise
        columns, carries = zip(*results, strict=True)
        return np.hstack(columns), list(carries)


def _mismatch(model: Model, width: int, given: int) -> ValueError:
    return ValueError(f"{type(model).__name__} has {width} outputs or classes, not {given}.")


def _attributes(sgd: Model, model: Linear, n_updates: int) -> dict[str, Any]:
    """Return the state under scikit-learn's names, sharing arrays just as it does."""
    coef, intercept, average, average_intercept = model
    learned = {"t_": sgd.t_ + n_updates}
    if sgd.average:
        shape = np.shape(sgd._standard_coef)
        learned["_standard_coef"] = coef.reshape(shape)
        learned["_standard_intercept"] = intercept
        learned["_average_coef"] = average.reshape(shape)
        learned["_average_intercept"] = average_intercept
        if learned["t_"] > sgd.average:
            coef, intercept = average, average_intercept
    learned["coef_"] = coef.reshape(sgd.coef_.shape)
    learned["intercept_"] = intercept
    return learned


def _read(sgd: Model, shape: tuple[int, int]) -> Linear:
    """Return views of the arrays that `sgd` learns in."""
    if not sgd.average:
        return Linear(
            fitted_array(sgd, "coef_", shape),
            fitted_array(sgd, "intercept_", shape[:1]),
            *_NO_AVERAGE,
        )
    return Linear(
        coef=fitted_array(sgd, "_standard_coef", shape),
        intercept=fitted_array(sgd, "_standard_intercept", shape[:1]),
        rest=fitted_array(sgd, "_average_coef", shape),
        average_intercept=fitted_array(sgd, "_average_intercept", shape[:1]),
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
        carried = model._replace(coef=contiguous(coef), rest=contiguous(rest))
        factors = Factors(float(np.ravel(shrink)[0]), share, divisor)  # once one for each model
        if all(map(np.array_equal, _multiplied_out(carried, factors), model)):
            return carried, factors
    return model, NO_FACTORS


@np.errstate(all="ignore")
def _multiplied_out(model: Linear, factors: Factors) -> Linear:
    """Return a copy with the factors multiplied out."""
    rest = model.rest
    if len(rest):
        rest = factors.share * model.coef
        rest += model.rest
        rest /= factors.divisor
    return model._replace(coef=model.coef * factors.shrink, rest=rest)


def _class_weights(sgd: Model) -> tuple[float, ...]:
    classes = sgd.classes_
    if not sgd.class_weight:
        return (1.0,) * len(classes)
    labels = np.array(np.asarray(classes).tolist())
    return tuple(compute_class_weight(dict(sgd.class_weight), classes=labels, y=labels).tolist())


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


def from_margins(margins: Floats) -> Floats:
    """Return the softmax of asinh(margin − the row's largest). One column stands for two classes.

    Margins have no unit. The plain softmax of large ones would be 0 or 1, and lose their order.
    """
    if margins.shape[1] == 1:
        margins = np.column_stack([np.zeros(len(margins)), margins])
    margins = np.clip(margins, -HUGE, HUGE)
    odds = np.exp(np.arcsinh(margins - margins.max(axis=1, keepdims=True)))
    probabilities: Floats = odds / odds.sum(axis=1, keepdims=True)
    return probabilities
