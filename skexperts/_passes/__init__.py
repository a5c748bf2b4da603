"""Compiled stand-ins for predicting and learning one row at a time through scikit-learn.

A pass takes a model that is trained or set up, the rows to `ask` and to `teach`, and `due`,
their order as in `Schedule`. It replaces the model's arrays and never writes to them, so after a
ValueError the model is as it was. Its `why_…_not_compiled` says when it may not be used.
"""

from skexperts._passes.eligibility import why_learner_not_compiled, why_scaler_not_compiled
from skexperts._passes.gaps import learn_rows
from skexperts._passes.learners import (
    Carry,
    MultiOutputPass,
    PackedBatch,
    SGDPass,
    learner_pass,
    set_up,
)
from skexperts._passes.rows import Rows
from skexperts._passes.scalers import run_scaler

__all__ = [
    "Carry",
    "MultiOutputPass",
    "PackedBatch",
    "Rows",
    "SGDPass",
    "learn_rows",
    "learner_pass",
    "run_scaler",
    "set_up",
    "why_learner_not_compiled",
    "why_scaler_not_compiled",
]
