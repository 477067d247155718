"""Reads a request's body, up to its limit."""

from collections.abc import AsyncIterator
from typing import Any, TypeVar

from pydantic import BaseModel
from pydantic_core import from_json
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope

from app.api.http.problems import HttpError
from app.settings import Settings
from service_core.errors import InvalidInputError

B = TypeVar("B", bound=BaseModel)

ONE_STEP_BYTES = 1 << 20

MOST_KEYS, VALIDATED_DEPTH = 5000, 4
"""The validator would word an error for each key of an object, all under the GIL."""


async def read_body(scope: Scope, receive: Receive, settings: Settings) -> bytes:
    """Return a request's JSON body, reading no more of it than the limit."""
    return b"".join([piece async for piece in pieces_of(scope, receive, settings, "max_body_bytes")])


def pieces_of(scope: Scope, receive: Receive, settings: Settings, setting: str) -> AsyncIterator[bytes]:
    """Check what the headers say of a body, and return its pieces, which end in an error at the limit."""
    limit, least = getattr(settings, setting), 0
    for name, value in scope["headers"]:
        if name == b"content-length":
            if (least := int(value)) > limit:
                raise _too_large(limit, setting)
        elif name == b"content-encoding" and value.lower() != b"identity":
            raise HttpError(
                415, "encoded_body", "Send the body without a Content-Encoding. Uploaded files may be gzipped."
            )
        elif name == b"transfer-encoding" and b"upgrade" in dict(scope["headers"]):
            least = 1  # Chunks may add up to nothing, but beside an upgrade, nothing means that the server lost them.
    return _pieces(receive, least, limit, setting)


async def _pieces(receive: Receive, least: int, limit: int, setting: str) -> AsyncIterator[bytes]:
    size, more = 0, True
    while more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        piece, more = message.get("body", b""), message.get("more_body", False)
        if (size := size + len(piece)) > limit:
            raise _too_large(limit, setting)
        yield piece
    if size < least:
        cause = f"The request declares a body, but only {size:,} bytes of it arrived."
        cure = "Some servers drop a body after an Upgrade header: use plain HTTP/1.1, or run `topdot serve`."
        raise HttpError(400, "incomplete_body", f"{cause} {cure}")


def _too_large(limit: int, setting: str) -> HttpError:
    return HttpError(
        413, "body_too_large", f"The body is past the limit of {limit:,} bytes (TOPDOT_{setting.upper()})."
    )


def parse_json(form: type[B], text: bytes) -> B:
    """Raise a ValidationError if the text is not of the form.

    Parsing and validating each hold the GIL, so a large body takes them as two steps, with a break between.
    """
    if len(text) > ONE_STEP_BYTES:
        try:
            value = from_json(text)
        except ValueError:
            pass  # The validator words it.
        else:
            _require_few_keys(value)
            return form.model_validate(value)
    return form.__pydantic_validator__.validate_json(text)


def _require_few_keys(value: Any) -> None:
    level = [value] if type(value) is dict else []
    for depth in range(1, VALIDATED_DEPTH + 1):
        if any(len(each) > MOST_KEYS and type(each) is dict for each in level):
            raise InvalidInputError(f"An object is past the limit of {MOST_KEYS:,} keys.", "limit_exceeded")
        contents = (each.values() if type(each) is dict else each for each in level if depth < VALIDATED_DEPTH)
        level = [inner for each in contents for inner in each if type(inner) in (dict, list)]
