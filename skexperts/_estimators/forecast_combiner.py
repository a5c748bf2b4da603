"""Combines forecasts that were made elsewhere."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from skexperts._data.forecasts.columns import PointColumns
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.task import Task
from skexperts._mixing.mixer import Mixer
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
        The column or index level with each row's time: numbers, dates, periods or ISO texts. Rows
        are played in that order, and those of one time are all predicted before any is learned.
        Results come in the order of the table.
    target_time : str or int, default=None
        The column or index level with the time that a row forecasts, such as Nixtla's "ds" beside
        ``time="cutoff"``. Each horizon then has its own weights, an outcome is known from its
        target time on, and `observe` takes outcomes by series and target time. It needs
        `time`.
    correction : "bias" or "recent", default=None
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

    Notes
    -----
    **Your own loss.** A function gets two numbers, or two vectors where there are several outputs
    or classes. Its gradient is taken by finite differences. Subclass `skexperts.losses.Loss` to
    give your own.

    **Sharing across series.** With `by` and the default combiner, each series' own mix is one of
    three members. The others are one MLPoly for all series, and the median. A second shared MLPoly
    mixes the three. Series may start and stop, and a single series is left as it is.

    - Regrets are divided by the size of the series' recent errors and of the loss's slope. So units
      do not matter, any loss will do, and a wild series teaches no more than another. They fade by
      0.995 at each time.
    - A forecast more than 5 such errors from the series' own mix is left out of the two shared
      members. So is an expert that is new or has mostly been absent, for up to ten times.
    - A series with over 20% zeros, or with heavy-tailed errors, is measured in the long-run size of
      its earlier errors, and does not use the median. A series that has been constant teaches
      nothing.
    - After n outcomes, a series' own mix counts ``n / (n + 2)`` of its weight.
    - In each series the biased rule, with ``beta=3``, holds the result against the own mix.

    The prediction stays a weighted average. In `weights_`, the median's share goes to the experts
    that have lately been the median.

    **Corrections.** One ridge regression predicts the mix's error for all series, and each output
    has its own. Its features are measured in the series' recent errors, and clipped to ±5.

    - "bias" has the mean error, fading by 0.9, with a penalty of 3. If there are at most 20
      experts, it also has each forecast minus the mix, with a penalty of 100.
    - "recent" adds the last known error, and the last known outcome minus the mix, each with a
      penalty of 3.

    One shock may strike all series at once, so the mean of the n rows of a time keeps only
    ``0.1 + 0.9 / n`` of its weight. The correction shrinks on rows unlike those seen, stops at 0 in
    a series that is seldom negative, and stops at a ceiling as intervals do. It leaves a mix near 0
    alone where such mixes have been right, and ignores a lone error of over 30 times the usual. In
    each series the biased rule, with ``beta=1``, holds it against the uncorrected mix. `weights_`
    are those of the mix before the correction.

    The last outcome says less the older it is. So "recent" learns a regression for each age (1, 2,
    3 to 4, and so on up to 32 steps), and acts as "bias" at an age that it has not learned.

    - With `time`, it knows the age from the row's time.
    - In `partial_fit_predict`, a backtest, or `issue` and `observe`, it goes by how late the last
      outcome came. That is right from a few rounds after a change of delay.
    - Without `time`, it takes each of many rows that you predict ahead for the next one. That is
      not safe, and it warns if it leans on the last outcome.
    - Without `time`, it cannot see the delay if you call `predict` now and `partial_fit` some rows
      later. Use `issue` and `observe`.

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
            The lower and the upper end; for each coverage in your order, if that is a sequence.

        Notes
        -----
        The intervals of several coverages are nested. These are the special cases.

        - A new series, with `by`, is judged by the other series' errors.
        - In a night of zeros the interval is narrow, and at dawn it is as wide as usual.
        - After a long while without any error, it shrinks to the prediction.
        - If no expert of an ensemble answered, it is judged by how far the outcomes move.
        - After one wild outcome or expert, it is back to its usual width within about 20 rounds.
        - With ``sample_weight`` the coverage is weighted, within each series.
        - The lower end stops at 0, unless the prediction is negative, while negative outcomes are
          rare: but for one, at most ``(1 - coverage) / 2`` of about 100 recent ones. A negative
          outcome under a negative prediction ends that for good.
        - The upper end stops at a series' ceiling, unless the prediction is above it. That is a
          highest outcome that has come three more times just as an expert forecast it, and below
          which the series has since fallen. But for one, it may be passed once in 50 such times.

        **The method.** Each end lies ``scale · quantile · inflation`` from the prediction.

        - Each series keeps six guesses at the size of its next error. Three are fading means of the
          absolute error, over about 2.5, 20 and 100 rounds. The others take the last of these in
          proportion to the experts' median distance from the prediction, to the prediction's size,
          and to its distance from the last outcome. A value over ten times its mean is clipped. A
          run of such values, or of very small ones, starts that mean afresh.
        - The scale is MLPoly's mix of the guesses, under the loss ``error / scale + log(scale)``.
          All series share its weights.
        - The quantile is that, on this side, of about 1,000 recent errors over their scales, from
          all series. At first it is that of Student's t.
        - Each series has an inflation for each coverage. Its logarithm adds ``0.02 · (missed - (1 -
          coverage))`` for each outcome, and stays within ±2.

        An outcome counts for less in the last three parts if many others arrived while it waited. A
        series holds 48 numbers, and two more for each coverage.

        A row is idle if the experts agree on nearly 0, or all repeat the last outcome. Where such
        rows have at most a fifth of the usual error, they keep their own guesses and inflation, and
        teach nothing that is shared.
        """
        return self._predict_interval(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # arbitrary features are not forecasts
        return tags

    def _columns_and_mixer(
        self, first: Stream, keys: KeyColumns, task: Task, warn: Warn
    ) -> tuple[PointColumns, Mixer]:
        columns = PointColumns.of(first.X, first.header, keys)
        columns.warn_of_names(warn, forecasts_a_quantile=isinstance(self.loss, Pinball))
        stages: dict[str, Any] = {"correction": self.correction, "coverage": self.coverage}
        mixer = Mixer(self.combiner, self.loss, columns.width, shares=keys.has_series, **stages)
        return columns, mixer
