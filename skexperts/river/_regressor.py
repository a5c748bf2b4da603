"""The River regressor."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

from river import base, conf, linear_model, preprocessing

from skexperts import OnlineEnsembleRegressor
from skexperts._data.frames.dicts import Row
from skexperts._experts.health import is_strict
from skexperts._experts.river.dicts import expert_set_for_rows
from skexperts._mixing.mixer import Mixer
from skexperts._parameters import count
from skexperts._typing import Model
from skexperts.combiners import Combiner
from skexperts.river._base import Ensemble, LossLike, untrained_experts
from skexperts.river._runner import RowRunner
from skexperts.river._tables import TableReader
from skexperts.river._tasks import NumberTask


class EnsembleRegressor(Ensemble[float], base.MiniBatchRegressor):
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
    correction : "bias" or "recent", default=None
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
        combiner: str | Combiner = "auto",
        loss: LossLike = "squared_error",
        on_error: str = "warn",
        *,
        max_pending: int = 0,
        correction: str | None = None,
        coverage: float | Sequence[float] | None = None,
    ) -> None:
        is_strict(on_error)
        self.combiner = combiner
        self.loss = "squared_error" if loss is None else loss
        self.on_error = on_error
        self.max_pending = count("max_pending", max_pending, 0)
        self.correction = correction
        self.coverage = coverage
        expert_set = expert_set_for_rows(models, labels=None)
        n_experts = len(expert_set.experts)
        mixer = Mixer(combiner, self.loss, n_experts, correction=correction, coverage=coverage)
        self._runner = RowRunner(NumberTask(), expert_set, mixer)
        self._reader = TableReader()

    def predict_one(self, x: Row, with_interval: bool = False) -> Any:
        """Mix the models' predictions. Nothing changes but the memory of `max_pending`.

        `with_interval`, return a ``river.conf.Interval`` instead, or a list of them if `coverage`
        is a sequence. An interval is the whole line until there are errors to go by.
        """
        runner = self._runner
        if not with_interval:
            return runner.mix(runner.ask(x, "value", self))
        if self.coverage is None:
            raise ValueError(
                "with_interval needs a coverage. Create the ensemble with one, such as "
                "coverage=0.9."
            )
        bounds = runner.mixed(runner.ask(x, "interval", self)).intervals[0]
        intervals = [conf.Interval(lower, upper) for lower, upper in bounds.T.tolist()]
        return intervals[0] if isinstance(self.coverage, Real) else intervals

    def __skexperts_twin__(self, transformers: list[Model]) -> OnlineEnsembleRegressor:
        """Return the untrained scikit-learn twin of this ensemble behind the transformers."""
        return OnlineEnsembleRegressor(
            untrained_experts(self, transformers),
            combiner=self.combiner,
            loss=self.loss,
            on_error=self.on_error,
            correction=self.correction,
            coverage=self.coverage,
        )

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        learners = linear_model.LinearRegression(intercept_lr=0.1), linear_model.PARegressor()
        yield {"models": [preprocessing.StandardScaler() | learner for learner in learners]}
