"""What the steps of a scikit-learn pipeline can do in a stream."""

import dis
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

from sklearn import get_config
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from skexperts._typing import Model

# Their partial_fit does nothing, or changes the columns under the feet of the next step.
_NOT_ONLINE = {"HashingVectorizer", "SelectFromModel", "Birch"}
# Their first call needs a row for each of these.
_SLOW_STARTERS = {"IncrementalPCA": "n_components", "MiniBatchKMeans": "n_clusters"}


def steps_of(model: Model) -> list[Model]:
    """Return a pipeline's working steps, with inner pipelines spelled out; else just the model."""
    if model is None or isinstance(model, str):
        return []
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in steps_of(step)]
    return [model]


def inner_steps(model: Model) -> list[Model]:
    """Return the steps that a row goes through, also inside a Retrain or a FrozenEstimator."""
    steps = []
    for step in steps_of(model):
        is_wrapper = isinstance(step, FrozenEstimator) or is_retrain(step)
        steps += inner_steps(step.estimator) if is_wrapper else [step]
    return steps


def last_step_prefix(model: Model) -> str:
    """Return what a parameter of fit is prefixed with, to reach a pipeline's last step."""
    if not isinstance(model, Pipeline):
        return ""
    name, last = model.steps[-1]
    return f"{name}__{last_step_prefix(last)}"


def is_retrain(model: Model) -> bool:
    """Tell whether `model` is a `skexperts.Retrain`."""
    return hasattr(type(model), "__skexperts_rows_until_refit__")


def is_online_pipeline(model: Model) -> bool:
    """Tell whether `model` is a `skexperts.OnlinePipeline` itself, and no subclass of it."""
    return isinstance(model, Pipeline) and type(model).__module__.startswith("skexperts.")


def has_fixed_experts(model: Model) -> bool:
    """Tell whether `model` ends in one of our ensembles, of which a trained expert cannot learn."""
    final = steps_of(model)[-1]
    if not hasattr(type(final), "__skexperts_has_fixed_experts__"):
        return False
    return bool(final.__skexperts_has_fixed_experts__())


def weighs_classes(model: Model) -> bool:
    """Tell whether a classifier has class weights, under scikit-learn's or the boosters' names."""
    params = model.get_params() if hasattr(model, "get_params") else {}
    names = "class_weight", "is_unbalance", "scale_pos_weight"
    values = [value for name, value in params.items() if name.endswith(names)]
    return not all(map(_is_neutral, values))


def _is_neutral(setting: object) -> bool:
    """Tell whether a setting for class weights is switched off, or is a factor of 1."""
    if isinstance(setting, bool):
        return not setting
    return setting is None or (isinstance(setting, Real) and setting == 1)


def declines_weights(model: Model, method: str) -> bool:
    """Tell whether the last step turns sample weights down, by a request for `method` or fit."""
    if not get_config()["enable_metadata_routing"]:
        return False
    for step in steps_of(model)[-1], inner_steps(model)[-1]:
        try:
            routing = get_routing_for_object(step)
        except NotImplementedError:  # as in AdaBoost
            continue
        for name in (method, "fit"):
            requests = getattr(getattr(routing, name, None), "requests", {})
            if requests.get("sample_weight") is False:
                return True
    return False


def lineage(model: Model) -> frozenset[str]:
    """Return the names of scikit-learn's classes that `model` derives from, importing none."""
    kind: Any = type(model)
    return _lineage(kind)


@functools.cache
def _lineage(kind: type) -> frozenset[str]:
    return frozenset(c.__name__ for c in kind.__mro__ if c.__module__.startswith("sklearn."))


def learns_online(step: Model) -> bool:
    """Tell whether `step` has a partial_fit that we may call."""
    return why_not_online(step) is None


def why_not_online(step: Model) -> str | None:
    """Return what keeps `step` from learning a stream, if anything does."""
    name = type(step).__name__
    if isinstance(step, FrozenEstimator) or not hasattr(step, "partial_fit"):
        return f"{name} has no partial_fit"  # FrozenEstimator only forwards it
    if not getattr(step.partial_fit, "__module__", "").startswith("sklearn."):
        return None
    if _NOT_ONLINE & lineage(step):
        return f"{name} is fitted only once"
    for setting, value in ("early_stopping", True), ("class_weight", "balanced"):
        if getattr(step, setting, None) == value:
            return f"{name} refuses partial_fit with {setting}={value!r}"
    return why_not_online(step.estimator) if hasattr(step, "estimator") else None


def needs_no_fit(step: Model) -> bool:
    """Tell whether a transformer works without ever being fitted by us."""
    # The hashers' tags in scikit-learn 1.7 wrongly say that they need a fit.
    if isinstance(step, FrozenEstimator) or lineage(step) & {"HashingVectorizer", "FeatureHasher"}:
        return True
    return hasattr(step, "__sklearn_tags__") and not get_tags(step).requires_fit


def rows_to_start(step: Model) -> float:
    """Return how many rows a transformer's partial_fit needs at first; infinity for a fit."""
    if not learns_online(step):
        return math.inf
    for name in _SLOW_STARTERS.keys() & lineage(step):
        size = getattr(step, _SLOW_STARTERS[name])
        return size if isinstance(size, int) else 2  # then it makes do with what it gets
    return 1


def transformers_in(value: Model | list[Model]) -> Iterator[Model]:
    """Yield a transformer, and all transformers among its parameters, at any depth."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from transformers_in(item)
    elif hasattr(value, "transform") or isinstance(value, Pipeline):
        yield value
        if lineage(value):
            yield from transformers_in([*value.get_params(deep=False).values()])


def sees_outcomes(step: Model) -> bool:
    """Tell whether a row's outcome shapes what `step` makes of it when it is fitted on that row."""
    return not isinstance(step, FrozenEstimator) and any(map(_is_supervised, transformers_in(step)))


def _is_supervised(part: Model) -> bool:
    if "TargetEncoder" in lineage(part) or needs_no_fit(part):  # the former is cross-fitted
        return False
    if "SelectorMixin" in lineage(part):
        return "VarianceThreshold" not in lineage(part)
    y = inspect.signature(part.fit).parameters.get("y") if hasattr(part, "fit") else None
    tagged = hasattr(part, "__sklearn_tags__") and get_tags(part).target_tags.required
    return tagged or (y is not None and y.default is y.empty)


def is_fitted(model: Model) -> bool:
    """Tell whether `model` has been fitted, by scikit-learn's convention."""
    if not (hasattr(model, "__sklearn_tags__") and hasattr(model, "fit")):
        return any(name.endswith("_") and not name.startswith("__") for name in vars(model))
    try:
        check_is_fitted(model)
    except NotFittedError:
        return False
    return True


def accepts(method: Callable[..., object], argument: str) -> bool:
    """Tell whether `method` names this argument, or has ``**kwargs`` that it does not ignore.

    Here alone we read a user's bytecode. A method that takes ``**ignored`` would otherwise drop the
    sample weights in silence, and neither its signature nor a trial call shows that.
    """
    parameters = inspect.signature(method).parameters
    rest = [name for name, p in parameters.items() if p.kind is p.VAR_KEYWORD]
    if argument in parameters or not rest:
        return argument in parameters
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None or {"locals", "vars"} & {*code.co_names}:
        return True
    used = (i.argval if type(i.argval) is tuple else (i.argval,) for i in dis.Bytecode(code))
    return any(rest[0] in names for names in used)
