"""The River regressor."""

import math
from collections.abc import Collection, Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from river import base, conf, linear_model, preprocessing

from skexperts._engine.schedule import Schedule
from skexperts._experts.rows import Row
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.stage import Advice
from skexperts._typing import Model
from skexperts.river._base import not_one_outcome
from skexperts.river._batches import BatchEnsemble


class EnsembleRegressor(BatchEnsemble, base.MiniBatchRegressor):
    """Trains several regressors on a stream, and mixes them by how well they have predicted it.

    Parameters
    ----------
    models : list of estimators
        River regressors, scikit-learn regressors with ``partial_fit``, or FrozenEstimators. The
        ensemble trains its own copies, which keep what the models have learned.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : str, Loss, River loss or callable, default="squared_error"
        How predictions are scored; see `skexperts.losses`.
    on_error : {"warn", "raise"}, default="warn"
        Whether a model that raises, or returns NaN or infinity, sleeps or stops the stream.
    max_pending : int, default=0
        For outcomes that come late: how many predictions to remember. `learn_one` then finds its
        row again by the features, and scores the models on what they forecast at the time.
    correction : {"bias", "recent"}, default=None
        Lets the prediction leave the models' range, as in `skexperts.ForecastCombiner`.
    coverage : float or sequence of floats, default=None
        The share of outcomes that ``predict_one(x, with_interval=True)`` is to cover.

    Examples
    --------
    >>> from river import datasets, evaluate, linear_model, metrics, optim, preprocessing
    >>> from skexperts.river import EnsembleRegressor
    >>> model = preprocessing.StandardScaler() | EnsembleRegressor(
    ...     [
    ...         linear_model.LinearRegression(optimizer, intercept_lr=0.1)
    ...         for optimizer in (optim.SGD(0.01), optim.RMSProp(), optim.AdaGrad())
    ...     ]
    ... )
    >>> mae = evaluate.progressive_val_score(datasets.TrumpApproval(), model, metrics.MAE())
    >>> round(mae.get(), 2)
    0.43
    """

    def __init__(
        self,
        models: Iterable[Model],
        combiner: Any = "auto",
        loss: Any = "squared_error",
        on_error: str = "warn",
        *,
        max_pending: int = 0,
        correction: str | None = None,
        coverage: Any = None,
    ) -> None:
        self.correction, self.coverage = correction, coverage
        loss = "squared_error" if loss is None else loss
        stages = {"correction": correction, "coverage": coverage}
        self._set_up(models, combiner, loss, on_error, max_pending, None, **stages)

    def predict_one(self, x: Row, with_interval: bool = False) -> Any:
        """Mix the models' predictions. Nothing changes but the memory of `max_pending`.

        `with_interval`, return a ``river.conf.Interval`` instead, or a list of them if `coverage`
        is a sequence. An interval is the whole line until there are errors to go by.
        """
        if not with_interval:
            return self._mixer.mix_one(self._forecasts(x, "value"))[0]
        if self.coverage is None:
            raise ValueError(
                "with_interval needs a coverage. Create the ensemble with one, such as "
                "coverage=0.9."
            )
        bounds = self._mixer.predict(self._advice(self._forecasts(x, "interval"))).intervals[0]
        intervals = [conf.Interval(lower, upper) for lower, upper in bounds.T.tolist()]
        return intervals[0] if isinstance(self.coverage, Real) else intervals

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        learners = linear_model.LinearRegression(intercept_lr=0.1), linear_model.PARegressor()
        yield {"models": [preprocessing.StandardScaler() | learner for learner in learners]}

    def _outcome(self, y: Any) -> float:
        if not ((type(y) is float or isinstance(y, Real)) and math.isfinite(y)):
            if isinstance(y, Collection) and not isinstance(y, str):
                raise not_one_outcome(y, "number")
            raise ValueError(f"y must be a finite number, not NaN or infinity; got {y!r}.")
        if y == 0:
            self._mixer.loss._check_outcomes(y, self._expert_set.n_rows)
        return float(y)

    def _laid_out(self, forecasts: list[Any]) -> tuple[Mixer, list[float]]:
        return self._mixer, forecasts

    def _mix(self, forecasts: list[Any]) -> float:
        return self._mixer.mix_one(forecasts)[0]

    def _advice(self, forecasts: list[Any]) -> Advice:
        return self._mixer.advice(np.array(forecasts).reshape(1, -1, 1))

    def _notes(self, forecasts: list[Any]) -> list[float]:
        if not self._mixer.stages:
            return []
        self._mixer.predict(advice := self._advice(forecasts))
        notes: list[float] = advice.notes[0].tolist()
        return notes

    def _score_late(self, forecasts: list[Any], notes: list[float], y: float, w: float) -> None:
        if not notes:
            return self._score(forecasts, y, w)
        advice, earlier = self._advice(forecasts)._replace(notes=np.array([notes])), np.array([-1])
        self._mixer.play(advice, Schedule(earlier[:0], earlier, np.array([[y]]), np.array([w])))

    def _score(self, forecasts: list[Any], y: float, w: float) -> None:
        self._mixer.learn_one(forecasts, [y], w)
