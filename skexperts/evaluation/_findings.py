"""All that is known of a backtest, for its text and its plots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from skexperts._data.panel.timing import Timing
from skexperts._mixing.screening import Screening
from skexperts.evaluation._bands import Band, bands
from skexperts.evaluation._bounds import Bound, bound
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._scores import Scores

_USUAL_COVERAGES = (0.5, 0.8, 0.9, 0.95)


@dataclass
class Findings:
    """Each is computed when first needed, and none is stored."""

    replay: Replay
    index: Any
    timing: Timing
    scores: Scores
    screening: Screening | None

    @cached_property
    def bound(self) -> Bound:
        """What is proved about the regret."""
        return bound(self.replay, self.timing)

    @cached_property
    def bands(self) -> list[Band]:
        """The intervals, the narrowest first."""
        return bands(self.replay, self.timing)

    @property
    def bands_shown(self) -> list[Band]:
        """All that were asked for; of many quantiles, those nearest to the usual coverages."""
        if self.replay.levels is None or len(self.bands) <= len(_USUAL_COVERAGES):
            return self.bands
        coverages = [band.coverage for band in self.bands]
        nearest = {min(coverages, key=lambda c: abs(c - usual)) for usual in _USUAL_COVERAGES}
        return [band for band in self.bands if band.coverage in nearest]
