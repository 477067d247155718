"""Shapes a ranking into the list that was asked for: caps, diversity and the page."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from service_core.kernels.clock import Deadline
from service_core.kernels.found import Found, best_of
from service_core.kernels.goal import EUCLIDEAN, Goal
from service_core.models.answers import skip
from service_core.models.attributes import Attribute
from service_core.models.catalogue import Catalogue, Notes
from service_core.models.eligible import Eligible, Subset
from service_core.models.queries import ListQuery
from service_core.models.where import attribute_named

POOL_PER_RESULT, SMALLEST_POOL, MOST_SPARE = 5, 50, 2000
"""Diversity chooses from five times k results, but each pick costs a pass over the pool."""

Search = Callable[[int, Eligible], Found]
"""Returns the k best of the eligible rows."""

Directions = Callable[[np.ndarray], Any]
"""Returns the unit vectors of some rows, as a dense or sparse matrix."""


class Lister:
    """Makes pages from one catalogue."""

    def __init__(self, catalogue: Catalogue, directions: Directions) -> None:
        # Holding the catalogue itself could make a cycle, which would keep a retired snapshot mapped.
        self._attributes, self._size, self._directions = catalogue.attributes, catalogue.size, directions

    def page(
        self, search: Search, eligible: Eligible, query: ListQuery, goal: Goal, deadline: Deadline, notes: Notes
    ) -> Found:
        """Return results [offset, offset + k) of the ranking that the query describes."""
        stop = query.offset + query.k
        if not (query.max_per or query.diversity):
            return skip(search(stop, eligible), query.offset)
        # The ranking is re-ordered pool by pool, and pools depend on k alone, so pages do not overlap.
        pool = min(max(POOL_PER_RESULT * query.k, SMALLEST_POOL), query.k + MOST_SPARE)
        depth = -(-stop // pool) * pool if query.diversity else stop
        if query.max_per:
            caps = {attribute_named(self._attributes, name): most for name, most in query.max_per.items()}
            found = self._capped(search, eligible, depth, caps, goal, deadline)
        else:
            found = search(depth, eligible)
        if not query.diversity:
            return skip(found, query.offset)
        notes["reranked"] = True
        merits = -found.scores if goal.metric == EUCLIDEAN else found.scores
        first = query.offset // pool * pool
        order: list[int] = []
        for begin in range(first, min(stop, len(merits)), pool):
            part = slice(begin, begin + pool)
            picks = _diversify(
                merits[part], self._directions(found.keys[part]), query.diversity, stop - begin, deadline
            )
            order += [begin + pick for pick in picks]
        order = order[query.offset - first :]
        return Found(found.keys[order], found.scores[order], False, found.stats)

    def _capped(
        self, search: Search, eligible: Eligible, depth: int, caps: dict[Attribute, int], goal: Goal, deadline: Deadline
    ) -> Found:
        """Walk down the ranking, passing over items with a value that is used up.

        When a stretch runs out, those values are filtered from the next search, so each round adds a result.
        """
        used: Counter[tuple[Attribute, int]] = Counter()
        rows: list[int] = []
        scores: list[float] = []
        scored, stretch = 0, 2 * depth
        while True:
            found = search(stretch, eligible)
            scored += found.stats["scored"]
            for row, score in zip(found.keys.tolist(), found.scores.tolist(), strict=True):
                values = [(attribute, code) for attribute in caps for code in attribute.codes(row)]
                if all(used[value] < caps[value[0]] for value in values):
                    used.update(values)
                    rows.append(row)
                    scores.append(score)
                    if len(rows) == depth:
                        break
            stats = found.stats | {"scored": scored}
            if len(rows) == depth or len(found.keys) < stretch or "bound" in stats:
                break
            if deadline.passed():
                found = found._replace(exact=False)
                stats["bound"] = float(found.scores[-1])
                break
            mask = np.ones(self._size, bool) if eligible.subset is None else eligible.subset.mask.copy()
            mask[rows] = False
            for (attribute, code), count in used.items():
                if count == caps[attribute]:
                    mask[attribute.rows(code, code + 1)] = False
            eligible, stretch = Eligible(Subset.of_mask(mask), eligible.excluded), 2 * stretch
        return Found(*best_of(np.array(rows, np.int64), np.array(scores), depth, goal), found.exact, stats)


def _diversify(merits: np.ndarray, directions: Any, diversity: float, count: int, deadline: Deadline) -> list[int]:
    """Return the first `count` picks by maximal marginal relevance (Carbonell and Goldstein, 1998).

    Merits are scaled to [0, 1] over the pool, so that `diversity` means the same for every model.
    """
    gains = (1 - diversity) * (merits - merits[-1]) / ((merits[0] - merits[-1]) or 1.0)
    likeness, picks = np.full(len(merits), -1.0), [0]
    while len(picks) < min(count, len(merits)):
        gains[picks[-1]] = -np.inf
        if not deadline.passed():  # Past it, the rest keep the likeness that they have.
            cosines = directions @ directions[[picks[-1]]].T
            likeness = np.maximum(likeness, (cosines if isinstance(cosines, np.ndarray) else cosines.toarray())[:, 0])
        picks.append(int(np.argmax(gains - diversity * likeness)))
    return picks
