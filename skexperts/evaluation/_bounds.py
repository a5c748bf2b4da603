"""The regret bound that covers a backtest, or why none does. docs/proof.md has the symbols."""

from dataclasses import dataclass

import numpy as np

from skexperts._data.panel.timing import Timing
from skexperts._engine.engine import Engine
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import HUGE, LEAST_PROBABILITY, LOG, Formula, row_losses
from skexperts._mixing.mixer import Mixer
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners import (
    AdaHedge,
    Auto,
    BiasedLazySubgradient,
    RescaledLazySubgradient,
    SafetyNet,
)
from skexperts.combiners._base import as_combiner
from skexperts.evaluation._replay import Replay

_CHUNK_CELLS = 1_000_000  # so that the memory for a trace stays flat


@dataclass
class Bound:
    """A bound on the regret to every expert after each row, or else in `remark` why there is none.

    `theorem` names the paper's, if the bound is one of those.
    """

    values: Floats | None
    remark: str
    theorem: str | None = None


def bound(replay: Replay, timing: Timing) -> Bound:
    """Return what is proved about this run."""
    theorem = _papers_theorem(replay)
    reason = _why_not_this_rule(replay) or _why_not_this_timing(replay, timing)
    if reason or not isinstance(replay.mixer, Mixer):
        return Bound(None, reason, theorem)
    run = _Run.of(replay, replay.mixer.engine)
    if reason := _why_not_these_losses(run, replay, theorem):
        return Bound(None, reason, theorem)

    remark = "the bound is for the worst case, so the regret is usually far less"
    if theorem is not None:
        values, remark = _printed_bound(run, replay)
    elif (inside := _Inside.of(run)) is None:
        return Bound(None, "the predictions are not those of the rule alone, from its first round")
    else:
        values = inside.bound()
    if not (values < HUGE).all():
        return Bound(None, "the losses overflowed", theorem)
    # A row that is no round leaves the bound as it was.
    n_rounds = run.rows.searchsorted(np.arange(len(replay.mixed)), side="right")
    return Bound(np.append(0.0, values)[n_rounds], remark, theorem)


@dataclass
class _Run:
    """The rounds of a backtest: its `rows` with an outcome, a forecast and a weight."""

    engine: Engine
    rows: Ints
    forecasts: Floats
    mixed: Floats
    y: Floats
    weight: Floats

    @classmethod
    def of(cls, replay: Replay, engine: Engine) -> "_Run":
        rows, weight = replay.scored, replay.sample_weight
        weight = np.ones(len(replay.mixed)) if weight is None else weight
        arrays = replay.forecasts, replay.mixed, replay.outcomes, weight
        return cls(engine, rows, *(array[rows] for array in arrays))

    def take(self, rounds: slice) -> "_Run":
        arrays = self.forecasts, self.mixed, self.y, self.weight
        return _Run(self.engine, self.rows[rounds], *(array[rounds] for array in arrays))

    def losses(self, y: Floats, forecasts: Floats) -> Floats:
        """Return the weighted losses of ``(rounds, n, width)`` forecasts; NaN for a sleeper."""
        n_rounds, n, width = forecasts.shape
        losses = row_losses(self.engine.loss, y.repeat(n, axis=0), forecasts.reshape(-1, width))
        return losses.reshape(n_rounds, n) * self.weight[:, None]


def _papers_theorem(replay: Replay) -> str | None:
    if type(replay.combiner) is RescaledLazySubgradient:
        return "Theorem 7"
    if type(replay.combiner) is BiasedLazySubgradient and replay.combiner.scale != "auto":
        return "Theorem 6"
    return None


def _why_not_this_rule(replay: Replay) -> str:
    rule = replay.combiner
    if type(rule) is Auto:
        return ""
    if type(rule) is SafetyNet:
        fallback = as_combiner(rule.fallback)
        is_plain = type(fallback) is AdaHedge and fallback.prior is None
        if not is_plain or fallback.gradient or fallback.forgetting != 1 or rule.scale != "auto":
            return 'a SafetyNet needs scale="auto", and AdaHedge() as its fallback'
        return ""
    if type(rule) not in (BiasedLazySubgradient, RescaledLazySubgradient):
        return f"the report has none for {'quantiles' if rule is None else type(rule).__name__}"
    if type(rule) is RescaledLazySubgradient and rule.scale == "auto":
        return "it needs a fixed scale"
    if rule.offset != 0.5 or rule.gradient:
        return "it needs offset=0.5 and gradient=False"
    if rule.scale != "auto" and len(replay.names) != 2:
        return "it is for two experts"
    return ""


def _why_not_this_timing(replay: Replay, timing: Timing) -> str:
    if len(replay.parts) > 1:
        return "it is for a single series"
    if not timing.is_prompt:
        return "it needs each outcome before the next row"
    if replay.keys is not None and not (np.diff(replay.keys.times.values) > 0).all():
        return "it is for rows that come one by one, each at a later time"
    if replay.initial > 0:
        return "it counts from the first round. If you want one, leave out `initial`"
    if replay.is_corrected:
        return "it does not cover a calibrated or corrected prediction"
    return ""


def _why_not_these_losses(run: _Run, replay: Replay, theorem: str | None) -> str:
    loss = run.engine.loss
    if not len(run.rows):
        return "no round was scored"
    if not isinstance(loss, Formula):
        return "it needs a loss that is known to be convex"
    if loss.kind == LOG and ((run.forecasts < LEAST_PROBABILITY) & (run.y[:, None] > 0)).any():
        return f"the log loss is not convex below a probability of {LEAST_PROBABILITY:g}"
    if not np.isfinite(run.forecasts).all():
        if theorem is not None:
            return "it needs both forecasts in every round"
        if type(replay.combiner) is BiasedLazySubgradient and len(replay.names) > 2:
            return "with more than two experts it needs all forecasts in every round"
    return ""


def _printed_bound(run: _Run, replay: Replay) -> tuple[Floats, str]:
    """Return Theorem 6's or 7's bound after each round, and how its assumptions fared."""
    rule, losses = replay.combiner, run.losses(run.y, run.forecasts)
    n = np.arange(1, len(losses) + 1)
    differences = np.abs(losses[:, 1] - losses[:, 0]) / rule.scale
    if isinstance(rule, RescaledLazySubgradient):
        lambda_ = (2 * np.sqrt(n) * differences).max()
        values = 1 + rule.beta * np.log(n) + lambda_ * np.sqrt(n)
        remark = f"with λ = {lambda_:.4g}, the least that the losses allow"
    else:
        values = 4.5 * np.sqrt(n) + 3 * rule.beta * np.log(n)
        remark = "the losses kept its assumptions"
        if broken := np.count_nonzero(differences > 1):
            remark = (
                f"but the losses broke its assumptions: in {broken} rounds they differed by more "
                f"than scale={rule.scale:g}, by up to {differences.max() * rule.scale:.4g}"
            )
    return rule.scale * values, remark


@dataclass
class _Inside:
    """What the unit-free bounds are made of, after each round.

    A backtest does not keep all this, as few want it. So the rounds are played once more.
    """

    W: Floats  # a column for each level of the cascade, as in `bias`
    bias: Floats
    fallback_bound: Floats  # on its regret to the experts, if the challenger is AdaHedge

    @classmethod
    def of(cls, run: _Run) -> "_Inside | None":
        """Return None if the rule does not repeat the run's predictions."""
        engine, layout, state = run.engine, run.engine.layout, run.engine.start()
        has_fallback = "fallback." in layout.paths
        n_levels = len(layout.where("bias")) - 1  # the first expert has none of its own
        watch = np.append(layout.where("width")[1:], layout.where("bias")[1:])
        if has_fallback:
            watch = np.append(watch, layout.where("fallback.temperature"))
        watched, costs = [], []
        uncovered = np.zeros((1, layout.size.n))
        size = 1 + _CHUNK_CELLS // layout.trace_length
        for start in range(0, len(run.rows), size):
            part = run.take(slice(start, start + size))
            schedule = Schedule.online(part.y, part.weight)
            played = engine.play(state, part.forecasts, schedule, watch=watch, trace=has_fallback)
            if not np.allclose(played.mixed, part.mixed, rtol=1e-12, atol=0):
                return None
            watched.append(played.watched[:, : len(watch)].copy())
            if has_fallback:
                admitted, fallback = layout.read_trace(played.watched[:, len(watch) :], "fallback.")
                with np.errstate(all="ignore"):
                    regret = _uncovered_regret(part, played.learned, admitted, fallback)
                    uncovered = uncovered[-1] + regret.cumsum(axis=0)
                costs.append(uncovered.max(axis=1, initial=0.0))

        after = np.vstack([*watched, state.values[:, watch]])[1:]  # each was watched before its row
        W, bias, temperature = np.split(after, [n_levels, 2 * n_levels], axis=1)
        if not has_fallback:
            return cls(W, bias, np.zeros(len(after)))
        delta = temperature[:, 0] * np.log(layout.size.n)
        return cls(W, bias, 2 * delta + np.concatenate(costs))

    def bound(self) -> Floats:
        """Return the largest of the bounds on the regrets to the experts."""
        with np.errstate(all="ignore"):
            B = np.diff(self.bias, axis=0, prepend=0.0).clip(min=0).cumsum(axis=0)
            to_favourite = 1.25 * self.W + B - self.bias
            to_challenger = 1.75 * self.W + B
            at_later_levels = to_favourite[:, ::-1].cumsum(axis=1)[:, ::-1] - to_favourite
            # The first expert's bound is below the second's.
            largest: Floats = (to_challenger + at_later_levels).max(axis=1, initial=0.0)
            return largest + self.fallback_bound


def _uncovered_regret(run: _Run, learned: Floats, admitted: Bools, fallback: Floats) -> Floats:
    """Return by round and expert the regret that the report shows, less that which is bounded.

    The latter is on the `learned` outcomes, and takes the `fallback`'s forecast for that of an
    expert that slept or was not `admitted`. In an ordinary round the two are the same.
    """
    mixed = run.mixed[:, None]
    shown = run.losses(run.y, mixed) - run.losses(run.y, run.forecasts)
    charged = np.where(admitted[:, :, None], run.forecasts, fallback[:, None])
    bounded = run.losses(learned, mixed) - run.losses(learned, charged)
    return np.where(np.isnan(shown), 0.0, shown) - bounded
