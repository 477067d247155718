"""Refuses what is past a limit, before any work is done on it."""

from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope

from app.api.problems import HttpError
from app.settings import Settings, require
from service_core.models.queries import LinksQuery, ListQuery, Query


def check_query(query: Query, settings: Settings) -> None:
    given = query.model_fields_set
    require(settings, "max_k" if isinstance(query, ListQuery | LinksQuery) else "max_pairs", "k", query.k)
    for field in given & _NUMBERS.keys():
        require(settings, _NUMBERS[field], field, getattr(query, field))
    for field in given & _ID_LISTS:
        require(settings, "max_ids", f"The length of {field}", len(getattr(query, field) or ()))


_NUMBERS = {"offset": "max_offset", "samples": "max_samples", "budget": "max_budget", "time_limit_ms": "max_time_ms"}
_ID_LISTS = {"exclude", "include", "history"}


async def read_body(scope: Scope, receive: Receive, limit: int) -> bytes:
    """Return a request's body, reading no more of it than the limit."""
    for name, value in scope["headers"]:
        if name == b"content-length" and int(value) > limit:
            raise _too_large(limit)
    parts, size = [], 0
    while True:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        parts.append(message.get("body", b""))
        size += len(parts[-1])
        if size > limit:
            raise _too_large(limit)
        if not message.get("more_body"):
            return b"".join(parts)


def _too_large(limit: int) -> HttpError:
    message = f"The body is past the limit of {limit:,} bytes (TOPDOT_MAX_BODY_BYTES). Split the request."
    return HttpError(413, "body_too_large", message)
