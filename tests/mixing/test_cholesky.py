"""The in-place solver against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skexperts._mixing.stages.cholesky import factorise, solve


def regression(X, y):
    A, x = np.tril(X.T @ X).ravel(), X.T @ y
    factorise(A, len(x))
    solve(A, x)
    return x


@pytest.mark.parametrize("n", [1, 2, 7])
def test_it_solves_normal_equations(n):
    rng = np.random.default_rng(n)
    X, y = rng.normal(size=(30, n)) * np.logspace(-5, 5, n), rng.normal(size=30)
    assert_allclose(regression(X, y), np.linalg.solve(X.T @ X, X.T @ y), rtol=1e-9)


def test_unknowns_that_add_nothing_are_left_at_zero():
    a, b, y = np.random.default_rng(0).normal(size=(3, 30))
    x = regression(np.c_[a, 0 * a, 3 * a, b, a - b], y)
    assert (x[[1, 2, 4]] == 0).all()
    assert_allclose(x[[0, 3]], np.linalg.lstsq(np.c_[a, b], y)[0])
