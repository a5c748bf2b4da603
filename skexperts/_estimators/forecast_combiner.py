"""Combines forecasts that were made elsewhere."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin

from skexperts._data.tables import are_names, numbers, take
from skexperts._estimators.stream import Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._estimators.uncertain import WithIntervals
from skexperts._experts.batch import Task
from skexperts._mixing.mixer import Mixer
from skexperts._typing import Floats, Table
from skexperts._warnings import warn_user

_LEAK_ROWS = 10, 1000  # the least and the most on which a column is compared with the outcomes


class ForecastCombiner(WithIntervals, RegressorMixin, TableCombiner):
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
        by: Any = None,
        time: Any = None,
        correction: str | None = None,
        coverage: Any = None,
        max_pending: int = 1_000_000,
        verbose: bool = False,
    ) -> None:
        self.combiner = combiner
        self.loss = loss
        self.by = by
        self.time = time
        self.correction = correction
        self.coverage = coverage
        self.max_pending = max_pending
        self.verbose = verbose

    def add_expert(self, name: Any = None) -> Self:
        """Expect one more column, after the others, and keep what was learned about them.

        The newcomer gets no weight for 10 rounds, nor while its recent loss is more than twice the
        mix's.

        Parameters
        ----------
        name : str, default=None
            The column's label. It is needed if the model learned from frames.

        Returns
        -------
        self : object
            The model.
        """
        self._require_fitted()
        names = self._columns
        if names is not None and (name is None or name in names):
            raise ValueError(
                f"The new expert needs a name that is not among {names}; got {name!r}."
            )
        if are_names(names) and not isinstance(name, str):
            raise ValueError(f"The new expert's name must be a string; got {name!r}.")
        self._mixer = self._mixer.with_newcomer()
        self._set_columns(self.n_features_in_ + 1, None if names is None else [*names, name])
        return self

    def remove_expert(self, name: Any) -> Self:
        """Stop expecting a column, and keep what was learned about the others.

        Parameters
        ----------
        name : str or int
            The column's label, or its position.

        Returns
        -------
        self : object
            The model.
        """
        self._require_fitted()
        names = self._names()
        if name in names:
            k = names.index(name)
        elif are_names(names) and name in range(len(names)):
            k = name
        else:
            raise ValueError(f"There is no expert {name!r}; the experts are {names}.")
        self._mixer = self._mixer.without(k)
        del names[k]
        self._set_columns(len(names), None if self._columns is None else names)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # arbitrary features are not forecasts
        return tags

    def _names(self) -> list[Any]:
        return list(self._columns or range(self.n_features_in_))

    def _open(self, X: Table, stream: Stream) -> None:
        self._task = Task()
        options = {"correction": self.correction, "coverage": self.coverage}
        shares = self.by is not None
        self._mixer = Mixer(self.combiner, self.loss, X.shape[1], shares=shares, **options)

    def _forecasts(self, X: Table, first_row: int = 0) -> Floats:
        if sparse.issparse(X):
            raise TypeError(
                "ForecastCombiner does not take sparse input, where a missing forecast would read "
                "as 0. Pass a dense table, with NaN for missing forecasts."
            )
        return numbers(X, "X", first_row)[:, :, None]

    def _check_outcomes(self, stream: Stream, X: Table) -> None:
        """Warn of a column that is the outcome itself."""
        least, most = _LEAK_ROWS
        if len(stream) < least or X.shape[0] < len(stream):
            return
        rows = slice(0, most)
        y = stream.outcomes(self._task, rows)[:, 0]
        known = ~np.isnan(y)
        if len(np.unique(y[known])) < least:  # a forecaster may well get those right
            return
        table = (
            self._forecasts(take(X, rows))
            if stream.advice is None
            else stream.advice.forecasts[rows]
        )
        if (same := (table[known, :, 0] == y[known, None]).all(axis=0)).any():
            warn_user(
                f"Column {self._names()[same.argmax()]!r} of X equals y in every row. If it is the "
                "outcome itself, and no forecast, drop it: the result would be a leak.",
            )

    def _intervals(self, X: Table) -> Floats:
        return self._mixed(X).intervals
