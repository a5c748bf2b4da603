"""Stores models mid-stream, with what they go on to predict, as fixtures for later releases.

Run it once for each new format version, and never replace an older file. The experts are this
project's own, as the promise does not cover other libraries' pickles.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import stored_fits
import stored_options
import stored_probabilities
import stored_target_time

from skexperts._storage import FORMAT_VERSION

import scenarios


def store(suffix, models, carry_on):
    stored = {name: pickle.dumps(model, protocol=4) for name, model in models.items()}
    cases = {n: (stored[n], np.asarray(carry_on(n, models[n])).tolist()) for n in models}
    path = Path(__file__).with_name(f"format_{FORMAT_VERSION}{suffix}.pickle.gz")
    with gzip.open(path, "xb") as file:
        pickle.dump(cases, file, protocol=4)


if __name__ == "__main__":
    models = scenarios.running_models(own_experts_only=True)
    store("", models, lambda _, model: scenarios.carry_on(model))
    for module in (stored_fits, stored_options, stored_probabilities, stored_target_time):
        store(module.__name__.removeprefix("stored"), module.running_models(), module.carry_on)
