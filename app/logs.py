"""JSON lines on standard error. A thread writes them, so a slow reader of the log never holds up a request."""

import json
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from pydantic_core import to_json

BACKLOG = 100_000
"""Past this many unwritten lines, the oldest are dropped."""

FLUSH_SECONDS = 0.05
ATOMIC_BYTES = 4096
"""A write of up to this size reaches a pipe whole, even when several processes share it."""

log = logging.getLogger("topdot")
request_id: ContextVar[bytes] = ContextVar("request_id", default=b"")

_lines: deque[bytes] = deque(maxlen=BACKLOG)


def log_request(identity: bytes, method: str, path: str, status: int, seconds: float) -> None:
    """Log a request. Its parameters, headers and body stay out, since they hold keys and users' ids."""
    _lines.append(
        b'{"time":"%b","level":"info","message":"request","request_id":"%b","method":%b,"path":%b,"status":%d,"ms":%.3f}\n'
        % (_clock(int(time.time())), identity, to_json(method), to_json(path[:300]), status, seconds * 1000)
    )


@lru_cache(1)
def _clock(second: int) -> bytes:
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%SZ").encode()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        line: dict[str, Any] = {"time": _clock(int(record.created)).decode(), "level": record.levelname.lower()}
        line["message"] = record.getMessage()
        if identity := request_id.get():
            line["request_id"] = identity.decode()
        if record.exc_info:
            line["traceback"] = logging.Formatter().formatException(record.exc_info)
        _lines.append(json.dumps(line).encode() + b"\n")


@contextmanager
def json_logs() -> Iterator[None]:
    """Send this process's log records, from warnings up, to standard error as JSON."""
    root, handler, stop = logging.getLogger(), _Handler(logging.WARNING), threading.Event()
    writer = threading.Thread(target=_write, args=(stop,), name="topdot-log", daemon=True)
    root.addHandler(handler)
    writer.start()
    try:
        yield
    finally:
        root.removeHandler(handler)
        stop.set()
        writer.join(1)


def _write(stop: threading.Event) -> None:
    while not stop.wait(FLUSH_SECONDS) or _lines:
        while _lines:
            piece = _lines.popleft()
            while _lines and len(piece) + len(_lines[0]) <= ATOMIC_BYTES:
                piece += _lines.popleft()
            with suppress(OSError):
                while piece:
                    piece = piece[os.write(2, piece) :]
