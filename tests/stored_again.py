"""The stored models that go on otherwise than their release did, because a rule was corrected.

Their fixtures stay as they are, and stored/again.json has the rest.

    python tests/stored_again.py loaded        # under the release: what each model had learned
    python tests/stored_again.py predictions   # under today's rules: how each carries on
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import stored_jobs
import stored_options
import stored_target_time

FOLDER = Path(__file__).parent / "stored"
LONG_JOBS = "long, corrected", "long, zoned", "long, months"
CASES = [
    # The correction counts a shock that strikes all series at one time about as one row.
    *((f"format_{version}_jobs", name) for version in (2, 3) for name in LONG_JOBS),
    *((f"format_{version}_options", "by") for version in (2, 3)),
    ("format_3_target_time", "points"),
    # The range screen leaves out a lone forecast that is more than one range outside.
    *((f"format_{version}_options", "pipeline warming up") for version in (2, 3)),
]


def recorded():
    return json.loads((FOLDER / "again.json").read_text())


def expected_of(fixture, name, as_released):
    """Return how a stored model is to carry on."""
    return (
        recorded()["predictions"][f"{fixture}: {name}"] if (fixture, name) in CASES else as_released
    )


def opened(fixture, name):
    with gzip.open(FOLDER / f"{fixture}.pickle.gz") as file:
        cases = pickle.load(file)
    return pickle.loads(cases.get("jobs", cases)[name][0])


def by_series(values):
    pairs = values.items() if isinstance(values, dict) else [(None, values)]
    return {str(key): its.tolist() for key, its in pairs}


def loaded(fixture, name):
    model = opened(fixture, name)
    final = model[-1] if hasattr(model, "steps") else model
    return {
        "weights": by_series(final.weights_),
        "regrets": by_series(final.regret_),
        "pending": list(map(str, model.pending_)),
    }


def predictions(fixture, name):
    model = opened(fixture, name)
    if fixture.endswith("jobs"):
        return stored_jobs.carry_on(model, *stored_jobs.jobs()[name][1:])
    module = stored_options if fixture.endswith("options") else stored_target_time
    return np.asarray(module.carry_on(name, model)).tolist()


if __name__ == "__main__":
    part = sys.argv[1]
    record = {"loaded": loaded, "predictions": predictions}[part]
    new = {f"{fixture}: {name}": record(fixture, name) for fixture, name in CASES}
    (FOLDER / "again.json").write_text(json.dumps(recorded() | {part: new}) + "\n")
