"""`max_per`: walks down a ranking, passing over rows with a value that is used up."""

from functools import lru_cache

import numpy as np

from service_core.catalogue.catalogue import Catalogue
from service_core.catalogue.eligible import Eligible
from service_core.catalogue.filters import all_of, unknown_attribute
from service_core.kernels.clock import Deadline
from service_core.kernels.found import Found
from service_core.kernels.goal import Goal
from service_core.kernels.jit import I64, OutI64, entry, i64, inline, u64
from service_core.ranking.steps import Search, Step

FIRST_STRETCH = 1.5
"""The first search asks for this many times the results. Later ones go by the share of rows that was kept."""

_SPREAD = 0x9E3779B97F4A7C15


class Caps(Step):
    reranks = False

    def __init__(self, max_per: dict[str, int], catalogue: Catalogue, goal: Goal, budget: int | None) -> None:
        """With a sampler's `budget`, every page walks down the same candidates."""
        for name in max_per:
            if name not in catalogue.attributes:
                raise unknown_attribute(catalogue.attributes, name)
        self._names, self._catalogue, self._goal, self._budget = list(max_per), catalogue, goal, budget
        self._limits = np.array([min(most, catalogue.size) for most in max_per.values()])

    def apply(self, before: Search, deadline: Deadline, k: int, eligible: Eligible) -> Found:
        """When a stretch runs out, the values used up are filtered from the next search, so each adds a result."""
        k = min(k, self._catalogue.size)
        stretch = max(k, min(self._budget, self._catalogue.size)) if self._budget else int(FIRST_STRETCH * k) + 8
        found = fresh = before(stretch, eligible)
        while True:
            places, used_up = self._walk(found.keys, k)
            kept, gained = found.take(places), len(places) - (len(found.keys) - len(fresh.keys))
            if len(places) == k or len(fresh.keys) < stretch or fresh.bound is not None:
                return kept.best(k, self._goal) if kept.sampling else kept  # A sampler's later finds may be better.
            if deadline.passed():
                return kept._replace(bound=float(fresh.ranked_by[-1]))
            owners, codes = used_up >> 32, used_up & 0xFFFFFFFF
            lacking = self._catalogue.lacking
            open_values = all_of([lacking(name, codes[owners == at]) for at, name in enumerate(self._names)])
            stretch = min(4 * stretch, (k - len(places)) * stretch // max(gained, 1) + 8)
            fresh = before(stretch, eligible.passing(open_values).without(np.sort(kept.keys).astype(np.int32)))
            found = kept.followed_by(fresh)

    def _walk(self, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the first k rows that the caps allow, and the keys of the values that they use up."""
        parts = [self._catalogue.codes_of(name, rows) for name in self._names]
        sizes = [_ones(len(rows)) if own is None else own for own, _ in parts]
        codes = parts[0][1] if len(parts) == 1 else np.concatenate([own for _, own in parts])
        counts, places = np.zeros(4 << len(codes).bit_length(), np.int64), np.empty(min(k, len(rows)), np.int64)
        used_up, cursors = np.empty(len(codes), np.int64), np.empty(len(parts), np.int64)
        every_size = sizes[0] if len(parts) == 1 else np.concatenate(sizes)
        taken, full = _keep_within(every_size, codes, self._limits, cursors, counts, places, used_up)
        return places[:taken], used_up[:full]


@lru_cache(16)
def _ones(count: int) -> np.ndarray:
    return np.ones(count, np.int64)


@entry
def _keep_within(
    sizes: I64, codes: I64, limits: I64, cursors: OutI64, counts: OutI64, places: OutI64, used_up: OutI64
) -> tuple[int, int]:
    """Fill `places` with the first rows whose values are all below their limits. Return the sizes of both outputs.

    `sizes` and `codes` have all the rows of one attribute, then those of the next; -1 is no value. A value's key is its
    attribute's number << 32 | its code. `counts` is a hash table of (key + 1, count), all zero, with a power of two of
    slots.
    """
    taken, full, rows = 0, 0, sizes.size // limits.size
    for owner in range(limits.size):
        cursors[owner] = cursors[owner - 1] + sizes[(owner - 1) * rows : owner * rows].sum() if owner else 0
    for row in range(rows):
        fits = taken < places.size
        for owner in range(limits.size):
            for code in codes[cursors[owner] : cursors[owner] + sizes[owner * rows + row]]:
                fits = fits and (code < 0 or counts[_slot(counts, owner << 32 | code) + 1] < limits[owner])
        for owner in range(limits.size):
            first = cursors[owner]
            cursors[owner] += sizes[owner * rows + row]
            for code in codes[first : cursors[owner] if fits else first]:
                if code >= 0:
                    key = owner << 32 | code
                    slot = _slot(counts, key)
                    counts[slot], counts[slot + 1] = key + 1, counts[slot + 1] + 1
                    if counts[slot + 1] == limits[owner]:
                        used_up[full] = key
                        full += 1
        if fits:
            places[taken] = row
            taken += 1
    return taken, full


@inline
def _slot(counts: np.ndarray, key: int) -> int:
    slot = i64((u64(key) * u64(_SPREAD)) >> u64(20)) & (counts.size - 2)
    while counts[slot] != 0 and counts[slot] != key + 1:
        slot = (slot + 2) & (counts.size - 2)
    return slot
