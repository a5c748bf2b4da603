"""Combines quantile forecasts that were made elsewhere."""

from numpy.typing import ArrayLike

from skexperts._data.forecasts.quantile_columns import QuantileColumns
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.task import Task
from skexperts._mixing.quantiles.mixer import QuantileMixer
from skexperts._typing import Floats, Label, Table, Warn


class QuantileCombiner(TableCombiner):
    """Mixes the experts' quantiles into one curve that never crosses, and learns whom to trust.

    ``X`` is a frame with columns such as ``"arima:0.05"``, a pandas frame whose two column levels
    are the expert and the level, or an array of shape (n_samples, n_experts, n_levels). Predictions
    have the shape (n_samples, n_levels), in the order of `quantiles_`.

    Nixtla's columns are read too: ``"AutoETS-lo-80"`` and ``"AutoETS-hi-80"`` are the levels 0.1
    and 0.9, and the point forecast ``"AutoETS"`` beside them counts as the median.

    An expert's own levels are sorted if they cross, and those that it lacks are filled in from the
    rest. An expert without any forecast sleeps in that row, and a row in which nobody gives two
    levels (or the only one) is predicted as NaN.

    Parameters
    ----------
    quantiles : sequence of floats in (0, 1), default=None
        The levels, in increasing order. An array needs them. Of a frame they select the levels to
        predict; by default all.
    by : str, int or list of them, default=None
        The columns or index levels that name the series of a long table. The series share what
        they learn, whatever their units. It needs `time`.
    time : str or int, default=None
        The column or index level with each row's time: numbers, dates, periods or ISO texts. Rows
        are played in that order, and those of one time are all predicted before any is learned.
    target_time : str or int, default=None
        The column or index level with the time that a row forecasts, such as Nixtla's "ds" beside
        ``time="cutoff"``. Each horizon then has its own weights, an outcome is known from its
        target time on, and `observe` takes outcomes by series and target time. It needs
        `time`.
    max_pending : int, default=1_000_000
        The most issued rows that may wait for their outcomes. Beyond that the oldest are dropped.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
        The levels that are predicted, in increasing order.
    experts_ : list
        The experts' names; for an array, their positions.
    weights_ : ndarray of shape (n_experts,)
        Each expert's weight in the next row, averaged over the levels. With `by`, a dict by series.
    regret_ : ndarray of shape (n_experts,)
        The prediction's total pinball loss minus each expert's, averaged over the levels, in the
        rows where it gave a forecast. With `by`, a dict by series.
    pending_ : list
        The ids of the issued rows that wait for their outcomes.
    n_samples_seen_ : int
        The number of rows so far.
    n_features_in_ : int
        The number of columns with forecasts.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if ``X`` was a frame with text labels.

    Notes
    -----
    Levels are fractions, so ``"arima:95"`` is refused. Columns are matched by name, so their order
    may change between calls. An array may also have two axes, with each expert's levels side by
    side. Without `target_time`, use one model for each horizon, and give an absent team empty
    columns.

    **Gaps and faults.** An expert is scored on its curve as sorted and filled.

    - Levels that an expert lacks are filled in on a straight line through its two nearest values,
      against the levels' normal scores. That is exact for a normal forecast.
    - An expert that gives one level takes the shape of the others' median, through its own value.
    - A sleeping expert is charged the others' mean loss. One that is added later starts with the
      worst recent loss.
    - A row that is predicted as NaN gets a warning, and is not learned.
    - A curve sits out if it is over 10 times as large as every outcome so far, and as half of the
      curves. Its loss still counts. A majority sits out from 1,000 times.
    - If no forecast is negative, neither is the prediction. That ends if negative outcomes, but for
      one, are more frequent in the series than the lowest level, or if one met a negative median.
    - The curve stops at a ceiling, as `ForecastCombiner.predict_interval` does, unless the experts'
      median lies above it at the highest level.

    **The method.**

    - A series' scale is the recent pinball loss of each level's median. Losses are divided by it,
      so series of any unit can share what they learn. An expert's recent loss is its sum of those
      losses.
    - Forecasts are clipped to the median, give or take about 1.5 standard deviations of its errors.
    - Three members mix them: a median weighted by the recent losses; MLPoly for each level, shared
      by all series; and MLPoly for each series, shared by all levels. Another MLPoly mixes the
      three.
    - The curve is inflated about its middle, by a factor between 0.1 and 10 that all series share.
      The factor grows when outcomes pass too many levels, and shrinks when they pass too few. The
      curve is then sorted.
    - An expert far from the median and the mix is followed, unclipped, if it has been right when it
      was that far. On average it must have saved 35% to 55% of the loss that it could have, which
      takes about three foreseen spikes. Each series judges this, starting from what all have seen.

    Scales, recent losses and the rules by level keep 0.9 of the past at each time, and the other
    two rules keep 0.998.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skexperts import QuantileCombiner
    >>> y = np.random.default_rng(0).uniform(0, 10, size=500)
    >>> curves = {"good:0.1": 1, "good:0.9": 9, "high:0.1": 8, "high:0.9": 16}
    >>> X = pd.DataFrame(curves, index=range(500))
    >>> model = QuantileCombiner().fit(X, y)
    >>> model.experts_, model.quantiles_
    (['good', 'high'], array([0.1, 0.9]))
    >>> model.weights_.round(1), model.predict(X[:3]).shape
    (array([1., 0.]), (3, 2))
    """

    _has_vectors = True

    def __init__(
        self,
        quantiles: ArrayLike | None = None,
        *,
        by: Label | list[Label] = None,
        time: Label = None,
        target_time: Label = None,
        max_pending: int = 1_000_000,
        verbose: bool = False,
    ) -> None:
        self.quantiles = quantiles
        self.by = by
        self.time = time
        self.target_time = target_time
        self.max_pending = max_pending
        self.verbose = verbose

    @property
    def quantiles_(self) -> Floats:
        """The levels that are predicted, in increasing order."""
        mixer = self._usable().mixer
        assert isinstance(mixer, QuantileMixer)
        return mixer.levels.copy()

    @property
    def experts_(self) -> list[Label]:
        """The experts' names, in the order of `weights_`."""
        return self._usable().names

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean pinball loss of `predict`, over the levels and the rows.

        The parameters are those of `fit`. Rows without a prediction are left out.

        Returns
        -------
        score : float
            At most 0, and higher is better.
        """
        return self._score(X, y, sample_weight)

    def _columns_and_mixer(
        self, first: Stream, keys: KeyColumns, task: Task, warn: Warn
    ) -> tuple[QuantileColumns, QuantileMixer]:
        columns = QuantileColumns.of(first.X, first.header, keys, self.quantiles)
        return columns, QuantileMixer(len(columns.experts), columns.levels)
