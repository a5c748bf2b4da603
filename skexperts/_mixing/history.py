"""Records a run round by round, for those who ask. Models themselves keep no history."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skexperts._mixing.stage import Mixed
from skexperts._typing import Floats, Ints


@dataclass
class History:
    """The forecasts and mixes of a run, and for a long table the rows of each series."""

    chunks: list[tuple[Floats, ...]] = field(default_factory=list)
    series: dict[Any, Ints] | None = None

    def add(self, forecasts: Floats, mixed: Mixed) -> None:
        """Keep a chunk."""
        self.chunks.append((forecasts, *mixed))

    def compact(self) -> tuple[Floats, Mixed]:
        """Join the chunks into one, and return it."""
        self.chunks = [tuple(map(np.concatenate, zip(*self.chunks, strict=True)))]
        return self.chunks[0][0], Mixed._make(self.chunks[0][1:])

    def reorder(self, order: Ints) -> None:
        """Put the rows, which ran in `order`, back in that of the input."""
        self.compact()
        back = order.argsort()
        self.chunks = [tuple(array[back] for array in self.chunks[0])]
        if self.series is not None:
            self.series = {key: order[rows] for key, rows in self.series.items()}

    def join(self, parts: dict[Any, "History"]) -> None:
        """Take over the histories of series that ran one after the other."""
        self.series, start = {}, 0
        for key, part in parts.items():
            n = sum(len(chunk[0]) for chunk in part.chunks)
            for inner, rows in (part.series or {None: np.arange(n)}).items():
                self.series[key if inner is None else (key, inner)] = start + rows
            self.chunks += part.chunks
            start += n
