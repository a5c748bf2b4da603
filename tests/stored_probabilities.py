"""Running models that calibrate or combine class probabilities, for fixtures from format 3 on."""

import numpy as np
import pandas as pd

from skexperts import OnlineEnsembleClassifier, PerSeries, ProbabilityCombiner
from skexperts.river import EnsembleClassifier

from chances import LABELS, as_frame, chances
from scenarios import Frequencies

CELLS, CODES = chances(64)
FRAME, y = as_frame(CELLS), LABELS[CODES]
DAY, TOWN = np.divmod(np.arange(64), 2)
LONG = FRAME.assign(town=TOWN, day=DAY)
FEATURES = pd.DataFrame(CELLS[:, 0], columns=["x0", "x1", "x2"])
TABLES = {
    "named": FRAME,
    "array": CELLS,
    "uncalibrated": FRAME,
    "two classes": FRAME[["a:win", "b:win"]],
    "newcomer": FRAME,
    "by": LONG,
    "horizons": LONG.assign(due=DAY + 1),
    "per series": FRAME.assign(town=TOWN),
    "classifier": FEATURES,
    "river classifier": FEATURES,
}


def running_models():
    """Return models that have learned some rows, and wait for the outcomes of others."""
    experts = [("a", Frequencies()), ("b", Frequencies(5.0))]
    models = {
        "named": ProbabilityCombiner(),
        "array": ProbabilityCombiner(loss="log_loss"),
        "uncalibrated": ProbabilityCombiner(calibrate=False),
        "two classes": ProbabilityCombiner(),
        "newcomer": ProbabilityCombiner().fit(FRAME.iloc[:16, :6], y[:16]).add_expert("c"),
        "by": ProbabilityCombiner(by="town", time="day"),
        "horizons": ProbabilityCombiner(by="town", time="day", target_time="due"),
        "per series": PerSeries(ProbabilityCombiner(), by="town"),
        "classifier": OnlineEnsembleClassifier(experts, calibrate=True),
        "river classifier": EnsembleClassifier(
            [model for _, model in experts], classes=[False, True], max_pending=50, calibrate=True
        ),
    }
    for name, model in models.items():
        past = TABLES[name][:24], outcomes(name)[:24]
        if hasattr(model, "learn_one"):
            model.learn_many(*past)
        else:
            model.partial_fit(*past, classes=np.unique(outcomes(name)))
        issue(name, model, 24)
    return models


def outcomes(name):
    if name.endswith("classifier"):
        return y == "win"
    return np.where(y == "win", y, "other") if name == "two classes" else y


def row_ids(start):
    return [f"row {t}" for t in range(start, start + 8)]  # River numbers what it merely predicts


def issue(name, model, start):
    ids = None if name == "horizons" else row_ids(start)
    model.issue(TABLES[name][start : start + 8], ids)


def carry_on(name, model):
    """Return the probabilities of the other rows, whose outcomes come a batch late."""
    table, predicted = TABLES[name], []
    for start in range(32, 64, 8):
        late, rows = slice(start - 8, start), table[start : start + 8]
        ids = table[late][["town", "due"]] if name == "horizons" else row_ids(start - 8)
        model.observe(outcomes(name)[late], ids)
        issue(name, model, start)
        ask = model.predict_proba_many if hasattr(model, "learn_one") else model.predict_proba
        predicted.append(np.asarray(ask(rows)).ravel())
    return np.concatenate(predicted)
