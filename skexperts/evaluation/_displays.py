"""Plots of a backtest, in scikit-learn's Display convention."""

from abc import ABC, abstractmethod
from typing import Any, Self

from numpy.typing import ArrayLike

from skexperts._parameters import count
from skexperts._typing import Model, Table
from skexperts.evaluation._axes import pyplot
from skexperts.evaluation._backtest import backtest
from skexperts.evaluation._expert_plots import draw_errors, draw_regret, draw_weights
from skexperts.evaluation._horizons import draw_horizons
from skexperts.evaluation._outcome_plots import LAST, draw_calibration, draw_predictions


class _Display(ABC):
    def __init__(self, report: Any) -> None:
        self.report = report

    @classmethod
    def from_report(cls, report: Any, *, ax: Any = None) -> Self:
        """Plot the result of `skexperts.backtest`."""
        return cls(report).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Model, X: Table, y: ArrayLike, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run `skexperts.backtest` with these `options`, and plot the result."""
        return cls.from_report(backtest(estimator, X, y, **options), ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure. They are kept as ``ax_`` and ``figure_``."""
        self.ax_ = ax or pyplot().subplots(figsize=(9, 4), layout="constrained")[1]
        self.figure_ = self.ax_.figure
        self._draw(self.ax_)
        return self

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


class WeightsDisplay(_Display):
    """The experts' weights over time: stacked, or as lines unless they are shares of 1.

    Of many experts, those with little weight are drawn as one. Of many rows, neighbours are
    averaged, and so are the series of a long table.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.evaluation import WeightsDisplay
    >>> display = WeightsDisplay.from_estimator(ForecastCombiner(), [[1, 3]] * 9, [1] * 9)
    >>> display.ax_.get_ylabel()
    'weight'
    """

    def _draw(self, ax: Any) -> None:
        draw_weights(self.report._findings, ax)


class RegretDisplay(_Display):
    """The ensemble's cumulative loss minus each expert's. Below 0, the ensemble is ahead.

    The axis follows the closest rivals, so a diverged expert leaves the picture. Theorem 6's or 7's
    bound is drawn where it applies.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.evaluation import RegretDisplay
    >>> display = RegretDisplay.from_estimator(ForecastCombiner(), [[1, 3]] * 9, [1] * 9)
    >>> display.ax_.get_ylabel()
    'cumulative regret'
    """

    def _draw(self, ax: Any) -> None:
        draw_regret(self.report._findings, ax)


class ErrorDisplay(_Display):
    """The errors of the ensemble, the best experts, the plain average and the oracles.

    Each is shown as a multiple of the ensemble's over the same rounds. The error is the RMSE under
    squared error, and otherwise the mean loss.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.evaluation import ErrorDisplay
    >>> display = ErrorDisplay.from_estimator(ForecastCombiner(), [[1, 3]] * 9, [1] * 9)
    >>> len(display.ax_.get_yticklabels())
    7
    """

    def _draw(self, ax: Any) -> None:
        draw_errors(self.report._findings, ax)


class HorizonDisplay(_Display):
    """The error at each horizon: of the ensemble, the plain average and the main experts.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`, for a model with `target_time`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.evaluation import HorizonDisplay
    >>> X = pd.DataFrame({"cutoff": [0, 0, 1, 1], "ds": [1, 2, 2, 3], "a": 1.0, "b": 3.0})
    >>> model = ForecastCombiner(time="cutoff", target_time="ds")
    >>> HorizonDisplay.from_estimator(model, X, [1, 2, 2, 4]).ax_.get_xlabel()
    'horizon'
    """

    def _draw(self, ax: Any) -> None:
        draw_horizons(self.report._findings, ax)


class PredictionDisplay(_Display):
    """The outcomes over time, with the prediction and its intervals or quantiles.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`, for a model that predicts numbers.
    series : hashable, default=None
        Which series of a long table to draw; by default the longest.
    last : int, default=200
        How many rounds to draw, up to the last.

    Examples
    --------
    >>> from skexperts import ForecastCombiner, backtest
    >>> from skexperts.evaluation import PredictionDisplay
    >>> report = backtest(ForecastCombiner(coverage=0.9), [[1, 3]] * 9, [1, 2, 3] * 3)
    >>> PredictionDisplay.from_report(report, last=5).ax_.get_title()
    'Outcomes and predictions, last 5 rounds'
    """

    def __init__(self, report: Any, *, series: Any = None, last: int = LAST) -> None:
        self.report, self.series, self.last = report, series, last

    @classmethod
    def from_report(
        cls, report: Any, *, ax: Any = None, series: Any = None, last: int = LAST
    ) -> Self:
        """Plot the result of `skexperts.backtest`."""
        return cls(report, series=series, last=last).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Model, X: Table, y: ArrayLike, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run `skexperts.backtest` with the `options` other than `series` and `last`, and plot."""
        view = {name: options.pop(name) for name in ("series", "last") if name in options}
        return cls.from_report(backtest(estimator, X, y, **options), ax=ax, **view)

    def _draw(self, ax: Any) -> None:
        draw_predictions(self.report._findings, ax, self.series, count("last", self.last, 1))


class CalibrationDisplay(_Display):
    """How often the outcomes lay in each interval, or below each quantile, against the promise.

    For a classifier it is a reliability diagram, by scikit-learn's ``calibration_curve``: of the
    second of two classes, or else of all classes together. A larger dot stands for more rows. Bins
    of fewer than 10 are left out, and sample weights play no part.

    Parameters
    ----------
    report : Report
        The result of `skexperts.backtest`, for a model with `coverage`, quantiles or classes.

    Examples
    --------
    >>> from skexperts import ForecastCombiner
    >>> from skexperts.evaluation import CalibrationDisplay
    >>> model = ForecastCombiner(coverage=[0.5, 0.9])
    >>> CalibrationDisplay.from_estimator(model, [[1, 3]] * 9, [1, 2, 3] * 3).ax_.get_ylabel()
    'outcomes inside'
    """

    def _draw(self, ax: Any) -> None:
        draw_calibration(self.report._findings, ax)
