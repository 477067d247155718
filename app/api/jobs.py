"""Background jobs. The queue blocks, so these routes run on threads."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import ValidationError

from app.api.answers import Described
from app.api.context import Running
from app.api.limits import read_body
from app.api.problems import invalid
from app.jobs.formats import FORMATS, FormatName, stream
from app.jobs.kinds import JobRequest
from app.jobs.records import Job

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

IdempotencyKey = Annotated[
    str | None, Header(min_length=1, max_length=255, description="A repeat with the same key returns the same job.")
]

BODY = {"requestBody": {"required": True, "content": {"application/json": {"schema": JobRequest.model_json_schema()}}}}
RESULT: dict[int | str, dict[str, Any]] = {200: {"content": {each.media_type: {} for each in FORMATS.values()}}}


class JobList(Described):
    jobs: list[Job]
    next_offset: int | None
    """The `offset` of the next page, if there is one."""


async def _job_request(request: Request, service: Running) -> JobRequest:
    """Read the body as the query routes do: up to the limit, and whatever its content type."""
    try:
        return JobRequest.model_validate_json(
            await read_body(request.scope, request.receive, service.settings.max_body_bytes)
        )
    except ValidationError as error:
        raise invalid(error.errors(), list(JobRequest.model_fields)) from None


@router.post("", status_code=202, openapi_extra=BODY)
def submit_job(
    body: Annotated[JobRequest, Depends(_job_request)],
    service: Running,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Check a job, pin it to the model's active version, and queue it."""
    job = service.jobs.submit(body, idempotency_key)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


@router.get("")
def list_jobs(
    service: Running,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> JobList:
    """List the jobs, the newest first."""
    jobs = service.jobs.page(limit + 1, offset)
    return JobList(jobs=jobs[:limit], next_offset=offset + limit if jobs[limit:] else None)


@router.get("/{id}")
def show_job(id: str, service: Running) -> Job:
    """Tell a job's state and progress."""
    return service.jobs.get(id)


@router.get("/{id}/result", response_class=StreamingResponse, responses=RESULT)
def job_result(id: str, service: Running, format: FormatName = "jsonl") -> StreamingResponse:
    """Stream the rows of a job that has succeeded."""
    pieces = stream(service.jobs.open_result(id), format)
    headers = {"Content-Disposition": f'attachment; filename="{id}.{format}"'}
    return StreamingResponse(pieces, media_type=FORMATS[format].media_type, headers=headers)


@router.post("/{id}/cancel")
def cancel_job(id: str, service: Running) -> Job:
    """Stop a job. One that has already ended stays as it is."""
    return service.jobs.cancel(id)


@router.delete("/{id}", status_code=204)
def delete_job(id: str, service: Running) -> None:
    """Stop a job, and remove it with its result."""
    service.jobs.delete(id)
