"""Changing the models: upload, roll back and delete."""

import asyncio
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response

from app.api.http.access import Key, needs
from app.api.http.bodies import pieces_of
from app.api.http.prefix import public_path
from app.api.http.problems import HttpError
from app.api.resources.context import Running, described_body, json_body
from app.api.resources.jobs import IdempotencyKey
from app.api.resources.models import ModelInfo, model_info
from app.imports.unpacked import unpacked_size
from app.imports.uploads import Upload
from app.jobs.errors import explained
from app.jobs.kinds.importing import ImportQuery
from app.jobs.queue.records import Job
from service_core.errors import StoreError
from service_core.readers import SOURCES
from service_core.schema.base import Id, Strict
from service_core.store import check_name

router = APIRouter(prefix="/v1/models", tags=["models"])

_FILE = {"type": "string", "format": "binary"}
_FORM = {
    "type": "object",
    "description": "One part for each option of `topdot import`, files as files.",
    "additionalProperties": True,
    "properties": {
        "kind": {"enum": [*SOURCES]},
        "activate": {"type": "boolean"},
        **dict.fromkeys(["items", "users", "from", "file", "files", "left"], _FILE),
    },
}
UPLOAD: dict[str, Any] = {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": _FORM}}}}


class Activation(Strict):
    version: Id


@router.put("/{name}", status_code=202, openapi_extra=UPLOAD)
@needs(Key.ADMIN)
async def upload_model(
    name: str, request: Request, response: Response, service: Running, idempotency_key: IdempotencyKey = None
) -> Job:
    """Upload files, and queue the job that publishes them as a new version."""
    check_name(name)
    limit, began = service.settings.max_upload_bytes, time.time()
    pieces = pieces_of(request.scope, request.receive, service.settings, "max_upload_bytes")
    await asyncio.to_thread(lambda: service.jobs.require_room())
    cleanup = ExitStack()
    try:
        folder = await asyncio.to_thread(cleanup.enter_context, service.registry.store.scratch()) / "upload"
        folder.mkdir()
        upload = cleanup.enter_context(closing(Upload(folder, request.headers.get("content-type", ""))))
        async for piece in pieces:
            await asyncio.to_thread(upload.write, piece)
        source, activate = upload.source(), upload.activates()
        await asyncio.to_thread(upload.set_times, began)
        await asyncio.to_thread(_check_unpacked, [folder / path for path in upload.files], limit)
        options = source.model_dump(mode="json", by_alias=True, exclude_unset=True)
        query = ImportQuery(kind=source.kind, options=options, checksum=upload.checksum, activate=activate)
        job = await asyncio.to_thread(service.jobs.submit_internal, "import", name, query, folder, idempotency_key)
    except OSError as error:
        raise StoreError(str(explained(error)), "storage_error") from None
    finally:
        await asyncio.to_thread(cleanup.close)
    response.headers["Location"] = public_path(request.scope, f"/v1/jobs/{job.id}")
    return job


@router.put("/{name}/active", openapi_extra=described_body(Activation.model_json_schema()))
@needs(Key.ADMIN)
def activate_version(
    name: str, body: Annotated[Activation, Depends(json_body(Activation))], service: Running
) -> ModelInfo:
    """Serve a stored version. Other processes follow within a second."""
    service.registry.store.activate(name, body.version)
    service.registry.refresh()
    return model_info(service.registry, service.registry.get(name))


@router.delete("/{name}", status_code=204)
@needs(Key.ADMIN)
def delete_model(name: str, service: Running) -> None:
    """Remove a model with all its versions and changes. Jobs that use it run to their end."""
    service.registry.store.delete(name)
    service.registry.refresh()


def _check_unpacked(paths: list[Path], limit: int) -> None:
    left = limit
    for path in paths:
        if (left := left - unpacked_size(path, left)) < 0:
            message = f"Once unpacked, the upload is past the limit of {limit:,} bytes (TOPDOT_MAX_UPLOAD_BYTES)."
            raise HttpError(413, "body_too_large", message)
