"""Says why a compiled pass cannot stand in for a model, if it cannot.

Besides the class and the settings, that depends on a trial against the installed scikit-learn. The
answers are remembered under the methods that were tried, so that replacing one is noticed.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import Perceptron, SGDClassifier, SGDRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from skexperts._engine.jit import is_enabled
from skexperts._passes.scalers import SCALERS
from skexperts._passes.self_check import learner_agrees, scaler_agrees
from skexperts._passes.sgd import LOSSES, RATES
from skexperts._signals import unless_signalled
from skexperts._typing import Model

_CHOICES: dict[str, tuple[Any, ...]] = {
    "loss": tuple(LOSSES),
    "penalty": (None, "l2", "l1", "elasticnet"),
    "learning_rate": tuple(RATES),
    **dict.fromkeys(("fit_intercept", "with_mean", "with_std", "clip"), (True, False)),
}
_ANY_VALUE = {
    *("epsilon", "alpha", "l1_ratio", "eta0", "power_t", "average", "class_weight"),
    *("feature_range", "copy", "estimator"),
    # These have no effect on a step with a single row.
    *("max_iter", "tol", "shuffle", "random_state", "warm_start", "n_jobs"),
    *("validation_fraction", "n_iter_no_change"),
}


def why_learner_not_compiled(
    model: Model, width: int, classifies: bool, is_sparse: bool
) -> str | None:
    """Return why `learner_pass` cannot take `model`, with `width` outputs or classes."""
    kind = type(model)
    if kind is MultiOutputRegressor and width > 1 and not classifies:
        for part in getattr(model, "estimators_", [model.estimator]):
            if reason := why_learner_not_compiled(part, 1, classifies, is_sparse):
                return reason
        return _unsupported_setting(model, 2, is_sparse)
    kinds = (SGDClassifier, Perceptron) if classifies else (SGDRegressor,)
    if kind not in kinds:
        subclass = (
            isinstance(model, (*kinds, MultiOutputRegressor)) and kind is not MultiOutputRegressor
        )
        return f"{kind.__name__} {'is a subclass' if subclass else 'has no compiled pass'}"
    if width > 1 and not classifies:
        return "SGDRegressor has a single output"
    class_weight = model.class_weight if classifies else None
    if not (class_weight is None or isinstance(class_weight, dict)):
        return f"class_weight={class_weight!r}"
    variant = bool(model.average), class_weight is not None
    return _unsupported_state(model) or _unsupported_setting(
        model, min(width, 3), is_sparse, *variant
    )


def _unsupported_state(sgd: Model) -> str | None:
    coef = getattr(sgd, "coef_", None)
    if coef is None:
        return None
    if not (isinstance(coef, np.ndarray) and coef.dtype == np.float64):
        return "its coefficients are not a float64 array"
    if sgd.average:  # then the fitted attributes only mirror private ones, which the pass reads
        source = "_average" if getattr(sgd, "t_", 0) > sgd.average else "_standard"
        for name in ("coef", "intercept"):
            shown, kept = getattr(sgd, f"{name}_"), getattr(sgd, f"{source}_{name}", ())
            is_view = np.may_share_memory(shown, kept)
            if not (is_view or np.array_equal(np.ravel(shown), np.ravel(kept))):
                return "its coefficients or its averaging were changed by hand"
    return None


def why_scaler_not_compiled(step: Model, is_sparse: bool) -> str | None:
    """Return why `run_scaler` cannot take `step`."""
    kind = type(step)
    if kind not in SCALERS:
        return f"{kind.__name__} is not a plain StandardScaler, MinMaxScaler or MaxAbsScaler"
    if kind is MinMaxScaler and is_sparse:
        return "MinMaxScaler takes no sparse rows"
    if kind is StandardScaler and (is_sparse if step.with_mean else not step.with_std):
        return "the scaler's settings"
    return _unsupported_setting(step, 0, is_sparse)


def _unsupported_setting(model: Model, *case: Any) -> str | None:
    kind: Any = type(model)
    learn = kind.partial_fit
    if kind is MultiOutputRegressor:  # behind available_if, it is a new object at each access
        learn = inspect.getattr_static(kind, "partial_fit")
    methods = learn, kind.transform if kind in SCALERS else kind.predict
    setting: tuple[Any, ...] = kind, methods, _reader(kind)(model), *case
    try:
        return _remembered_check(*setting)
    except TypeError:  # a value that cannot be hashed
        return _self_check(*setting)


@functools.cache
def _decisive(kind: type) -> dict[str, Any]:
    """Return the installed version's parameters that bear on the path, with their defaults."""
    model = kind(None) if kind is MultiOutputRegressor else kind()
    return {name: v for name, v in model.get_params(deep=False).items() if name not in _ANY_VALUE}


@functools.cache
def _reader(kind: type) -> Callable[[Model], tuple[Any, ...]]:
    names = list(_decisive(kind))
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda model: tuple(getattr(model, name) for name in names)


def _self_check(
    kind: type,
    methods: object,
    values: tuple[Any, ...],
    width: int,
    is_sparse: bool,
    average: bool = False,
    class_weight: bool = False,
) -> str | None:
    params = dict(zip(_decisive(kind), values, strict=True))
    for name, value in params.items():
        # Whatever a later scikit-learn adds must have its default.
        if value not in _CHOICES.get(name, [_decisive(kind)[name]]):
            return f"{name}={value!r}"
    loss_for_pa = "epsilon_insensitive" if kind is SGDRegressor else "hinge"
    if params.get("learning_rate") in ("pa1", "pa2") and params["loss"] != loss_for_pa:
        return f"learning_rate={params['learning_rate']!r} with loss={params['loss']!r}"
    is_enabled()  # raises at a bad setting of ours, which is no fault of scikit-learn's
    try:
        if kind in SCALERS:
            agrees = scaler_agrees(kind(**params), is_sparse)
        else:
            model = kind(SGDRegressor()) if kind is MultiOutputRegressor else kind(**params)
            agrees = learner_agrees(model, width, is_sparse, average, class_weight)
    except Exception as error:
        unless_signalled(error)
        agrees = False
    return None if agrees else f"this scikit-learn's {kind.__name__} computes differently"


_remembered_check = functools.lru_cache(4096)(_self_check)
