"""Combines forecasts that were made elsewhere."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from skexperts._data.columns import PointColumns
from skexperts._data.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._estimators.table_settings import Start, TableSettings
from skexperts._experts.batch import Task
from skexperts._mixing.mixer import Mixer
from skexperts._online import verbs
from skexperts._typing import Floats, Label, Table, Warn
from skexperts.losses import Pinball


class ForecastCombiner(RegressorMixin, TableCombiner):
    """Mixes forecasts of one outcome, and learns whom to trust as the outcomes arrive.

    Each column of ``X`` is one expert. An expert whose cell is missing or infinite sleeps in that
    row; a row without any forecast is predicted as NaN.

    Parameters
    ----------
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : str, Loss or callable, default="squared_error"
        How forecasts are scored; see `skexperts.losses`.
    by : str, int or list of them, default=None
        The columns or index levels that name the series of a long table. Each series has its own
        weights. With the default combiner they share what they learn, whatever their units; any
        other runs in each series alone. It needs `time`.
    time : str or int, default=None
        The column or index level with each row's time: numbers, dates or ISO texts. Rows are played
        in that order, and those of one time are all predicted before any is learned.
    target_time : str or int, default=None
        The column or index level with the time that a row forecasts, such as Nixtla's "ds" beside
        ``time="cutoff"``. Each horizon then has its own weights, an outcome is known from its
        target time on, and `observe` takes outcomes by series and target time. It needs
        `time`.
    correction : {"bias", "recent"}, default=None
        Also predict the mix's error, and so leave the experts' range. "bias" removes errors that
        last. "recent" also uses the last known outcome, and must learn with the delay of its use.
    coverage : float or sequence of floats, default=None
        The share of outcomes that `predict_interval` should hold, such as 0.9.
    max_pending : int, default=1_000_000
        The most issued rows that may wait for their outcomes. Beyond that the oldest are dropped.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    weights_ : ndarray of shape (n_experts,)
        Each column's weight in the next row, if all give a forecast. With `by`, a dict by series.
    regret_ : ndarray of shape (n_experts,)
        The mix's total loss minus each column's, over the rows where it gave a forecast.
        With `by`, a dict by series.
    pending_ : list
        The ids of the issued rows that wait for their outcomes.
    n_samples_seen_ : int
        The number of rows so far.
    n_features_in_ : int
        The number of experts.
    feature_names_in_ : ndarray of shape (n_experts,)
        Their names, if ``X`` was a frame with text labels.

    Examples
    --------
    >>> import numpy as np
    >>> from skexperts import ForecastCombiner
    >>> y = np.arange(200.0) % 7
    >>> X = np.column_stack([y + 1, y - 3])  # one runs high, one low
    >>> model = ForecastCombiner().fit(X, y)
    >>> model.weights_.round(2)
    array([0.75, 0.25])
    >>> model.predict([[6.0, 2.0], [6.0, np.nan]]).round(1)
    array([5., 6.])
    """

    def __init__(
        self,
        combiner: Any = "auto",
        loss: Any = "squared_error",
        *,
        by: Label | list[Label] = None,
        time: Label = None,
        target_time: Label = None,
        correction: str | None = None,
        coverage: ArrayLike | None = None,
        max_pending: int = 1_000_000,
        verbose: bool = False,
    ) -> None:
        self.combiner = combiner
        self.loss = loss
        self.by = by
        self.time = time
        self.target_time = target_time
        self.correction = correction
        self.coverage = coverage
        self.max_pending = max_pending
        self.verbose = verbose

    def predict_interval(self, X: Table) -> Floats:
        """Return a range around each prediction that holds the outcome as often as `coverage` says.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        intervals : ndarray of shape (n_samples, 2) or (n_samples, 2, n_coverages)
            The lower and the upper end; for each coverage, if that is a sequence.
        """
        return verbs.intervals(self.__skexperts_driver__(), X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # arbitrary features are not forecasts
        return tags

    def _settings(self) -> TableSettings:
        return TableSettings(self, self._start)

    def _start(self, first: Stream, keys: KeyColumns, warn: Warn) -> Start:
        columns = PointColumns.of(first.X, first.header, keys)
        columns.warn_of_names(warn, forecasts_a_quantile=isinstance(self.loss, Pinball))
        stages: dict[str, Any] = {"correction": self.correction, "coverage": self.coverage}
        mixer = Mixer(self.combiner, self.loss, columns.width, shares=keys.has_series, **stages)
        return Start(columns, mixer, Task())
