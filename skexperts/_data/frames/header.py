"""The labels and the width of a table, and whether they are those of earlier tables."""

from typing import NamedTuple

from skexperts._data.frames.tables import are_names, column_names
from skexperts._typing import Label, Table
from skexperts._warnings import warn_user


class Header(NamedTuple):
    """A table's columns. It outlives the conversion of a frame to an array."""

    labels: list[Label] | None  # None for an array
    width: int
    depth: int | None = None  # the last axis of a 3-D array, which was laid out flat

    @classmethod
    def of(cls, X: Table) -> "Header":
        """Return the header of a table with two axes."""
        return cls(column_names(X), X.shape[1])

    @property
    def names(self) -> list[Label] | None:
        """The labels, unless they are just 0, 1, 2 and so on, as in a frame made from an array."""
        return None if self.labels == list(range(self.width)) else self.labels

    def check(self, labels: list[Label] | None, width: int, owner: str) -> None:
        """Refuse columns other than the `width` with these `labels`, in scikit-learn's words."""
        if self.labels is not None and labels is not None and self.labels != labels:
            raise ValueError(mismatch(self.labels, labels))
        if self.width != width:
            raise ValueError(
                f"X has {self.width} features, but {owner} is expecting {width} features as input."
            )
        if self.labels == labels or are_names(self.labels) == are_names(labels):
            return
        if are_names(self.labels):
            warn_user(f"X has feature names, but {owner} was fitted without feature names")
        else:
            warn_user(
                f"X does not have valid feature names, but {owner} was fitted with feature names"
            )


def mismatch(given: list[Label], known: list[Label]) -> str:
    """Return scikit-learn's message for labels that differ from the `known` ones."""
    message = "The feature names should match those that were passed during fit.\n"
    for title, these, others in (
        ("Feature names unseen at fit time:", given, known),
        ("Feature names seen at fit time, yet now missing:", known, given),
    ):
        odd = sorted(map(str, set(these) - set(others)))
        shown = odd if len(odd) <= 5 else [*odd[:5], "..."]
        if shown:
            message += title + "\n" + "".join(f"- {name}\n" for name in shown)
    if set(given) == set(known):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message
