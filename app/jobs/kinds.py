"""The kinds of job, and the checks on a request for one."""

from typing import Any, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from app.api.problems import invalid
from app.jobs.evaluation import Evaluation
from app.jobs.importing import Import, ImportQuery
from app.jobs.lists import AllLists
from app.jobs.pairs import TopLinks, TopPairs
from app.jobs.tuples import TopTuples
from app.jobs.work import Work
from app.settings import Settings, require
from service_core.errors import InvalidInputError
from service_core.evaluation import EvaluateQuery
from service_core.models.every import LinksAllQuery, RecommendAllQuery, SimilarAllQuery
from service_core.models.ids import quoted
from service_core.models.queries import PairsQuery, Strict, TopLinksQuery
from service_core.models.tuples_query import TuplesQuery
from service_core.store import Snapshot


class Kind(NamedTuple):
    query: type[BaseModel]
    work: type[Work]
    verb: str | None  # a method that the model must have; None for an internal kind, which pins no model


KINDS = {
    "pairs": Kind(PairsQuery, TopPairs, "pairs"),
    "links_top": Kind(TopLinksQuery, TopLinks, "top_links"),
    "tuples": Kind(TuplesQuery, TopTuples, "tuples"),
    "recommend_all": Kind(RecommendAllQuery, AllLists, "recommend"),
    "similar_all": Kind(SimilarAllQuery, AllLists, "similar"),
    "links_all": Kind(LinksAllQuery, AllLists, "links"),
    "evaluate": Kind(EvaluateQuery, Evaluation, "sizes"),
    "import": Kind(ImportQuery, Import, None),
}

PUBLIC = [name for name, kind in KINDS.items() if kind.verb]

NOT_IN_JOBS = {
    "time_limit_ms": "A job runs to its end, or until it is cancelled",
    "with_attributes": "A job's rows hold only ids and scores",
    "explain": "A job's rows hold only ids and scores",
}
LIMITS = {"k": "max_job_results", "offset": "max_job_results", "budget": "max_job_budget", "samples": "max_job_samples"}


class JobRequest(Strict):
    model: str
    kind: str = Field(json_schema_extra={"enum": [*PUBLIC]})
    request: dict[str, Any] = Field(default_factory=dict)
    """The fields of the matching query route. The `_all` kinds take `sources` in place of one user, item or node."""


def parse(job: JobRequest, settings: Settings) -> BaseModel:
    """Return a job's query, if it is well formed and within the limits."""
    if job.kind not in PUBLIC:
        raise InvalidInputError(f"Unknown kind {quoted(job.kind)}. The kinds are: {', '.join(PUBLIC)}.")
    form = KINDS[job.kind].query
    try:
        query = form.model_validate(job.request)
    except ValidationError as error:
        raise invalid(error.errors(), [name for name in form.model_fields if name not in NOT_IN_JOBS]) from None
    for field, value in query:
        if value and field in NOT_IN_JOBS:
            raise InvalidInputError(f"{NOT_IN_JOBS[field]}. Leave out `{field}`.")
        if field in LIMITS:
            require(settings, LIMITS[field], field, value)
        if isinstance(value, list):
            require(settings, "max_ids", f"The length of {field}", len(value))
    return query


def check_model(snapshot: Snapshot, kind: str) -> None:
    """Refuse a job that this kind of model cannot do."""
    offered = [name for name in PUBLIC if hasattr(snapshot.model, KINDS[name].verb or "")]
    if kind not in offered:
        message = f"{snapshot.name!r} is a {snapshot.model.kind} model, whose jobs are: {', '.join(offered)}."
        raise InvalidInputError(message, "wrong_model_kind")
