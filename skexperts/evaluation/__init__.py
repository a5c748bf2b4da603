"""Replay history, and see what the ensemble did."""

from skexperts._storage import publish
from skexperts.evaluation._backtest import backtest
from skexperts.evaluation._displays import (
    CalibrationDisplay,
    ErrorDisplay,
    HorizonDisplay,
    PredictionDisplay,
    RegretDisplay,
    WeightsDisplay,
)
from skexperts.evaluation._report import Report
from skexperts.evaluation._settling import Settled

__all__ = [
    "CalibrationDisplay",
    "ErrorDisplay",
    "HorizonDisplay",
    "PredictionDisplay",
    "RegretDisplay",
    "Report",
    "Settled",
    "WeightsDisplay",
    "backtest",
]
publish(globals())
