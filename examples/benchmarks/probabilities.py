"""The cost of calibrating class probabilities, for speed.py."""

import numpy as np
from scipy.special import softmax

from skexperts import ProbabilityCombiner


def calibration(seconds, n_rows):
    """Yield a row of the table. `seconds` times some jobs side by side."""
    rng = np.random.default_rng(0)
    n_experts, n_classes = 10, 5
    truth = 1.5 * rng.normal(size=(n_rows, n_classes))
    y = (truth + rng.gumbel(size=truth.shape)).argmax(axis=1)
    noise = rng.normal(size=(n_rows, n_experts, n_classes))
    X = softmax(2 * (truth[:, None] + noise * np.linspace(0.5, 2, n_experts)[:, None]), axis=2)

    calibrated, plain = seconds(
        lambda: ProbabilityCombiner().partial_fit(X, y),
        lambda: ProbabilityCombiner(calibrate=False).partial_fit(X, y),
    )
    times = f"{1e6 * calibrated / n_rows:.2g} µs against {1e6 * plain / n_rows:.2g} µs a row"
    work = "Calibrating 10 experts over 5 classes: time over the plain mix's"
    yield work, calibrated / plain, "≤", 2, times
