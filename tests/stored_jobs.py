"""Models in the middle of real jobs: rows, texts and dates are pending, and experts are foreign.

Run as a script under the release that wrote a format, it makes stored/format_<n>_jobs.pickle.gz.
"""

import contextlib
import datetime
import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import stored_experts
from river import linear_model, naive_bayes, preprocessing
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from stored_experts import FRAME, VERSIONS, WORDS, named

from skexperts import (
    ForecastCombiner,
    PerSeries,
    QuantileCombiner,
    Retrain,
    backtest,
    make_online_pipeline,
)
from skexperts import OnlineEnsembleClassifier as Classifier
from skexperts import OnlineEnsembleRegressor as Regressor
from skexperts._storage import FORMAT_VERSION
from skexperts.river import EnsembleClassifier, EnsembleRegressor

from helpers import Mean, RiverMean
from scenarios import X, y

DAYS = pd.date_range("2024-10-15", periods=20).repeat(4)
HOURS = pd.date_range("2024-10-26 18:00", periods=80, freq="h", tz="Europe/Berlin")
FORECASTS = FRAME[["b", "c"]]
LONG = FORECASTS.assign(shop=["Bath", "York", "Ely", "007"] * 20, day=DAYS)
CURVES = LONG[["shop", "day"]].assign(
    **{f"{name}:{level}": FRAME[name] + level - 0.5 for name in "bc" for level in (0.1, 0.9)}
)
TEXTS = [f"{word} number {k % 7}" for k, word in enumerate(WORDS)]


def fixture_of(version):
    return Path(__file__).parent / "stored" / f"format_{version}_jobs.pickle.gz"


def jobs():
    """Return untrained models, each with its rows, outcomes and ids."""
    sgd, numbers = SGDRegressor(random_state=0), np.arange(80)
    linear = preprocessing.StandardScaler() | linear_model.LinearRegression()
    hashed = make_pipeline(HashingVectorizer(n_features=8), sgd)
    counted = make_pipeline(CountVectorizer(), sgd)
    scaled = make_pipeline(StandardScaler(), sgd)
    classifiers = SGDClassifier("log_loss", alpha=0.1, random_state=0), naive_bayes.GaussianNB()
    shops = {"by": "shop", "time": "day"}
    uncertain = {"correction": "recent", "coverage": 0.8}
    keyed = pd.MultiIndex.from_frame(LONG[["shop", "day"]])
    zoned = LONG.assign(day=DAYS.tz_localize("Europe/Berlin"))
    months = LONG.assign(day=pd.period_range("2020-01", periods=20, freq="M").repeat(4))
    return {
        "texts": (Regressor(named(hashed, counted), "mlpoly", warm_up=30), TEXTS, y, numbers),
        "texts in front": (
            make_online_pipeline(CountVectorizer(), Regressor(named(sgd), "mlpoly"), warm_up=30),
            TEXTS,
            y,
            numbers,
        ),
        "frame": (Regressor(named(scaled, linear, Retrain(Ridge(), 7)), "mlpoly"), FRAME, y, HOURS),
        "sparse": (Regressor(named(sgd, linear), "mlpoly"), sparse.csr_array(X), y, numbers),
        "labels": (Classifier(named(*classifiers), "mlpoly"), FRAME, WORDS, numbers),
        "dates as ids": (ForecastCombiner("mlpoly"), FORECASTS, y, HOURS.tz_convert(None)),
        "long": (ForecastCombiner(**shops), LONG, y, keyed),
        "long, corrected": (ForecastCombiner("mlpoly", **shops, **uncertain), LONG, y, keyed),
        "long, zoned": (ForecastCombiner("mlpoly", **shops, **uncertain), zoned, y, numbers),
        "long, months": (ForecastCombiner("mlpoly", **shops, **uncertain), months, y, numbers),
        "long, polars": (ForecastCombiner("mlpoly", **shops), pl.from_pandas(LONG), y, numbers),
        "long, dates as keys": (
            ForecastCombiner("mlpoly", by="shop", time="day"),
            LONG.assign(shop=np.tile(pd.date_range("2020-01-01", periods=4), 20)),
            y,
            numbers,
        ),
        "quantiles": (QuantileCombiner(**shops), CURVES, y, keyed),
        "per series": (PerSeries(Regressor(named(scaled, linear), "mlpoly"), "a"), FRAME, y, HOURS),
        "per series, timed": (
            PerSeries(ForecastCombiner("mlpoly", time="day"), "shop"),
            LONG,
            y,
            keyed,
        ),
        "River": (EnsembleRegressor([linear, sgd], "mlpoly", max_pending=50), FRAME, y, HOURS),
        "River, labels": (
            EnsembleClassifier(classifiers, "mlpoly", max_pending=50),
            FRAME,
            WORDS,
            numbers,
        ),
    }


def begin(model, X, y, ids):
    """Let the model learn 24 rows, and issue the next 16."""
    if hasattr(model, "learn_one"):
        model.learn_many(X[:24], y[:24])
    else:
        classes = {"classes": np.unique(y)} if is_classifier(model) else {}
        model.partial_fit(X[:24], y[:24], **classes)
    model.issue(X[24:40], ids[24:40])
    return model


def carry_on(model, X, y, ids):
    """Return the predictions for the other rows, whose outcomes come two batches late."""
    predictions = []
    for start in range(40, 80, 8):
        late, rows = slice(start - 16, start - 8), slice(start, start + 8)
        model.observe(y[late], ids[late])
        predictions += np.ravel(model.issue(X[rows], ids[rows])).tolist()
    return predictions


def reports():
    """Return reports of a long table, of quantiles and of a dated frame."""
    day, model = datetime.timedelta(days=1), ForecastCombiner(by="shop", time="day", coverage=0.8)
    return {
        "long": backtest(model, LONG, y, delay=day),
        "quantiles": backtest(QuantileCombiner(by="shop", time="day"), CURVES, y, delay=1),
        "dated": backtest(ForecastCombiner(coverage=0.8), FORECASTS.set_index(DAYS), y, delay=day),
        "delays": backtest(ForecastCombiner("biased"), FORECASTS, y, delay=np.arange(80) % 3),
    }


def learners():
    """Return models that are no ensembles, of which the pipeline is still warming up."""
    pipeline = make_online_pipeline(PCA(2), SGDRegressor(random_state=0), warm_up=30)
    models = {"pipeline": pipeline, "retrain": Retrain(Ridge(), every=7)}
    return {name: model.partial_fit(FRAME[:24], y[:24]) for name, model in models.items()}


def learner_carries_on(model):
    return model.partial_fit(FRAME[24:], y[24:]).predict(FRAME).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    interrupted = (
        Regressor(named(Mean("interrupt", 5))),
        EnsembleRegressor([RiverMean("interrupt", 5)]),
    )
    for model in interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            stored_experts.carry_on(model, FRAME, y)
    fixture = {"versions": VERSIONS, "interrupted": pickle.dumps(interrupted)}
    fixture["jobs"] = {
        name: (pickle.dumps(begin(*job)), carry_on(*job)) for name, job in jobs().items()
    }
    streams = stored_experts.streams()
    fixture["experts"] = {
        name: (pickle.dumps(model), stored_experts.carry_on(model, *streams[name][1:]))
        for name, model in stored_experts.running_models().items()
    }
    fixture["learners"] = {
        name: (pickle.dumps(model), learner_carries_on(model)) for name, model in learners().items()
    }
    fixture["reports"] = {
        name: (pickle.dumps(report), report.to_frame()["loss"].tolist())
        for name, report in reports().items()
    }
    with gzip.open(fixture_of(FORMAT_VERSION), "xb") as file:
        pickle.dump(fixture, file, protocol=4)
