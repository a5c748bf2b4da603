"""run_scaler and learn_rows against what scikit-learn learns from a batch."""

import copy
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler

from skexperts._passes import Rows, learn_rows, run_scaler, why_scaler_not_compiled

pytestmark = pytest.mark.filterwarnings("error")
N = 16
KINDS = [StandardScaler, MinMaxScaler, MaxAbsScaler]
CLIP = {"clip": True} if "clip" in MaxAbsScaler().get_params() else {}


def table(seed, gaps):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 5)) * [0.2, 1, 200, 1, 0] + [0, 1, 0, 5, 0.3]
    X[:, :3][rng.random((N, 3)) < 0.3] = 0
    if gaps:
        X[rng.random(X.shape) < 0.2] = X[:4, 3] = X[7 * seed] = np.nan
    return X


def dense(X):
    return X.toarray() if sparse.issparse(X) else X


def assert_same_state(ours, theirs):
    assert vars(ours).keys() == vars(theirs).keys()
    for name, value in vars(theirs).items():
        if name.endswith("_") and value is not None and name != "feature_names_in_":
            assert np.shape(getattr(ours, name)) == np.shape(value)
            assert_allclose(getattr(ours, name), value, 1e-9, 1e-12, err_msg=name)


@pytest.mark.parametrize(("seed", "gaps"), [(0, False), (0, True), (1, True)])
@pytest.mark.parametrize(
    ("scaler", "form"),
    [
        *itertools.product([kind() for kind in KINDS], [np.array]),
        (StandardScaler(with_std=False), np.array),
        (StandardScaler(with_mean=False), sparse.csr_array),
        (MinMaxScaler((-2, 3), clip=True), np.array),
        (MaxAbsScaler(**CLIP), sparse.csr_matrix),
    ],
)
def test_row_by_row_compiled_and_batch_agree(scaler, form, seed, gaps):
    values = table(seed, gaps)
    X, ours, theirs = form(values), clone(scaler), clone(scaler)
    assert why_scaler_not_compiled(scaler, sparse.issparse(X)) is None
    learn_rows(ours, X[:1])
    learn_rows(theirs, X[:1])
    for a, b in itertools.pairwise([1, 2 + seed, 9, N]):
        rows = Rows.of(X[a:b])
        scaled = run_scaler(ours, rows, rows, np.arange(b - a), b - a)
        asked, taught = (dense(part.unpack(X)) for part in scaled)
        assert_array_equal(np.isnan(asked), np.isnan(values[a:b]))
        for t in range(a, b):
            assert_allclose(asked[t - a], dense(theirs.transform(X[t : t + 1]))[0], 1e-9, 1e-12)
            learn_rows(theirs, X[t : t + 1])
            assert_allclose(taught[t - a], dense(theirs.transform(X[t : t + 1]))[0], 1e-9, 1e-12)
        assert_same_state(ours, theirs)
    assert_same_state(ours, clone(scaler).partial_fit(X))
    assert_array_equal(dense(X), values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("frame", [pd.DataFrame, lambda X: pl.DataFrame(X).fill_nan(None)])
def test_subclasses_learn_frames_with_gaps(kind, frame):
    X, mine = frame(table(0, True)), type("Mine", (kind,), {})
    scaler = mine()
    for a, b in itertools.pairwise([0, 1, 3, *range(6, N + 1)]):
        learn_rows(scaler, X[a:b])
    assert_same_state(scaler, mine().fit(X))
    assert X.equals(frame(table(0, True)))
    assert "not a plain" in why_scaler_not_compiled(scaler, False)


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_that_fit_never_saw_is_learned_later(kind):
    X = table(1, True)
    with pytest.warns(RuntimeWarning):
        ours, theirs, rows = kind().fit(X[:4]), kind().fit(X[:4]), Rows.of(X[4:])
    run_scaler(ours, rows, rows, np.arange(N - 4), N - 4)
    learn_rows(theirs, X[4:])
    assert_same_state(ours, kind().fit(X))
    assert_same_state(theirs, kind().fit(X))


@pytest.mark.parametrize(
    ("kind", "X", "message"),
    [
        *[(kind, [[1, 2], [np.inf, 0]], "infinity") for kind in KINDS],
        *[(kind, [[1, 2, 3], [4, 5, 6]], "features") for kind in KINDS],
        (StandardScaler, [[1, 2], [1e200, 0]], "too large"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(kind, X, message):
    scaler, rows = kind().fit(np.eye(2)), Rows.of(np.array(X))
    before = copy.deepcopy(scaler)
    with pytest.raises(ValueError, match=message):
        run_scaler(scaler, rows, rows, np.arange(2), 2)
    assert_same_state(scaler, before)


@pytest.mark.parametrize("kind", KINDS)
def test_the_self_check_notices_another_way_with_gaps(monkeypatch, kind):
    original = kind.transform
    monkeypatch.setattr(kind, "transform", lambda self, X: np.nan_to_num(original(self, X)))
    assert "computes differently" in why_scaler_not_compiled(kind(), False)
