"""The ensemble of regressors."""

from collections.abc import Sequence
from typing import Any

from sklearn.base import RegressorMixin

from skexperts._data.stream import Stream
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._experts.task import Task
from skexperts._typing import Floats, Model, Table


class OnlineEnsembleRegressor(RegressorMixin, OnlineEnsemble):
    """Trains several regressors on a stream, and mixes them by how well they have predicted it.

    Every row is a round: the experts predict, are scored on the outcome, and only then learn it.
    While none can answer, the prediction is the mean of the outcomes so far.

    Parameters
    ----------
    estimators : list of (str, estimator) pairs
        The experts, which are cloned: estimators with ``partial_fit``, pipelines of such steps,
        FrozenEstimators, River models, or batch-only models (which need `fit`). "drop" leaves one
        out. Steps without ``partial_fit`` are treated as in `OnlinePipeline`.
    combiner : str or Combiner, default="auto"
        The rule that sets the weights; see `skexperts.combiners`.
    loss : str, Loss or callable, default="squared_error"
        How predictions are scored; see `skexperts.losses`. Several outputs' losses are summed.
    batch_size : int, default=1
        Experts on the general path predict this many rows, and then learn them in one call. That
        divides their overhead, and still no prediction sees its own outcome. In exchange the
        forecasts are staler, and the expert learns as it does from a batch; SGD, for one, shuffles
        it. The weights still change with each row, and compiled experts stay exact. Blocks start
        afresh in each call, so the result depends on how you cut the rows, unless you cut at
        multiples of this size.
    on_error : {"warn", "raise"}, default="warn"
        Whether an expert that raises, or returns NaN or infinity, sleeps or stops the stream.
    n_jobs : int, default=None
        How many experts learn side by side, as in joblib: in threads if all are compiled, and
        otherwise in processes, which are sent the experts for each chunk. It pays for slow experts
        and long calls, and does not change the result.
    verbose : bool, default=False
        Show a progress bar while learning.
    cv : int, splitter, iterable of splits or "prefit", default=None
        With None, `fit` makes one pass over the rows in their order. For a table pass a number of
        folds, or a splitter: `fit` then trains each expert by its own ``fit``, sets the weights by
        the forecasts out of fold, and refits on all rows. "prefit" starts from copies of experts
        that you have trained, on other rows.
    warm_up : int, default=100
        In a stream that starts without `fit`, an expert's steps that have no ``partial_fit`` are
        fitted on this many rows, and then stay fixed.
    max_pending : int, default=1_000_000
        The most rows that wait between `issue` and `observe`.
    correction : "bias" or "recent", default=None
        Adds a learned correction to the mix, as in `ForecastCombiner`.
    coverage : float or sequence of floats, default=None
        The share of the outcomes that the ranges of `predict_interval` are to hold.

    Attributes
    ----------
    weights_ : ndarray of shape (n_experts,)
        Each expert's weight in the next round.
    regret_ : ndarray of shape (n_experts,)
        The ensemble's total loss minus each expert's, over the rounds that the expert answered.
    estimators_ : list of estimators
        The trained experts.
    named_estimators_ : Bunch
        The same by name.
    failures_ : list of (expert, row, cause)
        Where experts began to fail, for the last 100 times.
    paths_ : dict
        Whether each expert takes the compiled or the general path, and why.
    pending_ : list
        The ids of the issued rows that wait for their outcomes.
    n_samples_seen_ : int
        The number of rows so far.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if ``X`` was a frame with text labels.

    Notes
    -----
    These notes hold for `OnlineEnsembleClassifier` too.

    **Input.** Frames reach the experts as they came, with text, categories and NaN. Sparse matrices
    and lists of texts work too. A River expert gets each row as a dict under the frame's column
    names. While no expert can answer, the round is not scored, and the very first prediction is 0.
    `predict` before any fitting raises ``NotFittedError``.

    **Parameters** of the experts, the combiner and the loss can be set by their nested names, such
    as ``combiner__beta``. They take effect at the next `fit`. To change a running model, use
    `add_expert` and `remove_expert`.

    **Folds.** With `cv`, `fit` works as follows.

    - A number means the same folds each time, stratified for classes. They are shuffled, unless the
      ranks of ``y`` are autocorrelated at some lag up to 1,000: they are then blocks of rows. A
      regression table that is merely sorted by its target is still shuffled.
    - For a splitter that needs them, pass ``groups`` to `fit`. Rows that no fold holds out do not
      count for the weights. `regret_` counts each forecast once.
    - A River expert gets one pass over shuffled rows, or with ``TimeSeriesSplit`` over the rows in
      their order. So does an online classifier if a class has no rows yet, as it could not learn
      that class after its own ``fit``.
    - An expert that fails in a fold is named in a warning, and scored on the other rows.
    - `n_jobs` covers folds and experts. `PerSeries.fit` cross-validates each series. A backtest
      uses folds only in the `fit` on its ``initial`` rows, as they look ahead.

    **The weights from** `cv`. The default combiner takes the fixed weights with the least loss on
    the held-out rows, under a normal prior around equal weights. An expert with over 100 times the
    best one's loss gets none. Another combiner plays those rows once, shuffled unless the folds are
    in time order.

    - With folds in time order, a row's weight halves with each eighth of the rows that follows it,
      and faster if that clearly pays. With "prefit" it fades only if that clearly pays.
    - A `correction` is fitted as a ridge regression on the forecasts, and a calibration as a
      softmax regression on their logarithms. The default fits one to each expert, weighs the
      results, and fits one more to the mix. ``correction="recent"`` adds its own part once a stream
      shows that it helps.
    - Without calibration, the default mixes equal probabilities into those of several experts, in
      the share that is best for the held-out log loss. The likeliest class stays the same.
    - A forecast is left out if it is more than 10 ranges outside the outcomes so far, and 10 times
      as far as the nearest. The others share its weight; if they hold less than 0.1, their best
      takes all. `predict` warns if most of the weight is left out in this way.
    - In a stream that follows, all this is the favourite of `BiasedLazySubgradient`, which saves up
      no lead. Its challenger is the online model, which first learns 100 of the held-out rows. A
      lone forecast is then left out from one range on, as by the default's range screen.

    Without `cv`, `fit` warns if the rows are sorted by their target, or hold a block of one class
    as after SMOTE. It also warns if its last predictions were hardly better than the mean.

    **Epochs.** Rows that come again would reward the expert that overfits, and get one warning.

    **Trained experts.** The ensemble starts from untrained clones, and `partial_fit` and
    `add_expert` warn if that discards training. With ``cv="prefit"`` they and `fit` start from
    copies instead. Online experts then keep learning, the others stay as they are, and a classifier
    takes its classes from them. A clone of such an ensemble keeps the training too, so it works in
    ``GridSearchCV``, `backtest` and `PerSeries`.

    **Several outputs.** Pass a ``y`` with several columns, and experts that take it, such as a
    ``MultiOutputRegressor``. The outputs share one set of weights, and their losses are summed, so
    give them comparable units.

    **Sample weights** multiply a row's losses, and go to the last step of each expert. A row of
    weight 0 is predicted and not learned. An expert that takes no weights learns without them, with
    one warning. With metadata routing on, the ensemble requests ``sample_weight`` by default, and
    an expert declines it by ``set_fit_request(sample_weight=False)``. With folds, other arguments
    of `fit` reach the experts and the splitter that request them.

    **Learners that need help.** Some go wrong when they get one row at a time, so the ensemble
    steps in.

    - ``GaussianNB`` keeps the variance floor that ``fit`` would give, where a feature is constant
      in a class.
    - ``CategoricalNB`` ignores a category above those that it has seen.
    - ``OneVsOneClassifier`` learns labels that are texts.
    - ``early_stopping=True`` and ``class_weight="balanced"`` forbid ``partial_fit``. Such a learner
      is batch-only: call `fit` first, or use `Retrain`.
    - A batch classifier that refuses your labels, as XGBoost does, is given 0 … k−1 instead.

    **Errors.** An error in `fit`, or in the very first call, leaves the model as it was before. A
    later call is learned in chunks, and a note on the exception says where to resume.

    - If an expert raised, or a warning that you turned into an error, the chunk has been finished.
      With ``on_error="raise"`` you get the expert's own error, or ``RuntimeError`` for NaN.
    - If a step in front of the ensemble or a worker process raised, the chunk has been undone.
    - If your own rule or loss raised, the weights are unchanged. The experts have learned the
      chunk, so it counts as seen.
    - Ctrl-C waits for the end of the chunk, and for the compiler. It undoes a call of which no row
      number could say how far it got: an `issue`, a `fit` with folds or batch-only experts, and
      several chunks of a table that has `target_time` or is not sorted by `time`.
    - A second Ctrl-C, or a ``KeyboardInterrupt`` from inside an expert or a worker, stops at once.
      The model then refuses further use until `fit`, or for the River classes ``clone``. In their
      ``learn_one``, so does the first.
    - An exception from another signal's handler, such as a timeout, also stops at once, and is not
      taken for an expert's failure. The model stays usable. A chunk that the experts had begun
      counts as seen, and is not scored.

    A classifier or multi-output expert may give no answer for its first 100 rows without counting
    as failed.

    **Speed.** The compiled path covers SGD's losses, penalties and learning rates, ``average``, a
    ``class_weight`` dict, sample weights and sparse rows. Each expert remains an ordinary fitted
    estimator, and steps are as fast inside an expert as in front of the ensemble. Where `paths_`
    says "general", it gives one of these reasons.

    - There is no compiled pass for the model or a step. Set `batch_size`, or choose another.
    - It is a subclass, which may compute anything. Use the class itself.
    - It has a setting such as ``verbose=1``. Leave that at its default.
    - A step's output for a row depends on the other rows, as ``X - X.mean()`` does. It would see
      later rows in a chunk, so it gets one row at a time. Use a scaler, or compute lags beforehand.
      To find this out, a fixed step with your own code is tested on each chunk: its output must
      stay the same when the rows are split and reversed, and for three rows alone. That costs about
      one more transform.
    - This scikit-learn computes differently. Before it first uses a setting, each process trains a
      few rows both ways, with gaps, constant columns and weights. They disagreed, so upgrade
      skexperts.
    - It does not learn online, or it predicts in blocks. That needs no remedy, as it is not called
      for each row.

    A sparse row costs time in proportion to its non-zeros, plus a few passes over the coefficients
    for each call. Behind a ``StandardScaler`` it costs the full width, as zeros move the variance;
    behind a ``MaxAbsScaler`` it does not. SGD experts learn in float64. On either path the three
    scalers ignore a NaN cell and pass it on, and leave a feature unscaled until they have seen a
    value of it.

    `predict` does not ask an expert whose weight is exactly 0, unless another fails and it has to
    stand in. It asks them all where the forecasts themselves matter: with `coverage` or
    `correction`, and with the default combiner, the median, the two regressions or a rule of your
    own.

    **Limits.** A model takes at most 5,000 classes, 10,000 outputs, and a million numbers in one
    row's forecasts (experts times classes or outputs). It refuses more at once. Losses are capped
    at 1e302.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.linear_model import SGDRegressor
    >>> from skexperts import OnlineEnsembleRegressor
    >>> X, y = make_regression(2000, n_features=5, noise=1.0, random_state=0)
    >>> model = OnlineEnsembleRegressor(
    ...     [("slow", SGDRegressor(eta0=0.001)), ("quick", SGDRegressor(eta0=0.05))],
    ...     combiner="biased",
    ... )
    >>> model.partial_fit(X, y).weights_
    array([0., 1.])
    >>> round(model.score(X, y), 3)
    1.0
    """

    def __init__(
        self,
        estimators: Sequence[tuple[str, Model]],
        combiner: Any = "auto",
        loss: Any = "squared_error",
        *,
        batch_size: int = 1,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: bool = False,
        cv: Any = None,
        warm_up: int = 100,
        max_pending: int = 1_000_000,
        correction: str | None = None,
        coverage: float | Sequence[float] | None = None,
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
        self.correction = correction
        self.coverage = coverage

    def predict_interval(self, X: Table) -> Floats:
        """Return a range around each prediction that holds the outcome as often as `coverage` says.

        `ForecastCombiner.predict_interval` describes the method.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        intervals : ndarray of shape (n_samples, 2) or (n_samples, 2, n_coverages)
            The lower and the upper end; for each coverage, if that is a sequence.
        """
        return self._predict_interval(X)

    def _stages(self) -> dict[str, Any]:
        return {"correction": self.correction, "coverage": self.coverage}

    def _task(self, stream: Stream, fitting: bool) -> Task:
        if stream.y is None:
            return Task(stream.n_outputs)
        return Task(stream.y.shape[1] if len(stream.y.shape) == 2 else 1)
