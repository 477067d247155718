"""Adds up votes by key, in bounded memory."""

import numpy as np

from service_core.kernels.draws import bits
from service_core.kernels.jit import F64, I64, OutF64, OutI64, entry, i64, u64
from service_core.kernels.simd import prefetch

KEPT_KEYS = 1 << 21
"""Past twice this many keys, only this many with the most votes are kept."""

LOOK_AHEAD = 16
EMPTY = -1


class Tally:
    """A hash table from non-negative keys to their total vote."""

    def __init__(self, keep: int = KEPT_KEYS) -> None:
        self._keep, self._size = keep, 0
        self._reset(0)

    def add(self, keys: np.ndarray, votes: np.ndarray) -> None:
        """Add int64 keys with their float64 votes."""
        if 4 * (self._size + len(keys)) > 3 * len(self._keys):
            held, totals = self.totals()
            if len(held) > 2 * self._keep:
                chosen = leaders(totals, self._keep)
                held, totals = held[chosen], totals[chosen]
            self._reset(len(held) + len(keys))
            self._size = _add(held, totals, self._keys, self._votes)
        self._size += _add(keys, votes, self._keys, self._votes)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the keys and their totals, in no particular but a repeatable order."""
        used = np.flatnonzero(self._keys != EMPTY)
        return self._keys[used], self._votes[used]

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the table itself: each slot's key, and its total."""
        return self._keys, self._votes

    def restore(self, keys: np.ndarray, votes: np.ndarray) -> None:
        """Take a copy of what `table` returned."""
        self._keys, self._votes, self._size = keys.copy(), votes.copy(), int(np.count_nonzero(keys != EMPTY))

    def _reset(self, room: int) -> None:
        slots = 1 << (3 * room // 2).bit_length()
        self._keys, self._votes, self._size = np.full(slots, EMPTY, np.int64), np.zeros(slots), 0


def leaders(votes: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the `count` highest votes; of equal ones, the first."""
    if len(votes) <= count:
        return np.arange(len(votes))
    cut = np.partition(votes, -count)[-count]
    above = np.flatnonzero(votes > cut)
    return np.concatenate([above, np.flatnonzero(votes == cut)[: count - len(above)]])


@entry
def _add(keys: I64, votes: F64, slots: OutI64, totals: OutF64) -> int:
    """Add by linear probing, and return the number of new keys. The table must have room for them all."""
    mask, new = u64(slots.size - 1), 0
    for at in range(keys.size):
        coming = i64(bits(0, keys[min(at + LOOK_AHEAD, keys.size - 1)]) & mask)
        prefetch(slots, coming)
        prefetch(totals, coming)
        slot = bits(0, keys[at]) & mask
        while slots[slot] != keys[at] and slots[slot] != EMPTY:
            slot = (slot + u64(1)) & mask
        new += slots[slot] == EMPTY
        slots[slot] = keys[at]
        totals[slot] += votes[at]
    return new
