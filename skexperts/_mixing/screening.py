"""What the default's screens and its limit have done, and how the user is told."""

from collections.abc import Iterable
from typing import NamedTuple

from skexperts._typing import Floats

FEWEST_ROUNDS = 20  # a learner is often left out in its first few
_NEARLY_ALWAYS = 0.9  # an expert that is only often left out may still be of use


class Screening(NamedTuple):
    """Totals over all series. The arrays have an entry for each expert."""

    n_answered: Floats
    n_left_out: Floats  # rounds in which its forecast looked far off, and then lost to the mix
    n_limited: float  # outcomes

    @classmethod
    def total(cls, parts: Iterable["Screening"]) -> "Screening":
        """Add up those of several models with the same experts."""
        return cls._make(map(sum, zip(*parts, strict=True)))

    def nearly_always_left_out(self) -> list[int]:
        """Return the experts that were, in at least 90% of at least 20 rounds."""
        mostly_out = self.n_left_out >= _NEARLY_ALWAYS * self.n_answered
        useless = mostly_out & (self.n_answered >= FEWEST_ROUNDS)
        return [k for k, is_useless in enumerate(useless.tolist()) if is_useless]


def left_out_message(name: object) -> str:
    """Return the warning about an expert that is nearly always left out."""
    return (
        f"Expert {name!r} is nearly always left out of the mix: its forecasts lie far from the "
        "others and from the outcomes. It may be an id, a feature, a forecast in another unit, or "
        "a model that has diverged. Mend it or remove it."
    )
