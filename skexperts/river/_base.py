"""The public methods that the River regressor and classifier share."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Generic, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from river import compose, optim

from skexperts._data.frames.dicts import Row, indexed_or, series_like
from skexperts._data.frames.tables import as_table
from skexperts._data.outcomes import aligned, aligned_weights, read_weights
from skexperts._experts.adapt import fresh
from skexperts._experts.health import Failure
from skexperts._experts.river.dicts import adopt_for_rows
from skexperts._experts.river.inspection import is_river
from skexperts._experts.river.rows import Forecast, Probabilities
from skexperts._signals import DeferredInterrupt
from skexperts._storage import Stored
from skexperts._typing import Model, Table
from skexperts.losses import Loss
from skexperts.river._runner import RowRunner
from skexperts.river._tables import TableReader

LossLike: TypeAlias = str | Loss | optim.losses.Loss | Callable[..., Any]

_ROWS_BETWEEN_SIGNALS = 256  # so that Ctrl-C does not wait long


class Ensemble(Stored, Generic[Forecast]):
    """River's conventions around a `RowRunner`, which each public class creates for itself."""

    on_error: str
    max_pending: int
    predict_one: Callable[..., Any]
    _runner: RowRunner[Forecast]
    _reader: TableReader

    @property
    def models(self) -> list[Model]:
        """The ensemble's own copies of the models, as trained so far."""
        return [expert.model for expert in self._runner.expert_set.experts]

    @property
    def names(self) -> list[str]:
        """What messages call the models."""
        return [expert.name for expert in self._runner.expert_set.experts]

    @property
    def weights(self) -> list[float]:
        """Each model's weight in the next round; 0 for one that is failing."""
        weights: list[float] = self._runner.weights().tolist()
        return weights

    @property
    def regret(self) -> list[float]:
        """The ensemble's total loss minus each model's, over the rounds that the model answered."""
        regret: list[float] = self._runner.mixer.regret.tolist()
        return regret

    @property
    def failures(self) -> list[Failure]:
        """``(expert, row, cause)`` for the start of each of the last 100 runs of failures."""
        return self._runner.expert_set.failures

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        return list(self._runner.pending.ids)

    def __len__(self) -> int:
        return len(self._runner.expert_set.experts)

    def __iter__(self) -> Iterator[Model]:
        return iter(self.models)

    def __getitem__(self, position: int) -> Model:
        return self.models[position]

    def learn_one(self, x: Row, y: object, w: float = 1.0) -> None:
        """Score the models on the row, and then let them learn it.

        `w` is its weight. A row of weight 0 is not learned, and its `y` may be anything.
        """
        self._runner.learn(x, y, w, self)

    def learn_many(self, X: Table, y: ArrayLike, w: ArrayLike | None = None) -> None:
        """Learn a frame's rows in order, as `learn_one` would. NaN cells are left out."""
        X = as_table(X)
        outcomes, weights = _updates(self._runner, X, y, w, "w")
        rows = self._reader.rows(X)
        expert_set = self._runner.expert_set
        before = expert_set.n_rows
        try:
            _in_turn(self.learn_one, rows, outcomes, weights)
        except Exception as error:
            if not expert_set.interrupted:
                done = expert_set.n_rows - before
                error.add_note(f"The model is intact; resume at row {done} of X.")
            raise
        finally:
            if expert_set.n_rows > before:
                self._reader.remember(X)

    def predict_many(self, X: Table) -> Table:
        """Return `predict_one` of each row, as a series of the frame's library."""
        return series_like(X, [self.predict_one(x) for x in self._reader.rows(as_table(X))])

    def issue(self, X: Table, ids: Iterable[Hashable] | None = None) -> Table:
        """Predict the rows, and remember them and what each expert forecast until `observe`.

        Parameters
        ----------
        X : data frame, or list of dicts or texts
            The rows.
        ids : sequence of hashables, default=None
            An id for each row, none of them pending. By default a pandas index; other rows are
            numbered in the order of prediction, from 0.

        Returns
        -------
        y_pred : series
            What `predict_many` gives.
        """
        if not self.max_pending:
            raise ValueError(
                "issue needs room to remember rows, but max_pending is 0. Create the ensemble "
                "with max_pending=1000, or as many rows as may wait for their outcomes."
            )
        table = as_table(X)
        new_ids = self._runner.pending.new_ids(indexed_or(X, table), ids)
        values = self._runner.issue(self._reader.rows(table), new_ids, self)
        self._reader.remember(table)
        return series_like(X, values)

    def observe(
        self,
        y: ArrayLike,
        ids: Iterable[Hashable] | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Score pending rows on what was forecast for them, then learn them, in the order given.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The outcomes. There may be none.
        ids : sequence of hashables, default=None
            Their rows. By default a pandas index, and for other input the oldest pending rows.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is forgotten, and not learned.

        Returns
        -------
        self : object
            The updated model. After an error, `pending_` still lists the rows that it has not
            learned; after bad input, that is all of them.
        """
        if np.ndim(y) == 0:
            raise ValueError(f"y must have an entry for each row; got {y!r}.")
        pending_ids = self._runner.pending.observed_ids(y, ids)
        if pending_ids:
            rows = indexed_or(y, np.empty((len(pending_ids), 0)))
            outcomes, weights = _updates(self._runner, rows, y, sample_weight, "sample_weight")
            observe_one = functools.partial(self._runner.observe, options=self)
            _in_turn(observe_one, pending_ids, outcomes, weights)
        return self

    def add_expert(self, model: Model, name: str | None = None) -> Self:
        """Add a copy of `model`, and keep what was learned about the others.

        Once the ensemble has learned anything, a newcomer gets no weight for 10 rounds, nor while
        its recent loss is more than twice the ensemble's.
        """
        runner = self._runner
        uses_margins = runner.mixer.calibrates
        runner.add(adopt_for_rows(model, name, self.names, runner.task.labels, uses_margins))
        return self

    def remove_expert(self, expert: int | str | Model) -> Self:
        """Remove a model, given by its position, its name, or as one of `models`."""
        for k, (name, model) in enumerate(zip(self.names, self.models, strict=True)):
            if expert is model or expert in (name, k, k - len(self)):
                self._runner.remove(k)
                return self
        raise ValueError(f"There is no expert {expert!r}; the experts are {self.names}.")

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Return an untrained ensemble of untrained models; with `include_attributes`, a copy."""
        params = dict(new_params or {})
        if include_attributes:
            if params:
                raise ValueError(
                    "A trained ensemble cannot take new parameters. Leave out include_attributes "
                    "to get an untrained one with them."
                )
            return copy.deepcopy(self)
        keeps_names = "models" not in params
        # River's own clone would copy what the models in a list have learned.
        params["models"] = [fresh(model) for model in params.get("models", self.models)]
        twin: Self = super().clone(params)  # type: ignore[misc]
        if keeps_names:
            for expert, name in zip(twin._runner.expert_set.experts, self.names, strict=False):
                expert.name = name
        return twin

    def debug_one(self, x: Row) -> str:
        """Return a table of each model's weight and prediction for this row."""
        runner = self._runner
        _, forecasts, _ = runner.expert_set.ask_one(x)
        weights = runner.mixed(forecasts, keep_weights=True).weights[0]
        width = max(map(len, [*self.names, "Ensemble"]))
        lines = [f"{'Model':<{width}}  Weight  Prediction"]
        for name, weight, forecast in zip(self.names, weights, forecasts, strict=True):
            lines.append(f"{name:<{width}}  {weight:6.3f}  {_shown(forecast)}")
        lines.append(f"{'Ensemble':<{width}}          {_shown(runner.mix(forecasts))}")
        return "\n".join(lines)


def untrained_experts(
    ensemble: Ensemble[Forecast], transformers: list[Model]
) -> list[tuple[str, Model]]:
    """Return the models by name, untrained, each behind its own copy of the `transformers`."""
    experts = []
    for name, model in zip(ensemble.names, ensemble.models, strict=True):
        if transformers and not is_river(model):
            raise TypeError(
                f"backtest cannot put River's transformers in front of {name!r}, a scikit-learn "
                "model. Give each expert its own transformers."
            )
        steps = [fresh(step) for step in [*transformers, model]]
        experts.append((name, compose.Pipeline(*steps) if transformers else steps[0]))
    return experts


def _updates(
    runner: RowRunner[Forecast], X: Table, y: ArrayLike, w: ArrayLike | None, w_name: str
) -> tuple[list[Hashable], list[float]]:
    """Return the checked outcome and the weight of each row of `X`."""
    values = np.asarray(aligned(X, y, "y"))
    if values.size == len(values):
        values = values.ravel()
    given = aligned_weights(X, 1.0 if w is None else w, w_name)
    weights: list[float] = read_weights(given).tolist()
    return runner.checked_outcomes(values.tolist(), weights), weights


def _in_turn(learn: Callable[..., None], *arguments: Sequence[object]) -> None:
    """Call `learn` with the arguments of each row. Ctrl-C takes effect between two rows."""
    updates = list(zip(*arguments, strict=True))
    for start in range(0, len(updates), _ROWS_BETWEEN_SIGNALS):
        with DeferredInterrupt():
            for update in updates[start : start + _ROWS_BETWEEN_SIGNALS]:
                learn(*update)


def _shown(forecast: Probabilities | float) -> str:
    if isinstance(forecast, dict):
        return ", ".join(f"{label}: {p:.3f}" for label, p in forecast.items())
    return "asleep" if math.isnan(forecast) else f"{forecast:.6g}"
