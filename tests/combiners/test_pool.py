"""A pool against its combiners run one by one."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

from skexperts import ForecastCombiner, backtest
from skexperts._engine import engine
from skexperts._engine.dispatch import kinds
from skexperts._engine.layout import Layout
from skexperts._engine.state import Size
from skexperts._mixing import mixer as _mixer
from skexperts.combiners import Hedge, MLPoly, Pool

from helpers import InverseRank, forecasts, rmse

MEMBERS = [InverseRank(), "ridge", "median", Pool(["boa", Hedge(3.0)], top="ftl")]


@pytest.mark.parametrize(
    ("members", "top"),
    [
        (["mlpoly", "boa", "adahedge"], "mlpoly"),
        *((MEMBERS, top) for top in ("auto", "biased", "nnls", InverseRank(), Pool(top="median"))),
    ],
)
def test_the_top_mixes_the_mixes_that_the_members_make_alone(members, top, monkeypatch):
    if members is MEMBERS:  # so many trees take long to compile
        monkeypatch.setattr(engine, "is_enabled", lambda: False)
        monkeypatch.setattr(_mixer, "_ENGINES", {})
    X, y = forecasts(50)
    X[:, 1:][np.random.default_rng(1).random((50, 3)) < 0.3] = np.nan
    alone = [backtest(ForecastCombiner(member), X, y) for member in members]
    above = backtest(ForecastCombiner(top), np.transpose([r.predictions for r in alone]), y)
    report = backtest(ForecastCombiner(Pool(members, top)), X, y)
    assert_allclose(report.predictions, above.predictions, rtol=1e-9)
    through = np.einsum("tm,mtk->tk", above.weights, [r.weights for r in alone])
    assert_allclose(report.weights, through, atol=1e-8)


def test_experts_come_and_go_below_a_top_with_screens():
    X, y = forecasts(80, noise=(1, 2, 0.1))
    model = ForecastCombiner(Pool(MEMBERS, "auto")).fit(X[:20, :2], y[:20])
    model.add_expert().partial_fit(X[20:50], y[20:50]).remove_expert(0)
    model = pickle.loads(pickle.dumps(model))
    assert rmse(model.partial_fit_predict(X[50:, 1:], y[50:]), y[50:]) < 0.3


def test_a_grid_needs_no_more_compiled_code_than_one_rate():
    def code(rates):
        pool = Pool([Hedge(eta) for eta in rates])
        return kinds(Layout(pool._node(Size(3, 1)), Size(3, 1)).rules)

    assert code(np.logspace(-3, 3, 50)) == code([1.0])


def test_parameters():
    model = clone(ForecastCombiner(Pool([MLPoly(forgetting=0.9), "boa"])))
    model.set_params(combiner__top__forgetting=0.5)
    assert model.get_params()["combiner__top__forgetting"] == 0.5
    assert model.combiner.combiners[0].forgetting == 0.9
    model.set_params(combiner__combiners=["mlpoly"])
    X, y = forecasts(30)
    assert_allclose(model.fit(X, y).weights_, ForecastCombiner("mlpoly").fit(X, y).weights_)
