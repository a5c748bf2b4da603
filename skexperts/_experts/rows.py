"""Experts that are given one row at a time, as a dict. Their faults are judged as a table's are."""

import copy
import math
import sys
from abc import abstractmethod
from dataclasses import replace
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skexperts._data.tables import Documents, as_given, column_names, is_frame, is_pandas
from skexperts._experts.base import Expert
from skexperts._experts.cells import refusal
from skexperts._experts.expert_set import ExpertSet, Notices
from skexperts._experts.health import Result
from skexperts._signals import unless_signalled
from skexperts._typing import Table

Row = dict[Any, Any]
Errors = dict[int, Exception]  # by expert
Answer = tuple[Row, list[Any], Errors | None]

INTERRUPTED = (
    "This ensemble was interrupted while its models learned a row, so they may be out of step. "
    "Clone it, or load a saved copy."
)


class Gappy(dict[Any, Any]):
    """A row in which None stands for a missing cell. Each expert decides what to do with those."""

    from_table = False  # else the user wrote the None


def checked_row(x: Row, gaps: bool = False) -> Row:
    """Refuse infinity, and NaN unless it marks `gaps`. Most River models would never recover."""
    try:
        if math.isfinite(sum(x.values())):
            return x
    except (TypeError, AttributeError):
        if not isinstance(x, dict):  # a text
            return x
    missing = []
    for name, value in x.items():
        if isinstance(value, float | np.floating) and not math.isfinite(value):
            if not (gaps and math.isnan(value)):
                raise ValueError(
                    f"Feature {name!r} is {'NaN' if value != value else 'infinity'}. Leave a "
                    "missing feature out of the dict."
                )
            missing.append(name)
    if type(x) is not dict or not (missing or any(value is None for value in x.values())):
        return x
    gappy = Gappy(x | dict.fromkeys(missing))
    gappy.from_table = bool(missing)
    return gappy


def as_rows(X: Table) -> list[Row]:
    """Return a table's rows as dicts, under its column names."""
    if isinstance(X, Documents):
        return [checked_row(x, gaps=True) for x in as_given(X)]
    if sparse.issparse(X):
        cuts = zip(X.indptr[:-1], X.indptr[1:], strict=True)
        rows = [zip(X.indices[a:b].tolist(), X.data[a:b].tolist(), strict=True) for a, b in cuts]
    else:
        names = column_names(X) or range(X.shape[1])
        X = X.to_numpy(dtype=object) if is_pandas(X) else X  # each column keeps its own type
        cells = nw.from_native(X, eager_only=True).rows() if is_frame(X) else X.tolist()
        rows = [zip(names, values, strict=True) for values in cells]
    na = getattr(sys.modules.get("pandas"), "NA", None)
    return [
        checked_row({k: math.nan if v is None or v is na or v != v else v for k, v in row}, True)
        for row in rows
    ]


class RowExpert(Expert):
    """An expert that takes dicts."""

    @abstractmethod
    def forecast_one(self, x: Row) -> Any:
        """Return a number, or probabilities by label; None unless they are finite."""

    @abstractmethod
    def learn_one(self, x: Row, y: Any, w: float) -> list[str] | None:
        """Learn one row, and return any warnings."""

    def meet(self, label: Any) -> None:
        """Prepare for a label that has not occurred before."""

    def culprits(self, x: Row) -> list[Any]:
        """Return the features of `x` that spoil the forecast by not being numbers."""
        odd = [k for k, v in x.items() if not isinstance(v, Real)] if isinstance(x, dict) else []
        if not odd or self._works(x, []):
            return []
        return [k for k in odd if self._works(x, [k])] or odd * self._works(x, odd)

    def fails_anyway(self, row: Table) -> bool:
        return not self.culprits(as_rows(row)[0])

    def _works(self, x: Row, zeros: list[Any]) -> bool:
        x = copy.copy(x)
        x.update(dict.fromkeys(zeros, 0.0))
        try:
            return self.forecast_one(x) is not None
        except Exception as error:
            unless_signalled(error)
            return False


class RowExpertSet(ExpertSet, kind="expert set for rows"):
    """Runs its experts a round at a time. Forecasts are a list, with NaN for one that sleeps."""

    experts: list[RowExpert]  # type: ignore[assignment]

    def __init__(self, width: int) -> None:
        super().__init__([])
        self.width = width  # all that matters is whether a forecast is a vector
        self.n_rows = 0
        self.interrupted = False  # an interrupt cut an update short
        self.all_well = False  # so a round without a fault changes no health record

    def ask_one(self, x: Row) -> Answer:
        """Return the checked row, the forecasts, and unless all is well the errors."""
        if self.interrupted:
            raise RuntimeError(INTERRUPTED)
        x = checked_row(x)
        forecasts: list[Any] = []
        errors = {}
        for expert in self.experts:
            try:
                forecasts.append(None if expert.health.broken else expert.forecast_one(x))
            except Exception as error:
                errors[len(forecasts)] = unless_signalled(error)
                forecasts.append(None)
        if self.all_well and None not in forecasts:
            return x, forecasts, None
        forecasts = [math.nan if forecast is None else forecast for forecast in forecasts]
        for k, result in enumerate(self.results(forecasts, errors)):
            expert = self.experts[k]
            if result.failed and not expert.health.failing and (odd := expert.culprits(x)):
                cell = f"Feature {odd[0]!r} is {x[odd[0]]!r}"
                raise ValueError(refusal(cell, expert.name, errors.get(k))) from errors.get(k)
        return x, forecasts, errors

    def results(self, forecasts: list[Any], errors: Errors, keep: bool = False) -> list[Result]:
        """Return what each expert made of a row, and `keep` it in its health record or not."""
        results = []
        for k, expert in enumerate(self.experts):
            given = np.full((1, self.width), np.nan if forecasts[k] is math.nan else 0.0)
            results.append(Result(given, errors={0: errors[k]} if k in errors else {}))
            if expert.can_answer or expert.health.broken:
                health = expert.health if keep else replace(expert.health)
                health.note_forecasts(results[k], slice(0, 1))
        return results

    def require_usable(self, answer: Answer, strict: bool) -> None:
        """Raise if the failures in `answer` rule a prediction out."""
        _, forecasts, errors = answer
        if error := self.fatal(self.results(forecasts, errors or {}), self.n_rows, strict):
            raise error

    def note_one(self, forecasts: list[Any], errors: Errors) -> list[str]:
        """Judge forecasts that were not fatal ahead of their update, and return any warnings."""
        results = self.results(forecasts, errors, keep=True)
        return self._judged(results, self.n_rows, weighted=False, strict=False).warnings

    def teach_one(
        self, x: Row, y: Any, w: float, forecasts: list[Any], errors: Errors | None, strict: bool
    ) -> Notices | None:
        """Teach a row unless `w` is 0, and judge its round. The rest is what `ask_one` returned."""
        results = None if errors is None else self.results(forecasts, errors, keep=True)
        self.n_rows += 1
        failed, messages = {}, []
        for expert in self.experts if w else ():
            try:
                if notice := expert.learn_one(x, y, w):
                    messages += notice
            except Exception as error:
                failed[expert] = unless_signalled(error)
            except BaseException:
                self.interrupted = True
                raise
        if results is None and self.all_well and w == 1.0 and not (failed or messages):
            return None
        results = results or [Result.blank(1, self.width) for _ in self.experts]
        for expert, result in zip(self.experts, results, strict=True) if w else ():
            expert.health.note_updates(result, 0, 1, failed.get(expert))
        notices = self._judged(results, self.n_rows - 1, w not in (0, 1), strict)
        notices.warnings += messages
        return notices

    def _judged(self, results: list[Result], row: int, weighted: bool, strict: bool) -> Notices:
        self.all_well = all(e.health.answered and not e.health.failing for e in self.experts)
        return self.judge(results, row, weighted, strict)
