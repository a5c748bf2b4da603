"""What the regressor and the classifier share."""

from abc import abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.base import TransformerMixin
from sklearn.utils import Bunch

from skexperts._data.tables import all_finite, take
from skexperts._estimators.base import CHUNK_CELLS, SLOW_CHUNK, Forecaster, OnlineModel
from skexperts._estimators.named import NamedExperts
from skexperts._estimators.prefit import require_training, warn_if_discarded
from skexperts._estimators.stream import Recorder, Stream
from skexperts._experts.adapt import adapt, adopt, fresh, require_fitted
from skexperts._experts.base import Expert
from skexperts._experts.batch import Batch, Task
from skexperts._experts.expert_set import ExpertSet, Notices, side_by_side
from skexperts._experts.health import Failure, Result, is_strict
from skexperts._experts.preprocessing import MOST_ROWS
from skexperts._experts.transformers import Transformers
from skexperts._limits import check_round
from skexperts._mixing.mixer import Mixer
from skexperts._parameters import count
from skexperts._typing import Floats, Ints, Model, Table


class OnlineEnsemble(NamedExperts, TransformerMixin, OnlineModel):
    """Base of the estimators that train their own experts."""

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

    @property
    def estimators_(self) -> list[Model]:
        """The trained experts, in the order of `weights_`."""
        self._require_fitted()
        return [expert.model for expert in self._expert_set.experts]

    @property
    def named_estimators_(self) -> Any:
        """The trained experts by name; "drop" for a dropped one."""
        trained = dict(zip(self._names(), self.estimators_, strict=True))
        return Bunch(**dict.fromkeys(self._pairs(), "drop") | trained)

    @property
    def weights_(self) -> Floats:
        """Each expert's weight in the next round; 0 for one that is failing."""
        self._require_fitted()
        return self._mixer.weights(self._expert_set.awake)

    @property
    def failures_(self) -> list[Failure]:
        """``(expert, row, cause)`` for the start of each of the last 100 runs of failures."""
        self._require_fitted()
        return self._expert_set.failures

    @property
    def paths_(self) -> dict[str, str]:
        """For each expert "compiled", or "general" with the reason."""
        self._require_fitted()
        return self._expert_set.paths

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
        X = self._read(X)
        return self._forecasts(X).reshape(X.shape[0], -1)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the columns of `transform`."""
        self._require_fitted()
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}"
                )
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise ValueError("input_features is not equal to feature_names_in_")
        prefix, width = type(self).__name__.lower(), self._task.width
        ends = [""] if width == 1 else range(width)
        return np.array([f"{prefix}_{name}{c}" for name in self._names() for c in ends], object)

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
        self._checked(estimators)
        if self.__sklearn_is_fitted__():
            if name in self._names():
                raise ValueError(f"An expert called {name!r} is running. Remove it first.")
            check_round(self._mixer.n_experts + 1, self._task.width)
            newcomer = self._enrolled(name, estimator)
            require_fitted(newcomer)
            if not self._is_prefit:
                warn_if_discarded([(name, estimator)])
            self._mixer = self._mixer.with_newcomer()
            self._expert_set.experts.append(newcomer)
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
        running = self._names() if self.__sklearn_is_fitted__() else []
        if name in running:
            self._mixer = self._mixer.without(running.index(name))
            del self._expert_set.experts[running.index(name)]
        elif name not in self._pairs():
            raise ValueError(f"There is no expert {name!r}; the experts are {[*self._pairs()]}.")
        self.estimators = [pair for pair in self.estimators if pair[0] != name]
        return self

    @abstractmethod
    def _task_for(self, stream: Stream) -> Task:
        """Return what is to be forecast."""

    def _names(self) -> list[Any]:
        self._require_fitted()
        return [expert.name for expert in self._expert_set.experts]

    def _open(self, X: Table, stream: Stream) -> None:
        pairs = self._checked(self.estimators)
        self._task = task = self._task_for(stream)
        check_round(len(pairs), task.width)
        labels = None if task.classes is None else task.classes.tolist()
        stages = self._stages()
        self._mixer = Mixer(self.combiner, self.loss, len(pairs), task.width, labels, **stages)
        self._expert_set = ExpertSet([self._enrolled(name, model) for name, model in pairs], X)
        if self._is_prefit:
            require_training(self._expert_set.experts)
        self._warn_of_a_cold_start(stream)

    def _warn_of_a_cold_start(self, stream: Stream) -> None:
        if not (self._is_prefit or stream.refit):
            warn_if_discarded(self._checked(self.estimators))

    def _enrolled(self, name: str, model: Model) -> Expert:
        warm_up = count("warm_up", self.warm_up, 1)
        if self._is_prefit:
            return adopt(name, model, self._task, warm_up)
        return adapt(name, fresh(model), self._task, warm_up)

    def _stages(self) -> dict[str, Any]:
        """Return the mixer's arguments for what follows the combiner."""
        return {}

    def _check_settings(self, stream: Stream) -> None:
        count("batch_size", self.batch_size, 1)
        is_strict(self.on_error)
        if self.n_jobs is not None and (self.n_jobs == 0 or not isinstance(self.n_jobs, Integral)):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")
        for expert in () if stream.refit else self._expert_set.experts:
            require_fitted(expert)

    def _check_cells(self, X: Table, numbers: Ints | None = None) -> None:
        self._expert_set.check(X, numbers)

    def _meet(self, X: Table) -> None:
        super()._meet(X)
        self._expert_set.meet(X)

    def _conclude(self, stream: Stream, transformers: Transformers, recorder: Recorder) -> None:
        if transformers.is_warming_up:
            size = transformers.warm_up.size
            recorder.warn(f"No expert was scored, as the rows did not outlast warm_up={size}.")
            return
        reasons = self._expert_set.never_scored(stream.timing is not None)
        for k, reason in reasons.items():
            message = f"Expert {self._names()[k]!r} was never scored: {reason}."
            if len(reasons) < self._mixer.n_experts:
                self._mixer = self._mixer.on_probation(k)
                message += " It gets no weight until it has done well on later rows."
            recorder.warn(message)

    def _updates(self) -> int:
        return sum([expert.health.n_learned for expert in self._expert_set.experts])

    def _chunk_size(self, stream: Stream, transformers: Transformers) -> int:
        X, size, experts = stream.X, int(self.batch_size), self._expert_set.experts
        if len(stream) == 1:
            return 1
        quick = self._expert_set.is_quick(sparse.issparse(X)) and not self._mixer.in_python
        if quick and transformers.is_quick(X):
            features = X.nnz // len(stream) if sparse.issparse(X) else X.shape[1]
            rows = max(CHUNK_CELLS // max(features, self._mixer.n_experts * self._task.width), 4096)
            if not all(transformers.online) or any(e.transforms_at_once for e in experts):
                rows = MOST_ROWS
        else:  # workers are sent their experts with every chunk
            rows = SLOW_CHUNK * (8 if effective_n_jobs(self.n_jobs) > 1 else 1) * min(size, 64)
        return size * max(int(rows) // size, 1)

    def _forecaster(self, stream: Stream, transformers: Transformers) -> Forecaster:
        n, first_row, strict = len(stream), self.n_samples_seen_, is_strict(self.on_error)
        expert_set, n_jobs = self._expert_set, 1 if n == 1 else effective_n_jobs(self.n_jobs)
        chained: dict[int, Result] = {}
        refits = stream.refit and not self._is_prefit
        ks = expert_set.to_chain(self.batch_size, stream.timing is not None) if refits else []
        if ks:
            whole = transformers.ahead(next(stream.batches(self._task, n)), self._task)
            chained = {} if whole is None else expert_set.chain(ks, whole, n_jobs)

        def forecast(batch: Batch) -> tuple[Floats, Notices]:
            done = {}
            for k, result in chained.items():
                rows = slice(batch.start - n, batch.start + len(batch) - n or None)  # from the end
                done[k] = Result(result.forecasts[rows][: len(batch)])
            expert_set.why_front_is_slow = transformers.rows_interact()
            results = expert_set.run(batch, self.batch_size, n_jobs, done)
            notices = expert_set.judge(results, first_row + batch.start, batch.weighted, strict)
            return side_by_side(results), notices

        return forecast

    def _forecasts(self, X: Table) -> Floats:
        return self._expert_set.predict(X, is_strict(self.on_error))

    def _mixed(self, X: Table) -> Floats:
        """Return the mix for each row, asking as few experts as possible."""
        X, mixer = self._read(X), self._mixer
        n, size = X.shape[0], max(CHUNK_CELLS * 8 // (mixer.n_experts * mixer.width), 1024)
        if n > size:
            return np.vstack(
                [self._mix_rows(take(X, slice(i, i + size))) for i in range(0, n, size)]
            )
        return self._mix_rows(X)

    def _mix_rows(self, X: Table) -> Floats:
        mixer = self._mixer
        if mixer.ignores_the_weightless:
            used = np.flatnonzero(mixer.weights())
            if len(used) < mixer.n_experts:
                some = side_by_side([self._expert_set.experts[k].predict(X) for k in used])
                if all_finite(some):  # else the others may have to stand in
                    if len(used) == 1:
                        return some[:, 0]
                    table = np.full((len(some), mixer.n_experts, mixer.width), np.nan)
                    table[:, used] = some
                    return mixer.mix(table)
        return mixer.mix(self._forecasts(X))
