"""The options of `topdot import` as the parts of a multipart upload. Files are read as they are sent."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import ExitStack
from datetime import date
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO
from uuid import UUID

from topdot_client.encoding import encode
from topdot_client.errors import TopdotError
from topdot_client.progress import Report

FILE_OPTIONS = frozenset(
    "attributes file files from ids item_bias item_ids items left left_ids mode right right_ids seen user_attributes "  # noqa: SIM905
    "user_bias user_ids users weights".split()
)
"""Text given for one of these is a path on this machine."""


class Form:
    """`parts` is for httpx's `files`. Sending it again starts every file again."""

    def __init__(self, options: Mapping[str, Any], report: Report, cleanup: ExitStack) -> None:
        self._report, self._cleanup, self._total, self._sent = report, cleanup, 0, 0
        self.parts = [part for name, value in options.items() for part in self._parts(name.rstrip("_"), value)]

    def advance(self, size: int) -> None:
        self._sent += size
        self._report(self._sent, self._total)

    def _parts(self, name: str, value: Any) -> Iterator[tuple[str, tuple[str | None, Any]]]:
        is_file = name.partition(".")[0] in FILE_OPTIONS
        if isinstance(value, Mapping) and not name.endswith("_ids"):
            for key, each in value.items():
                yield from self._parts(f"{name}.{key}", each)
        elif isinstance(value, list | tuple) and (not is_file or name in ("files", "seen")):
            for each in value:
                yield from self._parts(name, each)
        elif value is not None and not is_file:
            text = value.isoformat() if isinstance(value, date) else str(value)
            yield name, (None, (text.lower() if isinstance(value, bool) else text).encode())
        elif value is not None:
            for label, source in _files(name, value):
                file = self._cleanup.enter_context(_File(source, self))
                self._total += file.size
                yield name, (label, file)


class _File(io.RawIOBase):
    """A file on disk is open only while it is being read, since a folder may have thousands."""

    def __init__(self, source: Path | BinaryIO, form: Form) -> None:
        self._source, self._form, self._place, self._read = source, form, 0, 0
        self._open: BinaryIO | None = None
        self._first = 0 if isinstance(source, Path) else source.tell()
        self.size = source.stat().st_size if isinstance(source, Path) else source.seek(0, os.SEEK_END) - self._first

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = (0, self._place, self.size)[whence] + offset
        if self._read:
            self._form.advance(-self._read)
            self._read = 0
        return self._place

    def tell(self) -> int:
        return self._place

    def read(self, size: int = -1) -> bytes:
        if self._open is None:
            self._open = self._source.open("rb") if isinstance(self._source, Path) else self._source
        left = self.size - self._place
        self._open.seek(self._first + self._place)
        piece = self._open.read(left if size < 0 else min(size, left))
        if not piece:
            self._let_go()
            if left:
                raise TopdotError("A file became shorter while it was being sent.", "unreadable_file")
        self._place, self._read = self._place + len(piece), self._read + len(piece)
        self._form.advance(len(piece))
        return piece

    def close(self) -> None:
        self._let_go()
        super().close()

    def _let_go(self) -> None:
        if self._open and isinstance(self._source, Path):
            self._open.close()
        self._open = None


def _files(name: str, value: Any) -> list[tuple[str, Path | BinaryIO]]:
    """Return each file with the name to send. Those of a folder keep their paths within it."""
    if isinstance(value, str | os.PathLike):
        path = Path(os.path.abspath(value))
        found = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
        if not (found and found[0].is_file()):
            raise TopdotError(f"`{name}` names no file on this machine: {value}", "unreadable_file")
        return [(each.relative_to(path.parent).as_posix(), each) for each in found]
    if hasattr(value, "read"):
        if isinstance(value, io.TextIOBase) or not value.seekable():
            raise TopdotError(f"`{name}` must be opened with 'rb', and be able to seek.", "unreadable_file")
        return [(os.path.basename(str(getattr(value, "name", name))), value)]
    suffix, content = ("", value) if isinstance(value, bytes) else _saved(name, value)
    return [(f"{name}{suffix}", io.BytesIO(content))]


def _saved(name: str, value: Any) -> tuple[str, bytes]:
    """Return the ending and the content of a file for an array, or for ids."""
    is_typed = getattr(getattr(value, "dtype", None), "kind", "O") not in "OTU"
    if name.partition(".")[0].endswith("ids") and not is_typed:
        return ".json", encode(_ids(name, value))
    if not hasattr(value, "__array__") or hasattr(value, "columns"):
        raise TopdotError(f"`{name}` must be a path, a binary file, bytes or an array.", "invalid_request")
    import numpy  # Whoever has an array has it.

    numpy.save(file := io.BytesIO(), numpy.asarray(value), allow_pickle=False)
    return ".npy", file.getvalue()


def _ids(name: str, value: Any) -> list[str]:
    """Return ids in row order, from a list of them or from a mapping of each to its row."""
    if isinstance(value, Mapping):
        by_row = {row: each for each, row in value.items() if isinstance(row, Integral)}
        if by_row.keys() != set(range(len(value))):
            raise TopdotError(f"`{name}` must map each id to its own row, counting from 0.", "invalid_request")
        value = [by_row[row] for row in sorted(by_row)]
    is_list = isinstance(value, Iterable) and not isinstance(value, Set) and not hasattr(value, "columns")
    ids = list(value) if is_list else [None]
    if not all(isinstance(each, str | Integral | UUID) and not isinstance(each, bool) for each in ids):
        raise TopdotError(f"`{name}` must be a list of strings or integers, in row order.", "invalid_request")
    return [str(each) for each in ids]
