"""The modules that old pickles name, and that have since moved or gone."""

import functools
import pkgutil
import sys
import types

# By old module, where each of its classes is now.
_MOVED = {
    "_data.tables": {"Documents": "_data.frames.tables"},
    "_tables": {"Documents": "_data.frames.tables"},
    "combiners._auto": {"Auto": "combiners._default.auto"},
    "estimators._classifier": {"OnlineEnsembleClassifier": "_estimators.classifier"},
    "estimators._forecast_combiner": {"ForecastCombiner": "_estimators.forecast_combiner"},
    "estimators._per_series": {"PerSeries": "_estimators.per_series"},
    "estimators._pipeline": {"OnlinePipeline": "_estimators.pipeline"},
    "estimators._quantile_combiner": {"QuantileCombiner": "_estimators.quantile_combiner"},
    "estimators._regressor": {"OnlineEnsembleRegressor": "_estimators.regressor"},
    "estimators._retrain": {"Retrain": "_estimators.retrain"},
    "experts._health": {"ExpertWarning": "_experts.health", "Failure": "_experts.health"},
    "mixing._loss_adapters": dict.fromkeys(
        ["FunctionLoss", "RiverClassLoss", "RiverRegressionLoss"], "_mixing.loss_adapters"
    ),
}
# By old module, the classes of format 1 that are gone. Their instances arrive as bare attributes.
_GONE = {
    "estimators": [],
    "estimators._stream": ["Timing"],
    "experts": [],
    "experts._batch": ["Task"],
    "experts._health": ["FailureLog", "Health"],
    "experts._panel": ["Panel"],
    "experts._river": ["RiverExpert"],
    "experts._sgd": ["SGDExpert"],
    "experts._sklearn": ["BatchExpert", "OnlineExpert", "SklearnExpert"],
    "mixing": [],
    "mixing._mixer": ["Mixer"],
    "river._bridge": ["Bridge"],
    "river._ensemble": ["_LastAnswers"],
    "river._team": ["Member", "Team"],
}


def register() -> None:
    """Let pickle find each of these modules."""
    for old in _MOVED | _GONE:
        module = types.ModuleType(f"skexperts.{old}")
        for name in _GONE.get(old, []):
            setattr(module, name, type(name, (), {"__module__": module.__name__}))
        vars(module)["__getattr__"] = functools.partial(_moved_class, old)
        sys.modules[module.__name__] = module


def _moved_class(old: str, name: str) -> object:
    if name not in _MOVED.get(old, {}):
        raise AttributeError(f"module 'skexperts.{old}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"skexperts.{_MOVED[old][name]}:{name}")
