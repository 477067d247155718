"""Exact search over dense vectors: one query, a batch, or all pairs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from service_core.exact import layout
from service_core.exact.layout import BlockIndex, build_layout, lane_masks, squares_of
from service_core.exact.scan import Query, scan, scratch_size
from service_core.kernels.clock import NEVER, Deadline, passed
from service_core.kernels.dense import LOOK_AHEAD, Dense, announce, bias_of, score, score_keys
from service_core.kernels.found import Found, outcome
from service_core.kernels.goal import COSINE, DOT, EUCLIDEAN, SLACK, Goal, merit_of
from service_core.kernels.jit import F32, F64, I32, I64, NO_I32, U32, OutF32, OutF64, OutI64, OutU32, entry
from service_core.kernels.simd import LANES
from service_core.kernels.sparse import NO_LISTS, Lists
from service_core.kernels.topk import Best, clear, finish, new_best, offer, pair_key, would_enter

TRIAL_QUERIES = 48

PREFIX_TEST_COST = 3
"""What testing a block's prefix costs, counted in pairs of dimensions read."""


def build_index(side: Dense, cosine: bool = False, queries: np.ndarray | None = None) -> BlockIndex:
    """Index some vectors, with the prefix that reads least on a trial of `queries`, or of their own rows."""
    queries = side.vectors if queries is None else queries
    trial = queries[np.random.default_rng(0).integers(len(queries), size=TRIAL_QUERIES)]
    index, tails = build_layout(side, cosine, float(np.sqrt(squares_of(trial)).mean()))
    if not tails:
        return index
    goal = Goal(COSINE if cosine else DOT)

    def pairs_read(prefix: int) -> int:
        index.lanes[layout.TAIL] = tails.get(prefix, 0)
        searcher = DenseSearch(index._replace(prefix=prefix), side)
        return sum(searcher.count_reads(vector, goal) for vector in trial)

    whole = pairs_read(index.prefix)
    tests = PREFIX_TEST_COST * whole / index.prefix
    costs = {prefix: pairs_read(prefix) + tests for prefix in tails} | {index.prefix: whole}
    prefix = min(costs, key=lambda prefix: costs[prefix])
    index.lanes[layout.TAIL] = tails.get(prefix, 0)
    return index._replace(prefix=prefix)


class Batch(NamedTuple):
    """Query i leaves out `excluded` list i, and its results go to places [start[i], start[i + 1])."""

    queries: Dense
    excluded: Lists
    start: I64


def batch_of(
    vectors: np.ndarray,
    sizes: Sequence[int],
    biases: Sequence[float] = (),
    excluded: Sequence[np.ndarray] = (),
) -> Batch:
    """Return the batch that asks for `sizes[i]` results, at least one, for each float32 vector."""
    lengths = [len(rows) for rows in excluded] or np.zeros(len(vectors), np.int64)
    lists = Lists(np.concatenate([[0], np.cumsum(lengths)]), np.concatenate([NO_I32, *excluded]))
    return Batch(Dense(vectors, np.array(biases, np.float32)), lists, np.concatenate([[0], np.cumsum(sizes)]))


class _Visits(NamedTuple):
    """Left rows in order of falling bound on their merit."""

    rows: I64
    bounds: F64
    excluded: Lists
    places: I32  # within one set, each row's place in the index; otherwise empty


class DenseSearch:
    """Searches one indexed set of vectors. Any number of threads may share it."""

    def __init__(self, index: BlockIndex, side: Dense) -> None:
        self.index, self.side = index, side
        self.count, width = side.vectors.shape
        self.everything = lane_masks(index)
        self._scratch_size = scratch_size(index, width)

    def one(
        self,
        vector: np.ndarray,
        k: int,
        goal: Goal,
        bias: float = 0.0,
        excluded: np.ndarray = NO_I32,
        masks: np.ndarray | None = None,
        deadline: Deadline = NEVER,
    ) -> Found:
        """Return the k best rows for a finite float32 vector, of those in `masks` and not `excluded`."""
        best = new_best(min(k, self.count))
        masks = self.everything if masks is None else masks
        scratch = np.empty(self._scratch_size, np.float32)
        taken, scored, _, bound = _one(
            self.index, self.side, goal, vector, bias, excluded, masks, deadline.moment, scratch, best
        )
        return self._found(best, taken, goal, scored, bound, vector, bias)

    def among(
        self, rows: np.ndarray, vector: np.ndarray, k: int, goal: Goal, bias: float, excluded: np.ndarray
    ) -> Found:
        """Return what `one` would for a few rising int32 rows, by scoring those alone."""
        best = new_best(min(k, len(rows)))
        taken, scored = _among(self.side, goal, vector, bias, rows, excluded, best)
        return self._found(best, taken, goal, scored, -math.inf, vector, bias)

    def count_reads(self, vector: np.ndarray, goal: Goal) -> int:
        """Return how many pairs of dimensions of a block a search for the top 10 reads."""
        scratch = np.empty(self._scratch_size, np.float32)
        arguments = (goal, vector, 0.0, NO_I32, self.everything, NEVER.moment, scratch, new_best(10))
        return _one(self.index, self.side, *arguments)[2]

    def many(self, batch: Batch, goal: Goal, masks: np.ndarray | None, deadline: Deadline) -> list[Found]:
        """Return what `one` would for each query of a batch, from a single call of the kernel."""
        count = len(batch.start) - 1
        best = new_best(int(batch.start[-1]))
        taken, scored, bounds = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
        masks = self.everything if masks is None else masks
        scratch = np.empty(self._scratch_size, np.float32)
        _many(
            self.index, self.side, goal, batch, masks, deadline.moment, scratch, best, taken, scored, bounds
        )
        costs = zip(batch.start.tolist(), taken.tolist(), scored.tolist(), bounds.tolist(), strict=False)
        return [
            outcome(best.keys[first : first + size], best.merits[first : first + size], goal, work, bound)
            for first, size, work, bound in costs
        ]

    def pairs(
        self, left: Dense | None, k: int, goal: Goal, excluded: Lists = NO_LISTS, deadline: Deadline = NEVER
    ) -> Found:
        """Return the k best pairs of a `left` row and an indexed row, or with None, of two indexed rows."""
        places = NO_I32
        if left is None:
            used = np.flatnonzero(self.index.rows >= 0)
            places = np.empty(self.count, np.int32)
            places[self.index.rows[used]] = used
        side = self.side if left is None else left
        bounds = self._bounds(side, left is None, goal)
        rows = np.argsort(-bounds, kind="stable")
        best = new_best(min(k, len(rows) * self.count))
        scratch = np.empty(self._scratch_size, np.float32)
        visits = _Visits(rows, bounds[rows], excluded, places)
        taken, scored, bound = _pairs(
            self.index, self.side, goal, side, visits, self.everything.copy(), deadline.moment, scratch, best
        )
        keys, scores = best.keys[:taken], np.empty(taken)
        score_keys(goal.metric, side, self.side, keys, scores)
        return outcome(keys, scores, goal, scored, bound)

    def _found(
        self, best: Best, taken: int, goal: Goal, scored: int, bound: float, vector: np.ndarray, bias: float
    ) -> Found:
        scores, keys = best if taken == len(best.keys) else (best.merits[:taken], best.keys[:taken])
        if goal.magnitude or goal.metric == EUCLIDEAN:
            score_keys(goal.metric, Dense(vector[None], np.float32([bias])), self.side, keys, scores)
        return outcome(keys, scores, goal, scored, bound)

    def _bounds(self, left: Dense, within: bool, goal: Goal) -> np.ndarray:
        """Return the most merit of each left row with any right row that is still to come."""
        if goal.metric == EUCLIDEAN:
            return np.zeros(len(left.vectors))
        norms = np.sqrt(squares_of(left.vectors))
        if goal.metric == COSINE:
            return np.sign(norms * self.index.unit)
        # Within one set, a pair is found from its longer vector.
        reach = norms * (norms if within else self.index.unit)
        own = left.bias.astype(np.float64) if left.bias.size else 0.0
        spread = self.index.bias_unit if self.side.bias.size else 0.0
        shift = own + self.side.constant
        doubt = SLACK * (reach + spread + np.abs(own) + abs(self.side.constant))
        return reach + spread + (np.abs(shift) if goal.magnitude else shift) + doubt


@entry
def _one(
    index: BlockIndex,
    right: Dense,
    goal: Goal,
    vector: F32,
    bias: float,
    excluded: I32,
    masks: U32,
    moment: F64,
    scratch: OutF32,
    best: Best,
) -> tuple[int, int, int, float]:
    clear(best, goal.floor)
    query = Query(vector, bias, 0, False, excluded)
    cost = scan(index, right, goal, query, masks, moment, scratch, best)
    return finish(best), cost.scored, cost.pairs_read, cost.bound


@entry
def _among(
    right: Dense, goal: Goal, vector: F32, bias: float, rows: I32, excluded: I32, best: Best
) -> tuple[int, int]:
    clear(best, goal.floor)
    scored, skip = 0, 0
    for at in range(rows.size):
        announce(right, rows[min(at + LOOK_AHEAD, rows.size - 1)])
        while skip < excluded.size and excluded[skip] < rows[at]:
            skip += 1
        if skip == excluded.size or excluded[skip] != rows[at]:
            scored += 1
            merit = merit_of(goal, score(goal.metric, vector, bias, right, rows[at]))
            if merit <= goal.ceiling:
                offer(best, merit, np.int64(rows[at]))
    return finish(best), scored


@entry
def _many(
    index: BlockIndex,
    right: Dense,
    goal: Goal,
    batch: Batch,
    masks: U32,
    moment: F64,
    scratch: OutF32,
    results: Best,
    taken: OutI64,
    scored: OutI64,
    bounds: OutF64,
) -> None:
    for number in range(taken.size):
        first, stop = batch.start[number], batch.start[number + 1]
        best = Best(results.merits[first:stop], results.keys[first:stop])
        clear(best, goal.floor)
        excluded = batch.excluded.indices[batch.excluded.start[number] : batch.excluded.start[number + 1]]
        query = Query(batch.queries.vectors[number], bias_of(batch.queries, number), 0, False, excluded)
        scored[number], _, bounds[number] = scan(index, right, goal, query, masks, moment, scratch, best)
        taken[number] = finish(best)


@entry
def _pairs(
    index: BlockIndex,
    right: Dense,
    goal: Goal,
    left: Dense,
    visits: _Visits,
    masks: OutU32,
    moment: F64,
    scratch: OutF32,
    best: Best,
) -> tuple[int, int, float]:
    clear(best, goal.floor)
    within, lists = visits.places.size > 0, visits.excluded
    scored, bound = 0, -math.inf
    for turn in range(visits.rows.size):
        row = visits.rows[turn]
        # Rows of equal bound come in rising order, so no later pair can win a tie either.
        if not would_enter(best, visits.bounds[turn], pair_key(row, 0, False)):
            break
        if turn and passed(moment):
            bound = max(bound, visits.bounds[turn])
            break
        if within:  # From here on this row is nobody's partner, not even its own.
            masks[visits.places[row] // LANES] &= ~(1 << (visits.places[row] % LANES))
        excluded = (
            lists.indices[lists.start[row] : lists.start[row + 1]] if lists.start.size else lists.indices
        )
        query = Query(left.vectors[row], bias_of(left, row), row, within, excluded)
        cost = scan(index, right, goal, query, masks, moment, scratch, best)
        scored, bound = scored + cost.scored, max(bound, cost.bound)
    return finish(best), scored, bound
