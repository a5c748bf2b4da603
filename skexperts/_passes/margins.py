"""Turns a classifier's margins into rough probabilities, which calibration then corrects."""

import numpy as np

from skexperts._engine.scoring import HUGE
from skexperts._typing import Floats


def from_margins(margins: Floats) -> Floats:
    """Return the softmax of asinh(margin − the row's largest). One column stands for two classes.

    Margins have no unit. The plain softmax of large ones would be 0 or 1, and lose their order.
    """
    if margins.shape[1] == 1:
        margins = np.column_stack([np.zeros(len(margins)), margins])
    margins = np.clip(margins, -HUGE, HUGE)
    odds = np.exp(np.arcsinh(margins - margins.max(axis=1, keepdims=True)))
    probabilities: Floats = odds / odds.sum(axis=1, keepdims=True)
    return probabilities
