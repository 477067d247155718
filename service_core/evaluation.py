"""Recall against time for every method that applies to a model, measured on the model's own rows."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from service_core.errors import InvalidInputError
from service_core.kernels.clock import NEVER, Deadline
from service_core.kernels.goal import COSINE, DOT
from service_core.models.answers import Answer
from service_core.models.factors import FactorsModel
from service_core.models.graph import GraphModel
from service_core.models.ids import Ids
from service_core.models.queries import (
    LinksQuery,
    PairsQuery,
    RecommendQuery,
    SimilarQuery,
    Strict,
    TopLinksQuery,
)
from service_core.models.sampled import WALK_METHODS, row_methods
from service_core.models.sparse import SparseModel

STEP = 4
"""Each point on a curve has this many times the effort of the one before."""

FIRST_EFFORT = {"basic": 4, "sketch": 4, "greedy": 50}
FIRST_SAMPLES, MOST_EFFORT = 1024, 1 << 27


class EvaluateQuery(Strict):
    k: int = Field(10, ge=1, le=10_000)
    queries: int = Field(50, ge=1, le=10_000)
    """How many of the model's rows to ask about."""
    seconds: float = Field(2, gt=0, le=3600)
    """A curve ends at full recall, or with the first point to take a quarter of this or, if that is more,
    half the time of the exact search."""
    seed: int = Field(0, ge=0, le=2**63 - 1)


class Task(NamedTuple):
    """Some queries of one route, and the samplers that can answer them."""

    name: str
    answer: Callable[[Any, Deadline], Answer]
    queries: Sequence[Any]
    methods: Sequence[str]


def evaluate(
    model: Any, query: EvaluateQuery, deadline: Deadline = NEVER, progress: Callable[[float], None] = lambda share: None
) -> list[dict[str, Any]]:
    """Return one row per point: task, method, samples, budget, recall, and milliseconds per query."""
    tasks = list(_tasks(model, query))
    curves, rows = sum(1 + len(task.methods) for task in tasks), list[dict[str, Any]]()
    done = 0
    for task in tasks:
        for points in curves_of(task, query.seconds, query.seed, deadline):
            rows += points
            progress((done := done + 1) / curves)
    return rows


def curves_of(task: Task, seconds: float, seed: int = 0, deadline: Deadline = NEVER) -> Iterator[list[dict[str, Any]]]:
    """Yield the points of the exact search, then of each sampler. There are none without an exact answer to compare."""
    truth, elapsed = _timed(task, {}, deadline.within(10_000 * seconds))
    if not all(answer.exact for answer in truth):
        yield [_point(task, "exact", {}, None, elapsed)]
        return
    yield [_point(task, "exact", {}, 1.0, elapsed)]
    seconds = max(seconds, 2 * elapsed)  # A curve goes on for as long as it could still beat the exact search.
    for method in task.methods:
        points, effort = [], FIRST_EFFORT.get(method, FIRST_SAMPLES)
        while effort <= MOST_EFFORT and not deadline.passed():
            settings = {"method": method, "seed": seed, "budget" if method == "greedy" else "samples": effort}
            allowance = deadline.within(2000 * seconds)
            try:
                answers, elapsed = _timed(task, settings, allowance)
            except InvalidInputError:  # More directions than a sketch of this model may have.
                break
            points.append(_point(task, method, answers[0].stats, _recall(answers, truth), elapsed))
            if points[-1]["recall"] == 1 or elapsed * STEP > seconds:
                break
            effort *= STEP
        yield points


def _tasks(model: Any, query: EvaluateQuery) -> Iterator[Task]:
    k, rng = query.k, np.random.default_rng(query.seed)

    def some(ids: Ids) -> list[str]:
        return ids.names(rng.choice(ids.size, min(ids.size, query.queries), replace=False).tolist())

    if isinstance(model, GraphModel):
        yield Task("links", model.links, [LinksQuery(node=node, k=k) for node in some(model.nodes.ids)], WALK_METHODS)
        yield Task("top links", model.top_links, [TopLinksQuery(k=k)], WALK_METHODS)
    elif isinstance(model, FactorsModel | SparseModel):
        if isinstance(model, FactorsModel) and model.users:
            users = [RecommendQuery(user=user, k=k) for user in some(model.users.ids)]
            yield Task("recommend", model.recommend, users, row_methods(DOT))
        rows = model.items if isinstance(model, FactorsModel) else model.lefts
        yield Task(
            "similar", model.similar, [SimilarQuery(item=row, k=k) for row in some(rows.ids)], row_methods(COSINE)
        )
        yield Task("pairs", model.pairs, [PairsQuery(k=k)], WALK_METHODS)
        between: Any = "item-item" if isinstance(model, FactorsModel) else None
        yield Task("closest pairs", model.pairs, [PairsQuery(k=k, metric="euclidean", between=between)], ["sketch"])
    else:
        yield Task("tuples", model.tuples, model.trial_queries(query.queries, k), WALK_METHODS)


def _timed(task: Task, settings: dict[str, Any], deadline: Deadline) -> tuple[list[Answer], float]:
    queries = [query.model_copy(update=settings) for query in task.queries]
    task.answer(queries[0], Deadline.after(1e-3))  # Builds the tables that a method makes on first use.
    began = time.perf_counter()
    answers = [task.answer(query, deadline) for query in queries]
    return answers, time.perf_counter() - began


def _recall(answers: list[Answer], truth: list[Answer]) -> float:
    """Return the share of the exact scores that were found, so that a tie counts whichever result has it."""
    found, wanted = 0, 0
    for answer, exact in zip(answers, truth, strict=True):
        scores = [Counter(result["score"] for result in each.results) for each in (answer, exact)]
        found, wanted = found + (scores[0] & scores[1]).total(), wanted + len(exact.results)
    return found / wanted if wanted else 1.0


def _point(task: Task, method: str, stats: dict[str, Any], recall: float | None, seconds: float) -> dict[str, Any]:
    effort = {"samples": stats.get("samples"), "budget": stats.get("budget")}
    return {"task": task.name, "method": method, **effort, "recall": recall, "ms": 1000 * seconds / len(task.queries)}
