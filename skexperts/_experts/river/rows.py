"""Experts that are given one row at a time, as a dict. Their faults are judged as a table's are."""

import copy
import math
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from skexperts._data.frames.dicts import Row, TableLayout, as_rows, checked_row
from skexperts._experts.base import Expert
from skexperts._experts.cells import refusal
from skexperts._experts.expert_set import ExpertSet, Notices
from skexperts._experts.health import Result
from skexperts._signals import unless_signalled
from skexperts._typing import Table

Probabilities: TypeAlias = dict[Hashable, float]  # by label
Forecast = TypeVar("Forecast", float, Probabilities)
Errors: TypeAlias = dict[int, Exception]  # by the expert's position
# The checked row; each expert's forecast, or NaN; and the errors, or None if all is well.
Answer: TypeAlias = tuple[Row, list[Forecast | float], Errors | None]

INTERRUPTED = (
    "This ensemble was interrupted while its models learned a row, so they may be out of step. "
    "Clone it, or load a saved copy."
)


class RowExpert(Expert):
    """An expert that takes dicts."""

    layout: TableLayout | None = None  # of the first table that it learned

    @abstractmethod
    def forecast_one(self, x: Row) -> float | Probabilities | None:
        """Return a number, or probabilities by label; None unless they are finite."""

    @abstractmethod
    def learn_one(self, x: Row, y: Hashable, w: float) -> list[str] | None:
        """Learn one row, and return any warnings."""

    @property
    def guesses_labels(self) -> bool:
        """Whether it may forecast a label that never occurs, as a binary model does at first."""
        return False

    def note_label(self, label: Hashable) -> None:
        """Prepare for a label that has not occurred before."""

    def is_void(self, forecast: float | Probabilities) -> bool:
        """Tell whether an earlier forecast of its own guessed a label that proved wrong."""
        return False

    def culprits(self, x: Row) -> list[Hashable]:
        """Return the features of `x` that spoil the forecast by not being numbers."""
        if not isinstance(x, dict):  # a text
            return []
        odd = [name for name, value in x.items() if not isinstance(value, Real)]
        if not odd or self._works(x, []):
            return []
        if alone := [name for name in odd if self._works(x, [name])]:
            return alone
        return odd if self._works(x, odd) else []

    def fails_anyway(self, row: Table) -> bool:
        return not self.culprits(next(as_rows(row, self.layout)))

    def _works(self, x: Row, zeros: list[Hashable]) -> bool:
        """Tell whether the row gets a forecast once these features are set to 0."""
        x = copy.copy(x)
        x.update(dict.fromkeys(zeros, 0.0))
        try:
            return self.forecast_one(x) is not None
        except Exception as error:
            unless_signalled(error)
            return False


class RowExpertSet(ExpertSet, Generic[Forecast], kind="expert set for rows"):
    """Runs its experts a round at a time. Forecasts are a list, with NaN for one that sleeps."""

    experts: list[RowExpert]  # type: ignore[assignment]

    def __init__(self, width: int) -> None:
        super().__init__([])
        self.width = width  # all that matters is whether a forecast is a vector
        self.n_rows = 0
        self.interrupted = False  # an interrupt cut an update short
        self.all_well = False  # so a round without a fault changes no health record

    def add(self, expert: RowExpert) -> None:
        """Add an expert at the end."""
        self.experts.append(expert)
        self.all_well = False

    def ask_one(self, x: Row) -> Answer[Forecast]:
        """Return the experts' answer to a row, or refuse a feature that one of them cannot take."""
        if self.interrupted:
            raise RuntimeError(INTERRUPTED)
        x = checked_row(x)
        forecasts: list[Any] = []  # the experts were chosen to give this kind
        errors = {}
        all_well = self.all_well
        for expert in self.experts:
            try:
                forecast = None if expert.health.broken else expert.forecast_one(x)
            except Exception as error:
                errors[len(forecasts)] = unless_signalled(error)
                forecast = None
            if forecast is None:
                forecast = math.nan
                all_well = False
            forecasts.append(forecast)
        if all_well:
            return x, forecasts, None
        self._refuse_bad_features(x, forecasts, errors)
        return x, forecasts, errors

    def asked_again(self, x: Row, forecasts: list[Forecast | float]) -> list[Forecast | float]:
        """Return new forecasts for a row, from those experts that gave the old `forecasts`."""
        _, renewed, _ = self.ask_one(x)
        pairs = zip(forecasts, renewed, strict=True)
        return [old if old is math.nan else new for old, new in pairs]

    def still_valid(self, forecasts: list[Forecast | float]) -> list[Forecast | float]:
        """Return earlier forecasts, with NaN for those that have become void."""
        pairs = zip(self.experts, forecasts, strict=True)
        return [math.nan if expert.is_void(forecast) else forecast for expert, forecast in pairs]

    def require_usable(self, answer: Answer[Forecast], strict: bool) -> None:
        """Raise if the failures in `answer` rule a prediction out."""
        _, forecasts, errors = answer
        if errors is None:
            return
        if error := self.fatal(self._results(forecasts, errors), self.n_rows, strict):
            raise error

    def note_one(self, forecasts: list[Forecast | float], errors: Errors) -> list[str]:
        """Judge forecasts that were not fatal ahead of their update, and return any warnings."""
        results = self._results(forecasts, errors, keep=True)
        return self._judged(results, self.n_rows, weighted=False, strict=False).warnings

    def teach_one(
        self, answer: Answer[Forecast], y: Hashable, w: float, strict: bool
    ) -> Notices | None:
        """Teach the row of `answer` unless `w` is 0. Return what to tell of its round, if any."""
        x, forecasts, errors = answer
        results = None if errors is None else self._results(forecasts, errors, keep=True)
        self.n_rows += 1
        failed = {}
        messages = []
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
        if w:
            for expert, result in zip(self.experts, results, strict=True):
                expert.health.note_updates(result, 0, 1, failed.get(expert))
        notices = self._judged(results, self.n_rows - 1, w not in (0, 1), strict)
        notices.warnings += messages
        return notices

    def _refuse_bad_features(
        self, x: Row, forecasts: list[Forecast | float], errors: Errors
    ) -> None:
        """Raise if a sound expert has failed only because a feature is not a number."""
        for k, result in enumerate(self._results(forecasts, errors)):
            expert = self.experts[k]
            if result.failed and not expert.health.failing and (odd := expert.culprits(x)):
                cell = f"Feature {odd[0]!r} is {x[odd[0]]!r}"
                raise ValueError(refusal(cell, expert.name, errors.get(k))) from errors.get(k)

    def _results(
        self, forecasts: list[Forecast | float], errors: Errors, keep: bool = False
    ) -> list[Result]:
        """Return what each expert made of a row, and `keep` it in its health record or not."""
        results = []
        for k, expert in enumerate(self.experts):
            given = np.full((1, self.width), np.nan if forecasts[k] is math.nan else 0.0)
            result = Result(given, errors={0: errors[k]} if k in errors else {})
            if expert.can_answer or expert.health.broken:
                health = expert.health if keep else replace(expert.health)
                health.note_forecasts(result, slice(0, 1))
            results.append(result)
        return results

    def _judged(self, results: list[Result], row: int, weighted: bool, strict: bool) -> Notices:
        self.all_well = all(e.health.answered and not e.health.failing for e in self.experts)
        return self.judge(results, row, weighted, strict) or Notices()
