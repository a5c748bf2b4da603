"""The ensemble of classifiers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skexperts._data.forecasts.classes import distinct_labels
from skexperts._data.frames.tables import as_array, missing
from skexperts._data.stream import Stream
from skexperts._estimators.classifier_base import OnlineClassifier
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.expert_list import by_name
from skexperts._experts.task import Task
from skexperts._online.fitting.prefit import known_labels
from skexperts._online.fitting.training import is_prefit
from skexperts._parameters import flag
from skexperts._typing import Model


class OnlineEnsembleClassifier(OnlineClassifier, OnlineEnsemble):
    """Trains several classifiers on a stream, and mixes their class probabilities.

    An expert without ``predict_proba`` gives probability 1 to the label that it predicts, unless
    `calibrate` can use its margins. While no expert can answer, the probabilities are the classes'
    shares so far.

    Parameters
    ----------
    estimators : list of (str, estimator) pairs
        The experts, as in `OnlineEnsembleRegressor`.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : {"brier", "log_loss"}, Loss or callable, default="brier"
        How probabilities are scored. The Brier loss is summed over all classes, so for two it is
        twice scikit-learn's ``brier_score_loss``. The log loss takes probabilities below 1e-15 as
        1e-15.
    batch_size : int, default=1
        As in `OnlineEnsembleRegressor`.
    on_error : {"warn", "raise"}, default="warn"
        As in `OnlineEnsembleRegressor`.
    n_jobs : int, default=None
        As in `OnlineEnsembleRegressor`.
    verbose : bool, default=False
        As in `OnlineEnsembleRegressor`.
    cv : int, splitter, iterable of splits or "prefit", default=None
        As in `OnlineEnsembleRegressor`; an int means stratified folds.
    warm_up : int, default=100
        As in `OnlineEnsembleRegressor`.
    max_pending : int, default=1_000_000
        As in `OnlineEnsembleRegressor`.
    calibrate : bool, default=False
        Learn from the outcomes how far to trust, sharpen or soften the mix; see the notes. No
        probability is then 0, and an expert with only ``decision_function`` gives its margins m,
        as the softmax of asinh(m − max m). `weights_` stay those of the plain mix, unless they are
        solved for with `cv`: they then weigh the experts as each is calibrated.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted. The other attributes are those of `OnlineEnsembleRegressor`.

    Notes
    -----
    Calibration is an online softmax regression. Its inputs are the logarithms of the experts'
    average, of the plain mix, of the classes' counts in about the last 100 rows and, for up to 50
    experts, of each one's probabilities. It remembers about 1,000 rounds. A sample weight counts
    as that many rows, in multiples of the mean weight.

    The prediction averages that regression and the plain mix by exponential weights. If rows weigh
    alike, the classes stay the same and each outcome comes before the next row, the total log loss
    is at most log 2 above the plain mix's, and no run of rows loses more than 10.0001. Nothing is
    promised for the Brier score, or after a `fit` with `cv`, whose calibration is described in
    `OnlineEnsembleRegressor`.

    If late outcomes of one class come sooner than those of another, the known ones are a biased
    sample. While the classes' mean delays differ from that of all by over 7% of the rows so far,
    the prediction is the experts' plain average. A fitted history counts for up to 1,000 rounds.
    Until five outcomes of a class have come, those that were forecast count as still waiting.

    Experts with class weights overstate a rare class. If they lose their weight for want of
    `calibrate`, a warning names them: after `fit`, or after a stream's first 500 rows.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.linear_model import SGDClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skexperts import OnlineEnsembleClassifier
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> scaled = make_pipeline(StandardScaler(), SGDClassifier("log_loss", alpha=0.01))
    >>> model = OnlineEnsembleClassifier([("raw", SGDClassifier()), ("scaled", scaled)])
    >>> predicted = model.partial_fit_predict(X, y, classes=[0, 1])
    >>> float((predicted == y).mean().round(2))
    0.9
    """

    def __init__(
        self,
        estimators: Sequence[tuple[str, Model]],
        combiner: Any = "auto",
        loss: Any = "brier",
        *,
        batch_size: int = 1,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: bool = False,
        cv: Any = None,
        warm_up: int = 100,
        max_pending: int = 1_000_000,
        calibrate: bool = False,
    ) -> None:
        super().__init__(
            estimators,
            combiner,
            loss,
            batch_size=batch_size,
            on_error=on_error,
            n_jobs=n_jobs,
            verbose=verbose,
            cv=cv,
            warm_up=warm_up,
            max_pending=max_pending,
        )
        self.calibrate = calibrate

    def _stages(self) -> dict[str, Any]:
        return {"calibrate": flag(self, "calibrate")}

    def _task(self, stream: Stream, fitting: bool) -> Task:
        """Take the labels that are declared, known to trained experts, or in a fit's `y`."""
        y = np.empty(0) if stream.y is None else as_array(stream.y)
        labels = stream.classes
        if labels is None and is_prefit(self.cv):
            labels = known_labels(list(by_name(self.estimators).values()), y[~missing(y)])
        if labels is None and not fitting:
            method = "" if stream.y is None else " to partial_fit"
            raise ValueError(
                f"classes must be passed on the first call{method}, with all labels that will "
                "ever occur."
            )
        classes = distinct_labels(y if labels is None else labels)
        if len(classes) < 2:
            raise ValueError(f"Expected at least 2 classes; got {len(classes)} class: {classes}.")
        return Task(len(classes), classes, uses_margins=flag(self, "calibrate"))
