"""What every search returns."""

import math
from typing import Any, NamedTuple

import numpy as np

from service_core.kernels.goal import EUCLIDEAN, Goal


class Found(NamedTuple):
    """Keys (rows, or pairs of rows) and their true scores, best first."""

    keys: np.ndarray
    scores: np.ndarray
    exact: bool
    stats: dict[str, Any]


def outcome(keys: np.ndarray, scores: np.ndarray, goal: Goal, scored: int, bound: float) -> Found:
    """Wrap up an exact search. `bound` is the most merit of anything unexamined: -inf if it finished."""
    if bound == -math.inf:
        return Found(keys, scores, True, {"scored": scored})
    return Found(keys, scores, False, {"scored": scored, "bound": abs(bound) if goal.metric == EUCLIDEAN else bound})


def best_of(keys: np.ndarray, scores: np.ndarray, k: int, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Return the k best of some scored keys, best first."""
    merits = -scores if goal.metric == EUCLIDEAN else np.abs(scores) if goal.magnitude else scores
    chosen = np.flatnonzero((merits >= goal.floor) & (merits <= goal.ceiling))
    if len(chosen) > 2 * k > 0:
        chosen = chosen[merits[chosen] >= np.partition(merits[chosen], -k)[-k]]
    chosen = chosen[np.lexsort((keys[chosen], -merits[chosen]))[:k]]
    return keys[chosen], scores[chosen]
