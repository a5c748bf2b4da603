"""A clean long table of three shops, for the tests that spoil it."""

import numpy as np
import pandas as pd

from skexperts import ForecastCombiner

rng = np.random.default_rng(0)
N = 72
DAYS = pd.date_range("2024-10-15", periods=N // 3)
y = pd.Series(rng.normal(300, 10, N))
TABLE = pd.DataFrame({"shop": [7, 8, 9] * (N // 3), "day": DAYS.repeat(3)})
TABLE = TABLE.assign(a=rng.normal(y, 3), b=rng.normal(y, 10), c=rng.normal(y, 20))
PAST, REST = slice(0, N // 2), slice(N // 2, N)


def combiner(**options):
    return ForecastCombiner(**{"by": "shop", "time": "day"} | options)
