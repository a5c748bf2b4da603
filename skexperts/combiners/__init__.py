"""Combiners: the rules that turn past losses into weights."""

from skexperts._storage import publish
from skexperts.combiners._ab_prod import ABProd
from skexperts.combiners._base import Combiner
from skexperts.combiners._biased import BiasedLazySubgradient, RescaledLazySubgradient, SafetyNet
from skexperts.combiners._custom import Rule
from skexperts.combiners._default.auto import Auto
from skexperts.combiners._exponential import FixedShare, Hedge, Prod, SecondOrderHedge
from skexperts.combiners._game import Game
from skexperts.combiners._leaders import AdaHedge, FollowTheLeader, Uniform
from skexperts.combiners._median import Median
from skexperts.combiners._nnls import NNLS
from skexperts.combiners._normal_hedge import NormalHedge
from skexperts.combiners._pool import Pool
from skexperts.combiners._ridge import OnlineRidge
from skexperts.combiners._second_order import BOA, MLEWA, MLPoly, MLProd
from skexperts.combiners._subgradient import GreedySubgradient, LazySubgradient

__all__ = [
    "BOA",
    "MLEWA",
    "NNLS",
    "ABProd",
    "AdaHedge",
    "Auto",
    "BiasedLazySubgradient",
    "Combiner",
    "FixedShare",
    "FollowTheLeader",
    "Game",
    "GreedySubgradient",
    "Hedge",
    "LazySubgradient",
    "MLPoly",
    "MLProd",
    "Median",
    "NormalHedge",
    "OnlineRidge",
    "Pool",
    "Prod",
    "RescaledLazySubgradient",
    "Rule",
    "SafetyNet",
    "SecondOrderHedge",
    "Uniform",
]
publish(globals())
