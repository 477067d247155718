"""The plan of a list: which rows are eligible, their boosts, the steps that shape their ranking, and the page.

A single query, a batch and a job all run it, and nothing else reads a list's fields.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from service_core.catalogue.boosts import Terms, read_boosts
from service_core.catalogue.catalogue import Catalogue
from service_core.catalogue.eligible import EVERYTHING, Eligible
from service_core.catalogue.filters import Filter, FilterReader
from service_core.errors import InvalidInputError
from service_core.kernels.clock import NEVER, Deadline
from service_core.kernels.found import Found
from service_core.kernels.goal import EUCLIDEAN, Goal
from service_core.kernels.jit import NO_I32
from service_core.ranking.caps import Caps
from service_core.ranking.diversity import Diversity, VectorsOf
from service_core.ranking.steps import Search, Step
from service_core.ranking.task import SHORT_PAGE, Answer, Cost
from service_core.schema.base import Fallback, TrainerKind
from service_core.schema.queries import Boost, ListQuery, Query
from service_core.search.methods import Method, method_of, with_recall

SHORT_SAMPLES = 1_000_000
INSTANT_MICROSECONDS = 1000

Ranking = Callable[[Goal, Method, Terms, int, Eligible], Found]
"""Returns the k eligible rows that score best, once boosted, for one user, item or node."""


class Source(NamedTuple):
    """Whom or what one list is for."""

    ranking: Ranking
    excluded: np.ndarray = NO_I32  # rising rows that it must not get, such as itself or what it has seen
    explain: Callable[[Found], list[dict[str, Any]]] | None = None
    skipped: dict[str, int] | None = None
    fold_in: TrainerKind | None = None
    fallback: Fallback | None = None


class ListPlan(NamedTuple):
    """It holds for any source."""

    query: Query
    catalogue: Catalogue
    goal: Goal
    eligible: Eligible
    skipped: dict[str, int]
    boosts: Terms = ()
    steps: tuple[Step, ...] = ()
    with_attributes: bool = False

    @property
    def depth(self) -> int:
        """The results up to the end of the page."""
        return min(self.query.offset + self.query.k, self.catalogue.size)

    @property
    def beyond(self) -> int:
        """The results to find past the page: one, if the answer is to tell whether there are more."""
        return 1 if self.query.has_threshold and self.exact else 0

    @property
    def reranks(self) -> bool:
        return any(step.reranks for step in self.steps)

    @property
    def exact(self) -> bool:
        """Whether its lists are exact, given the time."""
        return self.query.answered_by == "exact" and not self.reranks

    @property
    def batchable(self) -> bool:
        """Whether one kernel call can make its lists for many sources."""
        return not (self.steps or self.boosts or self.query.time_limit_ms) and self.query.method == "exact"

    def cost(self, microseconds: float) -> Cost:
        """`microseconds` is the most that one list can take in work that no deadline stops."""
        query = self.query
        sampled, deep = query.method != "exact", query.offset + query.k > SHORT_PAGE
        if (deep and self.steps) or (sampled and max(query.samples or 0, query.budget or 0) > SHORT_SAMPLES):
            return Cost.LONG
        slow_step = self.steps and not all(step.is_quick for step in self.steps)
        return Cost.SHORT if sampled or deep or slow_step or microseconds > INSTANT_MICROSECONDS else Cost.INSTANT

    def eligible_for(self, source: Source) -> Eligible:
        return self.eligible.without(source.excluded)

    def run(self, source: Source, deadline: Deadline, beyond: int = 0) -> Found:
        """Return the page, and so many results after it."""
        query = self.query
        search: Search = partial(source.ranking, self.goal, method_of(query, deadline), self.boosts)
        for step in self.steps:
            search = partial(step.apply, search, deadline)
        return search(query.offset + query.k + beyond, self.eligible_for(source)).skip(query.offset)

    def answer(self, source: Source, page: Found) -> Answer:
        """Name the results of a page, which has those `beyond` it too."""
        more = None
        if self.query.has_threshold:
            more, page = (
                len(page.keys) > self.query.k if page.exact and self.exact else None,
                page.take(slice(self.query.k)),
            )
        results = self.catalogue.hits(page, self.with_attributes)
        if source.explain:
            for result, explanation in zip(results, source.explain(page), strict=True):
                result["explanation"] = explanation
        skipped = source.skipped | self.skipped if source.skipped else self.skipped or None
        reranked = True if self.steps and self.reranks else None
        exact = page.exact and not reranked and self.query.answered_by != "approximate"
        return Answer(results, exact, page.stats, skipped, source.fold_in, source.fallback, reranked, more)

    def answer_for(self, source: Source, deadline: Deadline) -> Answer:
        return self.answer(source, self.run(source, deadline, self.beyond))


def plan_list(query: ListQuery, catalogue: Catalogue, goal: Goal, vectors_of: VectorsOf) -> ListPlan:
    """Check a query's list fields against the catalogue that it asks for."""
    where: Filter | None = None
    boosts: Terms = ()
    steps: tuple[Step, ...] = ()
    if query.recall < 1:
        goal = with_recall(goal, query.recall, query.method)
        if query.offset:  # Every miss on an earlier page would shift this one.
            goal = goal._replace(recall=1.0)
    if query.where or query.boost:
        filters = FilterReader(catalogue.attributes)
        where = filters.read(query.where) if query.where else None
        if query.boost:
            _check_boostable(query.boost, catalogue, goal)
            boosts = read_boosts(query.boost, catalogue.attributes, filters)
    if query.max_per:
        steps += (Caps(query.max_per, catalogue, goal, None if query.method == "exact" else query.budget),)
    if query.diversity:
        steps += (Diversity(query, vectors_of, goal),)
    eligible, skipped = eligible_rows(catalogue, where, query.include, query.exclude)
    return ListPlan(query, catalogue, goal, eligible, skipped, boosts, steps, query.with_attributes)


def eligible_rows(
    catalogue: Catalogue, where: Filter | None, include: list[str] | None, exclude: list[str] | None
) -> tuple[Eligible, dict[str, int]]:
    """Return the rows that these fields allow, and the number of unknown ids in each that has any."""
    if include is None and not exclude:
        return EVERYTHING if where is None else Eligible(where), {}
    included, unknown = None, {}
    if include is not None:
        included, unknown["include"] = catalogue.ids.known(include)
    excluded, unknown["exclude"] = catalogue.ids.known(exclude or ())
    return Eligible(where, included, excluded), {field: count for field, count in unknown.items() if count}


def _check_boostable(boosts: list[Boost], catalogue: Catalogue, goal: Goal) -> None:
    if goal.metric == EUCLIDEAN:
        raise InvalidInputError("`boost` applies to dot products and cosines, not to distances.")
    if not catalogue.has_seen and any(boost.popularity is not None for boost in boosts):
        raise InvalidInputError("A boost by `popularity` needs seen lists. Import the model with --seen.")


class ListTask(NamedTuple):
    """One list. Its source is found only when it runs, since that can take a fold-in."""

    plan: ListPlan
    find_source: Callable[[], Source]
    microseconds: float = 0.0

    @property
    def cost(self) -> Cost:
        return self.plan.cost(self.microseconds)

    def run(self, deadline: Deadline = NEVER) -> Answer:
        return self.plan.answer_for(self.find_source(), deadline)
