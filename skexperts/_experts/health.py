"""What counts as an expert's failure, and what the user is told."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from skexperts._data.frames.tables import all_finite
from skexperts._storage import Part
from skexperts._typing import Floats
from skexperts._warnings import warn_user

_KEPT = 100  # failures; a model's size must not grow with its rows
# Rows for which a forecast of several classes or outputs may stay incomplete. Naive Bayes, for one,
# gives NaN until it has seen every class twice.
_GRACE = 100


class ExpertWarning(UserWarning):
    """An expert failed or ignores an argument, or a row had no forecast at all.

    Examples
    --------
    >>> import warnings
    >>> from skexperts import ExpertWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ExpertWarning)
    """

    __module__ = "skexperts"


def warn_of_experts(message: str) -> None:
    """Give an ExpertWarning."""
    warn_user(message, ExpertWarning)


class Failure(NamedTuple):
    """An expert began to fail at this row of the stream."""

    expert: str
    row: int
    cause: str


@dataclass(slots=True)
class Result:
    """What one expert made of some rows."""

    forecasts: Floats  # NaN where it slept
    failed: list[int] = field(default_factory=list)  # the rows where that was a failure
    errors: dict[int, Exception] = field(default_factory=dict)  # by row, from updates too
    misconfigured: int | None = None  # the row of an error on its very first try

    @classmethod
    def blank(cls, n_rows: int, width: int) -> Self:
        """Return the result of an expert that slept."""
        forecasts = np.empty((n_rows, width))
        forecasts.fill(np.nan)
        return cls(forecasts)

    def put(self, part: "Result", start: int) -> None:
        """Fill in the result of the rows from `start`."""
        self.forecasts[start : start + len(part.forecasts)] = part.forecasts
        self.failed += [start + row for row in part.failed]
        self.errors |= {start + row: error for row, error in part.errors.items()}
        if part.misconfigured is not None:
            self.misconfigured = start + part.misconfigured


@dataclass
class Health(Part, kind="health"):
    """One expert's record."""

    trained: bool = False  # it has learned a row, or came fitted
    n_learned: int = 0  # rows
    answered: bool = False  # it has given a forecast since
    broken: bool = False  # its last update failed, so it sleeps until one succeeds
    silent: bool = False  # its last forecast failed
    last_failure: int | None = None
    told_of_weights: bool = False
    proven: bool = False  # a fit has shown that it is not misconfigured
    unscored: bool = False  # it was fitted, but forecast none of the rows

    @property
    def failing(self) -> bool:
        """Whether its last forecast or update failed."""
        return self.broken or self.silent

    @property
    def untried(self) -> bool:
        """Whether it has neither given a forecast nor failed to."""
        return not (self.answered or self.silent or self.proven) and self.last_failure is None

    def excused(self, error: Exception | None, width: int) -> bool:
        """Tell whether a missing forecast only means that the expert has to learn more first."""
        early = isinstance(error, NotFittedError) or (error is None and width > 1)
        return not self.answered and (not self.trained or (early and 0 < self.n_learned < _GRACE))

    def note_forecasts(self, result: Result, rows: slice) -> None:
        """Mark in `result` which of these rows' missing forecasts are failures."""
        forecasts = result.forecasts[rows]
        if self.broken:
            result.failed += range(rows.start, rows.stop)
            return
        if all_finite(forecasts):
            self._note_answer()
            return
        finite = np.asarray(np.isfinite(forecasts).all(axis=1))
        for row, given in enumerate(finite.tolist(), rows.start):
            if given:
                self._note_answer()
            elif self.excused(result.errors.get(row), forecasts.shape[1]):
                result.errors.pop(row, None)
            else:
                if row in result.errors and self.untried:
                    result.misconfigured = row
                self.silent = True
                result.failed.append(row)

    def _note_answer(self) -> None:
        self.answered = self.trained
        self.silent = False

    def note_updates(self, result: Result, row: int, n: int, error: Exception | None) -> None:
        """Note how `n` updates went, of which the first was for `row`."""
        self.broken = error is not None
        if error is None:
            self.trained = True
            self.n_learned += n
            return
        result.errors.setdefault(row, error)
        if self.n_learned == 0:
            result.misconfigured = row


@dataclass
class FailureLog(Part, kind="failure log"):
    """The latest failures of an ensemble's experts, as the fields of `Failure`."""

    failures: list[tuple[str, int, str]] = field(default_factory=list)

    def add(self, name: str, health: Health, result: Result, first_row: int) -> list[str]:
        """Note each run of failures in `result`. Return a warning for an expert's first."""
        warnings = []
        for row in sorted({*result.failed, *result.errors}):
            before = health.last_failure
            health.last_failure = first_row + row
            if before is None or first_row + row > before + 1:
                cause = describe(result.errors.get(row))
                self.failures = [*self.failures[1 - _KEPT :], (name, first_row + row, cause)]
            if before is None:
                warnings.append(
                    f"Expert {name!r} failed at row {first_row + row}: {cause}. It sleeps until it "
                    "works again; its later failures are listed on the model, without a warning."
                )
        return warnings

    def cause(self, name: str) -> str:
        """Return the cause of an expert's latest failure."""
        causes = [cause for expert, _, cause in self.failures if expert == name]
        return causes[-1] if causes else "it failed earlier"


def describe(error: Exception | None) -> str:
    """Return the cause of a failure in one line."""
    if error is None:
        return "it returned NaN or infinity"
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"it raised {type(error).__name__}: {first_line}{remedy(error)}"


def remedy(error: Exception) -> str:
    """Return the remedy for an error that streams often meet, to end a sentence with."""
    if "Found unknown categories" not in str(error):
        return ""
    return (
        ". An encoder knows only the categories that it was fitted on: set its handle_unknown, or "
        "list its categories"
    )


def is_strict(on_error: object) -> bool:
    """Tell whether a failure is to be raised."""
    if on_error not in ("warn", "raise"):
        raise ValueError(f'on_error must be "warn" or "raise"; got {on_error!r}.')
    return on_error == "raise"
