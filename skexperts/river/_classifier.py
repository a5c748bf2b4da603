"""The River classifier."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from river import base, naive_bayes, tree

from skexperts._data.tables import as_table, missing
from skexperts._experts.river import in_order
from skexperts._experts.river_models import is_binary, is_river
from skexperts._experts.rows import Row, as_rows
from skexperts._mixing.mixer import Mixer
from skexperts._typing import Model, Table
from skexperts.river._base import not_one_outcome
from skexperts.river._batches import BatchEnsemble, like


class EnsembleClassifier(BatchEnsemble, base.MiniBatchClassifier):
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

    _labels: list[Any]

    def __init__(
        self,
        models: Iterable[Model],
        combiner: Any = "auto",
        loss: Any = "brier",
        on_error: str = "warn",
        classes: Iterable[Any] | None = None,
        *,
        max_pending: int = 0,
    ) -> None:
        self.classes = None if classes is None else [self._outcome(label) for label in classes]
        labels = list(dict.fromkeys(self.classes or []))
        self._set_up(models, combiner, loss, on_error, max_pending, labels)

    def predict_proba_one(self, x: Row, **kwargs: Any) -> dict[Any, float]:
        """Mix the models' probabilities. Empty while no label is known."""
        return self._mix(self._forecasts(x, "probabilities"))

    def predict_one(self, x: Row, **kwargs: Any) -> Any:
        """Return the most probable label, or None while no label is known."""
        return self._decision(self._mix(self._forecasts(x, "label")))

    def predict_proba_many(self, X: Table) -> Any:
        """Return `predict_proba_one` of each row, as a frame with a column for each label."""
        rows = [self.predict_proba_one(x) for x in as_rows(as_table(X))]
        labels = dict.fromkeys(label for row in rows for label in row)
        return like(X, {label: [row.get(label, 0.0) for row in rows] for label in labels})

    @property
    def _multiclass(self) -> bool:
        return not any(is_river(model) and is_binary(model) for model in self.models)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"models": [naive_bayes.GaussianNB(), tree.HoeffdingTreeClassifier()]}

    def _outcome(self, y: Any) -> Any:
        if not isinstance(y, Hashable):
            raise not_one_outcome(y, "label")
        if not isinstance(y, int | str) and missing([y]).any():
            raise ValueError(f"y must be a label, not None or NaN; got {y!r}.")
        return y.item() if isinstance(y, np.generic) else y

    def _known(self, forecasts: list[Any], *more: Any) -> list[Any]:
        """Return the labels so far, followed by any that are new in this row."""
        mentioned = [label for p in forecasts if p is not math.nan for label in p]
        return list(dict.fromkeys([*self._labels, *more, *mentioned]))

    def _laid_out(self, forecasts: list[Any], *more: Any) -> tuple[Mixer, list[float]]:
        labels, mixer = self._known(forecasts, *more), self._mixer
        if len(labels) > mixer.width:
            mixer = mixer.widened(len(labels))
        spare = [0.0] * (mixer.width - len(labels))
        row: list[float] = []
        for p in forecasts:
            row += [p] * mixer.width if p is math.nan else [p.get(c, 0.0) for c in labels] + spare
        return mixer, row

    def _mix(self, forecasts: list[Any]) -> dict[Any, float]:
        mixer, row = self._laid_out(forecasts)
        return dict(zip(self._known(forecasts), mixer.mix_one(row), strict=False))

    def _decision(self, mix: dict[Any, float]) -> Any:
        # Among the declared classes a tie goes to the least, as in scikit-learn.
        return max([*in_order(self.classes or []), *mix], key=mix.__getitem__, default=None)

    def _score_late(self, forecasts: list[Any], notes: list[float], y: Any, w: float) -> None:
        for k, expert in enumerate(self._expert_set.experts):
            # A binary model's forecast is void if it came before the labels had their names.
            truth = getattr(expert, "truth", None)
            if truth and forecasts[k] is not math.nan and not forecasts[k].keys() <= truth.keys():
                forecasts[k] = math.nan
        self._score(forecasts, y, w)

    def _score(self, forecasts: list[Any], y: Any, w: float) -> None:
        self._mixer, row = self._laid_out(forecasts, y)
        labels = self._known(forecasts, y)
        if hasattr(self._mixer.loss, "labels"):  # one of River's
            self._mixer.loss.labels = labels
        if len(labels) > len(self._labels):
            # A binary model only guesses that a second label is False or True.
            guessing = [getattr(e, "truth", None) is not None for e in self._expert_set.experts]
            sure = [f for f, guess in zip(forecasts, guessing, strict=True) if not guess]
            self._labels = self._known(sure, y)
        outcome = [0.0] * self._mixer.width
        outcome[labels.index(y)] = 1.0
        self._mixer.learn_one(row, outcome, w)
