"""The k best of a stream of tuples: higher merit first, then the lower rows, mode by mode."""

from typing import NamedTuple

import numpy as np

from service_core.kernels.jit import OutF64, OutTable, inline, kernel
from service_core.kernels.tensor import copy

NO_ROW = np.iinfo(np.int32).max
"""Fills a place that nothing has taken. It loses every tie."""


class BestTuples(NamedTuple):
    """A heap with its worst entry first, so `merits[0]` is the threshold that a newcomer must reach."""

    merits: OutF64
    tuples: OutTable

    @classmethod
    def empty(cls, k: int, modes: int, floor: float) -> "BestTuples":
        return cls(np.full(k, floor), np.full((k, modes), NO_ROW, np.int32))

    def taken(self) -> np.ndarray:
        """Return the tuples held, in no particular order."""
        return self.tuples[self.tuples[:, 0] != NO_ROW]


@inline
def loses(merit: float, rows: np.ndarray, other_merit: float, other_rows: np.ndarray) -> bool:
    """Tell whether every tuple of this merit that begins with `rows` ranks after another tuple."""
    if merit != other_merit:
        return merit < other_merit
    for level in range(rows.size):
        if rows[level] != other_rows[level]:
            return rows[level] > other_rows[level]
    return False


@kernel
def admit(best: BestTuples, merit: float, rows: np.ndarray) -> None:
    """Put a tuple in place of the worst one held."""
    merits, tuples = best
    place, child = 0, 1
    while child < merits.size:
        if child + 1 < merits.size and loses(merits[child + 1], tuples[child + 1], merits[child], tuples[child]):
            child += 1
        if not loses(merits[child], tuples[child], merit, rows):
            break
        merits[place] = merits[child]
        copy(tuples[child], tuples[place])
        place, child = child, 2 * child + 1
    merits[place] = merit
    copy(rows, tuples[place])
