"""Flattens a tree of nodes into the tables that the rounds work on."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skexperts._engine.rules import Node
from skexperts._engine.scoring import Scoring
from skexperts._engine.state import Size, fields
from skexperts._typing import Bools, Floats, Ints, Records

WEIGHTING, COMBINING, SCREEN, LIMIT = range(4)
_MOST_FIELDS = 16  # of a rule; a step's record needs a fixed size
STEP = np.dtype(
    [
        ("rule", np.intp),  # its number
        ("kind", np.intp),  # the number of its type, for compiled code
        ("role", np.intp),  # one of the four above
        ("n", np.intp),  # how many forecasts it reads,
        ("inputs", np.intp),  # from this row of `values` on,
        ("awake", np.intp),  # and where their marks start in `awake`
        ("admitted", np.intp),  # where the marks start that a screen sets, or a limit reads
        ("is_left_out", np.intp),  # where a screen's field of that name starts in the state, or 0
        ("output", np.intp),  # the node's row of `values`
        ("weights", np.intp),  # where a rule's start, or a screen's work array
        ("n_work", np.intp),  # the length of that
        ("limited", np.intp),  # whether it learns the outcome that the last limit left
        ("linearised", np.intp),
        ("per_scale", float),
        ("settings", float, _MOST_FIELDS),  # the rule's field i is ``settings[i]``,
        ("spans", np.intp, (_MOST_FIELDS, 2)),  # or the part ``spans[i]`` of the state
    ]
)


class Tables(NamedTuple):
    """The steps of a round, and the arrays to work in."""

    loss: Scoring
    steps: Records  # a node's limit, its screens, its members and then its rule
    values: Floats  # a row for each expert's forecast, then for each node's mix; the root's is last
    y: Floats  # the outcome that is being learned, which a limit may have changed
    losses: Floats  # of those rows
    shares: Floats  # of those rows in the last
    awake: Bools
    weights: Floats
    charges: Floats
    work: Floats


class Layout:
    """A tree's screens and rules, each with its path and its step.

    All that a series has learned is one vector, whose parts `dtype` names: each expert's regret,
    the total weight and the mean of the outcomes, and then the rules' state.
    """

    def __init__(self, root: Node, size: Size) -> None:
        self.size = size
        self._steps: list[tuple[str, Any, dict[str, Any]]] = []
        self._used = {"values": size.n, "awake": size.n, "weights": 0}
        self._n_work = size.width
        self._add(root, "", {"n": size.n, "inputs": 0, "awake": 0}, output=None)
        self.paths, self.rules, wirings = map(list, zip(*self._steps, strict=True))

        state = {"regret": size.each(), "total_weight": np.zeros(1), "mean": np.zeros(size.width)}
        self.steps, end = np.zeros(len(self.rules), STEP), size.n + 1 + size.width
        for j, (step, rule) in enumerate(zip(self.steps, self.rules, strict=True)):
            for name, value in {"rule": j, **wirings[j]}.items():
                step[name] = value
            for i, (name, value) in enumerate(fields(rule) if isinstance(rule, tuple) else ()):
                if isinstance(value, np.ndarray):
                    state[self.paths[j] + name] = value
                    if name == "is_left_out" and step["inputs"] == 0:  # it screens the experts
                        step["is_left_out"] = end
                    step["spans"][i] = end, (end := end + len(value))
                else:
                    step["settings"][i] = value
        self.start: Floats = np.concatenate([*state.values()])
        self.dtype = np.dtype([(name, float, value.shape) for name, value in state.items()])
        assert len(self.start) == end, "two fields have one name"
        # Nothing is known of a user's own rule.
        self.ignores_the_weightless = all(
            isinstance(rule, tuple) and not getattr(rule, "sees_forecasts", False)
            for rule in self.rules
        )

    def _add(self, node: Node, path: str, reads: dict[str, int], output: int | None) -> None:
        if node.limit is None:
            self._add_unlimited(node, path, reads, output)
            return
        first = len(self._steps)
        self._add_unlimited(node, path, reads | {"limited": True}, output)
        wirings = [wiring for _, _, wiring in self._steps[first:]]
        admitted = wirings[len(node.screens) - 1]["admitted"] if node.screens else reads["awake"]
        wiring = {"role": LIMIT, "admitted": admitted, "output": wirings[-1]["output"]}
        self._steps.insert(first, (f"{path}limit.", node.limit, reads | wiring))

    def _add_unlimited(
        self, node: Node, path: str, reads: dict[str, int], output: int | None
    ) -> None:
        for name, screen in node.screens.items():
            admitted = self._take("awake", reads["n"])
            n_work = self.size.width + 2 * reads["n"]
            start = self._take("weights", n_work)
            wiring = {"role": SCREEN, "admitted": admitted, "weights": start, "n_work": n_work}
            self._steps.append((f"{path}{name}.", screen, reads | wiring))
            reads = reads | {"awake": admitted}
        if n := len(node.members):
            mixes = self._take("values", n)
            for j, (name, member) in enumerate(node.members.items()):
                self._add(member, f"{path}{name}.", reads, mixes + j)
            awake = self._take("awake", n)  # no member ever sleeps
            reads = reads | {"n": n, "inputs": mixes, "awake": awake}
        if isinstance(node.rule, Node):
            self._add(node.rule, f"{path}top.", reads, output)
            return
        rule_wiring = {
            "role": COMBINING if hasattr(node.rule, "combine") else WEIGHTING,
            "weights": self._take("weights", reads["n"]),
            "output": self._take("values", 1) if output is None else output,
            "per_scale": 1 / node.scale,
            "linearised": node.linearised,
        }
        self._steps.append((path, node.rule, reads | rule_wiring))
        self._n_work = max(self._n_work, node.n_work)

    def _take(self, table: str, n: int) -> int:
        self._used[table] += n
        return self._used[table] - n

    def where(self, name: str) -> Ints:
        """Return the positions of this part of the state; none if there is no such part."""
        return self._positions.get(name, np.empty(0, dtype=np.intp))

    @cached_property
    def _positions(self) -> dict[str, Ints]:
        positions = np.arange(len(self.start), dtype=float).view(self.dtype)[0]
        return {name: positions[name].astype(np.intp) for name in positions.dtype.names}

    @property
    def trace_length(self) -> int:
        """The number of columns that hold what happened inside the tree in one round."""
        n_values = self._used["values"] * self.size.width
        return self._used["awake"] + n_values + self._used["weights"]

    def read_trace(self, trace: Floats, path: str) -> tuple[Bools, Floats]:
        """Return for each round which forecasts reached the rule at `path`, and its mix."""
        step, width = self.steps[self.paths.index(path)], self.size.width
        mix = self._used["awake"] + step["output"] * width
        return trace[:, step["awake"] : step["awake"] + step["n"]] > 0, trace[:, mix : mix + width]

    def read_weights(self, trace: Floats, path: str) -> Floats:
        """Return for each round the weights that the rule at `path` gave its inputs."""
        step = self.steps[self.paths.index(path)]
        start = self.trace_length - self._used["weights"] + step["weights"]
        return trace[:, start : start + step["n"]]

    def tables(self, loss: Scoring) -> Tables:
        """Return tables with fresh arrays."""
        (rows, marks, weights), width = self._used.values(), self.size.width
        return Tables(
            loss,
            self.steps,
            values=np.zeros((rows, width)),
            y=np.zeros(width),
            losses=np.zeros(rows),
            shares=np.zeros(rows),
            awake=np.ones(marks, dtype=bool),
            weights=np.zeros(weights),
            charges=np.zeros(rows),
            work=np.zeros(self._n_work),
        )
