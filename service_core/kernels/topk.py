"""The k best of a stream of (merit, key): higher merit first, then the lower key.

A key is a row, or a pair of rows. Merit is the score, its magnitude, or minus the distance.
"""

from typing import NamedTuple

import numpy as np

from service_core.kernels.jit import OutF64, OutI64, i64, inline, kernel

VACANT = np.iinfo(np.int64).max
"""The key of a place that nothing has taken. It loses every tie."""


class Best(NamedTuple):
    """A heap with its worst entry first, so `merits[0]` is the threshold that a newcomer must reach."""

    merits: OutF64
    keys: OutI64


def new_best(k: int) -> Best:
    """Return room for k entries, at least one. A kernel calls `clear` before it uses them."""
    return Best(np.empty(k or 1), np.empty(k or 1, np.int64))


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the left and right rows of pair keys."""
    return keys >> 32, keys & 0xFFFFFFFF


@inline
def pair_key(left: int, right: int, unordered: bool) -> int:
    """Return a key that sorts by left row, then right. An unordered pair has its lower row on the left."""
    if unordered and right < left:
        return (i64(right) << 32) | i64(left)
    return (i64(left) << 32) | i64(right)


@inline
def clear(best: Best, floor: float) -> None:
    """Empty the heap, so that it takes any merit from `floor` up."""
    for place in range(best.keys.size):
        best.merits[place] = floor
        best.keys[place] = VACANT


@inline
def would_enter(best: Best, merit: float, key: int) -> bool:
    return merit > best.merits[0] or (merit == best.merits[0] and key < best.keys[0])


@inline
def offer(best: Best, merit: float, key: int) -> None:
    """Keep an entry if it beats the worst one held."""
    if would_enter(best, merit, key):
        replace_worst(best, merit, key)


@inline
def replace_worst(best: Best, merit: float, key: int) -> None:
    _sink(best.merits, best.keys, best.keys.size, merit, key)


@inline
def finish(best: Best) -> int:
    """Sort the heap best first, and return how many places are taken."""
    taken = 0
    for last in range(best.keys.size - 1, -1, -1):
        taken += _retire(best, last)
    return taken


@inline
def finish_unless_cancelled(best: Best, moment: np.ndarray) -> int:
    """Do as `finish`, but leave no results once a deadline is cancelled: sorting millions takes seconds."""
    taken = 0
    for last in range(best.keys.size - 1, -1, -1):
        if moment[0] == 0:
            return 0
        taken += _retire(best, last)
    return taken


@inline
def _retire(best: Best, last: int) -> bool:
    """Move the worst entry of the heap to its last place, and tell whether that entry is a result."""
    merits, keys = best
    merit, key = merits[last], keys[last]
    merits[last], keys[last] = merits[0], keys[0]
    if last:
        _sink(merits, keys, last, merit, key)
    return keys[last] != VACANT


@kernel
def _sink(merits: np.ndarray, keys: np.ndarray, size: int, merit: float, key: int) -> None:
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            child += _worse(merits[child + 1], keys[child + 1], merits[child], keys[child])
        if not _worse(merits[child], keys[child], merit, key):
            break
        merits[place], keys[place] = merits[child], keys[child]
        place = child
    merits[place], keys[place] = merit, key


@inline
def _worse(merit: float, key: int, other_merit: float, other_key: int) -> bool:
    return (merit < other_merit) | ((merit == other_merit) & (key > other_key))
