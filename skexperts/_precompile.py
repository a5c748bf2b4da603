"""Fills the cache of compiled code, by running small stand-ins for the user's models."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

from skexperts._engine import jit
from skexperts._estimators.classifier import OnlineEnsembleClassifier
from skexperts._estimators.forecast_combiner import ForecastCombiner
from skexperts._estimators.probability_combiner import ProbabilityCombiner
from skexperts._estimators.quantile_combiner import QuantileCombiner
from skexperts._estimators.regressor import OnlineEnsembleRegressor
from skexperts._typing import Floats, Model, Table
from skexperts._warnings import warn_user
from skexperts._workers import muted
from skexperts.combiners import Combiner
from skexperts.evaluation import backtest

_N_ROWS = 12  # enough to reach all compiled code
_OUTCOMES = np.linspace(0.2, 0.8, _N_ROWS)  # every loss takes these
# All that bear on what is compiled.
_SETTINGS = "combiner", "loss", "correction", "coverage", "calibrate"


def precompile(*models: Model) -> None:
    """Compile what these models need, and store it in the cache on disk.

    Without this, a process runs small work uncompiled and waits for the compiler once that pays.
    Call it where waiting does no harm, such as in a Dockerfile. It compiles whatever
    ``SKEXPERTS_COMPILE`` says. The cache is ``NUMBA_CACHE_DIR`` if that is set, and else lies
    beside the package; it may be made read-only afterwards. It serves one kind of processor.

    Parameters
    ----------
    *models : estimators, combiners or names of combiners
        Ensembles and combiners for scikit-learn or River, fitted or not, also inside pipelines and
        other wrappers. They need no data, and are left as they are. With none, it covers the
        default combiner with all options: corrections, intervals, `by`, quantiles, classes,
        calibration, SGD experts, scalers and reports. That takes about a minute.

    Warns
    -----
    RuntimeWarning
        If the cache cannot be written. This process still keeps the compiled code.

    Examples
    --------
    >>> import skexperts
    >>> skexperts.precompile(skexperts.ForecastCombiner("mlpoly", coverage=0.9))
    """
    mixing = [part for model in models for part in _mixing_parts(model)]
    if not jit.is_enabled():
        return
    with jit.always_compile(), muted():
        for model in mixing or _default_with_all_options():
            _run_stand_in(model)
    if jit.cache_failures:
        warn_user(
            f"The compiled code could not be stored ({jit.cache_failures[0]}), so other "
            "processes will not find it. Set NUMBA_CACHE_DIR to a folder that can be written to.",
            RuntimeWarning,
        )


def _default_with_all_options() -> list[Model]:
    return [
        ForecastCombiner(by="series", time="time", correction="recent", coverage=0.9),
        QuantileCombiner(),
        OnlineEnsembleRegressor([]),
        OnlineEnsembleClassifier([]),
        ProbabilityCombiner(),
    ]


def _mixing_parts(model: Model) -> list[Model]:
    """Return the ensembles and combiners that `model` is or holds."""
    if isinstance(model, str | Combiner):
        return [ForecastCombiner(model)]
    found = [part for part in _parts(model) if _mixes(part)]
    if not found:
        raise TypeError(
            f"precompile takes ensembles, combiners and models that hold one; got {model!r}. "
            "Call it with no argument to cover the default."
        )
    return found


def _mixes(model: Model) -> bool:
    return isinstance(model, QuantileCombiner) or hasattr(model, "combiner")


def _parts(thing: Any) -> Iterator[Model]:
    """Yield `thing` if it is an estimator or a rule, and all those among its arguments."""
    if isinstance(thing, type):
        return
    if hasattr(thing, "get_params") or hasattr(thing, "learn_one"):
        yield thing
        inner = [getattr(thing, name, None) for name in inspect.signature(type(thing)).parameters]
    elif isinstance(thing, Mapping):
        inner = list(thing.values())
    else:
        inner = list(thing) if isinstance(thing, list | tuple) else []
    for value in inner:
        yield from _parts(value)


def _run_stand_in(model: Model) -> None:
    """Run a model that needs the same compiled code. `model` itself may need particular columns."""
    if isinstance(model, QuantileCombiner):
        quantiles = _forecasts(2)[:, :, None] + [-0.1, 0.1]
        _run(QuantileCombiner([0.25, 0.75]), quantiles, _OUTCOMES)
        return
    settings = {name: getattr(model, name) for name in _SETTINGS if hasattr(model, name)}
    n_experts = _n_experts(model.combiner)
    X = _forecasts(n_experts)
    if isinstance(model, ProbabilityCombiner):
        _run(ProbabilityCombiner(**settings), X, _OUTCOMES > 0.5)
    elif hasattr(model, "predict_proba_one") or (
        hasattr(model, "get_params") and is_classifier(model)
    ):
        experts = [(str(k), SGDClassifier("log_loss")) for k in range(n_experts)]
        _run(OnlineEnsembleClassifier(experts, **settings), X, _OUTCOMES > 0.5)
    elif getattr(model, "by", None) is None:
        _run(ForecastCombiner(**settings), X, _OUTCOMES)
    else:
        time, series = np.divmod(np.arange(_N_ROWS), 2)
        table = np.column_stack([series, time, X])
        _run(ForecastCombiner(by=0, time=1, **settings), table, _OUTCOMES)
    if hasattr(model, "estimators") or hasattr(model, "models"):
        _run_passes(model.combiner, n_experts)


def _run_passes(combiner: Any, n_experts: int) -> None:
    """Run SGD and both kinds of scaler, on sparse rows as those need the most; also after `cv`."""
    expert = make_pipeline(StandardScaler(with_mean=False), MaxAbsScaler(), SGDRegressor())
    ensemble = OnlineEnsembleRegressor([(str(k), expert) for k in range(n_experts)], combiner)
    X = sparse.csr_array(_forecasts(2))
    ensemble.partial_fit(X, _OUTCOMES)
    ensemble.set_params(cv=2).fit(X, _OUTCOMES).partial_fit(X, _OUTCOMES)


def _run(model: Model, X: Table, y: Table) -> None:
    str(backtest(model, X, y, verbose=False))  # a report scores as it is printed


def _n_experts(combiner: Any) -> int:
    """Return a number of experts that `combiner` accepts."""
    priors: list[Any] = [getattr(part, "prior", None) for part in _parts(combiner)]
    return max((np.size(prior) for prior in priors if np.ndim(prior)), default=2)


def _forecasts(n_experts: int) -> Floats:
    return _OUTCOMES[:, None] + np.linspace(-0.1, 0.05, n_experts)
