"""Measure speed and memory, each as a ratio of two things timed side by side.

Usage: python examples/benchmarks/speed.py [--quick] [--targets] [name of a measurement ...]
"""

import argparse
import copy
import itertools
import os
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from jobs import daily_job
from probabilities import calibration
from river import ensemble, linear_model, optim, tree
from sklearn import clone
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Perceptron, SGDClassifier, SGDRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, OneHotEncoder, StandardScaler

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    QuantileCombiner,
    backtest,
    make_online_pipeline,
)
from skexperts.losses import Pinball
from skexperts.river import EnsembleRegressor

MILLION = 1_000_000
REPEATS = 5
rng = np.random.default_rng(0)
warnings.filterwarnings("ignore", "The same rows|Expert .* left out")  # the jobs repeat their rows


def seconds(*jobs):
    """Return each job's median time. They take turns, so that noise hits them alike."""
    times = [[] for _ in jobs]
    for _ in range(1 + REPEATS):
        for job, record in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            record.append(time.perf_counter() - start)
    return [statistics.median(record[1:]) for record in times]  # the first run warms up


def stream(n):
    X = rng.normal(size=(n, 10))
    return X, X @ np.arange(10.0) + rng.normal(size=n)


def rentals(n):
    """Return a frame with nine columns of numbers and one of text."""
    X, y = stream(n)
    weather = np.array(["clear", "mist", "rain", "snow"])[np.digitize(X[:, 9], [-1, 0, 1])]
    return pd.DataFrame(X[:, :9]).add_prefix("x").assign(weather=weather), y


def reviews(n):
    """Return texts of 20 words, and their labels."""
    words = rng.zipf(1.3, size=(n, 20)) % 50_000
    return [" ".join(f"w{k}" for k in row) for row in words.tolist()], (words == 3).any(axis=1)


def forecasts(n, n_experts=10):
    y = rng.normal(size=n)
    return y[:, None] + rng.normal(size=(n, n_experts)) * np.linspace(0.5, 2, n_experts), y


def learners():
    return [SGDRegressor(power_t=1, eta0=0.1), SGDRegressor(power_t=0.5)]


def ensemble_of(models, *steps, **options):
    """Return an ensemble of `models`, each behind its own copy of `steps`."""
    kind = OnlineEnsembleClassifier if is_classifier(models[0]) else OnlineEnsembleRegressor
    experts = [make_pipeline(*steps, model) if steps else model for model in models]
    return kind([(f"e{k}", expert) for k, expert in enumerate(experts)], **options)


def two_sgds(*steps, **options):
    return ensemble_of(learners(), *steps, **options)


def hand_loop(X, y, models=None, step=None, **classes):
    """Transform each row once, then predict and learn it with each model. Nothing is mixed."""
    models, step = clone(models or learners()), step and clone(step)
    for t in range(len(y)):
        x = X[t : t + 1]
        if step is not None:
            x = (step.partial_fit(x) if "Scaler" in type(step).__name__ else step).transform(x)
        for model in models:
            if t:
                model.predict(x)
            model.partial_fit(x, y[t : t + 1], **({} if t else classes))


def over_hand_loop(work, target, model, X, y, few, *loop, **classes):
    """Return a row of the table. The hand loop is timed on a `few` rows."""
    ours, theirs = seconds(
        lambda: clone(model).partial_fit(X, y, **classes),
        lambda: hand_loop(X[:few], y[:few], *loop, **classes),
    )
    speed, times = theirs / few / (ours / len(y)), per_row((ours, len(y)), (theirs, few))
    return f"{work}: speed over the hand loop's", speed, "≥", target, times


def numpy_mlpoly(F, y):
    R, V, B = np.zeros(F.shape[1]), np.zeros(F.shape[1]), 0.0
    for f, outcome in zip(F, y, strict=True):
        w = np.maximum(R, 0) / (V + B) if R.max() > 0 else np.ones(len(f))
        mix = w @ f / w.sum()
        r = 2 * (mix - outcome) * (mix - f)
        R, V, B = R + r, V + r * r, max(B, (r * r).max())


def per_row(*times_and_rows):
    rounded = (float(f"{1e6 * t / n:.3g}") for t, n in times_and_rows)
    return " against ".join(f"{micros:,g} µs" for micros in rounded) + " a row"


def pipelines():
    X, y = rentals(MILLION // 50)
    numbers = list(X.columns[:9])
    columns = make_column_transformer((StandardScaler(), numbers), (OneHotEncoder(), ["weather"]))
    fixed = FrozenEstimator(columns.fit(X))
    for where, model in (
        ("in front of", make_online_pipeline(fixed, two_sgds())),
        ("inside each of", two_sgds(fixed)),
    ):
        work = f"A ColumnTransformer {where} 2 SGDRegressors"
        yield over_hand_loop(work, 500, model, X, y, len(y) // 100, learners(), fixed)

    texts, labels = reviews(MILLION // 50)
    words = HashingVectorizer(n_features=2**18)
    models = [SGDClassifier("log_loss", alpha=alpha) for alpha in (1e-5, 1e-4)]
    work, model = "A HashingVectorizer inside each of 2 SGDClassifiers", ensemble_of(models, words)
    few = len(labels) // 100
    yield over_hand_loop(work, 50, model, texts, labels, few, models, words, classes=[False, True])


def sgd():
    X, y = stream(MILLION)
    few = MILLION // 2000
    yield over_hand_loop("2 SGDRegressors", 500, two_sgds(), X, y, few)
    work, scaler = "2 SGDRegressors, each behind a StandardScaler", StandardScaler()
    yield over_hand_loop(work, 500, two_sgds(scaler), X, y, few, learners(), scaler)
    biased, batch = seconds(
        lambda: two_sgds(combiner="biased").partial_fit(X, y),
        lambda: [model.partial_fit(X, y).predict(X) for model in learners()],
    )
    times = per_row((biased, MILLION), (batch, MILLION))
    yield "2 SGDRegressors, biased rule: time over batch calls'", biased / batch, "≤", 3, times


def linear():
    X, y = stream(MILLION // 10)
    passive = {"loss": "epsilon_insensitive", "penalty": None}
    for work, model, outcomes, scaler in (
        ("averaged SGDRegressors", SGDRegressor(average=True), y, None),
        ("SGDRegressors with pa1", SGDRegressor(learning_rate="pa1", **passive), y, None),
        ("SGDRegressors with pa2", SGDRegressor(learning_rate="pa2", **passive), y, None),
        ("SGDClassifiers with class weights", SGDClassifier(class_weight={1: 2}), y > 0, None),
        ("Perceptrons", Perceptron(), y > 0, None),
        ("MultiOutputRegressors", MultiOutputRegressor(SGDRegressor()), np.c_[y, -y], None),
        ("SGDRegressors, each behind a MinMaxScaler", SGDRegressor(), y, MinMaxScaler()),
        ("SGDRegressors, each behind a MaxAbsScaler", SGDRegressor(), y, MaxAbsScaler()),
    ):
        models, classes = [model, model], {"classes": [False, True]} if is_classifier(model) else {}
        ours, few = ensemble_of(models, *filter(None, [scaler])), len(y) // 500
        yield over_hand_loop(f"2 {work}", 200, ours, X, outcomes, few, models, scaler, **classes)


def general():
    X, y = stream(MILLION // 1000)
    models = [MLPRegressor(hidden_layer_sizes=16, random_state=seed) for seed in (0, 1)]
    yield over_hand_loop("2 MLPRegressors", 1, ensemble_of(models), X, y, len(y), models)


def row_by_row(make, X, y):
    """Return two jobs: to learn each row in a call of its own, and to predict it so."""
    trained = make().partial_fit(X, y)

    def learn():
        model = make()
        for t in range(len(y)):
            model.partial_fit_predict(X[t : t + 1], y[t : t + 1])

    return learn, lambda: [trained.predict(X[t : t + 1]) for t in range(len(y))]


def one_row():
    def ours(X):
        model = two_sgds().partial_fit(X[:1], y[:1])
        for t in range(1, len(y)):
            x = X[t : t + 1]
            model.predict(x)
            model.partial_fit(x, y[t : t + 1])

    array, y = stream(MILLION // 1000)
    for kind, X in ("an array", array), ("a frame", pd.DataFrame(array).add_prefix("x")):
        loop, mine = seconds(lambda X=X: hand_loop(X, y), lambda X=X: ours(X))
        work = f"2 SGDRegressors, one row of {kind} a call: speed over the hand loop's"
        yield work, loop / mine, "≥", 8, per_row((mine, len(y)), (loop, len(y)))

    F, outcomes = forecasts(len(y))
    for name, make, *table in (
        ("2 SGDRegressors", two_sgds, array, y),
        ("ForecastCombiner", ForecastCombiner, F, outcomes),
    ):
        learning, predicting = seconds(*row_by_row(make, *table))
        work = f"{name}, one row a call: time of partial_fit_predict over predict's"
        yield work, learning / predicting, "", "", per_row((learning, len(y)), (predicting, len(y)))

    expert, Y = MultiOutputRegressor(SGDRegressor()), np.c_[y, -y][: len(y) // 5]

    def outputs():
        model = ensemble_of([expert])
        for t in range(len(Y)):
            model.partial_fit(array[t : t + 1], Y[t : t + 1])

    loop, mine = seconds(lambda: hand_loop(array, Y, [expert]), outputs)
    work = "A MultiOutputRegressor, one row a call: time over the hand loop's"
    yield work, mine / loop, "≤", 3, per_row((mine, len(Y)), (loop, len(Y)))


def combiner():
    F, y = forecasts(MILLION)
    few = MILLION // 50
    loop, mlpoly, default, replay = seconds(
        lambda: numpy_mlpoly(F[:few], y[:few]),
        lambda: ForecastCombiner("mlpoly").partial_fit(F, y),
        lambda: ForecastCombiner().partial_fit(F, y),
        lambda: backtest(ForecastCombiner(), F, y, verbose=False),
    )
    times = per_row((mlpoly, MILLION), (loop, few))
    yield "MLPoly, 10 experts: speed over a NumPy loop's", 50 * loop / mlpoly, "≥", 100, times
    times = per_row((default, MILLION), (mlpoly, MILLION))
    yield "The default: time over MLPoly's", default / mlpoly, "≤", 10, times
    times = per_row((replay, MILLION), (default, MILLION))
    yield "backtest: time over partial_fit's", replay / default, "", "", times


def report():
    F, y = forecasts(MILLION // 500, 1000)
    replay, printed = seconds(
        lambda: backtest(ForecastCombiner(), F, y), lambda: repr(backtest(ForecastCombiner(), F, y))
    )
    times = f"{printed:.2g} s against {replay:.2g} s"
    work = "A printed backtest of 1,000 experts: time over the backtest's"
    yield work, printed / replay, "≤", 10, times


def river():
    X, y = stream(MILLION // 50)
    rows = [(dict(enumerate(x)), v) for x, v in zip(X.tolist(), (y / 50).tolist(), strict=True)]

    def run(kind, **options):
        models = [linear_model.LinearRegression(optim.SGD(r)) for r in (0.001, 0.01, 0.03)]
        model = kind(models, **options)
        for x, outcome in rows:
            model.predict_one(x)
            model.learn_one(x, outcome)

    ours, theirs = seconds(lambda: run(EnsembleRegressor), lambda: run(ensemble.EWARegressor))
    times = per_row((ours, len(y)), (theirs, len(y)))
    yield "River, 3 linear models: time over EWARegressor's", ours / theirs, "≤", 1, times
    for name, value in ("coverage", 0.9), ("correction", "recent"):
        option = {name: value}
        plain, more = seconds(
            lambda: run(EnsembleRegressor), lambda option=option: run(EnsembleRegressor, **option)
        )
        times = per_row((more, len(y)), (plain, len(y)))
        yield f"The same with `{name}`: time over that without", more / plain, "≤", 2.5, times


def settled():
    X, y = stream(MILLION // 10)
    experts = [(f"sgd{k}", SGDRegressor(eta0=0.01 if k == 3 else 1e-6)) for k in range(8)]
    model = OnlineEnsembleRegressor(experts, "biased").fit(X, y)
    assert model.weights_[3] == 1
    ours, alone = seconds(
        *(lambda m=m: [m.predict(X) for _ in range(20)] for m in (model, model.estimators_[3]))
    )
    times = per_row((ours, 20 * len(y)), (alone, 20 * len(y)))
    yield "predict, settled on 1 of 8: time over that expert's", ours / alone, "≤", 1.5, times


def scaling():
    def combine(n, n_experts):
        F, y = forecasts(n, n_experts)
        return lambda: ForecastCombiner().partial_fit(F, y)

    def train(n, n_experts):
        X, y = stream(n)
        experts = [(f"sgd{k}", SGDRegressor(eta0=0.01 / (1 + k))) for k in range(n_experts)]
        return lambda: OnlineEnsembleRegressor(experts).partial_fit(X, y)

    for name, job in (("ForecastCombiner", combine), ("SGD ensemble", train)):
        small, large = seconds(job(MILLION // 10, 10), job(MILLION, 10))
        yield f"{name}: 10 times the rows", large / small, "≤", 12, f"{large:.2g} s"
        times = seconds(*(job(MILLION // 100, k) for k in (10, 100, 1000)))
        for k, (small, large) in zip((100, 1000), itertools.pairwise(times), strict=True):
            yield f"{name}: {k // 10} to {k} experts", large / small, "≤", 12, f"{large:.2g} s"


def memory():
    text = ensemble_of([SGDClassifier()] * 2, HashingVectorizer(n_features=2**18))
    for kind, model, make, most, classes in (
        ("numbers", two_sgds(), stream, MILLION, {}),
        ("texts", text, reviews, MILLION // 10, {"classes": [False, True]}),
    ):
        peaks, sizes = [], []
        clone(model).partial_fit(*make(100), **classes)
        for n in (most // 10, most):
            X, y = make(n)
            tracemalloc.start()
            trained = clone(model).partial_fit(X, y, **classes)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            sizes.append(len(pickle.dumps(trained)))
        work, peak = f"10 times the rows of {kind}", f"{peaks[1] / 1e6:.1f} MB"
        yield f"{work}: pickle size", sizes[1] / sizes[0], "≤", 1.01, f"{sizes[1]:,} bytes"
        yield f"{work}: peak extra memory", peaks[1] / peaks[0], "≤", 1.1, peak


def start_up():
    head = "import numpy as np; from sklearn.linear_model import SGDRegressor as S; "
    tail = ".fit(np.eye(50), np.ones(50))"
    ours = f"{head}import skexperts as s; s.OnlineEnsembleRegressor([('a', S()), ('b', S())]){tail}"

    def run(script, **environment):
        command = [sys.executable, "-W", "ignore", "-c", script]
        subprocess.run(command, check=True, env=os.environ | environment)

    def compiling():
        with tempfile.TemporaryDirectory() as empty:
            run(ours, NUMBA_CACHE_DIR=empty)

    plain, warm, cold = seconds(lambda: run(f"{head}S(){tail}"), lambda: run(ours), compiling)
    times = f"{warm:.2g} s against {plain:.2g} s"
    yield "Start-up: time over a plain SGDRegressor script's", warm / plain, "≤", 2, times
    yield "Seconds to compile the default and SGD", cold - warm, "≤", 12, f"{cold:.3g} s in all"


def series():
    F, y = forecasts(MILLION)
    X = pd.DataFrame(F).add_prefix("f")
    tenth = MILLION // 10
    long = X.assign(series=np.arange(MILLION) % (MILLION // 100))
    short = X[:tenth].assign(series=np.arange(tenth) % (tenth // 100))
    one, many, few = seconds(
        lambda: ForecastCombiner().partial_fit(X, y),
        lambda: PerSeries(ForecastCombiner()).partial_fit(long, y),
        lambda: PerSeries(ForecastCombiner()).partial_fit(short, y[:tenth]),
    )
    times = f"{many:.2g} s against {one:.2g} s"
    yield "10,000 series of 100 rows: time over one long one's", many / one, "≤", 5, times
    yield "10 times the series", many / few, "≤", 12, f"{many:.2g} s"

    X, y = stream(MILLION // 50)
    table = np.column_stack([np.arange(len(y)) // 100, X])
    many, one = seconds(
        lambda: PerSeries(two_sgds(), by=0).partial_fit(table, y),
        lambda: two_sgds().partial_fit(X, y),
    )
    times = per_row((many, len(y)), (one, len(y)))
    yield "200 series of 100 rows, 2 SGDs: time over one long one's", many / one, "", "", times

    def row_after(n_rows):
        """Return a job that gives single rows to a tree which has grown on `n_rows`."""
        trees = OnlineEnsembleRegressor([("tree", tree.HoeffdingTreeRegressor())], "ftl")
        rows = np.column_stack([np.zeros(len(y)), X[:, :4]])
        model = PerSeries(trees, by=0).partial_fit(rows[:n_rows], y[:n_rows])
        return lambda: [model.partial_fit(rows[t : t + 1], y[t : t + 1]) for t in range(20)]

    large, small = seconds(row_after(len(y) // 4), row_after(len(y) // 40))
    work = "PerSeries, one row a call: time for a tree of 5,000 rows over one of 500"
    yield work, large / small, "≤", 1.5, per_row((large, 20), (small, 20))


def late():
    F, y = forecasts(MILLION // 10)
    X, target = stream(MILLION // 10)
    batches = [slice(start, start + 1000) for start in range(0, len(y), 1000)]

    def prompt(model, X, y):
        return lambda: [model.partial_fit_predict(X[rows], y[rows]) for rows in batches]

    def issued(model, X, y, waiting=0):
        if waiting:
            model.issue(np.resize(X, (waiting, X.shape[1])), ids=range(-waiting, 0))
        ids = np.arange(len(y))

        def job():
            for rows in batches:
                model.issue(X[rows], ids[rows])
                model.observe(y[rows], ids[rows])

        return job

    for name, make, *rows in (
        ("ForecastCombiner", ForecastCombiner, F, y),
        ("2 SGDs", two_sgds, X, target),
    ):
        plain, pair, crowded = seconds(
            prompt(make(), *rows), issued(make(), *rows), issued(make(), *rows, MILLION // 2)
        )
        times = per_row((pair, len(y)), (plain, len(y)))
        yield (
            f"{name}, issue and observe by 1,000: time over partial_fit_predict's",
            pair / plain,
            "≤",
            5,
            times,
        )
        yield (
            "The same with 500,000 rows pending: time over that with none",
            crowded / pair,
            "≤",
            1.5,
            "",
        )


def long_table():
    n, days = MILLION // 10, itertools.count()
    F, y = forecasts(n)
    X = pd.DataFrame(F).add_prefix("f")

    def daily(n_series, n_rows):
        table = X.assign(series=np.arange(n))
        model = ForecastCombiner(by="series", time="day").fit(
            table[:n_series].assign(day=-1), y[:n_series]
        )
        return lambda: model.partial_fit(table[:n_rows].assign(day=next(days)), y[:n_rows])

    one, many, few = seconds(
        lambda: ForecastCombiner().partial_fit(X, y), daily(n, n), daily(n // 10, n // 10)
    )
    times = per_row((many, n), (one, n))
    yield (
        "`by`, a day of 100,000 series: time a row over one long series'",
        many / one,
        "≤",
        10,
        times,
    )
    yield "`by`, 10 times the series", many / few, "≤", 12, f"{many:.2g} s"
    crowded, alone = seconds(
        *(lambda job=job: [job() for _ in range(50)] for job in (daily(n, 1), daily(10, 1)))
    )
    yield (
        "`by`, updating 1 of 100,000 series: time over 1 of 10",
        crowded / alone,
        "≤",
        1.5,
        per_row((crowded, 50)),
    )
    model = ForecastCombiner(by="series", time="day").fit(X.assign(series=np.arange(n), day=0), y)
    day, added = seconds(daily(n, n), lambda: copy.deepcopy(model).add_expert("new"))
    work = "`by`, a copy of 100,000 series and add_expert: time over a day's"
    yield work, added / day, "≤", 10, f"{added:.2g} s"


def job():
    yield from daily_job(seconds, MILLION // 100)


def probabilities():
    yield from calibration(seconds, MILLION // 10)


def intervals():
    F, y = forecasts(MILLION // 5)
    plain, three = seconds(
        lambda: ForecastCombiner().partial_fit(F, y),
        lambda: ForecastCombiner(coverage=(0.8, 0.9, 0.95)).partial_fit(F, y),
    )
    times = per_row((three, len(y)), (plain, len(y)))
    yield "Three coverages: time over the default's", three / plain, "≤", 3, times


def quantiles():
    n_series, n_experts, n_times = max(MILLION // 20_000, 2), 40, 100
    levels = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
    centres, y = forecasts(n_series * n_times, n_experts)
    widths = rng.uniform(0.3, 1, size=(len(y), n_experts, 1))
    F = centres[:, :, None] + widths * np.log(levels / (1 - levels))
    names = [f"f{k}:{level:g}" for k in range(n_experts) for level in levels]
    time, series = np.divmod(np.arange(len(y)), n_series)
    X = pd.DataFrame(F.reshape(len(y), -1), columns=names).assign(series=series, time=time)

    def one_for_each():
        for s, (c, level) in itertools.product(range(n_series), enumerate(levels)):
            ForecastCombiner(loss=Pinball(level)).partial_fit(F[s::n_series, :, c], y[s::n_series])

    ours, each = seconds(
        lambda: QuantileCombiner(by="series", time="time").partial_fit(X, y), one_for_each
    )
    work = "50 series, 40 experts, 23 levels: time over a ForecastCombiner's for each"
    yield work, ours / each, "≤", 0.5, f"{ours:.2g} s against {each:.2g} s"


MEASUREMENTS = [
    *(pipelines, sgd, linear, general, one_row, river),
    *(combiner, report, settled, scaling, memory, start_up, series),
    *(late, long_table, job, intervals, quantiles, probabilities),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(m.__name__ for m in MEASUREMENTS))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--targets", action="store_true", help="show what each ratio should be")
    arguments = parser.parse_args()
    os.environ["SKEXPERTS_COMPILE"] = "always"  # first_use.py measures the other ways
    if arguments.quick:
        MILLION, REPEATS = 10_000, 1
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    titles = ["Work", "Ratio", "Behind it"] + ["Target"] * arguments.targets
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for measure in MEASUREMENTS:
        if measure.__name__ in arguments.names or not arguments.names:
            for work, value, sign, target, detail in measure():
                met = not sign or (value >= target if sign == "≥" else value <= target)
                goal = f"{sign} {target}{'' if met else ', **missed**'}"
                shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
                cells = [work, shown, detail] + [goal] * arguments.targets
                print(f"| {' | '.join(cells)} |", flush=True)
