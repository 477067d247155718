"""Many recommendations in one request."""

import time
from typing import Annotated, Any

from pydantic import SkipValidation, ValidationError

from app.api.answers import envelope
from app.api.limits import check_query
from app.api.problems import invalid, problem
from app.settings import Settings, require
from service_core.errors import TopdotError
from service_core.kernels.clock import Deadline
from service_core.models.factors import FactorsModel
from service_core.models.queries import RecommendQuery, Strict
from service_core.store import Snapshot


class BatchQuery(Strict):
    queries: list[Annotated[RecommendQuery, SkipValidation]]
    """Each is checked alone, so a bad one does not fail the rest."""


def answer_batch(snapshot: Snapshot, batch: BatchQuery, deadline: Deadline, settings: Settings) -> dict[str, Any]:
    """Return one answer or one error for each query, in order."""
    assert isinstance(snapshot.model, FactorsModel)
    parsed = [_parse(query, settings) for query in batch.queries]
    queries = [query for query in parsed if isinstance(query, RecommendQuery)]
    depth = sum(min(query.offset + query.k, snapshot.model.items.size) for query in queries)
    require(settings, "max_batch_results", "The sum of k and offset over the batch", depth)
    began = time.perf_counter()
    outcomes = iter(snapshot.model.recommend_many(queries, deadline))
    seconds = (time.perf_counter() - began) / max(len(queries), 1)

    def entry(query: RecommendQuery | TopdotError) -> dict[str, Any]:
        if isinstance(query, TopdotError):
            return {"error": problem(query)}
        outcome = next(outcomes)
        return (
            entry(outcome) if isinstance(outcome, TopdotError) else envelope(snapshot, query.method, outcome, seconds)
        )

    return {"model": snapshot.name, "version": snapshot.version, "answers": [entry(query) for query in parsed]}


def _parse(value: Any, settings: Settings) -> RecommendQuery | TopdotError:
    try:
        query = RecommendQuery.model_validate(value)
        check_query(query, settings)
    except ValidationError as error:
        return invalid(error.errors(), list(RecommendQuery.model_fields))
    except TopdotError as error:
        return error
    return query
