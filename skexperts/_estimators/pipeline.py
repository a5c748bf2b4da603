"""A pipeline that learns from a stream."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn import clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.metaestimators import available_if

from skexperts._data.tables import as_table, private
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.late import LateOutcomes
from skexperts._estimators.stream import Recorder, Stream, warn
from skexperts._estimators.uncertain import WithIntervals
from skexperts._estimators.warming import cannot_warm_up, hold, teach, teach_held, without_experts
from skexperts._experts.expert_set import warn_of_waiting
from skexperts._experts.health import describe
from skexperts._experts.steps import sees_outcomes, steps_of
from skexperts._experts.transformers import Transformers
from skexperts._experts.warm_up import WarmUp
from skexperts._parameters import count
from skexperts._signals import unless_signalled
from skexperts._storage import Stored
from skexperts._typing import Floats, Model, Table
from skexperts._workers import muted


def _last_step_has(method: str) -> Callable[[Any], bool]:
    return lambda pipeline: hasattr(pipeline.steps[-1][1], method)


def _inherited(name: str, base: type = Pipeline) -> Any:
    """Return a method of `base` that spares the user's rows, and knows about the warm-up."""

    @functools.wraps(getattr(base, name))
    def method(self: "OnlinePipeline", X: Any, *args: Any, **params: Any) -> Any:
        if not name.startswith("fit"):
            return getattr(super(OnlinePipeline, self._answering(X)), name)(
                private(X), *args, **params
            )
        result = getattr(super(OnlinePipeline, self), name)(private(X), *args, **params)
        self._warm_up = WarmUp(done=True)
        self._score_on_unseen_rows(X, args[0] if args else params.get("y"), params)
        return result

    return available_if(lambda self: hasattr(super(OnlinePipeline, self), name))(method)


class OnlinePipeline(LateOutcomes, WithIntervals, Stored, Pipeline):
    """A scikit-learn Pipeline with ``partial_fit``.

    Each step with ``partial_fit`` learns the rows and then passes them on. Stateless and frozen
    steps only transform. Any other step is fitted by `fit`, or else on the first `warm_up` rows,
    and then stays fixed.

    In front of one of this library's ensembles, the steps learn row by row, and each row is
    predicted before they have seen it. So the result does not depend on how the rows are cut into
    calls. `fit` is Pipeline's own, where each step sees all the rows first.

    Parameters
    ----------
    steps : list of (str, estimator) pairs
        As in ``sklearn.pipeline.Pipeline``, whose other parameters apply too.
    warm_up : int, default=100
        How many rows are held back in a stream that starts without `fit`, if a step needs to be
        fitted. The last step then learns them too. At its default, an ensemble's own counts.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.linear_model import SGDRegressor
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skexperts import OnlinePipeline
    >>> X, y = make_regression(2000, n_features=3, random_state=0)
    >>> model = OnlinePipeline([("scale", StandardScaler()), ("sgd", SGDRegressor())])
    >>> for start in range(0, 2000, 100):
    ...     _ = model.partial_fit(1e6 * X[start : start + 100], y[start : start + 100])
    >>> round(model.score(1e6 * X, y), 2)
    1.0
    """

    _plain_steps = True  # as an expert, it may take the compiled path
    _warm_up: WarmUp | None = None

    def __init__(
        self,
        steps: list[tuple[str, Model]],
        *,
        transform_input: list[str] | None = None,
        memory: Any = None,
        verbose: bool = False,
        warm_up: int = 100,
    ) -> None:
        super().__init__(steps, transform_input=transform_input, memory=memory, verbose=verbose)
        self.warm_up = warm_up

    fit = _inherited("fit")
    fit_predict = _inherited("fit_predict")
    fit_transform = _inherited("fit_transform")
    decision_function = _inherited("decision_function")
    predict = _inherited("predict")
    predict_interval = _inherited("predict_interval", WithIntervals)
    predict_log_proba = _inherited("predict_log_proba")
    predict_proba = _inherited("predict_proba")
    score = _inherited("score")
    transform = _inherited("transform")

    @available_if(_last_step_has("partial_fit"))
    def partial_fit(self, X: Table, y: ArrayLike | None = None, **params: Any) -> Self:
        """Carry on with more rows.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows, oldest first.
        y : array-like, default=None
            The outcomes.
        **params
            For the last step, such as ``classes`` and ``sample_weight``, with or without its name
            as a prefix.

        Returns
        -------
        self : object
            The updated pipeline.
        """
        if isinstance(final := steps_of(self)[-1], OnlineModel):
            self._learn(self._stream(X, y, params), Recorder())
            return self
        transformers, params = self._transformers(), self._unprefixed(params)
        saved = transformers.saved()
        try:
            if transformers.warms_up(X.shape[0] if hasattr(X, "shape") else len(X)):
                hold(final, transformers, as_table(X), y, params)
            else:
                teach(final, transformers.learn(X, y), y, params)
        except Exception:
            transformers.restore(saved)
            raise
        self._warm_up = transformers.warm_up
        return self

    @available_if(_last_step_has("partial_fit_predict"))
    def partial_fit_predict(self, X: Table, y: ArrayLike, **params: Any) -> Any:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome."""
        mixed = self._learn(self._stream(X, y, params), Recorder(keep=True))
        return steps_of(self)[-1]._predictions(mixed)

    @available_if(_last_step_has("partial_fit_predict_proba"))
    def partial_fit_predict_proba(self, X: Table, y: ArrayLike, **params: Any) -> Floats:
        """Do as `partial_fit`, and return each row's probabilities from before its outcome."""
        return self._learn(self._stream(X, y, params), Recorder(keep=True))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too."""
        before = steps_of(self) if self._warm_up is not None else []
        super().set_params(**params)
        if self._warm_up is not None and [*map(id, before)] != [*map(id, steps_of(self))]:
            self._warm_up.done, self._warm_up.rows_interact = False, []
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return Pipeline's routes, and one from ``partial_fit`` to the last step's."""
        router, (name, final) = super().get_metadata_routing(), self.steps[-1]
        if hasattr(final, "partial_fit"):
            mapping = MethodMapping().add(caller="partial_fit", callee="partial_fit")
            router.add(method_mapping=mapping, **{f"{name}__partial_fit": final})
        return router

    def _transformers(self) -> Transformers:
        *steps, final = steps_of(self)
        warm_up = WarmUp() if self._warm_up is None else self._warm_up
        size = (
            getattr(final, "warm_up", self.warm_up) if self.warm_up == WarmUp.size else self.warm_up
        )
        warm_up.size = count("warm_up", size, 1)
        blocks = final.batch_size if isinstance(final, OnlineEnsemble) else 1
        return Transformers(steps, warm_up, count("batch_size", blocks, 1))

    def _answering(self, X: Any) -> "OnlinePipeline":
        """Return this pipeline, or a stand-in while its steps cannot transform."""
        if self._warm_up is None or self._warm_up.done or self._transformers().ready:
            return self
        final = steps_of(self)[-1]
        if isinstance(final, OnlineEnsemble):  # it answers as in the stream, with no expert
            size, n_rows = self._warm_up.size, self._warm_up.conformed(X).shape[0]
            if self._transformers().is_warming_up:
                warn_of_waiting(f"The pipeline's steps are fitted after warm_up={size} rows")
            return OnlinePipeline(without_experts(final, n_rows))
        if not self._warm_up.pieces:
            return self
        twin = copy.deepcopy(self)  # a learner makes what it can of the rows so far
        transformers = twin._transformers()
        teach_held(steps_of(twin)[-1], transformers.finish(), transformers.warm_up)
        return twin

    def _score_on_unseen_rows(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        """Take an ensemble's weights from rows whose outcomes no step was fitted on."""
        *steps, final = steps_of(self)
        if not (
            isinstance(final, OnlineEnsemble)
            and final.cv is None
            and any(map(sees_outcomes, steps))
        ):
            return
        stream = final._stream(X, y, self._unprefixed(params).get("sample_weight"), refit=True)
        trial = clone(self)
        transformers = trial._transformers()
        transformers.warm_up.size = max(len(stream) // 2, 1)
        try:
            with muted():
                steps_of(trial)[-1]._learn(stream, Recorder(), transformers)
        except Exception as error:
            warn(
                "The experts were scored on rows whose outcomes a step in front had seen. On the "
                f"first half of the rows alone, {describe(unless_signalled(error))}."
            )
        else:
            final._mixer = steps_of(trial)[-1]._mixer

    def _unprefixed(self, params: dict[str, Any]) -> dict[str, Any]:
        return {key.removeprefix(f"{self.steps[-1][0]}__"): v for key, v in params.items()}

    def _stream(self, X: Table, y: Any, params: dict[str, Any]) -> Stream:
        params = self._unprefixed(params)
        if unexpected := [*params.keys() - {"sample_weight", "classes"}]:
            raise TypeError(f"partial_fit got unexpected arguments: {unexpected}.")
        final: OnlineModel = steps_of(self)[-1]
        return final._stream(X, y, **params)

    def _learn(self, stream: Stream, recorder: Recorder) -> Floats:
        final, transformers = steps_of(self)[-1], self._transformers()
        if transformers.is_warming_up and (cause := cannot_warm_up(transformers, final, stream)):
            raise ValueError(
                f"{cause}. Call the pipeline's fit on some rows first, or fit the step yourself "
                "and pass it as sklearn.frozen.FrozenEstimator(step)."
            )
        try:
            mixed: Floats = final._learn(stream, recorder, transformers)
        finally:
            if final.__sklearn_is_fitted__():
                self._warm_up = transformers.warm_up
        return mixed


def make_online_pipeline(*steps: Model, warm_up: int = 100) -> OnlinePipeline:
    """Return an `OnlinePipeline` whose steps are named after their classes.

    Parameters
    ----------
    *steps : estimators
        The transformers, then the final estimator.
    warm_up : int, default=100
        As in `OnlinePipeline`.

    Returns
    -------
    OnlinePipeline
        The pipeline.

    Examples
    --------
    >>> from sklearn.linear_model import SGDRegressor
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skexperts import make_online_pipeline
    >>> list(make_online_pipeline(StandardScaler(), SGDRegressor()).named_steps)
    ['standardscaler', 'sgdregressor']
    """
    return OnlinePipeline(make_pipeline(*steps).steps, warm_up=warm_up)
