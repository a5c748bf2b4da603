"""Trains experts by their own fit, and has them forecast the rows that they were not given."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import _safe_indexing, get_tags

from skexperts._data.frames.tables import as_given, take
from skexperts._data.sorting import is_sorted_by_target, neighbours_are_alike
from skexperts._data.stream import Stream
from skexperts._engine.schedule import Schedule
from skexperts._experts.base import Expert
from skexperts._experts.batch import Batch
from skexperts._experts.health import Result
from skexperts._experts.river.inspection import is_river
from skexperts._experts.sklearn.inspection import steps_of
from skexperts._experts.task import Task
from skexperts._parameters import count
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Ints, Model, Table
from skexperts._workers import muted

_PROBE = 16  # rows that are tried first, to find out cheaply whether all fail
# The share of steps that may go the other way in a sorted table, as ties and typos do.
_EXCEPTIONS = 0.01


class Fold(NamedTuple):
    """The rows to learn, and those to forecast."""

    train: Ints
    test: Ints


def check_cv_setting(cv: Any) -> None:
    """Refuse what cannot be meant for `cv`."""
    gives_splits = not isinstance(cv, str) and (hasattr(cv, "split") or hasattr(cv, "__iter__"))
    if isinstance(cv, Integral):
        count("cv", cv, 2)
    elif not (gives_splits or cv is None or cv == "prefit"):
        raise ValueError(
            'cv must be None, a number of folds, a splitter, an iterable of splits or "prefit"; '
            f"got {cv!r}."
        )


def split(cv: Any, stream: Stream, task: Task, y: Floats, params: dict[str, Any]) -> list[Fold]:
    """Return the folds that `cv` stands for. `params` are for the splitter."""
    rows = np.arange(len(stream))
    if isinstance(cv, Integral):
        if len(rows) == 1:
            return []
        cv = _splitter(min(int(cv), len(rows)), stream, task, y)
    splits = list(check_cv(cv).split(as_given(stream.X), task.targets(y), **params))
    try:
        folds = [Fold(*(rows[np.asarray(part)] for part in pair)) for pair in splits]
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"Each split of cv must be a pair of arrays of row numbers below {len(rows)}."
        ) from error
    if not folds:
        raise ValueError("cv gave no splits. A generator can be used only once: pass a list.")
    if any(np.isin(test, train).any() for train, test in folds):
        raise ValueError(
            "A split of cv tests on rows that it trains on, which rewards overfitting."
        )
    return folds


def _splitter(n_folds: int, stream: Stream, task: Task, y: Floats) -> Any:
    """Return shuffled folds, unless they would reward an expert for remembering a row's twin."""
    y = np.nan_to_num(y)  # rows of weight 0 may lack an outcome
    classifies = task.classes is not None
    in_blocks = neighbours_are_alike(y)
    if in_blocks and not classifies:  # blocks of a sorted target would all ask to extrapolate
        in_blocks = not is_sorted_by_target(stream, y, _EXCEPTIONS)
    kind = StratifiedKFold if classifies and y.sum(axis=0).max() >= n_folds else KFold
    return kind(n_folds) if in_blocks else kind(n_folds, shuffle=True, random_state=0)


def is_pairwise(model: Model) -> bool:
    """Tell whether a model takes a precomputed kernel, or distances, in place of features."""
    first = steps_of(model)[0]
    is_tagged = not is_river(first) and hasattr(first, "__sklearn_tags__")
    return is_tagged and bool(get_tags(first).input_tags.pairwise)


@dataclass
class Sample:
    """A table with its targets, as experts take them. Workers are sent this."""

    X: Table
    y: Any
    weights: Floats | None
    in_time_order: bool
    lacks_a_class: bool  # which an online expert could never learn after its own fit

    def fit(self, expert: Expert, rows: Ints, params: dict[str, Any]) -> Expert:
        """Train an untrained expert on these rows, with these arguments for its fit."""
        learns_once = is_river(expert.model) or not hasattr(steps_of(expert.model)[-1], "fit")
        streams = self.lacks_a_class and expert.learns_online and not learns_once
        if (learns_once or streams) and not self.in_time_order:
            rows = np.random.default_rng(0).permutation(rows)
        params = {"sample_weight": self.weights, **params}  # a request by alias takes its place
        params = {name: self._of_rows(value, rows) for name, value in params.items()}
        X, y, weights = self._table(expert.model, rows, rows), self.y[rows], params["sample_weight"]
        if streams:
            updates = Schedule.online(expert.task.outcomes(y), weights)
            result = expert.run(Batch(X, X, updates, weights is not None), 1)
            if result.misconfigured is not None:
                raise result.errors[result.misconfigured]
        else:
            expert.fit(X, y, **params)
        return expert

    def trial(self, expert: Expert, fold: Fold, params: dict[str, Any]) -> Result:
        """Return an untrained expert's forecasts for a fold. Errors end up in the result."""
        result = Result.blank(len(fold.test), expert.task.width)
        with muted():  # the fit on all rows gives the same warnings
            try:
                self.fit(expert, fold.train, params)
            except Exception as error:
                result.errors[0] = unless_signalled(error)
            else:
                expert.health.answered = True  # so a row that fails does not cost the others
                X = self._table(expert.model, fold.test, fold.train)
                # Finding the rows at fault takes a call for each, which is wasted if all are.
                probe = np.arange(0, len(fold.test), -(-len(fold.test) // _PROBE))
                result.errors = expert.predict(take(X, probe)).errors
                if len(result.errors) < len(probe):
                    result = expert.predict(X)
        result.failed = np.flatnonzero(~np.isfinite(result.forecasts).all(axis=1)).tolist()
        return result

    def _table(self, model: Model, rows: Ints, train: Ints) -> Table:
        """Return these rows. Those of a precomputed kernel keep only the columns of `train`."""
        X = take(self.X, rows)
        return _safe_indexing(X, train, axis=1) if is_pairwise(model) else X

    def _of_rows(self, value: Any, rows: Ints) -> Any:
        """Return the part for these rows of an argument that has an entry for each row."""
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        return _safe_indexing(value, rows) if shape[:1] == (len(self.y),) else value
