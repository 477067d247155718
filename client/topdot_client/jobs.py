"""A background job: its state, and its result as a stream."""

import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import Any, Self

import httpx
from pydantic_core import from_json

from topdot_client.answers import JobInfo
from topdot_client.arguments import ResultFormat
from topdot_client.connection import Connection, path_of, unanswered
from topdot_client.errors import TopdotError
from topdot_client.progress import Progress, reporting
from topdot_client.steps import Awaiting, Blocking, Pause, Steps, call

FIRST_POLL_SECONDS, LONGEST_POLL_SECONDS = 0.05, 1.0

Row = dict[str, Any]


class _Job:
    """`info` is the job as it was last seen."""

    def __init__(self, connection: Connection, info: JobInfo) -> None:
        self._connection, self._path, self.info = connection, path_of("jobs", info.id), info

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id}: {self.info.kind} of {self.info.model}, {self.state}>"

    @property
    def id(self) -> str:
        return self.info.id

    @property
    def state(self) -> str:
        return self.info.state

    @property
    def progress(self) -> float:
        return self.info.progress

    @property
    def version(self) -> str | None:
        """That which the job reads, or which an upload published."""
        return self.info.version

    @call
    def delete(self) -> Steps[None]:
        """Stop the job, and remove it with its result."""
        yield from self._connection.send("DELETE", self._path)

    @call
    def plot(self) -> Steps[str]:
        """Return the result of an `evaluate` job as SVG."""
        return (yield from self._connection.send("GET", f"{self._path}/plot")).text

    def _refresh(self) -> Steps[Self]:
        self.info = yield from self._connection.get(JobInfo, self._path)
        return self

    def _cancel(self) -> Steps[Self]:
        self.info = yield from self._connection.post(JobInfo, f"{self._path}/cancel", b"")
        return self

    def _wait(self, timeout: float | None, progress: Progress) -> Steps[Self]:
        stop, pause = time.monotonic() + (float("inf") if timeout is None else timeout), FIRST_POLL_SECONDS
        with reporting(progress, self.info.kind) as report:
            while True:
                yield from self._refresh()
                report(self.info.progress, 1)
                if self.state not in ("queued", "running"):
                    break
                if (left := stop - time.monotonic()) <= 0:
                    raise TopdotError(f"Job {self.id} is still {self.state}, and goes on.", "timeout")
                yield Pause(min(pause, left))
                pause = min(1.5 * pause, LONGEST_POLL_SECONDS)
        if self.state != "succeeded":
            raise TopdotError(self.info.error or f"Job {self.id} was {self.state}.", self.info.error_code or self.state)
        return self

    def _result(self, format: str) -> Steps[httpx.Response]:
        return self._connection.send("GET", f"{self._path}/result", stream=True, params={"format": format})


class Job(_Job, Blocking):
    def refresh(self) -> Self:
        return self._take(self._refresh())

    def cancel(self) -> Self:
        """Stop the job. One that has ended stays as it is."""
        return self._take(self._cancel())

    def wait(self, timeout: float | None = None, *, progress: Progress = False) -> Self:
        """Return once the job has succeeded. Raise if it fails, is cancelled or outlasts `timeout` seconds."""
        return self._take(self._wait(timeout, progress))

    def rows(self, *, progress: Progress = False) -> Iterator[Row]:
        """Yield the result's rows as they arrive."""
        with _rows(self.info, progress) as parse:
            for piece in self._pieces("jsonl"):
                yield from parse(piece)

    def download(
        self, path: str | os.PathLike[str], format: ResultFormat | None = None, *, progress: Progress = False
    ) -> Path:
        """Write the result to a file, which appears whole. The default format is that of its ending, or jsonl."""
        with _saving(path, progress) as write:
            for piece in self._pieces(format or _format_of(path)):
                write(piece)
        return Path(path)

    def _pieces(self, format: str) -> Iterator[bytes]:
        response = self._take(self._result(format))
        try:
            yield from response.iter_bytes()
        except httpx.RequestError as cause:
            raise unanswered(cause) from cause
        finally:
            response.close()


class AsyncJob(_Job, Awaiting):
    """As `Job`."""

    async def refresh(self) -> Self:
        return await self._take(self._refresh())

    async def cancel(self) -> Self:
        return await self._take(self._cancel())

    async def wait(self, timeout: float | None = None, *, progress: Progress = False) -> Self:
        return await self._take(self._wait(timeout, progress))

    async def rows(self, *, progress: Progress = False) -> AsyncIterator[Row]:
        with _rows(self.info, progress) as parse:
            async with aclosing(self._pieces("jsonl")) as pieces:
                async for piece in pieces:
                    for row in parse(piece):
                        yield row

    async def download(
        self, path: str | os.PathLike[str], format: ResultFormat | None = None, *, progress: Progress = False
    ) -> Path:
        with _saving(path, progress) as write:
            async with aclosing(self._pieces(format or _format_of(path))) as pieces:
                async for piece in pieces:
                    write(piece)
        return Path(path)

    async def _pieces(self, format: str) -> AsyncGenerator[bytes, None]:
        response = await self._take(self._result(format))
        try:
            async for piece in response.aiter_bytes():
                yield piece
        except httpx.RequestError as cause:
            raise unanswered(cause) from cause
        finally:
            await response.aclose()


@contextmanager
def _rows(info: JobInfo, progress: Progress) -> Iterator[Callable[[bytes], list[Row]]]:
    """Only a line feed ends a row: httpx's own lines would also end at characters that an id may hold."""
    rest, count = b"", 0

    def parse(piece: bytes) -> list[Row]:
        nonlocal rest, count
        whole, _, rest = (rest + piece).rpartition(b"\n")
        try:
            rows = from_json(b"[%b]" % whole.replace(b"\n", b","))
        except ValueError:
            raise TopdotError("The result is not JSON Lines. Check the client's URL.", "bad_answer") from None
        report(count := count + len(rows), info.rows)
        return rows

    with reporting(progress, "rows") as report:
        yield parse
    if rest or info.rows not in (None, count):
        raise TopdotError(f"The result ended early, after {count:,} rows.", "connection_failed")


@contextmanager
def _saving(path: str | os.PathLike[str], progress: Progress) -> Iterator[Callable[[bytes], None]]:
    draft = Path(path).with_name(f".{Path(path).name}.part")

    def write(piece: bytes) -> None:
        file.write(piece)
        report(file.tell(), None)

    try:
        with open(draft, "wb") as file, reporting(progress, "bytes") as report:
            yield write
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _format_of(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix.lower()[1:]
    return ending if ending in ("csv", "parquet") else "jsonl"
