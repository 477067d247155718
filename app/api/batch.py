"""Many queries in one request."""

import time
from typing import Annotated, Any, ClassVar

from pydantic import SkipValidation, ValidationError

from app.api.answers import envelope
from app.api.limits import check_query
from app.api.problems import invalid, problem
from app.settings import Settings, require
from service_core.errors import TopdotError
from service_core.kernels.clock import Deadline
from service_core.models.queries import Query, RecommendQuery, Strict
from service_core.models.tuples_query import TuplesQuery
from service_core.store import Snapshot


class BatchQuery(Strict):
    form: ClassVar[type[Query]]
    queries: list[Any]

    def depth(self, model: Any, query: Query) -> int:
        """Return the most results that one query can make the model find."""
        return query.offset + query.k


class RecommendBatch(BatchQuery):
    form = RecommendQuery
    queries: list[Annotated[RecommendQuery, SkipValidation]]
    """Each is checked alone, so a bad one does not fail the rest."""

    def depth(self, model: Any, query: Query) -> int:
        return min(super().depth(model, query), model.items.size)


class TuplesBatch(BatchQuery):
    form = TuplesQuery
    queries: list[Annotated[TuplesQuery, SkipValidation]]
    """Each is checked alone. Sampled queries with the same seed share their draws."""


def answer_batch(
    snapshot: Snapshot, verb: str, batch: BatchQuery, deadline: Deadline, settings: Settings
) -> dict[str, Any]:
    """Return one answer or one error for each query, in order."""
    parsed = [_parse(batch.form, query, settings) for query in batch.queries]
    queries = [query for query in parsed if isinstance(query, Query)]
    depth = sum(batch.depth(snapshot.model, query) for query in queries)
    require(settings, "max_batch_results", "The sum of k and offset over the batch", depth)
    began = time.perf_counter()
    outcomes = iter(getattr(snapshot.model, verb)(queries, deadline))
    seconds = (time.perf_counter() - began) / max(len(queries), 1)

    def entry(query: Query | TopdotError) -> dict[str, Any]:
        if isinstance(query, TopdotError):
            return {"error": problem(query)}
        outcome = next(outcomes)
        return (
            entry(outcome) if isinstance(outcome, TopdotError) else envelope(snapshot, query.method, outcome, seconds)
        )

    return {"model": snapshot.name, "version": snapshot.version, "answers": [entry(query) for query in parsed]}


def _parse(form: type[Query], value: Any, settings: Settings) -> Query | TopdotError:
    try:
        query = form.model_validate(value)
        check_query(query, settings)
    except ValidationError as error:
        return invalid(error.errors(), list(form.model_fields))
    except TopdotError as error:
        return error
    return query
