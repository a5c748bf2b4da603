"""Measure what an empty cache of compiled code costs. Each time is taken in a new process.

Usage: python examples/benchmarks/first_use.py [--quick] [name of a measurement ...]
"""

import argparse
import itertools
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TARGET, SWAP_TARGET = 2.5, 1.5
ROWS = [100, 1_000, 10_000, 30_000, 100_000, 1_000_000, 10_000_000]
CALLS = [1_000, 10_000, 100_000]
TABLE_ROWS = [100, 3_000, 100_000]
REPEATS = 3

MODELS = {
    "ForecastCombiner": "ForecastCombiner()",
    "2 SGDRegressors": "OnlineEnsembleRegressor([('a', SGD()), ('b', SGD(power_t=0.5))])",
}
SETUP = """
import numpy as np
from sklearn.linear_model import SGDRegressor as SGD
from skexperts import ForecastCombiner, OnlineEnsembleRegressor

rng = np.random.default_rng(0)
y = rng.normal(size={n})
X = y[:, None] + rng.normal(size=({n}, 5))
model = {model}
"""
ONE_CALL = "model.partial_fit_predict(X, y)"
ONE_ROW_A_CALL = """
model.partial_fit(X[:1], y[:1])
for t in range(1, len(y)):
    model.predict(X[t : t + 1])
    model.partial_fit(X[t : t + 1], y[t : t + 1])
"""
SWAP = """
import time
from sklearn import datasets, ensemble, linear_model, tree
import skexperts

X, y = datasets.make_{task}({n}, 10, n_informative=5, random_state=0)
members = [
    ("linear", linear_model.{linear}()),
    ("tree", tree.DecisionTree{kind}(max_depth=8, random_state=0)),
    ("forest", ensemble.RandomForest{kind}(10, max_depth=8, max_features=0.3, random_state=0)),
]
start = time.perf_counter()
{model}{kind}(members, cv=5).fit(X, y).predict(X)
print(time.perf_counter() - start)
"""
TASKS = [
    {"task": "regression", "kind": "Regressor", "linear": "Ridge"},
    {"task": "classification", "kind": "Classifier", "linear": "LogisticRegression"},
]


def output(arguments, mode, cache=None, limit=None):
    """Run Python with this `cache`, or with an empty one, and return what it prints."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"SKEXPERTS_COMPILE": mode, "NUMBA_CACHE_DIR": cache or empty}
        return subprocess.check_output([sys.executable, *arguments], env=environment, timeout=limit)


def seconds(arguments, mode, cache=None, limit=None):
    """Time the whole process. Past the `limit` it is infinite."""
    start = time.perf_counter()
    try:
        output(arguments, mode, cache, limit)
    except subprocess.TimeoutExpired:
        return math.inf
    return time.perf_counter() - start


def over_the_better_way(work, script):
    """Return a row of the table. A way that has lost is stopped, as it could take hours."""
    auto = seconds(["-c", script], "auto")
    never = seconds(["-c", script], "never", limit=2 * auto)
    always = seconds(["-c", script], "always", limit=never if never < math.inf else None)
    best, mode = min((always, "always"), (never, "never"))
    times = f"{auto:.3g} s against {best:.3g} s for `{mode}`"
    return f"{work}: `auto` over the better way", auto / best, times


def examples():
    with tempfile.TemporaryDirectory() as cache:
        for name in "quickstart", "daily_job":
            script = [str(Path(__file__).parents[1] / f"{name}.py")]
            seconds(script, "always", cache)
            pairs = [
                (seconds(script, "auto"), seconds(script, "auto", cache)) for _ in range(REPEATS)
            ]
            empty, full = map(min, zip(*pairs, strict=True))
            times = f"{empty:.3g} s against {full:.3g} s"
            yield f"`{name}.py`: an empty cache over a full one", empty / full, times


def sizes():
    for name, model in MODELS.items():
        for n in ROWS:
            script = SETUP.format(n=n, model=model) + ONE_CALL
            yield over_the_better_way(f"{name}, {n:,} rows", script)


def one_row():
    for n in CALLS:
        script = SETUP.format(n=n, model=MODELS["2 SGDRegressors"]) + ONE_ROW_A_CALL
        yield over_the_better_way(f"2 SGDRegressors, {n:,} rows, one a call", script)


def swap():
    """Time `fit` and `predict` alone, without the imports."""
    for task, n in itertools.product(TASKS, TABLE_ROWS):
        models = "skexperts.OnlineEnsemble", "ensemble.Stacking"
        scripts = [SWAP.format(n=n, model=model, **task) for model in models]
        pairs = [[float(output(["-c", s], "auto")) for s in scripts] for _ in range(REPEATS)]
        ours, theirs = map(min, zip(*pairs, strict=True))
        work = f"`cv=5`, {task['task']}, {n:,} rows: time over Stacking's"
        yield work, ours / theirs, f"{ours:.3g} s against {theirs:.3g} s"


MEASUREMENTS = [examples, sizes, one_row, swap]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(m.__name__ for m in MEASUREMENTS))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        ROWS, CALLS, TABLE_ROWS, REPEATS = [100], [100], [100], 1
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Ratio | Behind it | Target |\n|---|---|---|---|")
    for measure in MEASUREMENTS:
        if measure.__name__ in arguments.names or not arguments.names:
            target = SWAP_TARGET if measure is swap else TARGET
            for work, ratio, detail in measure():
                goal = f"≤ {target}" if ratio <= target else f"≤ {target}, **missed**"
                print(f"| {work} | {ratio:.3g} | {detail} | {goal} |", flush=True)
