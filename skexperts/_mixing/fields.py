"""The types of the stages' records: NumPy's structures, with a float under each name."""

import numpy as np


def record_type(*names: str) -> np.dtype[np.void]:
    """Return the type of a record of these numbers."""
    return np.dtype([(name, float) for name in names])
