"""Runs a tensor's sampler with a query's settings."""

import math
import sys
from typing import Any

import numpy as np

from service_core.exact.tuple_index import TupleIndex, peaks_of
from service_core.kernels.found import Found
from service_core.kernels.goal import Goal
from service_core.kernels.tensor import Question, Tensor, best_tuples, sizes_of
from service_core.models.methods import PAIR_BUDGET, Method
from service_core.sampling import sizing
from service_core.sampling.subwalks import Pool
from service_core.sampling.tally import KEPT_KEYS, leaders
from service_core.sampling.tuple_candidates import assemble, distinct, first_tuples
from service_core.sampling.tuple_votes import Term, draw_tuples, is_led, terms_of

TUPLE_SAMPLES = (20_000, 2_000_000)
"""With `samples` left out: those of the pilot run, and the most that it may ask for."""


def sample_tuples(
    tensor: Tensor, index: TupleIndex, pool: Pool, question: Question, k: int, goal: Goal, method: Method
) -> Found:
    """Return the k best tuples that diamond or wedge sampling finds."""
    terms, sizes, wedge = terms_of(tensor, question), sizes_of(tensor, question.free), method.name == "wedge"
    budget = method.budget_for(k, PAIR_BUDGET)

    def run(samples: int) -> Found:
        parts, runs = [], []
        for number, term in enumerate(terms[:samples]):
            share = len(range(number, samples, len(terms)))
            votes = draw_tuples(tensor, pool, term, share, method.seed, wedge, method.deadline, max(KEPT_KEYS, budget))
            totals = np.abs(votes.totals) if goal.magnitude else votes.totals
            parts.append((term, votes.keys[leaders(totals, budget)]))
            runs.append(votes.stats)
        voted = parts[0][1] if len(terms) == 1 else assemble(tensor, question, parts, budget, goal)
        tuples = voted if len(voted) >= k else distinct(voted, first_tuples(sizes, k))[:k]
        stats = {"scored": len(tuples), "budget": budget, "seed": method.seed, "unvoted": len(tuples) - len(voted)}
        return Found(*best_tuples(tensor, question, tuples, k, goal), False, stats | _combined(runs))

    def needed(found: Found) -> int | None:
        threshold = abs(float(found.scores[-1])) if len(found.scores) else 0.0
        count = min(math.prod(sizes), sys.float_info.max / 100)
        if wedge:
            return sizing.wedge_samples(found.stats["W"], threshold, count)
        largest = max(_largest_vote(tensor, index, term) for term in terms)
        return sizing.diamond_samples(found.stats["W"], threshold, count, largest)

    if method.samples:
        return run(method.samples)
    # The bounds are for one sum of non-negative products, not for tuples that are assembled from parts.
    proven = not tensor.block and bool(question.weights.min() >= 0 and index.lows[question.free].min() >= 0)
    return sizing.with_enough_samples(run, needed, proven, TUPLE_SAMPLES, method.deadline)


def _largest_vote(tensor: Tensor, index: TupleIndex, term: Term) -> float:
    closing = term.modes[1:] if is_led(tensor, term, wedge=False) else term.modes
    return float(peaks_of(index, closing)[:, term.components].prod(axis=0).max())


def _combined(runs: list[dict[str, Any]]) -> dict[str, Any]:
    samples = sum(run["samples"] for run in runs)
    stats = {"samples": samples, "W": min(sum(run["W"] for run in runs), sys.float_info.max)}
    if "closure_rate" in runs[0]:
        stats["closure_rate"] = sum(run["closure_rate"] * run["samples"] for run in runs) / samples
    return stats
