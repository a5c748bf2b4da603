"""Chooses the adapter for a model."""

import copy

from sklearn import clone
from sklearn.base import is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator

from skexperts._experts.base import Expert
from skexperts._experts.pipeline.expert import PipelineExpert
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.river.experts import RiverClassifier, RiverExpert
from skexperts._experts.river.inspection import check_river_model, is_river, river_clone
from skexperts._experts.sklearn.compiled import CompiledExpert
from skexperts._experts.sklearn.experts import (
    BatchExpert,
    OnlineExpert,
    RetrainedExpert,
    SklearnExpert,
)
from skexperts._experts.sklearn.inspection import (
    is_fitted,
    is_online_pipeline,
    is_retrain,
    learns_online,
    needs_no_fit,
    steps_of,
    why_not_online,
)
from skexperts._experts.task import Task
from skexperts._parameters import count
from skexperts._typing import Model


def fresh(model: Model) -> Model:
    """Return an untrained copy of a model of either library."""
    return river_clone(model) if is_river(model) else clone(model, safe=False)


def check_model(name: str, model: Model, classifies: bool) -> None:
    """Refuse what is not a model for the task."""
    if isinstance(model, type):
        raise TypeError(f"Expert {name!r} is a class. Pass an instance: {model.__name__}().")
    if is_river(model):
        check_river_model(name, model, classifies)
        return
    if not _predicts(model) or not (hasattr(model, "fit") or hasattr(model, "partial_fit")):
        raise TypeError(
            f"Expert {name!r} must be a scikit-learn estimator with predict, or a River model; "
            f"got {model!r}."
        )
    has_tags = all(hasattr(step, "__sklearn_tags__") for step in steps_of(model))
    is_of_other_kind = is_regressor if classifies else is_classifier
    if has_tags and is_of_other_kind(model):
        kind = "classifier" if classifies else "regressor"
        raise ValueError(f"Expert {name!r} should be a {kind}; got {type(model).__name__}.")


def _predicts(model: Model) -> bool:
    """Tell whether `model` has predict, perhaps only once it is fitted, as StackingClassifier."""
    return any(hasattr(it, "predict") for it in (model, *map(type, steps_of(model)[-1:])))


def adapt(name: str, model: Model, task: Task, warm_up: int = 100) -> Expert:
    """Return an expert that owns `model`, and takes it for untrained unless it is frozen."""
    if is_river(model) and task.classes is not None:
        return RiverClassifier(name, model, task, task.classes.tolist())
    if is_river(model):
        return RiverExpert(name, model, task)
    *transformers, final = steps_of(model)
    if isinstance(final, FrozenEstimator) and all(map(needs_no_fit, transformers)):
        if hasattr(final.estimator, "__sklearn_tags__") and not is_fitted(final):
            raise ValueError(f"Expert {name!r} is frozen, but was never fitted. Fit it first.")
        frozen = SklearnExpert(name, model, task)
        frozen.health.trained = True
        return frozen
    if not (learns_online(final) and all(hasattr(step, "transform") for step in transformers)):
        return BatchExpert(name, model, task)
    # A pipeline's own partial_fit is called, unless all that it does is what we do.
    ours = is_online_pipeline(model) and not hasattr(final, "partial_fit_predict")
    if hasattr(model, "partial_fit") and not ours:
        return _learner(name, model, task)
    if ours and model.warm_up != WarmUp.size:
        warm_up = model.warm_up
    return PipelineExpert(model, _learner(name, final, task), count("warm_up", warm_up, 1))


def _learner(name: str, model: Model, task: Task) -> OnlineExpert:
    """Return the expert for a model with partial_fit."""
    kind = RetrainedExpert if is_retrain(model) else CompiledExpert
    return kind(name, model, task)


def adopt(name: str, model: Model, task: Task, warm_up: int = 100) -> Expert:
    """Return an expert that owns a copy of `model`, with all that it has learned."""
    expert = adapt(name, copy.deepcopy(model), task, warm_up)
    expert.health.trained |= not is_river(model) and is_fitted(steps_of(model)[-1])
    if expert.health.trained and isinstance(expert, PipelineExpert):
        expert.warm_up.done = True
        expert.learner.take_over()
    elif isinstance(expert, OnlineExpert):
        expert.take_over()
    return expert


def require_fitted(expert: Expert) -> None:
    """Refuse to stream to a batch-only expert that has never been fitted."""
    if not expert.health.trained and isinstance(expert, BatchExpert):
        *transformers, final = steps_of(expert.model)
        sampler = next((s for s in transformers if not hasattr(s, "transform")), None)
        cause = why_not_online(final) or f"{type(sampler).__name__} has no transform"
        raise ValueError(
            f"Expert {expert.name!r} cannot learn online, as {cause}, and it was never fitted "
            "here. Wrap it in skexperts.Retrain, call the ensemble's fit on some rows first, or "
            "fit it yourself and pass it as sklearn.frozen.FrozenEstimator(model)."
        )
