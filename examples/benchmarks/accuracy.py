"""Score every combiner, the default without each of its parts, sharing and the corrections.

Usage: python examples/benchmarks/accuracy.py [folder of CSV files]

Without a folder it uses data that River ships. See tables.py for the form of the files.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from skexperts import ExpertWarning, ForecastCombiner, PerSeries, backtest, combiners

import tables


@dataclass(repr=False, eq=False)
class Without(combiners.Auto):
    """The default with one part left out."""

    part: str = ""

    def _pool(self, size):
        return {name: node for name, node in super()._pool(size).items() if name != self.part}

    def _leader_screen(self, node, size):
        return node if "leader" in self.part else super()._leader_screen(node, size)

    def _range_screen(self, node, size):
        return node if "range" in self.part else super()._range_screen(node, size)

    def _consensus_screen(self, node, size):
        return node if self.part == "consensus screen" else super()._consensus_screen(node, size)

    def _outcome_limit(self, node, size):
        return node if self.part == "outcome limit" else super()._outcome_limit(node, size)

    def _safety_net(self, node, size):
        return node if self.part == "safety net" else super()._safety_net(node, size)


PARTS = ["consensus screen", "range screen", "leader screen", "range and leader screens"]
PARTS += ["outcome limit", "safety net"]
PARTS += ["MLPoly", "slow MLPoly", "fast MLEWA", "inverse loss", "average"]


def replay(combiner, table):
    model = ForecastCombiner(combiner)
    model = PerSeries(model) if "series" in table else model
    X = table.drop(columns=["y", "time"], errors="ignore")
    return backtest(model, X, table["y"], verbose=False)


def rmse(combiner, table):
    return np.sqrt(np.nanmean((replay(combiner, table).predictions - table["y"]) ** 2))


def yardstick(table):
    """Return the RMSE of the best column that has no gaps, or else of the plain average."""
    errors = table.drop(columns=["y", "series", "time"], errors="ignore").sub(table["y"], axis=0)
    complete = errors[table["y"].notna()].dropna(axis="columns")
    return np.sqrt((complete**2).mean().min()) if complete.shape[1] else rmse("uniform", table)


def in_one_model(table, delay=0, **options):
    """Return the geometric mean of the series' RMSEs, constant ones aside, with `by` and `time`."""
    series, X, y = table.get("series", np.zeros(len(table))), table.drop(columns="y"), table["y"]
    if "series" in X:
        X = X.assign(time=X.get("time", X.groupby("series").cumcount()))
        options = {"by": "series", "time": "time"} | options
    model = ForecastCombiner(**options)
    errors = backtest(model, X, y, delay=delay, verbose=False).predictions - y
    squares = (errors**2).groupby(series).mean()[y.groupby(series).std() > 0]
    return np.exp(np.log(squares).mean() / 2)


def additions(table, delay):
    """Return the RMSEs of what may be added to the default, and of two rivals, over its own."""
    settings = {
        "median": {"combiner": "median"},
        "average": {"combiner": "uniform"},
        "shared": {},
        "bias": {"correction": "bias"},
        "recent": {"correction": "recent"},
    }
    alone = in_one_model(table, delay, combiner=combiners.Pool(["auto"]))  # only Auto itself shares
    return {name: in_one_model(table, delay, **it) / alone for name, it in settings.items()}


def rules(horizon):
    for name in combiners.__all__:
        if name not in ("Combiner", "Game", "Rule"):
            yield (
                name,
                combiners.ABProd(horizon) if name == "ABProd" else getattr(combiners, name)(),
            )


def show(ratios, corner, digits):
    ratios = ratios.assign(**{"geometric mean": np.exp(np.log(ratios).mean(axis=1))})
    names = [name.replace("_", " ") for name in ratios]
    print(f"\n| {corner} | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for name, row in ratios.sort_values("geometric mean").iterrows():
        cells = [
            f"{r:.{digits}f}" if r < 100 else f"{r:.0e}".replace("e+0", "e").replace("+", "")
            for r in row
        ]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", ExpertWarning)
    scores, parts, added = {}, {}, {0: {}, 3: {}}
    for name, table in (tables.from_folder(folder) if folder else tables.from_river()).items():
        try:
            errors = pd.Series({rule: rmse(it, table) for rule, it in rules(max(len(table), 2))})
        except ValueError as error:
            raise SystemExit(f"{name}: {error}") from None
        scores[name] = errors / yardstick(table)
        parts[name] = {part: rmse(Without(part=part), table) / errors["Auto"] for part in PARTS}
        for delay, ratios in added.items():
            ratios[name] = additions(table, delay)
    show(pd.DataFrame(scores), "RMSE over the best expert's", 2)
    show(pd.DataFrame(parts), "RMSE without it, over the default's", 3)
    for delay, ratios in added.items():
        show(pd.DataFrame(ratios), f"RMSE over the default's in each series, delay {delay}", 3)
