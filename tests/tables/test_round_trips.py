"""One table, sent through files and libraries, shuffled and cut into calls, gives one result."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

from skexperts import PerSeries, QuantileCombiner

from shops import TABLE, N, combiner, y

KEYS = [
    [7, 8, 9],
    ["007", "8", "2b"],  # a file without the last one is read as numbers
    ["Bath", "York", "St Ives"],
    [0.1, 2.0, 3.5],
    list(pd.date_range("2020-01-01", periods=3)),
]
TIMES = [
    np.arange(N // 3),
    pd.date_range("2024-01-01", periods=N // 3),
    pd.date_range("2024-01-01", periods=N // 3).date,
    pd.date_range("2024-10-26 18:00", periods=N // 3, freq="h", tz="Europe/Berlin"),
    pd.date_range("2024-03-20", periods=N // 3, tz="Europe/Berlin"),
    pd.date_range("2024-01-01 00:00:00.000000001", periods=N // 3, freq="30ns"),
]


def csv(frame):
    return io.BytesIO(frame.to_csv(index=False).encode())


def parquet(frame):
    return io.BytesIO(frame.to_parquet(index=False))


WAYS = [
    lambda frame: frame,
    lambda frame: frame.astype({"shop": "category"}),
    lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    lambda frame: pd.read_csv(csv(frame)),
    lambda frame: pd.read_csv(csv(frame), dtype={"shop": str, "day": "category"}).pipe(numbered),
    lambda frame: pl.read_csv(csv(frame)),
    lambda frame: pa.csv.read_csv(csv(frame)),
    lambda frame: pd.read_parquet(parquet(frame)),
    lambda frame: pl.read_parquet(parquet(frame)),
    lambda frame: pa.parquet.read_table(parquet(frame), read_dictionary=["shop"]),
]


def numbered(frame):
    """Leave times as categories of texts, unless they are numbers."""
    return frame.astype({"day": int}) if frame.day.iloc[0].isdigit() else frame


@pytest.mark.filterwarnings("error", "ignore:The times in 'day' run backwards, newest first")
@pytest.mark.parametrize("seed", range(60))
def test_every_way_gives_the_clean_tables_predictions(seed):
    rng = np.random.default_rng(seed)
    table = TABLE.assign(shop=KEYS[seed % 5] * (N // 3), day=TIMES[seed % 6].repeat(3))
    table = table[(table.index % 3 < 2) | (table.index < N // 2)]
    model = [
        combiner(correction="recent", coverage=0.8),
        PerSeries(combiner(by=None), "shop"),
        QuantileCombiner(by="shop", time="day"),
    ][rng.integers(3)]
    if isinstance(model, QuantileCombiner):
        table = table.rename(columns={"a": "p:0.1", "b": "p:0.9", "c": "q:0.1"})
    expected = clone(model).partial_fit_predict(table, y[table.index])

    cuts = [0, *np.sort(rng.choice(np.arange(3, N, 3), 4, replace=False)), N]
    for start, stop in itertools.pairwise(cuts):
        rows = rng.permutation(np.flatnonzero((table.index >= start) & (table.index < stop)))
        part = table.iloc[rows]
        if start:
            part = part[rng.permutation(part.columns)]
        part = WAYS[rng.integers(len(WAYS))](part)
        outcomes = y[table.index[rows]].to_numpy()
        assert_allclose(model.partial_fit_predict(part, outcomes), expected[rows], rtol=1e-9)
