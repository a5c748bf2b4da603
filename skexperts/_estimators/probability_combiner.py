"""Combines class probabilities that were made elsewhere."""

from typing import Any

from skexperts._data.forecasts.classes import classes_of_table
from skexperts._data.forecasts.probability_columns import ProbabilityColumns
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.stream import Stream
from skexperts._estimators.classifier_base import OnlineClassifier
from skexperts._estimators.one_pass import warn_of_sorted_classes
from skexperts._estimators.table_combiner import TableCombiner
from skexperts._experts.task import ColumnsTask, Task
from skexperts._mixing.mixer import Mixer
from skexperts._parameters import flag
from skexperts._typing import Label, Warn


class ProbabilityCombiner(OnlineClassifier, TableCombiner):
    """Mixes the experts' class probabilities, and calibrates the mix as the outcomes arrive.

    ``X`` is a frame with columns such as ``"forest:rain"``, a pandas frame whose two column levels
    are the expert and the class, or an array of shape (n_samples, n_experts, n_classes) with the
    classes in sorted order. For two classes, one column for each expert is enough. If its name
    has no class, it is for the second in sorted order: 1, True or "yes".

    A sum that misses 1 by rounding is rescaled: by up to 0.005 for each class, but at least 0.02
    and at most 0.1. Other sums, and values outside [0, 1], are refused. An expert with a missing
    cell sleeps in that row, unless its other cells sum to 1. A row without any forecast gets the
    classes' shares so far, and a warning.

    Parameters
    ----------
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : {"brier", "log_loss"}, Loss or callable, default="brier"
        How the rule scores probabilities, as in `OnlineEnsembleClassifier`.
    calibrate : bool, default=True
        Learn how far to trust, sharpen or soften the mix, as in `OnlineEnsembleClassifier`. All
        series learn that together, and each is held against its own plain mix.
    by : str, int or list of them, default=None
        As in `ForecastCombiner`.
    time : str or int, default=None
        As in `ForecastCombiner`.
    target_time : str or int, default=None
        As in `ForecastCombiner`.
    max_pending : int, default=1_000_000
        As in `ForecastCombiner`.
    verbose : bool, default=False
        As in `ForecastCombiner`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted, in the type of the first outcomes: "forest:1" matches 1, True and "1".
    experts_ : list
        The experts' names; for an array, their positions.
    weights_ : ndarray of shape (n_experts,)
        Each expert's weight in the next row's mix, before calibration. With `by`, a dict by
        series. The other attributes are those of `ForecastCombiner`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skexperts import ProbabilityCombiner
    >>> rng = np.random.default_rng(0)
    >>> chance = rng.choice([0.2, 0.8], size=2000)
    >>> y = np.where(rng.random(2000) < chance, "rain", "dry")
    >>> X = pd.DataFrame({"sure:rain": chance.round(), "bold:rain": 1.2 * chance - 0.1})
    >>> model = ProbabilityCombiner().fit(X, y)
    >>> model.classes_.tolist(), model.experts_
    (['dry', 'rain'], ['sure', 'bold'])
    >>> model.predict_proba(pd.DataFrame({"sure:rain": [1.0], "bold:rain": [0.86]})).round(1)
    array([[0.2, 0.8]])
    """

    _has_vectors = True

    def __init__(
        self,
        combiner: Any = "auto",
        loss: Any = "brier",
        *,
        calibrate: bool = True,
        by: Label | list[Label] = None,
        time: Label = None,
        target_time: Label = None,
        max_pending: int = 1_000_000,
        verbose: bool = False,
    ) -> None:
        self.combiner = combiner
        self.loss = loss
        self.calibrate = calibrate
        self.by = by
        self.time = time
        self.target_time = target_time
        self.max_pending = max_pending
        self.verbose = verbose

    @property
    def experts_(self) -> list[Label]:
        """The experts' names, in the order of `weights_`."""
        return self._usable().names

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # arbitrary features are not probabilities
        return tags

    def _task(self, stream: Stream, fitting: bool) -> Task:
        return ColumnsTask.of(classes_of_table(stream))

    def _columns_and_mixer(
        self, first: Stream, keys: KeyColumns, task: Task, warn: Warn
    ) -> tuple[ProbabilityColumns, Mixer]:
        calibrate = flag(self, "calibrate")
        classes = task.classes
        assert classes is not None
        columns = ProbabilityColumns.of(first, keys, classes)
        columns.warn_of_a_misreading(first, warn)
        if calibrate and keys.time is None:
            warn_of_sorted_classes(first, warn)
        n_experts, labels = len(columns.experts), classes.tolist()
        mixer = Mixer(self.combiner, self.loss, n_experts, task.width, labels, calibrate=calibrate)
        return columns, mixer
