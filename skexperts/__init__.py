"""Online ensembles for scikit-learn and River that learn which model to trust."""

from skexperts import combiners, losses
from skexperts._estimators.classifier import OnlineEnsembleClassifier
from skexperts._estimators.forecast_combiner import ForecastCombiner
from skexperts._estimators.per_series import PerSeries
from skexperts._estimators.pipeline import OnlinePipeline, make_online_pipeline
from skexperts._estimators.probability_combiner import ProbabilityCombiner
from skexperts._estimators.quantile_combiner import QuantileCombiner
from skexperts._estimators.regressor import OnlineEnsembleRegressor
from skexperts._estimators.retrain import Retrain
from skexperts._experts.health import ExpertWarning
from skexperts._precompile import precompile
from skexperts._storage import _blank, publish  # noqa: F401 (pickles look for it here)
from skexperts.evaluation import backtest

__version__ = "0.3.0"

__all__ = [
    "ExpertWarning",
    "ForecastCombiner",
    "OnlineEnsembleClassifier",
    "OnlineEnsembleRegressor",
    "OnlinePipeline",
    "PerSeries",
    "ProbabilityCombiner",
    "QuantileCombiner",
    "Retrain",
    "backtest",
    "combiners",
    "losses",
    "make_online_pipeline",
    "precompile",
]
publish(globals())
