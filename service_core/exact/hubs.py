"""The pairs of binary rows with the most shared columns, when a few thousand long rows hold them all.

A panel is 512 rows, kept as one bit set per column. Adding up the sets of a row's columns, in counters that
are sliced by bit, gives what it shares with all 512 at once.
"""

import math
from typing import NamedTuple

import numpy as np

from service_core.kernels import bitsets
from service_core.kernels.bitsets import BITS, WORDS
from service_core.kernels.clock import Deadline, passed
from service_core.kernels.found import Found, outcome
from service_core.kernels.goal import Goal
from service_core.kernels.jit import F64, I64, OutI64, entry, inline, u64
from service_core.kernels.simd import lowest_bit, prefetch
from service_core.kernels.sparse import Lists, Sparse, length, listed
from service_core.kernels.topk import Best, clear, finish_unless_cancelled, new_best, offer, pair_key, would_enter

MOST_HUBS = 16 * BITS
"""The work grows with the square of the number of hubs; past this, inverted lists are faster."""

MOST_COLUMNS = 1 << 24
PLANES = 33
LOOK_AHEAD = 16


class _Hubs(NamedTuple):
    rows: Lists
    order: I64  # the longest rows, by falling length
    beyond: int  # the length of the longest other row
    excluded: Lists


def top_of_hubs(matrix: Sparse, k: int, goal: Goal, excluded: Lists, deadline: Deadline) -> Found | Goal:
    """Return the k best pairs or, if shorter rows may matter, the goal with a floor that the k-th reaches."""
    lengths, width = matrix.squares, len(matrix.columns.start) - 1
    if width > MOST_COLUMNS:
        return goal
    beyond = np.partition(lengths, -MOST_HUBS)[-MOST_HUBS] if len(lengths) > MOST_HUBS else 0
    longest = np.flatnonzero(lengths > beyond)
    hubs = _Hubs(matrix.rows, longest[np.argsort(-lengths[longest])], int(beyond), excluded)
    words = np.zeros((width + 1) * WORDS, np.int64)
    panel = words[-words.ctypes.data % 64 // 8 :]  # One cache line per column.
    best = new_best(min(k, len(lengths) ** 2))
    taken, scored, bound = _search(hubs, goal.floor, panel, np.empty(PLANES * WORDS, np.int64), deadline.moment, best)
    if taken < 0:
        return goal._replace(floor=float(best.merits[0]))
    return outcome(best.keys[:taken], best.merits[:taken], goal, scored, bound)


@entry
def _search(
    hubs: _Hubs, floor: float, panel: OutI64, planes: OutI64, moment: F64, best: Best
) -> tuple[int, int, float]:
    """Return the number of results, or -1 to give up; the pairs scored; and the bound after a time limit."""
    clear(best, max(floor, 1.0))
    rows, scored = hubs.rows, 0
    for first in range(0, hubs.order.size + 1, BITS):
        rank = first
        # Two rows share at most the columns of the shorter.
        while rank < hubs.order.size and length(rows, hubs.order[rank]) >= best.merits[0]:
            row = hubs.order[rank]
            if rank > 1 and rank % 16 == 2 and passed(moment):
                return (
                    finish_unless_cancelled(best, moment),
                    scored,
                    float(length(rows, hubs.order[min(rank, first + BITS)])),
                )
            depth = _count(rows, row, panel, planes, np.ceil(best.merits[0]))
            if depth:
                scored += _offer(hubs, row, first, planes, depth, best)
            if rank < first + BITS:
                word, bit = (rank - first) // 64, 1 << (rank - first) % 64
                for at in range(u64(rows.start[row]), u64(rows.start[row + 1])):
                    panel[u64(rows.indices[at] * WORDS + word)] |= bit
            rank += 1
        if hubs.beyond >= best.merits[0]:
            return -1, scored, 0.0
        if rank <= first + BITS:
            break
        for row in hubs.order[first : first + BITS]:
            for at in range(u64(rows.start[row]), u64(rows.start[row + 1])):
                bitsets.store(panel, rows.indices[at], bitsets.empty())
    return finish_unless_cancelled(best, moment), scored, -math.inf


@inline
def _count(rows: Lists, row: int, panel: np.ndarray, planes: np.ndarray, needed: float) -> int:
    """Write bit p of each panel row's count into plane p. Return how many planes, or 0 if none reaches `needed`."""
    first, stop, columns = rows.start[row], rows.start[row + 1], rows.indices
    depth = 3
    ones = twos = fours = nothing = bitsets.empty()
    for at in range(first, stop, 8):
        # Every count is below 2^depth, and each remaining column adds at most 1.
        if (1 << depth) + stop - at <= needed:
            return 0
        for coming in range(at + LOOK_AHEAD, min(at + LOOK_AHEAD + 8, stop)):
            prefetch(panel, columns[u64(coming)] * WORDS)
        # The carry-save tree of Harley and Seal: only one carry in eight leaves the registers.
        ones, two = _add_pair(ones, panel, columns, at, stop)
        ones, other_two = _add_pair(ones, panel, columns, at + 2, stop)
        twos, four = bitsets.add(twos, two, other_two)
        ones, two = _add_pair(ones, panel, columns, at + 4, stop)
        ones, other_two = _add_pair(ones, panel, columns, at + 6, stop)
        twos, other_four = bitsets.add(twos, two, other_two)
        fours, carry = bitsets.add(fours, four, other_four)
        for plane in range(3, depth):
            total, carry = bitsets.add(bitsets.load(planes, plane), carry, nothing)
            bitsets.store(planes, plane, total)
        if bitsets.has_any(carry):
            bitsets.store(planes, depth, carry)
            depth += 1
    bitsets.store(planes, 0, ones)
    bitsets.store(planes, 1, twos)
    bitsets.store(planes, 2, fours)
    return depth if 1 << depth > needed else 0


@inline
def _add_pair(ones: object, panel: np.ndarray, columns: np.ndarray, at: int, stop: int) -> tuple[object, object]:
    one = bitsets.load(panel, columns[u64(at)]) if at < stop else bitsets.empty()
    other = bitsets.load(panel, columns[u64(at + 1)]) if at + 1 < stop else bitsets.empty()
    return bitsets.add(ones, one, other)


@inline
def _offer(hubs: _Hubs, row: int, first: int, planes: np.ndarray, depth: int, best: Best) -> int:
    """Offer a row's pairs with the panel that reach the threshold, and return their number."""
    needed, scored = math.ceil(best.merits[0]), 0
    for word in range(WORDS):
        reaching = -1  # Compare every count with `needed`, from the lowest bit up.
        for plane in range(depth):
            bits = planes[u64(plane * WORDS + word)]
            reaching = reaching & bits if needed >> plane & 1 else reaching | bits
        while reaching:
            bit, count = lowest_bit(reaching), 0
            reaching &= reaching - 1
            for plane in range(depth):
                count |= (planes[u64(plane * WORDS + word)] >> bit & 1) << plane
            key = pair_key(row, hubs.order[first + 64 * word + bit], True)
            if would_enter(best, count, key) and not listed(hubs.excluded, key >> 32, key & 0xFFFFFFFF):
                offer(best, float(count), key)
            scored += 1
    return scored
