"""The scan of a block index for one query: bounds in float32 and int8, true scores only for survivors.

Bounds live on the probe's scale, where a row is worth

    dot_weight * (unit query . scaled row) + offset_weight * offset

The offset is the row's scaled bias or, for distances, its squared norm. Both terms lie in [-1, 1] whatever
the data's magnitude, so float32 neither overflows nor loses what matters.
"""

import math
from typing import NamedTuple

import numpy as np

from service_core.exact import layout
from service_core.exact.layout import BlockIndex
from service_core.kernels import simd
from service_core.kernels.clock import passed
from service_core.kernels.dense import Dense, dot, score
from service_core.kernels.goal import COSINE, EUCLIDEAN, SLACK, Goal, merit_of
from service_core.kernels.jit import inline, kernel
from service_core.kernels.simd import LANES
from service_core.kernels.sparse import contains
from service_core.kernels.topk import Best, offer, pair_key, would_enter

f32 = np.float32

UNDERFLOW = 1e-30
"""Covers every value on the probe's scale that is too small for float32."""

LIKELY_SHARE = 0.25
"""Clusters are visited in order of a guess that counts this share of the bound on their residuals."""

CLUSTERS_PER_CLOCK_READ = 32
CLUSTER_BITS = 23


class Query(NamedTuple):
    """One left row. Its results get the key pair_key(row, right row, unordered)."""

    vector: np.ndarray
    bias: float
    row: int
    unordered: bool
    excluded: np.ndarray  # rising right rows


class Probe(NamedTuple):
    sign: float  # -1 on the pass that looks for negative scores of large magnitude
    norm: float
    shift: float  # a score is (worth * size + shift) * sign
    size: float
    dot_weight: np.float32
    offset_weight: np.float32
    distance: bool


class Cost(NamedTuple):
    """`bound` is the highest merit of anything left unexamined: -inf if the scan finished."""

    scored: int
    pairs_read: int
    bound: float


def scratch_size(index: BlockIndex, width: int) -> int:
    """Return the number of float32 that `scan` needs."""
    return 3 * (width + LANES) + 3 * (len(index.clusters) + LANES)


@inline
def scan(
    index: BlockIndex,
    right: Dense,
    goal: Goal,
    query: Query,
    masks: np.ndarray,
    moment: np.ndarray,
    scratch: np.ndarray,
    best: Best,
) -> Cost:
    """Offer `best` every row that can enter it, among those that `masks` and the query allow."""
    scored, read, bound = 0, 0, -math.inf
    for turn in range(1 + goal.magnitude):
        probe = _probe(index, right, goal, query, 1.0 - 2.0 * turn)
        cost = _scan(index, right, goal, query, probe, masks, moment, scratch, best)
        scored, read, bound = scored + cost.scored, read + cost.pairs_read, max(bound, cost.bound)
    return Cost(scored, read, bound)


@inline
def _probe(index: BlockIndex, right: Dense, goal: Goal, query: Query, sign: float) -> Probe:
    norm = math.sqrt(dot(query.vector, query.vector))
    reach, offset, shift = norm * index.unit, 0.0, 0.0
    if goal.metric == COSINE:
        reach = 1.0 if reach else 0.0
    elif goal.metric == EUCLIDEAN:  # -|q - x|^2 / 2 = q . x - |x|^2 / 2 - |q|^2 / 2
        offset, shift = -(index.unit**2) / 2, -(norm**2) / 2
    else:
        offset = sign * index.bias_unit if right.bias.size else 0.0
        shift = sign * (query.bias + right.constant)
    size = reach + abs(offset)
    divisor = size if size else 1.0
    return Probe(
        sign, norm, shift, size, f32(reach / divisor), f32(offset / divisor), goal.metric == EUCLIDEAN
    )


@inline
def _floor(index: BlockIndex, probe: Probe, query: Query, merit: float) -> np.float32:
    """Return the worth below which a row cannot reach `merit`."""
    if merit == -math.inf or probe.size == 0:
        return f32(-math.inf)
    target = -(merit**2) / 2 if probe.distance else merit
    doubt = SLACK * (abs(target) + abs(probe.shift) + abs(query.bias))
    worth = min(4.0, max(-4.0, (target - probe.shift - doubt) / probe.size))
    return f32(worth - index.rounding * (abs(worth) + abs(probe.offset_weight)) - UNDERFLOW)


@inline
def _merit_bound(index: BlockIndex, probe: Probe, query: Query, worth: float) -> float:
    """Return the most merit that a row of this worth can have: the inverse of `_floor`."""
    worth += 2 * index.rounding * (abs(worth) + abs(probe.offset_weight)) + UNDERFLOW
    target = worth * probe.size + probe.shift + SLACK * (abs(probe.shift) + abs(query.bias))
    return -math.sqrt(max(0.0, -2 * target)) if probe.distance else target


@inline
def _sine(index: BlockIndex, cosine: np.float32) -> np.float32:
    return np.sqrt(max(f32(0), f32(1) - cosine * cosine) + f32(index.rounding))


@inline
def _bound(probe: Probe, summaries: np.ndarray, at: int, cosine: np.float32, sine: np.float32) -> np.float32:
    """Return the most that a member of a summary is worth, given the query's angle to the axis.

    The residual is perpendicular to the axis, so unit query . x <= along * cosine + across * sine.
    """
    summary = summaries[np.uint64(at)]
    low, high, across = summary[layout.ALONG_LOW], summary[layout.ALONG_HIGH], summary[layout.ACROSS]
    weight = probe.offset_weight
    if probe.distance and weight < 0:
        # Worth is a downward parabola in both parts, so it peaks nearest to the query's own.
        length = probe.dot_weight / (f32(-2) * weight)
        along, across = min(high, max(low, length * cosine)), min(across, length * sine)
        reach, offset = along * cosine, weight * (along * along + across * across)
    else:
        reach = max(low * cosine, high * cosine)
        offset = max(weight * summary[layout.BIAS_LOW], weight * summary[layout.BIAS_HIGH])
    return probe.dot_weight * (reach + across * sine + summary[layout.PAD]) + offset


@inline
def _multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Write vector @ matrix, for a matrix laid out in groups of 32 columns."""
    width = vector.size
    for group in range(matrix.size // (width * LANES)):
        base = group * width * LANES
        # Two chains of additions, since each must wait for the one before.
        even, odd = simd.zeros(), simd.zeros()
        for at in range(0, width - 1, 2):
            even = simd.add_scaled(even, simd.load(matrix, base + at * LANES), vector[np.uint64(at)])
            odd = simd.add_scaled(odd, simd.load(matrix, base + (at + 1) * LANES), vector[np.uint64(at + 1)])
        if width % 2:
            even = simd.add_scaled(even, simd.load(matrix, base + (width - 1) * LANES), vector[width - 1])
        simd.store(out, group * LANES, simd.add_scaled(even, odd, 1.0))


@inline
def _encode(index: BlockIndex, direction: np.ndarray, rotated: np.ndarray, codes: np.ndarray) -> np.float32:
    """Write the int16 codes of a unit query, and return the norm of its part beyond the prefix."""
    width = direction.size
    if index.rotation.size:
        _multiply(index.rotation, direction, rotated)
    else:
        for at in range(width):
            rotated[at] = direction[at]
    rotated[width] = 0
    limit = f32(index.query_range)
    for pair in range((width + 1) // 2):
        first = min(limit, max(-limit, np.rint(rotated[2 * pair] * limit)))
        second = min(limit, max(-limit, np.rint(rotated[2 * pair + 1] * limit)))
        simd.store_pair(codes, pair, np.int16(first), np.int16(second))
    tail = rotated[min(width, 2 * index.prefix) : width]
    return f32(math.sqrt(dot(tail, tail)))


@inline
def _sink(queue: np.ndarray, guesses: np.ndarray, place: int, size: int) -> None:
    """Restore a max-heap of clusters, ordered by their guesses, below one place."""
    cluster, guess = queue[place], guesses[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and guesses[child + 1] > guesses[child]
        if guesses[child] <= guess:
            break
        queue[place], guesses[place] = queue[child], guesses[child]
        place = child
    queue[place], guesses[place] = cluster, guess


@kernel
def _scan(
    index: BlockIndex,
    right: Dense,
    goal: Goal,
    query: Query,
    probe: Probe,
    masks: np.ndarray,
    moment: np.ndarray,
    scratch: np.ndarray,
    best: Best,
) -> Cost:
    width, count = query.vector.size, len(index.clusters)
    room, wide = width + LANES, count + LANES
    direction, rotated, codes = scratch[:width], scratch[room : 2 * room], scratch[2 * room : 3 * room]
    cosines = scratch[3 * room : 3 * room + wide]
    guesses = scratch[3 * room + wide : 3 * room + 2 * wide]
    queue = scratch[3 * room + 2 * wide :]  # float32 holds cluster numbers exactly

    shrink = probe.sign / probe.norm if probe.norm else 0.0
    for at in range(width):
        direction[at] = query.vector[at] * shrink
    _multiply(index.axes, direction, cosines)
    floor = _floor(index, probe, query, best.merits[0])

    # The likeliest cluster goes first. The threshold that it sets keeps most others out of the queue.
    likeliest, highest = 0, f32(-math.inf)
    for cluster in range(count):
        sine = _sine(index, cosines[cluster])
        guesses[cluster] = _bound(probe, index.clusters, cluster, cosines[cluster], sine * f32(LIKELY_SHARE))
        queue[cluster] = _bound(probe, index.clusters, cluster, cosines[cluster], sine)
        if guesses[cluster] > highest and queue[cluster] >= floor:
            likeliest, highest = cluster, guesses[cluster]
    if highest == -math.inf:
        return Cost(0, 0, -math.inf)

    tail = _encode(index, direction, rotated, codes) * probe.dot_weight
    step = probe.dot_weight / f32(index.query_range)
    pairs, places = (width + 1) // 2, index.rows.size
    offsets = (layout.SQUARE if probe.distance else layout.BIAS) * places
    # A zero query, or zero rows: all scores are equal, and only the key can decide.
    level = (
        merit_of(goal, score(goal.metric, query.vector, query.bias, right, 0))
        if probe.size == 0
        else math.inf
    )
    scored, read, visited, waiting, cluster = 0, 0, 0, 0, likeliest
    while True:
        cosine = cosines[cluster]
        sine = _sine(index, cosine)
        if _bound(probe, index.clusters, cluster, cosine, sine) >= floor:
            for block in range(index.first_block[cluster], index.first_block[cluster + 1]):
                mask = np.int64(masks[np.uint64(block)])
                if mask == 0 or _bound(probe, index.blocks, block, cosine, sine) < floor:
                    continue
                place, summary = block * LANES, index.blocks[np.uint64(block)]
                scale, error = step * summary[layout.SCALE], probe.dot_weight * summary[layout.ERROR]
                worth = simd.add_scaled(
                    simd.zeros(), simd.load(index.lanes, place), probe.dot_weight * cosine
                )
                if probe.offset_weight != 0:
                    worth = simd.add_scaled(
                        worth, simd.load(index.lanes, offsets + place), probe.offset_weight
                    )
                start = place * 2 * pairs
                worth = simd.add_scaled(
                    worth, simd.code_dots(index.codes, start, codes, 0, index.prefix), scale
                )
                read += index.prefix
                if index.prefix < pairs:
                    tails = simd.load(index.lanes, layout.TAIL * places + place)
                    if mask & simd.at_least(simd.add_scaled(worth, tails, tail), floor - error) == 0:
                        continue
                    rest = simd.code_dots(index.codes, start, codes, index.prefix, pairs)
                    worth = simd.add_scaled(worth, rest, scale)
                    read += pairs - index.prefix
                mask &= simd.at_least(worth, floor - error)
                while mask:
                    row = index.rows[np.uint64(place + simd.lowest_bit(mask))]
                    mask &= mask - 1
                    key = pair_key(query.row, row, query.unordered)
                    if not would_enter(best, level, key) or contains(
                        query.excluded, 0, query.excluded.size, row
                    ):
                        continue
                    value = score(goal.metric, query.vector, query.bias, right, row)
                    scored += 1
                    merit = merit_of(goal, value)
                    if merit <= goal.ceiling and not (goal.magnitude and (value < 0) != (probe.sign < 0)):
                        offer(best, merit, key)
                        floor = _floor(index, probe, query, best.merits[0])
                        mask &= simd.at_least(worth, floor - error)

        if visited == 0:
            for other in range(count):
                keep = (queue[other] >= floor) & (other != likeliest)
                queue[waiting], guesses[waiting] = other, guesses[other]
                waiting += keep
            for place in range(waiting // 2 - 1, -1, -1):
                _sink(queue, guesses, place, waiting)
        visited += 1
        if waiting == 0:
            return Cost(scored, read, -math.inf)
        if visited % CLUSTERS_PER_CLOCK_READ == 0 and passed(moment):
            highest = f32(-math.inf)
            for place in range(waiting):
                cluster = int(queue[place])
                sine = _sine(index, cosines[cluster])
                highest = max(highest, _bound(probe, index.clusters, cluster, cosines[cluster], sine))
            return Cost(
                scored, read, _merit_bound(index, probe, query, highest) if highest >= floor else -math.inf
            )
        cluster = int(queue[0])
        waiting -= 1
        queue[0], guesses[0] = queue[waiting], guesses[waiting]
        _sink(queue, guesses, 0, waiting)
