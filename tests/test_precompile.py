"""After `precompile`, a model asks for no further compiled code."""

import os
import pickle
import subprocess
import sys

import pytest
from sklearn.linear_model import Ridge

from skexperts import precompile

from helpers import regression, two_sgds

# In a new process, where nothing is compiled yet. It notes what is asked for, and compiles nothing.
COVERED = """
import warnings
import numpy as np, pandas as pd
from river import linear_model, preprocessing
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Perceptron, SGDRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from skexperts import *
from skexperts._engine.jit import kernels
from skexperts.river import EnsembleClassifier, EnsembleRegressor
from helpers import forecasts, two_sgds

warnings.simplefilter("ignore")
asked = {"always": set(), "auto": set()}

def note(self, arguments, n_cells):
    asked[kernels.mode()].add((self, kernels.signature_of(arguments)))

kernels.Kernel._should_compile = note

def check(name, models, *jobs):
    precompile(*models)
    for job in jobs:
        job()
    print(name, bool(asked["auto"]) and asked["auto"] <= asked["always"])
    for each in asked.values():
        each.clear()

X, y = forecasts(12)
frame = pd.DataFrame(X, columns=[*"abcd"]).assign(shop=np.arange(12) % 2, day=np.arange(12) // 2)
chances = frame.assign(a=0.2, b=0.4, c=0.6, d=0.8)

def report(model, X=X, y=y):
    return lambda: str(backtest(model, X, y, delay=1))

def stream(model, y):
    def job():
        for row, outcome in zip(X, y):
            model.predict_one(dict(enumerate(row)))
            model.learn_one(dict(enumerate(row)), outcome)
    return job

options = {"correction": "recent", "coverage": (0.5, 0.9)}
scaled = [(str(s), make_pipeline(s, SGDRegressor())) for s in (MinMaxScaler(), StandardScaler())]
check(
    "default",
    [],
    report(ForecastCombiner(loss=losses.Huber(1))),
    report(ForecastCombiner(by="shop", time="day", **options), frame),
    report(QuantileCombiner([0.1, 0.5, 0.9]), X[:, :, None] + [-1, 0, 1]),
    report(OnlineEnsembleRegressor(scaled)),
    report(two_sgds(), sparse.csr_array(X)),
    report(OnlineEnsembleClassifier([("p", Perceptron())]), y=np.arange(12) % 3),
    report(ProbabilityCombiner(by="shop", time="day"), chances, np.arange(12) % 2),
    stream(EnsembleClassifier([Perceptron()], calibrate=True), np.arange(12) % 3),
    lambda: two_sgds().fit(X, y).add_expert("new", SGDRegressor()).partial_fit(X, y).predict(X),
    stream(EnsembleRegressor([linear_model.LinearRegression()] * 2, **options), y),
)
columns = make_column_transformer((StandardScaler(), ["a", "b"]))
search = GridSearchCV(make_online_pipeline(columns, two_sgds(combiner="boa")), {}, cv=2)
check("wrapped", [search], lambda: search.fit(frame, y))
each = PerSeries(ForecastCombiner(combiners.Hedge(prior=[1, 2, 3, 4, 5])), by="shop")
check("prior", [each], lambda: each.fit(frame, y))
river = preprocessing.StandardScaler() | EnsembleClassifier(
    [linear_model.LogisticRegression(), linear_model.PAClassifier()], "mlpoly"
)
check("river", [river], stream(river, y > 10))
calibrated = OnlineEnsembleClassifier([("p", Perceptron())], "boa", calibrate=True)
check("calibrated", [calibrated], report(calibrated, y=np.arange(12) % 2))
check("name", ["ftl"], lambda: combiners.FollowTheLeader().start(4).play(X))
check("another", ["ftl"], report(ForecastCombiner("boa")))
"""


def test_precompile_covers_what_the_models_go_on_to_need():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "SKEXPERTS_COMPILE": ""}
    environment.pop("NUMBA_DISABLE_JIT", None)
    printed = subprocess.check_output([sys.executable, "-c", COVERED], env=environment, text=True)
    covered = dict(line.split() for line in printed.splitlines())
    assert covered.pop("another") == "False"
    names = "default", "wrapped", "prior", "river", "calibrated", "name"
    assert covered == dict.fromkeys(names, "True")


@pytest.mark.compiled
def test_a_model_is_left_as_it_is():
    model = two_sgds().partial_fit(*regression(20))
    before = pickle.dumps(model)
    precompile(model)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("model", [Ridge(), type(two_sgds()), None])
def test_what_holds_no_combiner_is_refused(model):
    with pytest.raises(TypeError, match="precompile takes ensembles"):
        precompile(model)
