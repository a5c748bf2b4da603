"""What a River model is, and what it can do. This file does not import River."""

import copy
import inspect
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping

from skexperts._data.frames.dicts import Row
from skexperts._typing import Model

# These have moved between River's versions.
_ANOMALY_FILTERS = "base.AnomalyFilter", "anomaly.base.AnomalyFilter"
_ANOMALY_DETECTORS = [
    f"{home}.{kind}AnomalyDetector"
    for home in ("base", "anomaly.base")
    for kind in ("", "Supervised")
]
# River's classes for other jobs than ours, and what to do instead.
_UNFIT = {
    ("time_series.base.Forecaster",): (
        "a forecaster: it predicts a horizon, not a row. Mix its forecasts with "
        "skexperts.ForecastCombiner, or use a regressor on lagged outcomes"
    ),
    (*_ANOMALY_DETECTORS, *_ANOMALY_FILTERS): (
        "an anomaly detector: it scores rows, and predicts no outcome. Put it in a "
        "river.anomaly.QuantileFilter, as a step before a model that does"
    ),
    ("base.Clusterer",): (
        "a clusterer: it does not learn from outcomes. Use a supervised model, to which you may "
        "give the cluster as a feature"
    ),
    ("reco.base.Ranker",): (
        "a recommender: it takes a user and an item, not a row. Use a model of river.facto, with "
        "these two as features"
    ),
    ("active.base.ActiveLearningClassifier",): (
        "an active learner: it answers with a request for the label. Pass the classifier inside "
        "it, and wrap the whole ensemble instead"
    ),
    ("base.MultiLabelClassifier",): (
        "a multi-label classifier: its outcome is a dict. Use an ensemble for each label"
    ),
}
# Where learn_one hands **kwargs on to the wrapped model, for the same row. Elsewhere it may as
# well drop them, as River's forests do.
_HAND_WEIGHTS_ON = (
    "river.conf.",
    "river.drift.retrain",
    "river.ensemble.bagging",
    "river.ensemble.boosting",
    "river.imblearn.chebyshev",
    "river.imblearn.random",
    "river.multiclass.",
    "river.multioutput.",
    "river.preprocessing.pred_clipper",
)


def is_river(model: Model) -> bool:
    """Tell whether `model` speaks River's protocol rather than scikit-learn's."""
    return hasattr(type(model), "learn_one")


def river_steps(model: Model) -> list[Model]:
    """Return the steps of a River pipeline, or just the model."""
    steps = getattr(model, "steps", None)
    if not isinstance(steps, Mapping):
        return [model]
    return [inner for step in steps.values() for inner in river_steps(step)]


def contents(value: Model) -> Iterator[Model]:
    """Yield a model, and all that was given to its constructor, at any depth."""
    yield value
    items: Iterable[object] = value.values() if isinstance(value, dict) else ()
    if type(value) in (list, tuple):
        items = value
    elif is_river(value):
        items = [getattr(value, name, None) for name in inspect.signature(type(value)).parameters]
    for item in items:
        yield from contents(item)


def river_copy(model: Model) -> Model:
    """Return a deep copy, with all that was learned.

    Python is slower to read attributes that were written through ``__dict__``, as deepcopy does:
    a linear model would take a fifth longer for each row. So River's plain objects get theirs set.
    """
    plain = {id(part): part for part in contents(model) if _is_plain(type(part))}
    twins = {key: object.__new__(type(part)) for key, part in plain.items()}
    for key, part in plain.items():
        for name, value in vars(part).items():
            setattr(twins[key], name, copy.deepcopy(value, twins))
    return copy.deepcopy(model, twins)


def _is_plain(kind: type) -> bool:
    """Tell whether a class is River's, and copies by its ``__dict__`` alone."""
    own = [vars(base) for base in kind.__mro__[:-1] if base.__module__ != "river.base.base"]
    hooks = "__new__ __slots__ __deepcopy__ __reduce__ __reduce_ex__ __getstate__ __setstate__"
    hooked = any(names.get(hook) for names in own for hook in hooks.split())
    return kind.__module__.startswith("river.") and not hooked


def river_clone(model: Model) -> Model:
    """Return an untrained copy.

    River's own clone keeps what the models in a list have learned, and shares an imputer's
    statistics with the original.
    """
    twin = copy.deepcopy(model.clone() if hasattr(model, "clone") else model)
    for item in contents(twin):
        if type(item) is list:
            item[:] = [m.clone() if is_river(m) and hasattr(m, "clone") else m for m in item]
        elif type(item).__module__.startswith("river.stats"):
            item.__dict__ = item.clone().__dict__
    return twin


def is_a(model: object, *paths: str) -> bool:
    """Tell whether `model` is of one of these classes of River, if they are imported at all."""
    homes = [f"river.{path}".rpartition(".") for path in paths]
    kinds = [getattr(sys.modules.get(module), name, None) for module, _, name in homes]
    return any(kind in type(model).__mro__ for kind in kinds)


def is_rivers_own(model: Model) -> bool:
    """Tell whether `model` is one of River's algorithms, or derives from one."""
    homes = [kind.__module__.split(".") for kind in type(model).__mro__]
    return any(home[0] == "river" and home[1] != "base" for home in homes)


def check_river_model(name: str, model: Model, classifies: bool) -> None:
    """Refuse a model that is made for another job."""
    final, kind = river_steps(model)[-1], "classifier" if classifies else "regressor"
    problem = f"Expert {name!r} should be a {kind}; got {type(final).__name__}"
    for paths, remedy in _UNFIT.items():
        if is_a(final, *paths):
            raise ValueError(f"{problem}, which is {remedy}.")
    if is_a(final, "base.BaseTransformer", "base.Transformer", "base.SupervisedTransformer"):
        raise ValueError(f"{problem}, which is a transformer. Follow it by a {kind}, with |.")
    others = ["base.Regressor", "base.MultiTargetRegressor"] if classifies else ["base.Classifier"]
    if is_a(final, *others):
        raise ValueError(f"{problem}.")


def check_outputs(name: str, model: Model, width: int) -> None:
    """Refuse a regressor that is made for another number of outputs."""
    final = river_steps(model)[-1]
    several = is_a(final, "base.MultiTargetRegressor")
    if several and width == 1:
        raise ValueError(
            f"Expert {name!r} learns several outputs, from a dict, but there is one. Use an "
            "ensemble for each output, or OnlineEnsembleRegressor with a column of y for each."
        )
    if width > 1 and not several and is_rivers_own(final):
        raise ValueError(
            f"Expert {name!r} learns one output, but y has {width}. Wrap it in "
            "river.multioutput.RegressorChain."
        )


def takes_weights(model: Model) -> bool:
    """Tell whether the `w` of ``learn_one`` reaches a model that names it."""
    *transformers, final = river_steps(model)
    if any(is_a(step, *_ANOMALY_FILTERS) for step in transformers):
        return False  # its detector would get it, and fail
    parameters = inspect.signature(final.learn_one).parameters
    if "w" in parameters:
        return True
    return (
        any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        and final.learn_one.__module__.startswith(_HAND_WEIGHTS_ON)
        and takes_weights(final._wrapped_model)
    )


def only_reads_rows(model: Model) -> bool:
    """Tell whether a model is known neither to change a row nor to keep it, and needs no copy."""
    return type(model).__module__.startswith("river.linear_model.")


def is_binary(model: Model) -> bool:
    """Tell whether a classifier knows no labels but False and True, going by what it declares."""
    final = river_steps(model)[-1]
    if is_a(final, "compat.SKL2RiverClassifier"):  # it was told its labels
        return False
    if is_a(final, "model_selection.base.ModelSelector"):  # not all of these declare it
        return any(map(is_binary, final.models))
    return not getattr(final, "_multiclass", True)


def probabilities(model: Model, x: Row) -> Mapping[Hashable, float]:
    """Return what a classifier says, empty if nothing yet; a bare label counts as 1."""
    try:
        return model.predict_proba_one(x) or {}
    except NotImplementedError:
        pass
    except AttributeError:
        final = river_steps(model)[-1]
        if is_a(final, "compat.SKL2RiverClassifier"):
            has_them = hasattr(final.estimator, "predict_proba")
        else:
            has_them = hasattr(final, "predict_proba_one")
        if has_them:  # so the error is the model's own
            raise
    label = model.predict_one(x)
    return {} if label is None else {label: 1.0}
