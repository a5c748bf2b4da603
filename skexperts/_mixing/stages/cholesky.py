"""Solves small normal equations in place, as compiled code may not allocate.

A matrix is a vector, like all state: entry (i, j) of an n-by-n one is ``A[i * n + j]``.
"""

import math

from skexperts._engine.jit import jitable
from skexperts._typing import Floats

# The share of a diagonal entry below which what is left of it is taken for rounding noise.
_DEPENDENT = 1e-13


@jitable
def factorise(A: Floats, n: int) -> None:
    """Replace the lower triangle of a positive semi-definite `A` by its Cholesky factor.

    An unknown whose row is 0, or depends on the rows above, gets a column of zeros.
    """
    for i in range(n):
        for j in range(i + 1):
            rest = A[i * n + j]
            for k in range(j):
                rest -= A[i * n + k] * A[j * n + k]
            if j < i:
                A[i * n + j] = rest / A[j * n + j] if A[j * n + j] > 0.0 else 0.0
            else:
                A[i * n + i] = math.sqrt(rest) if rest > _DEPENDENT * abs(A[i * n + i]) else 0.0


@jitable
def solve(L: Floats, x: Floats) -> None:
    """Replace `x` by the solution of ``A · solution = x``, where `factorise` has made `L` of A.

    The unknowns that it left out are 0.
    """
    n = len(x)
    for i in range(n):
        rest = x[i]
        for k in range(i):
            rest -= L[i * n + k] * x[k]
        x[i] = rest / L[i * n + i] if L[i * n + i] > 0.0 else 0.0
    for i in range(n - 1, -1, -1):
        rest = x[i]
        for k in range(i + 1, n):
            rest -= L[k * n + i] * x[k]
        x[i] = rest / L[i * n + i] if L[i * n + i] > 0.0 else 0.0
