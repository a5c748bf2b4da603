"""Compiled code stays within its arrays. These run with NUMBA_BOUNDSCHECK=1 only."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from skexperts import ForecastCombiner, backtest, make_online_pipeline
from skexperts._engine import jit
from skexperts._engine.rounds import copy
from skexperts.combiners import Pool

from helpers import BUILT_IN, forecasts, regression, two_sgds

pytestmark = pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
EVERY_RULE = Pool([*BUILT_IN.values()], top="auto")  # one compilation for all


def test_an_index_beyond_the_end_would_be_noticed():
    with pytest.raises(IndexError):
        jit.Kernel(lambda source, target: copy(source, target), 1, 1)(np.zeros(2), np.zeros(3))


@pytest.mark.filterwarnings("ignore:Some rows have no forecast")
@pytest.mark.parametrize("n_experts", [1, 2, 30])
def test_every_rule_as_experts_sleep_come_and_go(n_experts):
    X, y = forecasts(60, noise=np.ones(n_experts + 1))
    X[np.random.default_rng(1).random(X.shape) < 0.3] = np.nan
    X[0] = y[0] + 1
    report = backtest(ForecastCombiner(EVERY_RULE), X[:, :-1], y, delay=2)
    answered = ~np.isnan(X[:, :-1]).all(axis=1)
    mixes = np.nansum(report.weights * X[:, :-1], axis=1)
    assert_allclose(report.predictions[answered], mixes[answered])
    model = report.model.add_expert().partial_fit(X, y).remove_expert(0)
    predicted = model.partial_fit_predict(X[:, 1:], y)
    assert (np.isnan(predicted) == np.isnan(X[:, 1:]).all(axis=1)).all()


def test_the_passes_on_dense_and_sparse_rows():
    X, y = regression(40)
    X[X < 0] = 0
    dense, packed = (
        make_online_pipeline(StandardScaler(with_mean=False), two_sgds(combiner=EVERY_RULE))
        .fit(table, y)
        .predict(table)
        for table in (X, sparse.csr_array(X))
    )
    assert np.corrcoef(dense, packed)[0, 1] > 0.9  # scikit-learn slows a sparse intercept
