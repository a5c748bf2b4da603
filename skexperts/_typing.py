"""Type aliases."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = Any  # an array, a sparse matrix or a data frame
Model: TypeAlias = Any  # a scikit-learn or River estimator
Record: TypeAlias = Any  # one element of a structured array, read by attribute
Records: TypeAlias = Any  # a structured array
Label: TypeAlias = Hashable  # of a column, or its position
Warn: TypeAlias = Callable[[str], None]  # is given the text of a warning
