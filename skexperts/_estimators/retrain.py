"""A batch model that keeps up with a stream by being fitted again."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import clone, config_context
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import column_or_1d, has_fit_parameter

from skexperts._data.frames import tables
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import copied, restored_table, stored_table
from skexperts._data.frames.window import Piece, conformed, joined, latest
from skexperts._data.outcomes import (
    aligned,
    aligned_weights,
    read_outcomes,
    read_weights,
    require_labels,
)
from skexperts._experts.health import warn_of_experts
from skexperts._experts.sklearn.inspection import declines_weights, last_step_prefix, steps_of
from skexperts._experts.sklearn.labels import (
    Labels,
    as_labels,
    columns,
    fit_classifier,
    probabilities,
)
from skexperts._experts.task import Targets
from skexperts._parameters import count
from skexperts._signals import unless_signalled
from skexperts._storage import Stored
from skexperts._typing import Floats, Model, Table

_FEW_ROWS = 32  # a first fit may well fail on fewer


def _estimator_has(method: str) -> Callable[["Retrain"], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), method)


class Retrain(Stored, MetaEstimatorMixin, BaseEstimator):
    """Give any regressor or classifier a ``partial_fit`` that refits it on the latest rows.

    Refits fall on exact row counts, however the rows are cut into calls. A stream that starts
    without ``fit`` is also fitted after 1, 2, 4, … rows, until it reaches `every`.

    A refit that fails keeps the previous model, with an `ExpertWarning`. Only the first fit may
    fail without one, on fewer than 32 rows or a single class. Until it succeeds, ``predict`` raises
    ``NotFittedError`` with the cause. Invalid parameters raise at once.

    Parameters
    ----------
    estimator : estimator
        A regressor or classifier, or a pipeline that ends in one. Each fit starts from a clone.
    every : int, default=500
        The number of rows from one fit to the next.
    window : int, default=10_000
        The number of latest rows that each fit sees. At most twice as many are kept.

    Attributes
    ----------
    estimator_ : estimator
        The latest fitted clone. If it refuses the labels, as XGBoost does, it gets 0 … k−1.
    classes_ : ndarray
        All labels seen or declared so far. One that the last fit did not see has probability 0.
    n_samples_seen_ : int
        The number of rows so far, with those of ``fit``.
    n_features_in_ : int
        The number of columns, unless the rows are texts or dicts.
    feature_names_in_ : ndarray
        The columns' names, if they are all strings.

    Notes
    -----
    Sample weights reach the last step, unless its ``set_fit_request`` declines them. As an expert
    it sleeps until a fit succeeds, and predicts the rows between two fits in blocks.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from skexperts import Retrain
    >>> X = np.arange(300).reshape(-1, 1) % 2
    >>> model = Retrain(DecisionTreeRegressor(), every=50, window=100).fit(X, X[:, 0])
    >>> model.partial_fit(X, 5 * X[:, 0]).predict([[1]])
    array([5.])
    """

    classes_: Labels
    _no_rows: Table  # the kind of table
    _pieces: list[Piece]

    def __init__(self, estimator: Model, every: int = 500, window: int = 10_000) -> None:
        self.estimator = estimator
        self.every = every
        self.window = window

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, and fit on the last `window` rows. The next fit is `every` rows later."""
        fresh = type(self)(**self.get_params(deep=False))  # an error must leave this one whole
        piece = fresh._read(X, y, sample_weight)
        fresh._note_classes(piece[1], None)
        notes = fresh._refit(latest(piece, self.window), [], piece[1])
        fresh._hold(piece)
        fresh._origin = fresh.n_samples_seen_
        for name in ("classes_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        self.__dict__.update(vars(fresh))
        self._warn(notes)
        return self

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        classes: Labels | list[Hashable] | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Take these rows in, and refit if that falls due.

        `classes` is optional. Once it is given, other labels are refused.
        """
        piece = self._read(X, y, sample_weight)
        known = [*getattr(self, "classes_", ()), *(() if classes is None else classes)]
        self._note_classes(piece[1], classes)
        seen = self.n_samples_seen_
        stops = [self._next_refit(seen) - seen]
        while stops[-1] <= len(piece[1]):
            stops.append(self._next_refit(seen + stops[-1]) - seen)
        notes = self._catch_up(piece, stops[:-1], known) if stops[1:] else []
        self._hold(piece)
        self._warn(notes)
        return self

    def predict(self, X: Table) -> Targets:
        """Predict with the latest model."""
        X = self._asked(X)
        answers = as_labels(self.estimator_.predict(X), self._labels)
        return answers.astype(self.classes_.dtype).ravel() if self._has_labels else answers

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Table) -> Any:
        """Return the probability of each of `classes_`."""
        X = self._asked(X)
        if not self._has_labels:
            return self.estimator_.predict_proba(X)
        return probabilities(self.estimator_, self._labels, self.classes_, X)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Table) -> Any:
        """Return the latest model's scores, with −∞ for a class that it has not seen."""
        X = self._asked(X)
        given = self.estimator_.decision_function(X)
        seen = columns(self.estimator_, self._labels, self.classes_) if self._has_labels else []
        if not seen or len(seen) == len(self.classes_):
            return given
        scores = np.full((len(given), len(self.classes_)), -np.inf)
        given = np.column_stack([-given, given]) if given.ndim == 1 else given
        scores[:, seen] = given if len(seen) > 1 else 0.0
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of a classifier, or the R² of a regressor."""
        predictions = self.predict(X)
        metric = accuracy_score if self._classifies else r2_score
        return float(metric(y, predictions, sample_weight=sample_weight))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if getattr(self, "_pieces", None):  # skops cannot store a frame as it is
            X, y, weights = joined(self._pieces, self._n_held)
            state["_pieces"] = [(stored_table(X), y, weights)]
        if "_no_rows" in state:
            state["_no_rows"] = stored_table(self._no_rows)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_no_rows" in state:
            self._no_rows = restored_table(self._no_rows)
            self._pieces = [(restored_table(X), y, weights) for X, y, weights in self._pieces]

    def __skexperts_add_classes__(self, classes: Labels) -> None:
        """Declare more classes in the middle of a stream."""
        self._note_classes(classes, classes)

    def __skexperts_rows_until_refit__(self) -> int:
        """Return how many rows are still forecast by the present model; their last one ends it."""
        seen = getattr(self, "n_samples_seen_", 0)
        return self._next_refit(seen) - seen

    def _next_refit(self, seen: int) -> int:
        """Return the number of rows at the first fit after `seen` rows."""
        every = count("every", self.every, 1)
        since = seen - getattr(self, "_origin", 0)
        if since == seen < every:
            return min(1 << seen.bit_length(), every)
        return seen + every - since % every

    def _start(self, X: Table, y: Targets) -> None:
        self._classifies = get_tags(self).estimator_type == "classifier"
        self._has_labels = self._classifies and y.size == len(y)  # several outputs pass as they are
        self._outputs = () if self._has_labels else y.shape[1:]
        self._names = tables.column_names(X)
        self._has_documents = isinstance(X, tables.Documents)
        self._no_rows = (
            np.empty((0, 1)) if self._has_documents else copied(tables.take(X, slice(0)))
        )
        self._pieces = []
        self.n_samples_seen_ = self._n_held = self._origin = 0
        self._classes_are_declared = self._ignores_weights = False
        self._failure = ""
        if not self._has_documents:
            self.n_features_in_ = X.shape[1]
        if tables.are_names(self._names):
            self.feature_names_in_ = np.array(self._names, dtype=object)

    def _read(self, X: Table, given: ArrayLike, sample_weight: ArrayLike | None) -> Piece:
        """Refuse now what would spoil every fit for as long as it is in the window."""
        count("every", self.every, 1)
        count("window", self.window, 1)
        if isinstance(self.estimator, type) or not hasattr(self.estimator, "fit"):
            raise TypeError(f"Retrain needs an estimator with fit; got {self.estimator!r}.")
        X = tables.as_table(X)
        y = np.asarray(aligned(X, given, "y"))
        weights = aligned_weights(X, sample_weight)
        weights = np.ones(len(y)) if weights is None else read_weights(weights)
        if not getattr(self, "n_samples_seen_", 0):
            self._start(X, y)
        if not self._classifies:
            y = read_outcomes(y).reshape(y.shape)
        else:
            require_labels(y)
        if self._has_labels and y.ndim > 1:
            y = column_or_1d(y, warn=True)
        if (y.shape[1:] or (1,)) != (self._outputs or (1,)):
            raise ValueError(f"y has the shape {y.shape}, but had {self._outputs or (1,)} a row.")
        return self._conformed(X), y.reshape(-1, *self._outputs), weights

    def _conformed(self, X: Table) -> Table:
        if isinstance(X, tables.Documents) != self._has_documents:
            raise ValueError("X must be a sequence of texts or dicts in all calls, or in none.")
        Header.of(X).check(self._names, self._no_rows.shape[1], type(self).__name__)
        return np.asarray(X) if self._has_documents else conformed(X, self._no_rows)

    def _handed_over(self, X: Table) -> Table:
        """Return rows for the estimator, which may write to them."""
        return copied(X)[:, 0].tolist() if self._has_documents else copied(X)

    def _asked(self, X: Table) -> Table:
        if not hasattr(self, "estimator_"):
            remedy = getattr(self, "_failure", "") or "Call fit or partial_fit first."
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. {remedy}")
        return self._handed_over(self._conformed(tables.as_table(X)))

    def _note_classes(self, y: Labels, classes: Labels | list[Hashable] | None) -> None:
        if not self._has_labels:
            return
        known = [self.classes_] if self.n_samples_seen_ else []
        if classes is not None:
            known.append(np.asarray(classes))
        labels = [set(part.tolist()) for part in known]
        if new := set(y.tolist()).difference(*labels):
            check_classification_targets(y)
            if self._classes_are_declared or classes is not None:
                raise ValueError(f"The label {new.pop()!r} is not among the declared classes.")
        if new or not self.n_samples_seen_ or labels[-1] - labels[0]:
            self.classes_ = unique_labels(*known, y)
        self._classes_are_declared |= classes is not None

    def _hold(self, piece: Piece) -> None:
        self._pieces.append(latest(piece, self.window))
        self._n_held += len(self._pieces[-1][1])
        self.n_samples_seen_ += len(piece[1])
        if self._n_held >= 2 * self.window:
            self._join()

    def _join(self) -> None:
        if self._pieces:
            self._pieces = [joined(self._pieces, self.window)]
            self._n_held = len(self._pieces[0][1])

    def _catch_up(self, piece: Piece, stops: list[int], known: list[Hashable]) -> list[str]:
        """Fit at the last of `stops` in `piece` where that works. Return the warnings.

        The classes `known` before the piece are passed in, as no fit may hear of a later one.
        """
        self._join()
        failures: list[str] = []
        notes: list[str] = []
        too_early = True
        for stop in reversed(stops):
            rows = joined([*self._pieces, latest(piece, self.window, stop)], self.window)
            try:
                with np.errstate(all="ignore" if len(rows[1]) < _FEW_ROWS else None):
                    notes = self._refit(rows, known, piece[1][:stop])
                break
            except Exception as error:
                unless_signalled(error)
                # Only scikit-learn's error for an invalid parameter is both.
                if isinstance(error, ValueError) and isinstance(error, TypeError):
                    raise
                seen = self.n_samples_seen_ + stop
                failures.append(f"The fit at row {seen} raised {type(error).__name__}: {error}")
                too_early &= seen < _FEW_ROWS or (self._has_labels and len(set(rows[1])) < 2)
        self._failure = failures[0] if failures else ""
        if failures and hasattr(self, "estimator_"):
            notes.append(f"keeps its previous model. {self._failure}")
        elif not too_early:
            notes.append(f"has no model yet. {self._failure}")
        return notes

    def _warn(self, notes: list[str]) -> None:
        for note in notes:
            warn_of_experts(f"Retrain({type(self.estimator).__name__}) {note}")

    def _refit(self, rows: Piece, known: list[Hashable], recent: Labels) -> list[str]:
        """Replace the model, unless that raises. Return the warnings."""
        X, y, weights = rows
        weighted = bool((weights != 1.0).any()) and not declines_weights(self.estimator, "fit")
        ignored = False

        def fit(model: Model, targets: Targets) -> None:
            nonlocal ignored
            if not (weighted and _fit_weighted(model, self._handed_over(X), targets, weights)):
                model.fit(self._handed_over(X), targets)
                ignored = weighted

        if self._has_labels:
            classes = np.array([*known, *np.unique(recent)], dtype=object)
            model, labels = fit_classifier(self.estimator, y, classes, fit)
        else:
            model, labels = clone(self.estimator, safe=False), None
            fit(model, y)
        # Some models, such as nearest neighbours, object to too few rows only when they are asked.
        ask = getattr(model, "predict_proba", model.predict) if self._has_labels else model.predict
        if tables.missing(ask(self._handed_over(tables.take(X, slice(len(y) - 1, None))))).any():
            raise ValueError("The fitted model predicts NaN.")
        self.estimator_, self._labels = model, labels
        if self._classifies and not self._has_labels:
            self.classes_ = model.classes_
        is_news = ignored and not self._ignores_weights
        self._ignores_weights = ignored
        return ["ignores sample_weight, as its fit takes none."] if is_news else []

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if hasattr(self.estimator, "__sklearn_tags__") and not isinstance(self.estimator, type):
            inner = get_tags(self.estimator)
            kinds = ["input_tags", "target_tags", "classifier_tags", "regressor_tags"]
            for name in ["estimator_type", *kinds]:
                setattr(tags, name, getattr(inner, name))
        return tags


def _fit_weighted(model: Model, X: Table, y: Targets, weights: Floats) -> bool:
    """Fit with the weights at the last step. Return False if that takes none."""
    try:
        # Retrain has been given the weights; its estimator need not request them a second time.
        with config_context(enable_metadata_routing=False):
            model.fit(X, y, **{f"{last_step_prefix(model)}sample_weight": weights.copy()})
    except (TypeError, ValueError) as error:
        takes_them = has_fit_parameter(steps_of(model)[-1], "sample_weight")
        if takes_them or "sample_weight" not in str(error):
            raise
        return False
    return True
