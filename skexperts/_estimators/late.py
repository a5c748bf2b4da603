"""issue and observe, for outcomes that come late, out of order, or never."""

import copy
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from skexperts._data.outcomes import aligned_weights
from skexperts._data.tables import Documents, is_pandas, stack, take
from skexperts._estimators.pending import Issued, Pending
from skexperts._estimators.stream import Recorder, Stream, warn
from skexperts._experts.steps import steps_of
from skexperts._mixing.stage import Advice
from skexperts._parameters import count
from skexperts._typing import Floats, Ints, Model, Table

Parts = list[tuple[Ints, Issued]]  # issued rows, with their positions in a call


def _ends_in_ours(model: Model) -> bool:
    return isinstance(steps_of(model)[-1], LateOutcomes)


class LateOutcomes:
    """For our estimators, and pipelines that end in one. The last step keeps what is pending."""

    _learns_rows = True  # else only the forecasts need to be kept
    _pending: Pending | None = None

    @available_if(_ends_in_ours)
    def issue(self, X: Table, ids: Any = None, *, classes: ArrayLike | None = None) -> Any:
        """Predict the rows, and remember them and what each expert forecast until `observe`.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_samples, n_features)
            The rows.
        ids : sequence of hashables, default=None
            An id for each row, none of them pending. By default a pandas index; other rows are
            numbered in the order of issue, from 0.
        classes : array-like, default=None
            All labels that will ever occur, if this is a classifier's first call.

        Returns
        -------
        y_pred : ndarray
            What ``predict`` gives; here also before any row was learned.
        """
        final = steps_of(self)[-1]
        table = final._table(X)
        most, pending = count("max_pending", final._max_pending(), 1), final._pending or Pending()
        ids = pending.new_ids(X if is_pandas(X) else table, ids)
        mixed, parts = self._issue(unlearned(final, table, classes), Recorder(keep=True))
        pending.add(ids, parts)
        final._pending = pending
        if message := pending.trim(most):
            warn(message)
        return final._predictions(mixed)

    @available_if(_ends_in_ours)
    def observe(
        self, y: ArrayLike, ids: Any = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Score issued rows on what was forecast for them, then learn them, in the order given.

        Parameters
        ----------
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outcomes. There may be none.
        ids : sequence of hashables, default=None
            Their rows. By default a pandas index, and for other input the oldest pending rows.
        sample_weight : float or array-like of shape (n_samples,), default=None
            Multiplies each row's losses. A row of weight 0 is forgotten, and not learned.

        Returns
        -------
        self : object
            The updated model. After an error, `pending_` still lists the rows that it has not
            learned; after bad input, that is all of them.
        """
        final = steps_of(self)[-1]
        if np.ndim(y) == 0:
            raise ValueError(f"y must have an entry for each row; got {y!r}.")
        pending = final._pending or Pending()
        if not (ids := pending.waiting_ids(y, ids)):
            return self
        final._require_fitted()
        stream = final._stream(np.zeros((len(ids), 1)), y)
        if (
            len(stream.y.shape) == 2
            and final._task.width == 1
            and get_tags(final).target_tags.multi_output
        ):
            raise ValueError(
                f"y has {stream.y.shape[1]} outputs, but the model has 1. A model whose first call "
                "is issue takes it for one: begin with fit or partial_fit on a known row."
            )
        stream.sample_weight = aligned_weights(y if is_pandas(y) else stream.X, sample_weight)
        recorder = Recorder()
        try:
            self._observe(pending.rows(ids), stream, recorder)
        finally:
            pending.remove(ids[: recorder.n_done])
        return self

    @property
    def pending_(self) -> list[Hashable]:
        """The ids of the rows that wait for their outcomes, oldest first."""
        if not isinstance(final := steps_of(self)[-1], LateOutcomes):
            raise AttributeError("Only skexperts' estimators have pending rows.")
        return [] if final._pending is None else list(final._pending.ids)

    def _issue(self: Any, stream: Stream, recorder: Recorder) -> tuple[Floats, Parts]:
        """Play rows that teach nothing, and return the mixes and what to remember."""
        recorder.advice = []
        mixed = self._learn(stream, recorder)
        return mixed, [(np.arange(len(stream)), as_issued(self, stream, recorder.advice))]

    def _observe(self: Any, parts: Parts, stream: Stream, recorder: Recorder) -> None:
        """Learn the outcomes in `stream`."""
        final = steps_of(self)[-1]
        stream.check(final._task, final._mixer.loss)
        advice = Advice.join(
            [final._mixer.recalled(part.advice, part.experts) for _, part in parts]
        )
        advice = advice.take(np.concatenate([positions for positions, _ in parts]).argsort())
        for rows, X in _runs(parts):
            self._learn(replace(stream.take(rows), X=X, advice=advice.take(rows)), recorder)


def as_issued(model: Model, stream: Stream, advice: list[Advice]) -> Issued:
    """Return what to remember of rows that `model` has just forecast. None of it is the user's."""
    X = stream.X if model._learns_rows else np.empty((len(stream), 0))
    X = copy.deepcopy(X) if isinstance(X, Documents) else take(X, np.arange(len(stream)))
    return Issued(X, Advice.join(advice), list(steps_of(model)[-1]._mixer.experts))


def unlearned(model: Model, X: Table, classes: Any = None) -> Stream:
    """Return a stream of rows of weight 0. It needs outcomes, but they are never looked at."""
    n, task = X.shape[0], getattr(model, "_task", None)
    if task is not None:
        y = task.targets(np.ones((n, task.width)))
    elif classes is not None:
        y = np.asarray(classes)[:1].repeat(n)
    elif is_classifier(model):
        raise ValueError(
            "classes must be passed on the first call, with all labels that will occur."
        )
    else:
        y = np.ones(n)
    return Stream(X, y, np.zeros(n), classes)


def _runs(parts: Parts) -> Iterator[tuple[slice, Table]]:
    """Yield the rows in the order of their positions, in as few tables as their types allow."""
    kinds: dict[Any, Parts] = {}
    for positions, part in parts:
        kind = len(parts) > 1 and (type(part.X), part.X.shape[1], str(_dtypes(part.X)))
        kinds.setdefault(kind, []).append((positions, part))
    n = sum(len(positions) for positions, _ in parts)
    tables: list[Table] = []
    table_of, row_in = np.empty((2, n), dtype=np.intp)
    for alike in kinds.values():
        positions = np.concatenate([positions for positions, _ in alike])
        table_of[positions], row_in[positions] = len(tables), np.arange(len(positions))
        X = alike[0][1].X
        X = stack([part.X for _, part in alike]) if len(alike) > 1 else X
        tables.append(X.view(Documents) if isinstance(alike[0][1].X, Documents) else X)
    cuts = [0, *(np.flatnonzero(np.diff(table_of)) + 1).tolist(), n]
    for rows in map(slice, cuts, cuts[1:]):
        yield rows, take(tables[table_of[rows.start]], row_in[rows])


def _dtypes(X: Table) -> Any:
    return list(X.dtypes) if hasattr(X, "dtypes") else getattr(X, "dtype", None) or X.schema
