"""All the experts of one ensemble: runs them, and decides what their failures mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse

from skexperts._data.frames.tables import all_finite, label
from skexperts._experts.base import Expert
from skexperts._experts.batch import Batch
from skexperts._experts.cells import doubtful_rows, numeric_columns, try_rows
from skexperts._experts.health import Failure, FailureLog, Result, describe, warn_of_experts
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Table
from skexperts._warnings import warn_user
from skexperts._workers import run_tasks

_WORTH_A_WORKER = 64  # rows; fewer are done before a worker has been sent the expert


@dataclass
class Notices:
    """What to tell the user once the model is whole."""

    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None

    def tell(self, warn: Callable[[str], None]) -> None:
        """Give the warnings, and then raise the error."""
        for message in self.warnings:
            warn(message)
        if self.error is not None:
            raise self.error


class ExpertSet(Part, kind="expert set", stored_as={"why_steps_are_slow": "why_front_is_slow"}):
    """The experts, in the order of their weights. `X` shows which columns hold numbers."""

    why_steps_are_slow: str | None = None  # slows down the steps in front of all experts

    def __init__(self, experts: list[Expert], X: Table = None) -> None:
        self.experts = experts
        self.log = FailureLog()
        self.note_columns(X)

    def note_columns(self, X: Table) -> None:
        """Take note of the kind of rows that the experts get."""
        self.numeric = None if X is None else numeric_columns(X)
        self.is_sparse = sparse.issparse(X)
        odd = [] if self.numeric is None else np.flatnonzero(~self.numeric).tolist()
        self.odd_columns = [label(X, j) for j in odd]

    @property
    def awake(self) -> Bools:
        """Which experts are expected to give the next forecast."""
        return np.array([e.can_answer and not e.health.failing for e in self.experts])

    @property
    def failures(self) -> list[Failure]:
        """The start of each of the latest runs of failures."""
        return [Failure(*failure) for failure in self.log.failures]

    @property
    def paths(self) -> dict[str, str]:
        """For each expert "compiled", or "general" with the reason."""
        reasons = {
            e.name: e.why_not_compiled(self.is_sparse) or self.why_steps_are_slow
            for e in self.experts
        }
        return {name: f"general: {why}" if why else "compiled" for name, why in reasons.items()}

    def check(self, X: Table, numbers: Ints | None = None) -> None:
        """Refuse a gap, infinity, stray text or newly sparse rows that an expert cannot take."""
        rows = doubtful_rows(X, self.numeric, numbers)
        if not self.is_sparse and type(X) is not np.ndarray and sparse.issparse(X) and X.shape[0]:
            rows.setdefault(0, "sparse rows")
        if rows:
            for expert in self.experts:
                try_rows(expert, X, rows, self.numeric)

    def is_quick(self, is_sparse: bool) -> bool:
        """Tell whether no expert learns through Python calls."""
        return not any(e.learns_online and e.why_not_compiled(is_sparse) for e in self.experts)

    def to_chain(self, batch_size: int, live: bool) -> list[int]:
        """Return the experts that are fitted in one go: in a `live` stream, those that must be."""
        return [
            k
            for k, expert in enumerate(self.experts)
            if expert.needs_fit(batch_size) and not (live and expert.learns_online)
        ]

    def chain(self, ks: list[int], batch: Batch, n_jobs: int) -> dict[int, Result]:
        """Fit the experts `ks`, and return their forecasts of the rows from earlier ones."""
        results = self.call(ks, "chain", (batch,), n_jobs)
        for k, result in results.items():
            scored = np.isfinite(result.forecasts).all(axis=1).any()
            self.experts[k].health.unscored = not scored
        return results

    def never_scored(self, live: bool) -> dict[int, str]:
        """Say why experts gave no forecast at all in a fit, or wait at the end of a backtest."""
        late = "no fit on a part of the rows could predict the next ones"
        reasons = [late if e.health.unscored and not live else e.waits_for for e in self.experts]
        return {k: reason for k, reason in enumerate(reasons) if reason}

    def run(
        self, batch: Batch, batch_size: int, n_jobs: int | None, done: dict[int, Result]
    ) -> list[Result]:
        """Let the experts that are not `done` forecast and learn the batch. Return all results."""
        self.is_sparse = batch.is_sparse
        n_jobs = 1 if len(batch.schedule.due) < _WORTH_A_WORKER else effective_n_jobs(n_jobs)
        if n_jobs == 1:
            return [done.get(k) or e.run(batch, batch_size) for k, e in enumerate(self.experts)]
        ks = [k for k in range(len(self.experts)) if k not in done]
        threads = self.is_quick(self.is_sparse)  # compiled code releases the GIL
        results = done | self.call(ks, "run", (batch, batch_size), n_jobs, threads)
        return [results[k] for k in range(len(self.experts))]

    def call(
        self,
        ks: list[int],
        method: str,
        args: tuple[object, ...],
        n_jobs: int,
        threads: bool = False,
    ) -> dict[int, Any]:
        """Call a method of the experts `ks` side by side, and return what it returns."""
        tasks = [(self.experts[k], method, args) for k in ks]
        options = {"prefer": "threads" if threads else None, "max_nbytes": None}
        done = list(run_tasks(_call, tasks, n_jobs if len(ks) > 1 else 1, **options))
        results = {}
        for k, (expert, result) in zip(ks, done, strict=True):
            self.experts[k] = expert
            results[k] = result
        return results

    def predict(self, X: Table, strict: bool) -> Floats:
        """Return the forecasts as ``(rows, experts, width)``, and change nothing."""
        shared = Batch.to_ask(X, self.experts[0].task.width)
        results = [expert.predict(X, shared) for expert in self.experts]
        forecasts = side_by_side(results)
        if not all_finite(forecasts):
            self._explain_gaps(X, results, strict)
        return forecasts

    def _explain_gaps(self, X: Table, results: list[Result], strict: bool) -> None:
        """Raise or warn about the forecasts that are missing from a prediction."""
        if any(result.failed for result in results):
            self.check(X)
            if error := self.fatal(results, 0, strict):
                raise error
        elif not self.experts[0].can_answer and not self.awake.any():
            for expert in self.experts:
                if expert.waits_for:
                    warn_of_waiting(f"Expert {expert.name!r} cannot answer yet: {expert.waits_for}")
        for expert, result in zip(self.experts, results, strict=True):
            if result.failed and expert.health.last_failure is None:
                row = result.failed[0]
                cause = describe(result.errors.get(row))
                message = f"Expert {expert.name!r} failed on row {row} of X: {cause}."
                warn_of_experts(message + " The others answer for it.")

    def judge(
        self, results: list[Result], first_row: int, weighted: bool, strict: bool
    ) -> Notices | None:
        """Log the failures in `results`, and return what to tell the user of them, if anything.

        Their row 0 is the stream's `first_row`. If `strict`, any failure is an error.
        """
        warnings = []
        troubled = False
        for k, result in enumerate(results):
            expert = self.experts[k]
            health = expert.health
            if weighted and not health.told_of_weights and not expert.takes_weights:
                health.told_of_weights = True
                message = f"Expert {expert.name!r} takes no sample weights."
                warnings.append(f"{message} They count in its score only.")
            troubled |= health.broken
            if result.errors or result.failed:
                troubled = True
                first = self.log.add(expert.name, health, result, first_row)
                if not strict and result.misconfigured is None:  # else it is raised
                    warnings += first
        if not troubled:
            return Notices(warnings) if warnings else None
        error = self.fatal(results, first_row, strict)
        if error is None and all(expert.health.broken for expert in self.experts):
            error = self._all_failed(results, len(results[0].forecasts) - 1, first_row)
        return Notices(warnings, error)

    def fatal(self, results: list[Result], first_row: int, strict: bool) -> Exception | None:
        """Return the error that stops the stream, if there is one."""
        for expert, result in zip(self.experts, results, strict=True):
            row = result.misconfigured
            if row is None and strict and (result.errors or result.failed):
                row = min([*result.errors, *result.failed[:1]])
            if row is None:
                continue
            if (error := result.errors.get(row)) is None:
                return RuntimeError(
                    f"Expert {expert.name!r} failed at row {first_row + row}: {describe(None)}."
                )
            error.add_note(f"Raised by expert {expert.name!r} at row {first_row + row}.")
            if result.misconfigured is not None and self.odd_columns:
                error.add_note(f"These columns of X hold no numbers: {self.odd_columns}.")
            return error
        if not all(result.failed for result in results):
            return None
        nobody = set(results[0].failed).intersection(*(result.failed for result in results))
        return self._all_failed(results, min(nobody), first_row) if nobody else None

    def _all_failed(self, results: list[Result], row: int, first_row: int) -> RuntimeError:
        causes = {
            e.name: self.log.cause(e.name) if e.health.broken else describe(result.errors.get(row))
            for e, result in zip(self.experts, results, strict=True)
        }
        details = "; ".join(f"{name!r}: {cause}" for name, cause in causes.items())
        return RuntimeError(f"All experts have failed at row {first_row + row}. {details}.")


def warn_of_waiting(why: str) -> None:
    """Tell the user that a prediction comes from no expert."""
    message = f"{why}. Until then the prediction is the mean outcome. To start at once, call fit."
    warn_user(message)


def side_by_side(results: list[Result]) -> Floats:
    """Return the experts' forecasts as ``(rows, experts, width)``."""
    n_rows, width = results[0].forecasts.shape
    joined = np.concatenate([result.forecasts for result in results], axis=1)
    return joined.reshape(n_rows, len(results), width)


def _call(expert: Expert, method: str, args: tuple[object, ...]) -> tuple[Expert, Any]:
    """Send the expert back too: a worker process has trained a copy."""
    return expert, getattr(expert, method)(*args)
