"""Combines quantile forecasts that were made elsewhere."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skexperts._data.outcomes import read_weights
from skexperts._data.tables import check_width, column_names, is_frame, numbers
from skexperts._estimators.quantile_table import (
    as_curves,
    read_columns,
    read_label,
    read_levels,
)
from skexperts._estimators.stream import Stream
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.batch import Task
from skexperts._mixing.quantiles import QuantileMixer
from skexperts._typing import Floats, Table


class QuantileCombiner(TableCombiner):
    """Mixes the experts' quantiles into one curve that never crosses, and learns whom to trust.

    ``X`` is a frame with columns such as ``"arima:0.05"``, a pandas frame whose two column levels
    are the expert and the level, or an array of shape (n_samples, n_experts, n_levels). Predictions
    have the shape (n_samples, n_levels), in the order of `quantiles_`.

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
        The column or index level with each row's time: dates or ISO texts. Rows are played
        in that order, and those of one time are all predicted before any is learned.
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

    _mixer: QuantileMixer
    _experts: list[Any] | None  # None for an array

    def __init__(
        self,
        quantiles: ArrayLike | None = None,
        *,
        by: Any = None,
        time: Any = None,
        max_pending: int = 1_000_000,
        verbose: bool = False,
    ) -> None:
        self.quantiles = quantiles
        self.by = by
        self.time = time
        self.max_pending = max_pending
        self.verbose = verbose

    @property
    def quantiles_(self) -> Floats:
        """The levels that are predicted, in increasing order."""
        self._require_fitted()
        return self._mixer.levels.copy()

    @property
    def experts_(self) -> list[Any]:
        """The experts' names, in the order of `weights_`."""
        self._require_fitted()
        return self._names()

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean pinball loss of `predict`, over the levels and the rows.

        The parameters are those of `fit`. Rows without a prediction are left out.

        Returns
        -------
        score : float
            At most 0, and higher is better.
        """
        return self._score_of(self.predict(X), self._stream(X, y, sample_weight))

    def _score_of(self, predictions: Floats, stream: Stream) -> float:
        losses = self._mixer.losses(stream.outcomes(self._task), predictions)
        weights = None if stream.sample_weight is None else read_weights(stream.sample_weight)
        return -float(np.ma.filled(np.ma.average(np.ma.masked_invalid(losses), 0, weights), np.nan))

    def add_expert(self, name: Any = None) -> Self:
        """Expect one more expert, and keep what was learned about the others.

        The newcomer starts with the least weight, and has to earn more. In an array it comes last.

        Parameters
        ----------
        name : str, default=None
            The expert's name, without a level. It is needed if the model learned from frames.

        Returns
        -------
        self : object
            The model.
        """
        self._require_fitted()
        labels, levels = self._columns, self._mixer.levels.tolist()
        if self._experts is not None and labels is not None:
            in_text = isinstance(labels[0], str)
            if name in [None, "", *self._experts] or (in_text and not isinstance(name, str)):
                raise ValueError(
                    f"The new expert needs a name like, but not among, {self._experts}; got "
                    f"{name!r}."
                )
            self._experts = [*self._experts, name]
            labels = labels + [f"{name}:{q}" if in_text else (name, q) for q in levels]
        self._mixer = self._mixer.with_newcomer()
        self._set_columns(self.n_features_in_ + len(levels), labels)
        return self

    def remove_expert(self, name: Any) -> Self:
        """Stop expecting an expert, and keep what was learned about the others.

        Parameters
        ----------
        name : str or int
            The expert's name, or its position in `experts_`.

        Returns
        -------
        self : object
            The model.
        """
        names = self.experts_
        if name not in names and not (isinstance(names[0], str) and name in range(len(names))):
            raise ValueError(f"There is no expert {name!r}; the experts are {names}.")
        k = names.index(name) if name in names else name
        self._mixer, gone = self._mixer.without(k), names.pop(k)
        if self._columns is None:
            self._set_columns(len(names) * self._mixer.width, None)
        else:
            labels = [label for label in self._columns if read_label(label)[0] != gone]
            self._experts = names
            self._set_columns(len(labels), labels)
        return self

    def _names(self) -> list[Any]:
        return list(self._experts or range(self._mixer.n_experts))

    def _predictions(self, mixed: Floats) -> Floats:
        return mixed

    def _table(self, X: Any) -> Table:
        """Lay the curves of a 3-D array side by side, as tables have two axes."""
        if sparse.issparse(X):
            raise TypeError("QuantileCombiner does not take sparse input, where a gap would be 0.")
        if is_frame(X) or np.ndim(X) != 3:
            return super()._table(X)
        cube = np.asanyarray(X)
        if self.time is not None:
            raise ValueError("A 3-D array has no place for `by` and `time`. Use a frame.")
        if cube.shape[2] != len(levels := self._array_levels()):
            raise ValueError(
                f"X must have the shape (rows, experts, {len(levels)}) for the quantiles "
                f"{levels.tolist()}; got {cube.shape}."
            )
        return super()._table(cube.reshape(len(cube), cube.shape[1] * cube.shape[2]))

    def _array_levels(self) -> Floats:
        if self.quantiles is None:
            raise ValueError(
                "An array does not tell its levels. Pass `quantiles`, or a frame with columns such "
                "as 'arima:0.05'."
            )
        return read_levels(self.quantiles)

    def _open(self, X: Table, stream: Stream) -> None:
        if self._columns is None:
            self._experts, levels = None, self._array_levels()
            if X.shape[1] % len(levels):
                raise ValueError(
                    f"X has {X.shape[1]} columns, which are not {len(levels)} levels for each "
                    "expert. Pass an array of the shape (rows, experts, levels)."
                )
            n_experts = X.shape[1] // len(levels)
        else:
            columns = read_columns(tuple(self._columns))
            levels = columns.levels if self.quantiles is None else read_levels(self.quantiles)
            self._experts, n_experts = list(columns.experts), len(columns.experts)
        self._task, self._mixer = Task(), QuantileMixer(n_experts, levels)

    def _read(self, X: Table) -> Table:
        """Return `X`. A frame's columns are matched by name, so their order is free."""
        self._require_fitted()
        if (labels := column_names(X := self._table(X))) is None:
            if self._columns is not None:
                raise ValueError(
                    "The model learned from a frame, so X must be one with its experts."
                )
            check_width(X, self.n_features_in_, type(self).__name__)
            return X
        given, known = read_columns(tuple(labels)).experts, self._names()
        if new := [name for name in given if name not in known]:
            raise ValueError(f"X has experts that the model has not: {new}. Call add_expert first.")
        if absent := [name for name in known if name not in given]:
            raise ValueError(
                f"X has no column for the experts {absent}. Give them columns of NaN, as reindex "
                "does, or call remove_expert."
            )
        return X

    def _forecasts(self, X: Table, first_row: int = 0) -> Floats:
        cells, mixer = numbers(X, "X", first_row), self._mixer
        if (labels := column_names(X)) is None:
            return as_curves(cells.reshape(len(cells), mixer.n_experts, mixer.width), mixer.levels)
        columns, position = read_columns(tuple(labels)), {e: k for k, e in enumerate(self._names())}
        experts = np.array([position[name] for name in columns.experts])[columns.expert_of]
        forecasts = np.full((len(cells), mixer.n_experts, len(columns.levels)), np.nan)
        forecasts[:, experts, columns.level_of] = cells
        return as_curves(forecasts, columns.levels).take(columns.find(mixer.levels), axis=2)
