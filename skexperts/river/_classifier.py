"""The River classifier."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from river import base, naive_bayes, tree

from skexperts import OnlineEnsembleClassifier
from skexperts._data.frames.dicts import Row, frame_like
from skexperts._data.frames.tables import as_table
from skexperts._experts.health import is_strict
from skexperts._experts.river.dicts import expert_set_for_rows
from skexperts._experts.river.experts import in_order
from skexperts._experts.river.inspection import is_binary, is_river
from skexperts._experts.river.rows import Probabilities
from skexperts._mixing.mixer import Mixer
from skexperts._parameters import count, flag
from skexperts._typing import Model, Table
from skexperts.combiners import Combiner
from skexperts.river._base import Ensemble, LossLike, untrained_experts
from skexperts.river._runner import RowRunner
from skexperts.river._tables import TableReader
from skexperts.river._tasks import LabelTask, checked_label


class EnsembleClassifier(Ensemble[Probabilities], base.MiniBatchClassifier):
    """Trains several classifiers on a stream, and mixes their class probabilities.

    Labels may appear at any time. A model without probabilities gives 1 to the label it predicts.

    Parameters
    ----------
    models : list of estimators
        River classifiers, scikit-learn classifiers with ``partial_fit``, or FrozenEstimators. The
        ensemble trains its own copies, which keep what the models have learned.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : {"brier", "log_loss"}, Loss, River loss or callable, default="brier"
        How probabilities are scored, as in `skexperts.OnlineEnsembleClassifier`.
    on_error : {"warn", "raise"}, default="warn"
        Whether a model that raises, or returns NaN or infinity, sleeps or stops the stream.
    classes : list, default=None
        Labels known in advance. Most scikit-learn models must start afresh at any other.
    max_pending : int, default=0
        For outcomes that come late: how many predictions to remember. `learn_one` then finds its
        row again by the features, and scores the models on what they forecast at the time.
    calibrate : bool, default=False
        Learn how far to trust, sharpen or soften the mix, and use the margins of scikit-learn
        models that have no probabilities, as in `skexperts.OnlineEnsembleClassifier`.

    Examples
    --------
    >>> from river import datasets, evaluate, linear_model, metrics, preprocessing, tree
    >>> from skexperts.river import EnsembleClassifier
    >>> model = EnsembleClassifier(
    ...     [
    ...         preprocessing.StandardScaler() | linear_model.LogisticRegression(),
    ...         tree.HoeffdingTreeClassifier(),
    ...     ]
    ... )
    >>> accuracy = evaluate.progressive_val_score(datasets.Phishing(), model, metrics.Accuracy())
    >>> round(accuracy.get(), 2)
    0.89
    """

    def __init__(
        self,
        models: Iterable[Model],
        combiner: str | Combiner = "auto",
        loss: LossLike = "brier",
        on_error: str = "warn",
        classes: Iterable[Hashable] | None = None,
        *,
        max_pending: int = 0,
        calibrate: bool = False,
    ) -> None:
        is_strict(on_error)
        self.combiner = combiner
        self.loss = loss
        self.on_error = on_error
        self.classes = None if classes is None else [checked_label(label) for label in classes]
        self.max_pending = count("max_pending", max_pending, 0)
        self.calibrate = calibrate
        calibrate = flag(self, "calibrate")
        task = LabelTask(self.classes or [])
        expert_set = expert_set_for_rows(models, task.labels, uses_margins=calibrate)
        n_experts = len(expert_set.experts)
        task.check_limits([], n_experts)
        width = expert_set.width
        mixer = Mixer(combiner, loss, n_experts, width, task.labels, calibrate=calibrate)
        self._runner = RowRunner(task, expert_set, mixer)
        self._reader = TableReader()

    def predict_proba_one(self, x: Row, **kwargs: object) -> dict[Any, float]:
        """Mix the models' probabilities. Empty while no label is known."""
        runner = self._runner
        return runner.mix(runner.ask(x, "probabilities", self))

    def predict_one(self, x: Row, **kwargs: object) -> Any:
        """Return the most probable label, or None while no label is known."""
        runner = self._runner
        return runner.task.prediction(runner.mix(runner.ask(x, "label", self)))

    def predict_proba_many(self, X: Table) -> Table:
        """Return `predict_proba_one` of each row, as a frame with a column for each label.

        The declared `classes` come first. Other labels are sorted, so False is before True.
        """
        mixes = [self.predict_proba_one(x) for x in self._reader.rows(as_table(X))]
        mentioned = dict.fromkeys(label for mix in mixes for label in mix)
        labels = dict.fromkeys([*(self.classes or []), *in_order(list(mentioned))])
        return frame_like(X, {label: [mix.get(label, 0.0) for mix in mixes] for label in labels})

    def __skexperts_twin__(self, transformers: list[Model]) -> OnlineEnsembleClassifier:
        """Return the untrained scikit-learn twin of this ensemble behind the transformers."""
        return OnlineEnsembleClassifier(
            untrained_experts(self, transformers),
            combiner=self.combiner,
            loss=self.loss,
            on_error=self.on_error,
            calibrate=self.calibrate,
        )

    @property
    def _multiclass(self) -> bool:
        return not any(is_river(model) and is_binary(model) for model in self.models)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"models": [naive_bayes.GaussianNB(), tree.HoeffdingTreeClassifier()]}
