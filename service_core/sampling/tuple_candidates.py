"""From votes to the whole tuples that are worth scoring."""

import math

import numpy as np

from service_core.kernels.goal import Goal
from service_core.kernels.tensor import Question, Tensor, scores_of, sizes_of
from service_core.sampling.tuple_tally import TupleTally
from service_core.sampling.tuple_votes import Term


def first_tuples(sizes: list[int], count: int) -> np.ndarray:
    """Return the first `count` tuples in row order, or all if there are fewer."""
    numbers = np.arange(min(count, math.prod(sizes)))
    tuples = np.empty((len(numbers), len(sizes)), np.int32)
    for level in reversed(range(len(sizes))):
        numbers, tuples[:, level] = np.divmod(numbers, sizes[level])
    return tuples


def distinct(*tables: np.ndarray) -> np.ndarray:
    """Return the tuples of some tables, each once, in the order in which they first come."""
    tally, tuples = TupleTally(tables[0].shape[1]), np.concatenate(tables)
    tally.add(tuples, np.zeros(len(tuples)))
    return tally.totals()[0]


def assemble(
    tensor: Tensor, question: Question, parts: list[tuple[Term, np.ndarray]], budget: int, goal: Goal
) -> np.ndarray:
    """Return up to `budget` tuples of a pairwise tensor, given the best-voted rows or pairs of each term.

    A row's promise is the sum over terms of the best true value among the parts that it is in. The tuples are
    all the combinations of each mode's most promising rows.
    """
    sizes = sizes_of(tensor, question.free)
    signs = (1, -1) if goal.magnitude and budget > 1 else (1,)
    promise = {mode: np.zeros((len(signs), size)) for mode, size in zip(question.free.tolist(), sizes, strict=True)}
    for term, tuples in parts:
        weights = np.zeros(len(question.weights))
        weights[term.components] = term.weights
        values = scores_of(tensor, Question(weights, term.modes), tuples)
        for side, sign in enumerate(signs):
            for mode, rows in zip(term.modes.tolist(), tuples.T, strict=True):
                most = np.full(promise[mode].shape[1], (sign * values).min(initial=0.0))
                np.maximum.at(most, rows, sign * values)
                promise[mode][side] += most
    places = first_tuples(_shortlist_sizes(sizes, budget // len(signs)), budget)
    ranked = [np.argsort(-each, axis=1, kind="stable").astype(np.int32) for each in promise.values()]
    return distinct(*np.stack([rows[:, chosen] for rows, chosen in zip(ranked, places.T, strict=True)], axis=2))


def _shortlist_sizes(sizes: list[int], budget: int) -> list[int]:
    """Return about equal sizes, each within its mode's, whose product is within the budget."""
    chosen = list(sizes)
    for done, level in enumerate(np.argsort(sizes, kind="stable")):
        chosen[level] = max(1, min(sizes[level], budget, int(budget ** (1 / (len(sizes) - done)) + 1e-6)))
        budget //= chosen[level]
    return chosen
