"""An ensemble's fit: one pass over the rows or, with ``cv``, cross-validation."""

import operator
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.pipeline import make_pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from skexperts._data.outcomes import read_weights
from skexperts._data.tables import as_table, private
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.folds import Fold, Sample, check_cv_setting, split
from skexperts._estimators.one_pass import LastRounds, warn_of_one_pass
from skexperts._estimators.stream import Recorder, Stream
from skexperts._experts.adapt import adapt, fresh
from skexperts._experts.expert_set import side_by_side
from skexperts._experts.health import Result, describe, is_strict
from skexperts._experts.transformers import Transformers
from skexperts._mixing.unordered import settled
from skexperts._progress import Progress, progress_bar
from skexperts._typing import Floats, Ints, Table
from skexperts._workers import each

_SPLITTER = "the splitter"  # its key in the metadata routing; an expert's is `_key`


class CrossValidatedEnsemble(OnlineEnsemble):
    """Base of the regressor and the classifier. Only ``fit`` uses folds; a backtest never does."""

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
        stream = self._stream(X, y, sample_weight, refit=True, routed=self._routed(params))
        if self._uses_folds(stream):
            self._learn(stream, Recorder())
        else:
            self._learn(stream, recorder := LastRounds())
            warn_of_one_pass(
                stream, recorder, self._mixer, self._expert_set.experts, self._is_prefit
            )
        return self

    def get_metadata_routing(self) -> Any:
        """Return the routes from `fit` to the experts' ``fit`` and the splitter's ``split``."""
        if not self._has_folds:
            return super().get_metadata_routing()
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        experts = {_key(name): model for name, model in self._pairs().items()}
        for callee, objects in ("fit", experts), ("split", {_SPLITTER: self.cv}):
            router.add(method_mapping=MethodMapping().add(caller="fit", callee=callee), **objects)
        return router

    @property
    def _has_folds(self) -> bool:
        return self.cv is not None and not self._is_prefit

    def _uses_folds(self, stream: Stream) -> bool:
        return self._has_folds and stream.refit and stream.timing is None

    def _routed(self, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the arguments for each expert and the splitter."""
        check_cv_setting(self.cv)
        params = {name: value for name, value in params.items() if value is not None}
        if not params:
            return {}
        if not self._has_folds:
            raise ValueError(
                f"fit got {[*params]}, but passes arguments on only when it cross-validates. Set "
                "cv, for example to 5 or a TimeSeriesSplit; experts also need "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            return {key: to.get("fit", to.get("split")) for key, to in routed.items()}
        if others := [*params.keys() - {"groups"}]:
            raise ValueError(
                f"fit got {others}, which reach the experts only by metadata routing. Call "
                "sklearn.set_config(enable_metadata_routing=True), and their set_fit_request."
            )
        if isinstance(self.cv, Integral):
            raise ValueError(f"cv={self.cv} would ignore groups. Pass cv=GroupKFold({self.cv}).")
        return {_SPLITTER: params}

    def _check_settings(self, stream: Stream) -> None:
        if self.cv is not None:
            check_cv_setting(self.cv)
        super()._check_settings(stream)

    def _check_order(self, stream: Stream) -> None:
        if not self._uses_folds(stream):
            super()._check_order(stream)

    def _learn(
        self, stream: Stream, recorder: Recorder, transformers: Transformers | None = None
    ) -> Floats:
        if transformers and transformers.steps and self._uses_folds(stream):  # as Pipeline.fit does
            X = make_pipeline(*transformers.steps).fit_transform(private(stream.X), stream.y)
            transformers.warm_up.done = True
            return super()._learn(replace(stream, X=as_table(X)), recorder)
        return super()._learn(stream, recorder, transformers)

    def _advance(self, stream: Stream, transformers: Transformers, recorder: Recorder) -> Floats:
        if not self._uses_folds(stream):
            return super()._advance(stream, transformers, recorder)
        task, n, weighted = self._task, len(stream), stream.sample_weight is not None
        outcomes = stream.outcomes(task)
        weights = read_weights(stream.sample_weight) if weighted else np.ones(n)
        y, for_splitter = task.targets(outcomes), stream.routed.get(_SPLITTER, {})
        folds = split(self.cv, stream.X, y, self._classifies, for_splitter)
        folds = [Fold(*(rows[weights[rows] > 0] for rows in fold)) for fold in folds]
        folds = [fold for fold in folds if len(fold.train) and len(fold.test)]
        in_time_order = all(fold.train.max() < fold.test.min() for fold in folds)
        lacks_a_class = self._classifies and not (weights @ outcomes).all()
        sample = Sample(stream.X, y, weights if weighted else None, in_time_order, lacks_a_class)

        self._interrupted = True  # until the end, in case of an interrupt
        with progress_bar(n, self.verbose, recorder.progress) as progress:
            results = self._train(sample, folds, np.flatnonzero(weights), stream.routed, progress)
        tested = np.concatenate([np.empty(0, np.intp), *(fold.test for fold in folds)])
        self._judge(results, tested, bool((weights != 1).any()), recorder)
        if len(tested):
            rounds = side_by_side(results), outcomes[tested], weights[tested]
            self._mixer = settled(self._mixer, *rounds)
        self.n_samples_seen_, self._interrupted = n, False
        return np.empty((0, task.width))

    def _train(
        self, sample: Sample, folds: list[Fold], rows: Ints, routed: Any, progress: Progress
    ) -> list[Result]:
        """Fit the experts on `rows`, and return what copies forecast in one fold after another."""
        experts, n_jobs = self._expert_set.experts, effective_n_jobs(self.n_jobs)
        params = [routed.get(_key(expert.name), {}) for expert in experts]
        # The last fits come first: they take longest, and their errors are fatal.
        tasks: list[tuple[Any, ...]] = []
        tasks += [(sample.fit, e, rows, its) for e, its in zip(experts, params, strict=True)]
        for fold in folds:
            copies = [adapt(e.name, fresh(e.model), e.task, self.warm_up) for e in experts]
            tasks += [(sample.trial, e, fold, its) for e, its in zip(copies, params, strict=True)]
        done, steps = [], np.diff(np.linspace(0, len(sample.y), len(tasks) + 1).astype(int))
        for answer, step in zip(each(operator.call, tasks, n_jobs), steps.tolist(), strict=True):
            done.append(answer)
            progress(step)

        experts[:], parts = done[: len(experts)], iter(done[len(experts) :])
        starts = np.cumsum([0, *(len(fold.test) for fold in folds)]).tolist()
        results = [Result.blank(starts[-1], self._task.width) for _ in experts]
        for start in starts[:-1]:
            for result in results:
                result.put(next(parts), start)
        return results

    def _judge(self, results: list[Result], rows: Ints, weighted: bool, recorder: Recorder) -> None:
        """Tell of the experts that failed in a fold, or take no weights."""
        for expert, result in zip(self._expert_set.experts, results, strict=True):
            expert.health.unscored = len(result.failed) == len(rows)
            expert.health.answered = not expert.health.unscored
            if not result.failed:
                continue
            first = min(result.errors, default=result.failed[0])
            error = result.errors.get(first)
            message = (
                f"Expert {expert.name!r} gave no forecast for {len(result.failed)} of the "
                f"{len(rows)} rows held out by cv: {describe(error)}."
            )
            if is_strict(self.on_error):
                raise RuntimeError(message) from error
            self._expert_set.log.failures.append((expert.name, int(rows[first]), describe(error)))
            recorder.warn(message + " It is scored on the others." * expert.health.answered)
        nothing = [Result.blank(0, self._task.width) for _ in results]
        self._expert_set.judge(nothing, 0, weighted, strict=False).tell(recorder.warn)


def _key(name: str) -> str:
    return f"expert {name}"
