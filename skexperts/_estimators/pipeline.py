"""A pipeline that learns from a stream."""

import copy
import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.metaestimators import available_if

from skexperts._data.frames.tables import as_given, writable_copy
from skexperts._data.reader import read_features
from skexperts._data.stream import Stream
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.methods import StreamMethods, StreamModel
from skexperts._experts.health import describe, warn_of_experts
from skexperts._experts.pipeline.fixed import transformed
from skexperts._experts.pipeline.last_step import finish_warm_up, partial_fit_behind
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.sklearn.inspection import has_fixed_experts, sees_outcomes, steps_of
from skexperts._online.call import Call, Recorder
from skexperts._online.runner import Runner
from skexperts._parameters import count
from skexperts._signals import unless_signalled
from skexperts._storage import Stored
from skexperts._typing import Floats, Model, Table
from skexperts._warnings import warn_user
from skexperts._workers import muted


def _last_step_has(method: str) -> Callable[["OnlinePipeline"], bool]:
    return lambda pipeline: hasattr(pipeline.steps[-1][1], method)


def _ends_in_ours(method: str) -> Callable[["OnlinePipeline"], bool]:
    def check(pipeline: "OnlinePipeline") -> bool:
        final = steps_of(pipeline)[-1]
        return isinstance(final, StreamModel) and hasattr(final, method)

    return check


def _inherited(name: str) -> Any:
    """Return a method of Pipeline that spares the user's rows, and knows about the warm-up."""

    @functools.wraps(getattr(Pipeline, name))
    def method(self: "OnlinePipeline", X: Table, *args: Any, **params: Any) -> Any:
        if not name.startswith("fit") and self._is_warming_up():
            return self._during_the_warm_up(name, X, *args, **params)
        result = getattr(super(OnlinePipeline, self), name)(writable_copy(X), *args, **params)
        if name.startswith("fit"):
            self._warm_up = WarmUp(done=True)
            if self._has_seen_the_outcomes():
                y = args[0] if args else params["y"]
                weights = self._unprefixed(params).get("sample_weight")
                self._score_on_unseen_rows(self._read_for_fit(X, y, weights))
        return result

    return available_if(lambda self: hasattr(super(OnlinePipeline, self), name))(method)


class OnlinePipeline(Stored, Pipeline, StreamMethods):
    """A scikit-learn Pipeline with ``partial_fit``.

    Each step with ``partial_fit`` learns the rows and then passes them on. Stateless and frozen
    steps only transform. Any other step is fitted by `fit`, or else on the first `warm_up` rows,
    and then stays fixed.

    In front of one of this library's ensembles, the steps learn row by row, and each row is
    predicted before they have seen it. So the result does not depend on how the rows are cut into
    calls. `fit` is Pipeline's own, where each step sees all the rows first. While the ensemble has
    a trained expert that cannot learn, all steps stay fixed, so that its features do not shift.

    Parameters
    ----------
    steps : list of (str, estimator) pairs
        As in ``sklearn.pipeline.Pipeline``, whose other parameters apply too.
    warm_up : int, default=100
        How many rows are held back in a stream that starts without `fit`, if a step needs to be
        fitted. The last step then learns them too. At its default, an ensemble's own counts.

    Notes
    -----
    These rules also hold for a pipeline that is one of an ensemble's experts. No step changes your
    data, even with ``copy=False``.

    **Special steps.** ``IncrementalPCA`` and ``MiniBatchKMeans`` need several rows at first, so
    they start in the warm-up, and then learn each row. ``SelectFromModel`` and ``Birch`` stay
    fixed, as their ``partial_fit`` changes the columns. In front of an ensemble, a
    ``SelectFromModel`` of an online model needs `fit` first.

    **The warm-up** holds back rows that have an outcome. They survive pickling, and how they are
    cut into calls changes nothing. While they are held back:

    - an expert with such steps inside it sleeps, and the others answer;
    - an ensemble behind such steps predicts the mean outcome so far, or the classes' shares, and
      `predict` warns;
    - a single learner behind them answers from a copy that is fitted on the rows so far;
    - a backtest that ends warns that an expert was never scored.

    A gap or an infinity that the steps or the learner cannot take is refused in the call that
    brings it. If the fit at the end of the warm-up fails, the error says so: raise `warm_up`, or
    call `fit` first.

    An encoder without ``handle_unknown`` raises on a later category. Inside an expert, that expert
    sleeps for the row and the next, with a warning. In front, the call stops and names the row.

    **Steps that see the outcomes.** In an ensemble's ``fit``, an expert whose steps need a fit is
    scored by forward chaining, so ``SelectKBest`` or ``TargetEncoder`` cannot win on outcomes that
    it has seen. An expert that no fit on a part of the rows could score is named in a warning, and
    gets no weight until it has done well on later rows.

    If a step in front is fitted on the outcomes, the ensemble takes its weights from a second run,
    with the steps fitted on the first half of the rows and the experts scored on the second.
    ``TargetEncoder`` needs none, as it cross-fits.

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
    predict_log_proba = _inherited("predict_log_proba")
    predict_proba = _inherited("predict_proba")
    score = _inherited("score")
    transform = _inherited("transform")
    issue = available_if(_ends_in_ours("issue"))(StreamMethods.issue)
    observe = available_if(_ends_in_ours("observe"))(StreamMethods.observe)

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
        final = steps_of(self)[-1]
        if isinstance(final, OnlineModel):
            self._partial_fit(X, y, **self._learning_params(params))
        else:
            partial_fit_behind(self._transformers(), final, X, y, self._unprefixed(params))
        return self

    @available_if(_last_step_has("partial_fit_predict"))
    def partial_fit_predict(self, X: Table, y: ArrayLike, **params: Any) -> NDArray[Any]:
        """Do as `partial_fit`, and return what was predicted for each row before its outcome."""
        recorder = self._partial_fit(X, y, **self._learning_params(params), keeps_mixed=True)
        return self._predictions(recorder.mixed)

    @available_if(_last_step_has("partial_fit_predict_proba"))
    def partial_fit_predict_proba(self, X: Table, y: ArrayLike, **params: Any) -> Floats:
        """Do as `partial_fit`, and return each row's probabilities from before its outcome."""
        recorder = self._partial_fit(X, y, **self._learning_params(params), keeps_mixed=True)
        return recorder.mixed.values

    @available_if(_ends_in_ours("predict_interval"))
    def predict_interval(self, X: Table) -> Floats:
        """Return each row's intervals, as `ForecastCombiner.predict_interval` does."""
        *steps, final = steps_of(self)
        if self._is_warming_up():
            return np.asarray(self._during_the_warm_up("predict_interval", X))
        return np.asarray(final.predict_interval(transformed(steps, X)))

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        final = steps_of(self)[-1]
        if not isinstance(final, StreamModel):
            raise AttributeError("Only skexperts' estimators have pending rows.")
        return final.pending_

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

    @property
    def _final(self) -> OnlineModel:
        final = steps_of(self)[-1]
        if not isinstance(final, OnlineModel):
            raise TypeError(needs_our_last_step(self, "This method"))
        return final

    def _read(self, X: Table, fresh: bool = False) -> Stream:
        return read_features(X) if steps_of(self)[1:] else self._final._read(X, fresh)

    def _call(self, recorder: Recorder) -> Call:
        call = self._final._call(recorder)
        steps = self._transformers(call.batch_size)
        call.steps = steps if steps.steps else None
        return call

    def _fit_stream(
        self, stream: Stream, recorder: Recorder, untrained: Runner | None = None
    ) -> None:
        """Fit as `fit` does: each step on all rows, and then the model."""
        *steps, final = steps_of(self)
        rows = stream
        if steps:
            X = make_pipeline(*steps).fit_transform(writable_copy(as_given(stream.X)), stream.y)
            seen = final._read(X, fresh=True)
            rows = replace(stream, X=seen.X, header=seen.header, keys=seen.keys)
        self._warm_up = WarmUp(done=True)
        final._fit_stream(rows, recorder, untrained)
        if self._has_seen_the_outcomes():
            self._score_on_unseen_rows(stream)

    def _copy(self) -> Self:
        """Return a pipeline with its own copy of all that was learned."""
        return copy.deepcopy(self, {id(self._final): self._final._copy()})

    def _transformers(self, batch_size: int = 1) -> SharedPreprocessing:
        *steps, final = steps_of(self)
        size = self.warm_up
        if size == WarmUp.size:
            size = getattr(final, "warm_up", size)
        if self._warm_up is None:
            self._warm_up = WarmUp()
        self._warm_up.size = count("warm_up", size, 1)
        return SharedPreprocessing(steps, self._warm_up, batch_size, fixed=has_fixed_experts(final))

    def _is_warming_up(self) -> bool:
        """Tell whether a stream has begun, but the steps cannot transform yet."""
        if self._warm_up is None or self._warm_up.done or self._transformers().ready:
            return False
        final = steps_of(self)[-1]
        if isinstance(final, OnlineEnsemble):
            return final.__sklearn_is_fitted__()
        return bool(self._warm_up.pieces)

    def _during_the_warm_up(self, method: str, X: Table, *args: Any, **params: Any) -> Any:
        """Answer in place of a method. An ensemble does so as in the stream: with no expert."""
        final = steps_of(self)[-1]
        if not isinstance(final, OnlineEnsemble):
            twin = copy.deepcopy(self)  # a learner makes what it can of the rows so far
            finish_warm_up(twin._transformers(), steps_of(twin)[-1])
            return getattr(twin, method)(X, *args, **params)
        X = self._transformers().warm_up.conformed(X)
        if method == "predict_interval":
            return self._predict_interval(X)
        if method == "score":
            return self._score(X, *args, **params)
        mixed = self._mix(X)
        if method == "transform":
            return _no_forecasts(final, len(mixed.values))
        return mixed.values if method == "predict_proba" else self._predictions(mixed)

    def _has_seen_the_outcomes(self) -> bool:
        """Tell whether a fit has scored an ensemble's experts on outcomes that a step had seen."""
        *steps, final = steps_of(self)
        makes_a_pass = isinstance(final, OnlineEnsemble) and final.cv is None
        return makes_a_pass and any(map(sees_outcomes, steps))

    def _score_on_unseen_rows(self, stream: Stream) -> None:
        """Take the weights from a second run, behind steps that are fitted on half of the rows."""
        *steps, final = steps_of(self)
        trial = final._copy()
        call = trial._call(Recorder())
        unfitted = [clone(step, safe=False) for step in steps]
        call.steps = SharedPreprocessing(
            unfitted, WarmUp(max(len(stream) // 2, 1)), call.batch_size
        )
        try:
            with muted():
                trial._play(stream, call, refit=True)
        except Exception as error:
            warn_of_experts(
                "The experts were scored on rows whose outcomes a step in front had seen. On the "
                f"first half of the rows alone, {describe(unless_signalled(error))}."
            )
        else:
            final._usable().mixer = trial._usable().mixer

    def _unprefixed(self, params: dict[str, Any]) -> dict[str, Any]:
        return {key.removeprefix(f"{self.steps[-1][0]}__"): v for key, v in params.items()}

    def _learning_params(self, params: dict[str, Any]) -> dict[str, Any]:
        params = self._unprefixed(params)
        if unexpected := [*params.keys() - {"sample_weight", "classes"}]:
            raise TypeError(f"partial_fit got unexpected arguments: {unexpected}.")
        return params


def _no_forecasts(ensemble: OnlineEnsemble, n_rows: int) -> Table:
    """Return the ensemble's ``transform`` of rows that no expert answers, in its kind of table."""
    names = ensemble.get_feature_names_out()
    container = getattr(ensemble, "_sklearn_output_config", {}).get("transform")
    wrap = FunctionTransformer(feature_names_out=lambda *_: names).set_output(transform=container)
    return wrap.fit_transform(np.full((n_rows, len(names)), np.nan))


def as_online(model: Model) -> Model:
    """Return `model`, or for any other Pipeline an OnlinePipeline of the same steps."""
    if not isinstance(model, Pipeline) or isinstance(model, OnlinePipeline):
        return model
    methods = "fit", "predict", "predict_proba", "transform"
    subclasses = type(model).__mro__[: type(model).__mro__.index(Pipeline)]
    own = [name for name in methods if any(name in vars(kind) for kind in subclasses)]
    if own:
        warn_user(
            f"{type(model).__name__} has its own {own[0]}, which is not called here: only its "
            "steps are used. Put what it adds into a step."
        )
    return OnlinePipeline(model.steps)


def needs_our_last_step(model: Model, caller: str) -> str:
    """Return the error for a model, or a pipeline's last step, that cannot be used here."""
    if isinstance(model, Pipeline) and isinstance(steps_of(model)[-1], StreamModel):
        return "Put the pipeline inside PerSeries, so that each series has its own steps."
    return (
        f"{caller} needs one of skexperts' estimators, or a pipeline that ends in one; got "
        f"{model!r}. For a single learner, use an ensemble of one."
    )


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
