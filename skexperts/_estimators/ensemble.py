"""What the regressor and the classifier share."""

import copy
from abc import abstractmethod
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.utils import Bunch

from skexperts._data.columns import FeatureColumns
from skexperts._data.frames.header import Header
from skexperts._data.reader import read_features
from skexperts._data.schema import Schema
from skexperts._data.stream import Stream
from skexperts._estimators import routing
from skexperts._estimators.base import OnlineModel
from skexperts._estimators.expert_list import (
    ALSO_NAMES,
    Pairs,
    by_name,
    checked_pairs,
    stands_for_an_expert,
    tags_of_steps,
)
from skexperts._estimators.one_pass import MOST_ROWS, warn_of_one_pass
from skexperts._experts.adapt import adapt, adopt, fresh, require_fitted
from skexperts._experts.base import Expert
from skexperts._experts.expert_set import ExpertSet
from skexperts._experts.health import Failure, is_strict
from skexperts._experts.river.inspection import is_river
from skexperts._experts.river.params import with_params
from skexperts._experts.sklearn.inspection import has_fixed_experts
from skexperts._experts.task import Task
from skexperts._limits import check_round
from skexperts._mixing.mixer import Mixer
from skexperts._online.call import Call, Recorder
from skexperts._online.fitting import training
from skexperts._online.fitting.folds import check_cv_setting
from skexperts._online.fitting.prefit import comes_fixed, require_training, warn_if_discarded
from skexperts._online.fitting.training import has_folds, is_prefit, learners_and_mixer
from skexperts._online.learners import Learners
from skexperts._online.runner import Runner
from skexperts._parameters import count
from skexperts._typing import Floats, Model, Table, Warn
from skexperts._warnings import warn_user

_ROWS_TO_JUDGE = 500  # before these, an expert's weight is much a matter of chance


class OnlineEnsemble(TransformerMixin, OnlineModel):
    """Base of the estimators that train their own experts."""

    def __init__(
        self,
        estimators: Pairs,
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
    ) -> None:
        self.estimators = estimators
        self.combiner = combiner
        self.loss = loss
        self.batch_size = batch_size
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.cv = cv
        self.warm_up = warm_up
        self.max_pending = max_pending

    def fit(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Forget everything, then learn the rows: in order, or as `cv` says.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows; without `cv`, oldest first.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is not learned.
        **params
            With folds: ``groups`` for the splitter and, if metadata routing is on, whatever the
            experts request for their own ``fit``.

        Returns
        -------
        self : object
            The fitted model. After an error it is as it was before.
        """
        fit_params = routing.routed(self, params)
        stream = self._read_for_fit(X, y, sample_weight)
        call = self._call(Recorder(keeps_mixed=True, last_rows=MOST_ROWS))
        call.fit_params = fit_params
        self._play(stream, call, refit=True)
        if not has_folds(self.cv):
            warn_of_one_pass(stream, call.recorder, self._usable(), is_prefit(self.cv))
        return self

    def transform(self, X: Table) -> Floats:
        """Return the experts' own predictions, side by side; NaN where one gives none.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        predictions : ndarray of shape (n_samples, n_experts * width)
            `width` is the number of outputs or classes, and so 1 in plain regression.
        """
        runner = self._usable()
        stream = read_features(X)
        rows = runner.schema.conformed(stream.X, stream.header, warn_user)[0]
        forecasts = self._experts().predict(rows, is_strict(self.on_error))
        return forecasts.reshape(len(forecasts), -1)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of the columns of `transform`."""
        runner = self._usable()
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}"
                )
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise ValueError("input_features is not equal to feature_names_in_")
        prefix = type(self).__name__.lower()
        ends = [""] if runner.task.width == 1 else range(runner.task.width)
        return np.array([f"{prefix}_{name}{end}" for name in runner.names for end in ends], object)

    def add_expert(self, name: str, estimator: Model) -> Self:
        """Add an expert, and keep what was learned about the others.

        In a running model the newcomer learns at once, but gets no weight for 10 rounds, nor while
        its recent loss is more than twice the ensemble's.

        Parameters
        ----------
        name : str
            A name that is not in use.
        estimator : estimator
            An online learner, of which the ensemble trains a clone, or a FrozenEstimator. With
            ``cv="prefit"`` it may be any trained model, and keeps its training.

        Returns
        -------
        self : object
            The model, whose `estimators` now lists the newcomer too.
        """
        estimators = [*self.estimators, (name, estimator)]
        self._checked_pairs(estimators)
        if self._runner is not None:
            runner = self._usable()
            if name in runner.names:
                raise ValueError(f"An expert called {name!r} is running. Remove it first.")
            check_round(runner.mixer.n_experts + 1, runner.task.width)
            newcomer = self._new_expert(name, estimator, runner.task)
            require_fitted(newcomer)
            if not is_prefit(self.cv):
                warn_if_discarded([(name, estimator)])
            runner.mixer = runner.mixer.with_newcomer()
            self._experts().experts.append(newcomer)
        self.estimators = estimators
        return self

    def remove_expert(self, name: str) -> Self:
        """Remove an expert, and keep what was learned about the others.

        Parameters
        ----------
        name : str
            Its name.

        Returns
        -------
        self : object
            The model, whose `estimators` no longer lists it.
        """
        listed = list(by_name(self.estimators))
        if self._runner is not None and name in self._usable().names:
            self._runner.remove_expert(self._runner.names.index(name))
        elif name not in listed:
            raise ValueError(f"There is no expert {name!r}; the experts are {listed}.")
        self.estimators = [pair for pair in self.estimators if pair[0] != name]
        return self

    @property
    def estimators_(self) -> list[Model]:
        """The trained experts, in the order of `weights_`."""
        return [expert.model for expert in self._experts().experts]

    @property
    def named_estimators_(self) -> Any:
        """The trained experts by name; "drop" for a dropped one."""
        trained = {expert.name: expert.model for expert in self._experts().experts}
        return Bunch(**dict.fromkeys(by_name(self.estimators), "drop") | trained)

    @property
    def failures_(self) -> list[Failure]:
        """``(expert, row, cause)`` for the start of each of the last 100 runs of failures."""
        return self._experts().failures

    @property
    def paths_(self) -> dict[str, str]:
        """For each expert "compiled", or "general" with the reason."""
        return self._experts().paths

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; if `deep`, also each expert and its own, as ``name__param``."""
        params: dict[str, Any] = super().get_params(deep=deep)
        for name, model in by_name(self.estimators).items() if deep else ():
            params[name] = model
            if hasattr(model, "get_params") and not isinstance(model, type):
                params |= {f"{name}__{key}": v for key, v in model.get_params(deep=True).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters: ``name=model``, ``name="drop"``, ``name__param`` or ``combiner__param``.

        A running model keeps its experts and its rule until the next `fit`.
        """
        self.estimators = params.pop("estimators", self.estimators)
        pairs = by_name(self.estimators)
        for name in ALSO_NAMES & {*pairs} & {*params} & {*self.get_params(deep=False)}:
            if not stands_for_an_expert(params[name]):
                setattr(self, name, params.pop(name))
        changed = {name: params.pop(name) for name in pairs if name in params}
        for name, model in (pairs | changed).items():
            keys = [key for key in params if key.startswith(f"{name}__")]
            if keys and is_river(model):  # River has no set_params
                own = {key.removeprefix(f"{name}__"): params.pop(key) for key in keys}
                changed[name] = with_params(model, own, is_prefit(params.get("cv", self.cv)))
        if changed:
            self.estimators = [(name, changed.get(name, model)) for name, model in self.estimators]
        super().set_params(**params)
        return self

    def get_metadata_routing(self) -> Any:
        """Return the routes from `fit` to the experts' ``fit`` and the splitter's ``split``."""
        return routing.router_of(self) if has_folds(self.cv) else super().get_metadata_routing()

    def __skexperts_has_fixed_experts__(self) -> bool:
        """Tell whether a trained expert cannot learn, so that steps in front must not move."""
        if self._runner is None:
            models = by_name(self.estimators).values()
            return any(comes_fixed(model, is_prefit(self.cv)) for model in models)
        experts = learners_and_mixer(self._runner)[0].expert_set.experts
        return any(not e.learns_online or has_fixed_experts(e.model) for e in experts)

    def __sklearn_clone__(self) -> Self:
        """With ``cv="prefit"`` the experts' training is a setting, which a clone must keep."""
        if not is_prefit(self.cv):
            return super().__sklearn_clone__()  # type: ignore[no-any-return]
        bare = object.__new__(type(self))
        bare.__dict__ = vars(self) | {"estimators": []}
        twin: Self = super(OnlineEnsemble, bare).__sklearn_clone__()
        twin.estimators = copy.deepcopy(self.estimators)
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        theirs = tags_of_steps(self.estimators)
        tags.input_tags.sparse = all(t.input_tags.sparse for steps in theirs for t in steps)
        tags.input_tags.allow_nan = all(t.input_tags.allow_nan for steps in theirs for t in steps)
        takes_outputs = all(steps[-1].target_tags.multi_output for steps in theirs)
        tags.target_tags.multi_output = takes_outputs and not self._classifies
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    def _sk_visual_block_(self) -> Any:
        # The class that describes a diagram is private, so borrow the diagram of a Voting model.
        from sklearn.ensemble import VotingRegressor

        pairs = [*by_name(self.estimators).items()] or [("", "")]
        return VotingRegressor(pairs)._sk_visual_block_()

    @property
    def _classifies(self) -> bool:
        return isinstance(self, ClassifierMixin)

    @abstractmethod
    def _stages(self) -> dict[str, Any]:
        """Return the arguments for the mixer's stages."""

    def _read(self, X: Table, fresh: bool = False) -> Stream:
        return read_features(X)

    def _call(self, recorder: Recorder) -> Call:
        if self.cv is not None:
            check_cv_setting(self.cv)
        n_jobs = self.n_jobs
        if n_jobs is not None and (n_jobs == 0 or not isinstance(n_jobs, Integral)):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
        batch_size, strict = count("batch_size", self.batch_size, 1), is_strict(self.on_error)
        return Call(recorder, self.verbose, self.max_pending, batch_size, n_jobs, strict)

    def _new_runner(
        self, stream: Stream, X: Table, header: Header, fitting: bool, warn: Warn
    ) -> Runner:
        pairs = self._checked_pairs(self.estimators)
        task = self._task(stream, fitting)
        check_round(len(pairs), task.width)
        labels = None if task.classes is None else task.classes.tolist()
        mixer = Mixer(self.combiner, self.loss, len(pairs), task.width, labels, **self._stages())
        experts = [self._new_expert(name, model, task) for name, model in pairs]
        if is_prefit(self.cv):
            require_training(experts)
        columns = FeatureColumns(header.labels, header.width)
        columns.warn_of_a_saved_index(warn)
        schema = Schema(type(self).__name__, columns)
        return Runner(Learners(ExpertSet(experts, X)), mixer, task, schema)

    def _warn_of_a_cold_start(self) -> None:
        if not is_prefit(self.cv):
            warn_if_discarded(list(self._checked_pairs(self.estimators)))

    def _learn(self, runner: Runner, stream: Stream, call: Call, fitting: bool) -> None:
        if fitting:
            training.fit(runner, stream, call, self.cv, self.warm_up)
            return
        for expert in cast(Learners, runner.source).expert_set.experts:
            if not expert.health.trained:
                require_fitted(expert)
        runner.play(stream, call)
        if call.first_row < _ROWS_TO_JUDGE <= runner.n_rows and stream.y is not None:
            training.warn_of_class_weights(runner, call)

    def _checked_pairs(self, estimators: Pairs) -> Pairs:
        """Return the experts that are not dropped, or refuse the list."""
        return checked_pairs(estimators, list(self.get_params(deep=False)), self._classifies)

    def _new_expert(self, name: str, model: Model, task: Task) -> Expert:
        """Return an expert that owns a copy of `model`: a trained one with ``cv="prefit"``."""
        warm_up = count("warm_up", self.warm_up, 1)
        if is_prefit(self.cv):
            return adopt(name, model, task, warm_up)
        return adapt(name, fresh(model), task, warm_up)

    def _experts(self) -> ExpertSet:
        return learners_and_mixer(self._usable())[0].expert_set
