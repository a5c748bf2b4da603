"""The slice that the rounds use is NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skexperts._engine.jit import Kernel, view


def mark(array, start, n):
    part = view(array, start, n)
    for i in range(len(part)):
        part[i] = 1
    return part.size


@pytest.mark.compiled
@pytest.mark.parametrize("array", [np.zeros(6), np.zeros(6, bool), np.zeros((6, 3))])
def test_a_view_is_a_slice(array):
    compiled = Kernel(mark, 1, 1)
    for start, n in [(0, 6), (2, 3), (6, 0)]:
        actual, expected = array.copy(), array.copy()
        assert compiled(actual, start, n) == mark(expected, start, n)
        assert_array_equal(actual, expected)
