"""Sends requests, tries them again, and turns what goes wrong into a TopdotError."""

import random
import re
import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from topdot_client.answers import Problem
from topdot_client.encoding import encode
from topdot_client.errors import TopdotError
from topdot_client.steps import Pause, Send, Steps

A = TypeVar("A", bound=BaseModel)

PASSING = frozenset([429, 502, 503, 504])
FIRST_PAUSE_SECONDS = 0.1
SLOW = httpx.Timeout(30, read=3600)
"""For requests that are answered only once a whole model has been copied."""

_JSON = {"Content-Type": "application/json"}
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class Connection:
    """What a client shares with its models and jobs. Every request that it sends is safe to repeat."""

    def __init__(self, http: httpx.Client | httpx.AsyncClient, retries: int, max_wait: float) -> None:
        self.http, self._retries, self._max_wait = http, retries, max_wait
        self._revisions: dict[str, int] = {}
        self._lock = threading.Lock()

    def note_revision(self, model: str, revision: int) -> None:
        with self._lock:
            self._revisions[model] = max(revision, self._revisions.get(model, 0))

    def after_own_changes(self, model: str, fields: Mapping[str, Any]) -> Mapping[str, Any]:
        """Add the `min_revision` of this client's last change, unless the caller has chosen one."""
        return {"min_revision": self._revisions[model], **fields} if model in self._revisions else fields

    def get(self, answer: type[A], path: str, **parameters: Any) -> Steps[A]:
        given = {name: value for name, value in parameters.items() if value is not None}
        return parsed(answer, (yield from self.send("GET", path, params=given)))

    def post(self, answer: type[A], path: str, body: object, headers: Mapping[str, str] = {}) -> Steps[A]:
        content = body if isinstance(body, bytes) else encode(body)
        return parsed(answer, (yield from self.send("POST", path, content=content, headers={**_JSON, **headers})))

    def send(
        self, method: str, path: str, *, stream: bool = False, retry: bool = True, **options: Any
    ) -> Steps[httpx.Response]:
        """Return a successful response."""
        try:
            request, waited, may_have_arrived = self.http.build_request(method, path, **options), 0.0, False
        except (httpx.InvalidURL, UnicodeError) as cause:
            raise TopdotError(f"The request cannot be sent: {str(cause)[:200]}", "invalid_request") from None
        for tries in range(1, self._retries + 2):
            asked = None
            try:
                response: httpx.Response = yield Send(self.http, request, stream)
            except httpx.RequestError as cause:
                error, is_passing = unanswered(cause), not isinstance(cause, _HOPELESS)
                may_have_arrived |= not isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout)
            else:
                if response.is_success or (may_have_arrived and (method, response.status_code) == ("DELETE", 404)):
                    return response
                error, is_passing, asked = _refusal(response), response.status_code in PASSING, _retry_after(response)
                may_have_arrived = True
            pause = max(asked or 0.0, FIRST_PAUSE_SECONDS * 2 ** min(tries - 1, 6) * random.uniform(0.5, 1))
            if not (retry and is_passing) or tries > self._retries or (waited := waited + pause) > self._max_wait:
                break
            yield Pause(pause)
        raise error


_HOPELESS = httpx.UnsupportedProtocol, httpx.LocalProtocolError, httpx.TooManyRedirects


def parsed(answer: type[A], response: httpx.Response) -> A:
    try:
        return answer.model_validate_json(response.content)
    except ValidationError as error:
        message = "The answer is not one of topdot's. Check the client's URL."
        raise TopdotError(message, "bad_answer", response.status_code, response.headers.get("x-request-id")) from error


def unanswered(cause: httpx.RequestError) -> TopdotError:
    code = "timeout" if isinstance(cause, httpx.TimeoutException) else "connection_failed"
    error = TopdotError(f"No complete answer came from the service: {str(cause) or type(cause).__name__}", code)
    error.__cause__ = cause
    return error


def keyed(key: str | None) -> dict[str, str]:
    """Return the header that makes a write safe to repeat."""
    text = uuid.uuid4().hex if key is None else str(key)
    if not (text.isascii() and text.isprintable()):
        raise TopdotError("`idempotency_key` must be printable ASCII.", "invalid_request")
    return {"Idempotency-Key": text}


def path_of(collection: str, name: str) -> str:
    """Only a plain name may be a step of a path: with a slash or as "..", it would reach another route."""
    if not _NAME.fullmatch(name):
        rule = "Use up to 64 letters, digits, '_', '-' or '.', starting with a letter or digit."
        raise TopdotError(f"{name[:80]!r} is no name of a model or a job. {rule}", "invalid_name")
    return f"/v1/{collection}/{name}"


def _refusal(response: httpx.Response) -> TopdotError:
    try:
        problem = Problem.model_validate_json(response.content)
        detail, code = problem.detail, problem.code
    except ValidationError:  # It comes from a proxy.
        detail, code = f"The answer was {response.status_code} {response.reason_phrase}.", "http_error"
    return TopdotError(detail, code, response.status_code, response.headers.get("x-request-id"))


def _retry_after(response: httpx.Response) -> float | None:
    text = response.headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return None
