"""The result of a backtest."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from skexperts._data.panel.timing import Timing
from skexperts._estimators.per_series import PerSeries
from skexperts._mixing.screening import Screening
from skexperts._storage import Stored
from skexperts._typing import Floats, Model
from skexperts.evaluation import _settling
from skexperts.evaluation._axes import pyplot
from skexperts.evaluation._expert_plots import draw_errors, draw_regret, draw_weights
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._horizons import draw_horizons, lines_by_horizon
from skexperts.evaluation._outcome_plots import draw_calibration, draw_predictions
from skexperts.evaluation._probabilities import probability_lines
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._scores import Line, Scores
from skexperts.evaluation._text import as_html, as_text


class Report(Stored):
    """What `skexperts.backtest` found. Print it, plot it, or read its tables.

    The tables over time are pandas objects with the index of ``X`` if that was a pandas frame, and
    otherwise arrays whose columns follow `names`.

    Attributes
    ----------
    model : estimator
        The clone, after all outcomes have arrived.
    names : list
        The experts' names.
    index : pandas Index or None
        The index of the rows.

    Examples
    --------
    >>> from skexperts import ForecastCombiner, backtest
    >>> report = backtest(ForecastCombiner("ftl"), [[1, 4], [2, 5], [3, 6]], [1, 2, 3])
    >>> report.predictions
    array([2.5, 2. , 3. ])
    >>> report.regret[-1]
    array([  2.25, -24.75])
    """

    _screening: tuple[Any, ...] | None = None  # a `Screening`, as plain data

    def __init__(
        self, model: Model, replay: Replay, index: Any, timing: Timing, switches: int
    ) -> None:
        self.model, self.names, self.index = model, replay.names, index
        self._replay, self._timing, self._switches = replay, timing, switches
        screening = _screening_of(model)  # now, as the user may train the model further
        self._screening = None if screening is None else tuple(screening)

    @property
    def predictions(self) -> Any:
        """The ensemble's prediction for each row: a number, a label, or a column for each level."""
        if self._replay.levels is not None:
            return self._over_time(self._replay.mixed, self._replay.levels)
        return self._over_time(self._replay.task.targets(self._replay.mixed))

    @property
    def intervals(self) -> Floats:
        """Each row's intervals: always an array, shaped like that of ``predict_interval``."""
        stage, intervals = self._replay.interval_stage, self._replay.intervals
        if stage is None or intervals is None:
            raise AttributeError("Only the report of a model with `coverage` has intervals.")
        return self._as_given(intervals[:, :, 0] if stage.single else intervals)

    @property
    def probabilities(self) -> Any:
        """A classifier's probabilities for each row."""
        if self._replay.task.classes is None:
            raise AttributeError("Only the report of a classifier has probabilities.")
        return self._over_time(self._replay.mixed, self._replay.task.classes)

    @property
    def expert_predictions(self) -> Any:
        """Each expert's forecast, with one more axis or column level if that is a vector."""
        replay, forecasts = self._replay, self._replay.forecasts
        if replay.levels is None and replay.task.width == 1:
            return self._over_time(forecasts[:, :, 0], self.names)
        if self.index is None:
            return self._as_given(forecasts)
        labels = replay.task.classes if replay.levels is None else replay.levels
        inner = range(replay.task.width) if labels is None else labels
        columns = _pandas().MultiIndex.from_product([self.names, inner])
        return self._over_time(forecasts.reshape(len(forecasts), -1), columns)

    @property
    def weights(self) -> Any:
        """The weight with which each expert entered each row's prediction."""
        return self._over_time(self._replay.weights, self.names)

    @property
    def regret(self) -> Any:
        """The running sum of the ensemble's loss minus each expert's, where it answered."""
        return self._over_time(self._replay.regret, self.names)

    @property
    def best_expert(self) -> Any:
        """The name of the best expert with hindsight; for a long table, a dict by series."""
        best = self._findings.scores.best_experts
        return self._by_series({key: self.names[k] for key, k in best.items()})

    @property
    def best_mix(self) -> Any:
        """The best fixed weights with hindsight; for a long table, a dict by series."""
        return self._by_series(self._findings.scores.best_mixes)

    @property
    def settled(self) -> Any:
        """A `Settled`, or None while the weight is shared; for a long table, a dict by series."""
        return self._by_series(_settling.settled(self._replay))

    @property
    def gaps(self) -> dict[Any, Any]:
        """For each challenger in a biased rule, the columns ``gap``, ``lower`` and ``upper``.

        The gap is its total loss minus its favourite's, over the scale if that is a number. At or
        below ``lower`` it has all their weight, and at or above ``upper`` none. In a `SafetyNet`,
        and so in the default, the challenger is ``"fallback"``. Other rules have no gaps.
        """
        return {
            name: self._over_time(np.column_stack(columns), ["gap", "lower", "upper"])
            for name, columns in _settling.gaps(self._replay).items()
        }

    @property
    def bound(self) -> Any:
        """A bound on `regret` to every expert after each row, or None where none applies.

        The default has one on a single series, and so have `BiasedLazySubgradient` and `SafetyNet`
        with ``scale="auto"``. With a numeric scale it is Theorem 6's or 7's. The printed report
        says why there is none, or whether the losses kept the theorem's assumptions.
        """
        values = self._findings.bound.values
        return None if values is None else self._over_time(values)

    def to_frame(
        self, *, intervals: bool = False, horizons: bool = False, probabilities: bool = False
    ) -> Any:
        """Return the table of scores as a pandas frame, with all experts.

        Parameters
        ----------
        intervals : bool, default=False
            Return the table of the intervals instead, with a row for each coverage.
        horizons : bool, default=False
            Score each horizon of a model with `target_time` apart. The index is then the horizon
            and the name.
        probabilities : bool, default=False
            Return a classifier's table of ``log_loss`` and ``brier`` instead. The log loss takes
            probabilities below 1e-15 as 1e-15, and the Brier score is summed over the classes.

        Returns
        -------
        DataFrame
            ``loss`` is the mean over the ``rounds`` answered, ``ratio`` divides it by the
            ensemble's over the same rounds, and ``weight`` is the mean weight. Under squared error
            there is also ``rmse``.
        """
        if intervals and horizons:
            raise ValueError("Ask for the table of `intervals` or that of `horizons`, not both.")
        if probabilities and (intervals or horizons):
            raise ValueError("Ask for the table of `probabilities` alone.")
        if probabilities:
            if self._replay.task.classes is None:
                raise ValueError("Only the report of a classifier has probabilities.")
            return _pandas().DataFrame(probability_lines(self._replay)).set_index("name")
        if intervals:
            y = self._replay.outcomes[:, 0]
            if not (figures := {band.coverage: band.figures(y) for band in self._findings.bands}):
                raise ValueError(
                    "There are no intervals: they need a coverage, or pairs of levels."
                )
            return _pandas().DataFrame.from_dict(figures, "index").rename_axis("coverage")
        if horizons:
            by_horizon = lines_by_horizon(self._findings)
            frames = {horizon: self._frame(lines) for horizon, lines in by_horizon.items()}
            return _pandas().concat(frames, names=["horizon"])
        return self._frame(self._findings.scores.lines())

    def _frame(self, lines: list[Line]) -> Any:
        frame = _pandas().DataFrame(lines).set_index("name")
        if self._replay.is_squared:
            frame.insert(2, "rmse", self._replay.error(frame["loss"]))
        return frame

    def plot(self) -> Any:
        """Draw the weights, the regret and the errors, and return the matplotlib figure.

        With intervals or quantiles it also has the outcomes in their bands, and the calibration.
        A classifier's has a reliability diagram.
        With `target_time` it also has the errors at each horizon.
        """
        wide: list[Callable[[Findings, Any], None]] = [draw_weights, draw_regret]
        overall = [draw_errors]
        if self._findings.bands or self._replay.levels is not None:
            wide, overall = [draw_predictions, *wide], [*overall, draw_calibration]
        if self._replay.has_horizons:
            wide.append(draw_horizons)
        if self._replay.task.classes is not None:
            overall.append(draw_calibration)
        figure = pyplot().figure(figsize=(10, 4 + 3 * len(wide)), layout="constrained")
        # The last row has margins of its own: long names on the left, and no legend on the right.
        top, bottom = figure.subfigures(2, height_ratios=[3 * len(wide), 4])
        axes = [*top.subplots(len(wide)), *bottom.subplots(1, len(overall), squeeze=False)[0]]
        for draw, ax in zip([*wide, *overall], axes, strict=True):
            draw(self._findings, ax)
        return figure

    def __repr__(self) -> str:
        return as_text(self._findings)

    def _repr_html_(self) -> str:
        return as_html(self._findings)

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name != "_findings"}

    @cached_property
    def _findings(self) -> Findings:
        scores = Scores(self._replay, self._switches)
        screening = None if self._screening is None else Screening._make(self._screening)
        return Findings(self._replay, self.index, self._timing, scores, screening)

    def _by_series(self, values: dict[Any, Any]) -> Any:
        return values.get(None) if self._replay.series is None else values

    def _over_time(self, values: Floats, columns: Any = None) -> Any:
        values = self._as_given(values)
        if self.index is None:
            return values
        if values.ndim == 1:
            return _pandas().Series(values, self.index, copy=False)
        return _pandas().DataFrame(values, self.index, columns, copy=False)

    def _as_given(self, values: Floats) -> Floats:
        """Return a copy of the values of all rows, in the order of the table."""
        return values.copy() if self._replay.as_given is None else values[self._replay.as_given]


def _screening_of(model: Model) -> Screening | None:
    """Return what the default's screens and limit did, in all the series of `model`."""
    models = model.estimators_.values() if isinstance(model, PerSeries) else [model]
    parts = [one._final._usable().mixer.screening() for one in models]
    return None if parts[0] is None else Screening.total(parts)


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas, which the extra `plot` installs.") from error
    return pandas
