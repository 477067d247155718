"""Background jobs. The queue blocks, so these routes run on threads."""

import json
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import StreamingResponse

from app.api.http.access import Key, needs
from app.api.http.prefix import public_path
from app.api.resources.context import Running, described_body, json_body
from app.api.schema_details import reference
from app.jobs.errors import JobConflictError
from app.jobs.kinds.table import JobRequest
from app.jobs.queue.records import Job
from app.jobs.results.formats import FORMATS, FormatName, stream
from app.plot import recall_plot
from service_core.schema.base import Described

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

IdempotencyKey = Annotated[
    str | None, Header(min_length=1, max_length=255, description="A repeat with the same key returns the same job.")
]

SVG = "image/svg+xml"
RESULT: dict[int | str, dict[str, Any]] = {200: {"content": {each.media_type: {} for each in FORMATS.values()}}}


class JobList(Described):
    jobs: list[Job]
    next_offset: int | None
    """The `offset` of the next page, if there is one."""


@router.post("", status_code=202, openapi_extra=described_body(reference("JobRequest")))
@needs(Key.ADMIN)
def submit_job(
    body: Annotated[JobRequest, Depends(json_body(JobRequest))],
    service: Running,
    request: Request,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Check a job, pin it to the model's active version and latest revision, and queue it."""
    job = service.jobs.submit(body, idempotency_key)
    response.headers["Location"] = public_path(request.scope, f"/v1/jobs/{job.id}")
    return job


@router.get("")
@needs(Key.ADMIN)
def list_jobs(
    service: Running,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> JobList:
    """List the jobs, the newest first."""
    jobs = service.jobs.page(limit + 1, offset)
    return JobList(jobs=jobs[:limit], next_offset=offset + limit if jobs[limit:] else None)


@router.get("/{id}")
@needs(Key.ADMIN)
def show_job(id: str, service: Running) -> Job:
    """Tell a job's state and progress."""
    job = service.jobs.get(id)
    if (job.kind, job.state) == ("import", "succeeded"):  # Its caller's next query expects the new version.
        service.registry.switch_early(job.model)
    return job


@router.get("/{id}/result", response_class=StreamingResponse, responses=RESULT)
@needs(Key.ADMIN)
def job_result(id: str, service: Running, format: FormatName = "jsonl") -> StreamingResponse:
    """Stream the rows of a job that has succeeded."""
    pieces = stream(service.jobs.open_result(id), format)
    headers = {"Content-Disposition": f'attachment; filename="{id}.{format}"'}
    return StreamingResponse(pieces, media_type=FORMATS[format].media_type, headers=headers)


@router.get("/{id}/plot", response_class=Response, responses={200: {"content": {SVG: {}}}})
@needs(Key.ADMIN)
def job_plot(id: str, service: Running) -> Response:
    """Draw the result of an `evaluate` job: recall against time."""
    if service.jobs.get(id).kind != "evaluate":
        raise JobConflictError("Only a job of kind evaluate has a plot.", "no_result")
    lines = b"".join(stream(service.jobs.open_result(id), "jsonl")).splitlines()
    return Response(recall_plot([json.loads(line) for line in lines]), media_type=SVG)


@router.post("/{id}/cancel")
@needs(Key.ADMIN)
def cancel_job(id: str, service: Running) -> Job:
    """Stop a job. One that has already ended stays as it is."""
    return service.jobs.cancel(id)


@router.delete("/{id}", status_code=204)
@needs(Key.ADMIN)
def delete_job(id: str, service: Running) -> None:
    """Stop a job, and remove it with its result."""
    service.jobs.delete(id)
