"""Runs a sampler with a query's settings, for dense and sparse sets alike."""

from collections.abc import Callable

import numpy as np

from service_core.kernels.found import Found
from service_core.kernels.goal import Goal
from service_core.kernels.sparse import Lists, mark_listed
from service_core.models.eligible import Subset
from service_core.models.methods import PAIR_BUDGET, PAIR_SAMPLES, ROW_BUDGET, ROW_SAMPLES, Method
from service_core.sampling.diamond import Pairing, draw
from service_core.sampling.rescore import Candidates, rescore
from service_core.sampling.tally import KEPT_KEYS
from service_core.sampling.votes import Votes

WALK_METHODS = ("diamond", "wedge")


def sample_pairs(pairing: Pairing, k: int, goal: Goal, method: Method, candidates: Candidates) -> Found:
    """Return the k best pairs that a sampler finds."""
    budget = method.budget_for(k, PAIR_BUDGET)
    return rescore(_vote(pairing, method, PAIR_SAMPLES, budget), k, budget, goal, candidates)


def sample_rows(
    pairing: Pairing, k: int, goal: Goal, method: Method, candidates: Candidates, subset: Subset | None = None
) -> Found:
    """Return the k best rows that a sampler finds for one query. A `subset` within budget is scored whole."""
    budget = method.budget_for(k, ROW_BUDGET)
    votes = _vote(pairing, method, ROW_SAMPLES, budget)
    if subset is not None and len(subset.rows) <= budget:
        votes = Votes(subset.rows.astype(np.int64), np.zeros(len(subset.rows)), votes.stats)
    return rescore(votes, k, budget, goal, candidates)


def pair_filter(excluded: Lists) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test for pair keys that refuses those in `excluded`."""

    def eligible(keys: np.ndarray) -> np.ndarray:
        marks = np.empty(len(keys), np.uint8)
        mark_listed(excluded, keys, marks)
        return marks == 0

    return eligible


def _vote(pairing: Pairing, method: Method, usual_samples: int, budget: int) -> Votes:
    samples, wedge = method.samples or usual_samples, method.name == "wedge"
    votes = draw(pairing, samples, method.seed, wedge, method.deadline, max(KEPT_KEYS, budget))
    votes.stats["seed"] = method.seed
    return votes
