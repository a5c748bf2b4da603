"""Class probabilities to test on."""

import numpy as np
import pandas as pd
from scipy.special import softmax

LABELS = np.array(["draw", "loss", "win"])


def chances(n=120, n_experts=3, n_classes=3, seed=0, sharpness=3.0):
    """Return overconfident probabilities, the first expert's being the best, and the classes."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(n, n_classes))
    y = (truth + rng.gumbel(size=truth.shape)).argmax(axis=1)
    noise = rng.normal(size=(n, n_experts, n_classes)) * np.linspace(0.3, 1, n_experts)[:, None]
    return softmax(sharpness * (truth[:, None] + noise), axis=2), y


def as_frame(X, labels=LABELS, experts="abcdefgh"):
    names = [f"{expert}:{label}" for expert in experts[: X.shape[1]] for label in labels]
    return pd.DataFrame(X.reshape(len(X), -1), columns=names)


def log_losses(probabilities, y):
    return -np.log(np.maximum(np.asarray(probabilities)[np.arange(len(y)), y], 1e-15))
