"""Finds how patient a scan must be to reach a recall.

A scan goes on for `patience` times as many clusters as it took to find its last result. So it works harder on the
queries that are hard, and one patience gives much the same recall for queries of very different kinds.
Those whose results are as close as an item's own neighbours need least, and get a patience of their own.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from service_core.exact.dense.layout import squares_of
from service_core.exact.dense.search import DenseSearch, batch_of
from service_core.kernels.clock import NEVER
from service_core.kernels.goal import COSINE, EUCLIDEAN, Goal, priority_sign
from service_core.kernels.jit import NO_F64, NO_I32
from service_core.kernels.sparse import Lists, members

PATIENCES = np.array([1.0, 1.3, 1.7, 2.1, 2.6, 3.2, 4.0, 5.0, 6.5, 9.0])
"""A line of a calibration has the share of results missed at each that saves work, and then at unlimited patience."""

USUAL_MISSES = 0.28 * PATIENCES**-2.3
"""The users of trained models miss up to about this much. No less is assumed of any query."""

MOST_WORK, WEIGHED_QUERIES = 0.75, 24
"""A patience that leaves more than this share of the exact search's work is no quicker."""

DEPTH = 10
"""Shorter lists are searched at this depth. Longer ones find their last result later, and so miss less."""

QUERIES, MIXED_ROWS, FEWEST_CLUSTERS = 256, 3, 16

CLOSE_SHARE, FEWEST_CLOSE = 0.95, 64
"""This share of the items count as close queries. A kind of query with fewer close ones says nothing of them."""

SAFETY = 0.9
"""The share of the allowed misses that a calibration aims for."""

Queries = tuple[np.ndarray, list[np.ndarray]]
"""Vectors, and the rows that each leaves out."""


def calibrate(search: DenseSearch, metric: int, users: np.ndarray | None, seen: Lists | None = None) -> np.ndarray:
    """Return a line for close queries and one for all: their lowest threshold, then the misses of the worst kind.

    A small set gets no calibration.
    """
    if len(search.index.first_block) <= FEWEST_CLUSTERS:
        return NO_F64
    rng, vectors = np.random.default_rng(0), search.side.vectors
    rows = _some_rows(vectors, rng, QUERIES)
    kinds: list[Queries] = [(vectors[rows], list(rows[:, None]))]
    if users is not None:
        rows = _some_rows(users, rng, 2 * QUERIES)
        kinds.append((users[rows], []))
        if seen is not None and len(seen.indices):
            kinds.append((users[rows], [members(seen, row) if row + 1 < len(seen.start) else NO_I32 for row in rows]))
    kinds += ((each, []) for each in _made_up_users(vectors, rng))  # A history may be unlike any stored user.
    patiences = [*_worthwhile(search, metric, kinds[0][0][:WEIGHED_QUERIES]), math.inf]
    measured = [_misses(search, metric, patiences, *kind) for kind in kinds]
    lines = []
    for level in float(np.quantile(measured[0][1], 1 - CLOSE_SHARE, method="lower")), -math.inf:
        counted = [missed[levels >= level] for missed, levels in measured if np.sum(levels >= level) >= FEWEST_CLOSE]
        # So few queries cannot show that there are no misses at all. Values that keep falling can be interpolated.
        shares = [(each.sum(axis=0) + 1 + 1 / np.array(patiences)) / (DEPTH * len(each)) for each in counted]
        misses = np.max(shares, axis=0) / SAFETY
        misses[:-1] = np.maximum(misses[:-1], USUAL_MISSES[: len(misses) - 1])
        lines.append([level, *misses])
    return np.array(lines)


def goal_with_recall(goal: Goal, calibration: np.ndarray) -> Goal:
    """Return the least patient goal that reaches `goal.recall`, which may be the exact one."""
    return goal._replace(**_fields_for(goal.recall, calibration.tobytes()))


@lru_cache(256)
def _fields_for(recall: float, table: bytes) -> dict[str, Any]:
    allowed, calibration = 1 - recall, np.frombuffer(table).reshape(2, len(table) // 16)
    if not table or calibration[1, -1] > allowed:
        return {"recall": 1.0}
    close, far = (
        float(np.interp(-math.log(allowed), -np.log(misses), PATIENCES[: len(misses)], right=math.inf))
        if len(misses)
        else math.inf
        for misses in calibration[:, 1:-1]
    )
    return {"patience": min(close, far), "far_level": calibration.item(0), "far_patience": far}


def _worthwhile(search: DenseSearch, metric: int, queries: np.ndarray) -> Iterator[float]:
    def work(patience: float) -> int:
        goal = Goal(metric, recall=0.5, patience=patience)
        return sum(search.work(query, goal, -math.inf, search.places.everything)[0] for query in queries)

    most = MOST_WORK * work(math.inf)
    return takewhile(lambda patience: work(patience) <= most, PATIENCES.tolist())


def _misses(
    search: DenseSearch, metric: int, patiences: list[float], vectors: np.ndarray, excluded: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many results each query misses at each patience, and its threshold as a scaled score."""

    def priorities(numbers: np.ndarray, goal: Goal) -> np.ndarray:
        own = [excluded[number] for number in numbers] if excluded else ()
        batch = batch_of(vectors[numbers], np.full(len(numbers), DEPTH), excluded=own)
        found = search.many(batch, goal, search.places.everything, NEVER)
        return priority_sign(goal) * found.best.priorities.reshape(-1, DEPTH)

    open_queries, misses = np.arange(len(vectors)), np.zeros((len(vectors), len(patiences)))
    lowest = priorities(open_queries, Goal(metric))[:, -1:]
    for step, patience in enumerate(patiences):
        if len(open_queries):  # More patience loses nothing that less has found.
            found = priorities(open_queries, Goal(metric, recall=0.5, patience=patience))
            missed = np.count_nonzero(found < lowest[open_queries], axis=1)
            misses[open_queries, step], open_queries = missed, open_queries[missed > 0]
    index, norms = search.index, np.sqrt(squares_of(vectors))
    if metric == EUCLIDEAN or index.stretch_axis.size or index.bias_unit or search.side.constant:
        return misses, np.full(len(vectors), -math.inf)  # The scale is not that of a cosine, so none counts as closer.
    return misses, lowest[:, 0] / (1.0 if metric == COSINE else np.maximum(norms * index.unit, 1e-100))


def _some_rows(vectors: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Prefer those that are not zero, for which any answer is right."""
    rows = rng.integers(len(vectors), size=4 * count, dtype=np.int32)
    return rows[np.argsort(~vectors[rows].any(axis=1), kind="stable")[:count]]


def _made_up_users(vectors: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield random directions, blends of a few rows, and what least squares makes of a history of one row."""
    sample = vectors[_some_rows(vectors, rng, 16 * QUERIES)].astype(np.float64)
    if not sample.any():
        return
    length, width = math.sqrt(np.mean(sample**2) * sample.shape[1]), sample.shape[1]
    units, gram = _normalized(sample), (sample / length).T @ (sample / length)
    blends = units[: MIXED_ROWS * QUERIES].reshape(MIXED_ROWS, QUERIES, width).sum(axis=0)
    fitted = np.linalg.solve(gram + np.trace(gram) / width / 100 * np.eye(width), units[:QUERIES].T).T
    for made in (rng.standard_normal(blends.shape), blends, fitted):
        yield np.ascontiguousarray(_normalized(made) * min(length, 1e38), np.float32)


def _normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-100)
