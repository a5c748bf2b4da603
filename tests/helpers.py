"""Streams, experts and rules that many tests use. Pickles and workers import this by name."""

import numpy as np
from river import base
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import SGDClassifier, SGDRegressor

from skexperts import OnlineEnsembleRegressor, combiners
from skexperts._engine import jit
from skexperts.combiners import ABProd, Rule, SafetyNet


class InverseRank(Rule):
    def init(self, n_experts):
        return np.zeros(n_experts)

    def weigh(self, total):
        return 1 / (1 + (total[:, None] > total).sum(axis=1)) ** 4

    def update(self, total, losses):
        return total + losses


BUILT_IN = {
    name: ABProd(horizon=500) if name == "ABProd" else getattr(combiners, name)()
    for name in combiners.__all__
    if name not in ("Combiner", "Game", "Rule")
}
RULES = BUILT_IN | {
    "own": InverseRank(),
    "nested": SafetyNet(SafetyNet("boa", InverseRank()), "biased"),
    "biased-gradient": combiners.BiasedLazySubgradient(gradient=True),
    "second-order-AB": ABProd(500, second_order=True),
    "forgetful": combiners.AdaHedge(forgetting=0.95, gradient=True),
}


def forecasts(n=300, noise=(1.0, 0.3, 2.0, 0.6), seed=0):
    rng = np.random.default_rng(seed)
    y = 10 + 3 * np.sin(np.arange(n) / 9) + rng.normal(size=n)
    return y[:, None] + rng.normal(size=(n, len(noise))) * noise, y


def regression(n=200, n_features=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, n_features))
    return X, X @ np.arange(1.0, n_features + 1) + 2 + 0.3 * rng.normal(size=n)


def classification(n=200, labels=("no", "yes"), seed=0):
    X, y = regression(n, seed=seed)
    edges = np.quantile(y, np.linspace(0, 1, len(labels) + 1)[1:-1])
    return X, np.array(labels)[np.searchsorted(edges, y)]


def two_sgds(**options):
    experts = [("fast", SGDRegressor(power_t=1, eta0=0.1)), ("safe", SGDRegressor(eta0=0.05))]
    return OnlineEnsembleRegressor(experts, **options)


def rmse(predicted, y):
    return np.sqrt(np.mean((np.asarray(predicted) - y) ** 2))


class PlainSGD(SGDRegressor):
    """A subclass, so it takes the general path."""


class PlainSGDClassifier(SGDClassifier):
    """A subclass, so it takes the general path."""


class Mean(RegressorMixin, BaseEstimator):
    """Predicts the mean so far. It has the `fault` while it has seen `start` to `stop` rows."""

    def __init__(self, fault=None, start=0, stop=np.inf):
        self.fault, self.start, self.stop = fault, start, stop

    def _fails(self, fault):
        return self.fault == fault and self.start <= self.n_ < self.stop

    def partial_fit(self, X, y):
        self.n_, self.sum_ = getattr(self, "n_", 0), getattr(self, "sum_", 0.0)
        fails, interrupted = self._fails("learn"), self._fails("interrupt")
        self.n_, self.sum_ = self.n_ + len(y), self.sum_ + np.sum(y)
        if fails:
            raise OSError("disk full")
        if interrupted:
            raise KeyboardInterrupt
        return self

    def predict(self, X):
        if self._fails("raise"):
            raise OSError("disk full")
        value = (
            np.nan if self._fails("nan") else np.inf if self._fails("inf") else self.sum_ / self.n_
        )
        return np.full(X.shape[0], value)


class RiverMean(base.Regressor):
    """The same for River."""

    def __init__(self, fault=None, start=0, stop=10**9):
        self.fault, self.start, self.stop = fault, start, stop
        self.mean = Mean(fault, start, stop)
        self.seen = None

    def learn_one(self, x, y):
        self.seen = dict(x)
        self.mean.partial_fit(None, [y])

    def predict_one(self, x):
        return self.mean.predict(np.zeros((1, 1)))[0] if hasattr(self.mean, "n_") else None


def never_compiled(kernel):
    """Return a stand-in for a kernel that always runs as plain Python."""
    twin = jit.Kernel(kernel.function, 1, 1)
    twin._should_compile = lambda *_: False
    return twin
