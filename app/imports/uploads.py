"""Receives a multipart upload into a folder, and describes it as a source whose paths all lie there.

A part is named after an option of `topdot import`; a dot reaches into an option, as in `mode.user`.
"""

import os
import re
import zlib
from itertools import takewhile
from pathlib import Path
from typing import Any, BinaryIO

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from app.imports.source_options import build_source
from service_core.errors import InvalidInputError, quoted
from service_core.readers import SOURCES, Source

MOST_PARTS = 2000
MOST_TEXT_BYTES = 4096
# Spark's names must arrive whole: they begin with a part's number, and a tuned pipeline nests eight deep.
MOST_NAME_BYTES = 200
MOST_STEPS = 16
_REPEATABLE = ("files", "seen")


class Upload:
    """Feed it the body with `write`, then call `source`."""

    def __init__(self, folder: Path, content_type: str) -> None:
        kind, parameters = parse_options_header(content_type)
        if kind != b"multipart/form-data" or not parameters.get(b"boundary"):
            raise InvalidInputError("Send the files as multipart/form-data, as `curl -F items=@items.npy` does.")
        self._folder, self._parts, self._ended = folder, 0, False
        self._options: dict[str, list[Any]] = {}
        self._header, self._disposition = [b"", b""], b""
        self._name, self._text = "", b""
        self._file: BinaryIO | None = None
        self._roots: dict[str, str] = {}
        self.files: list[Path] = []
        self.checksum = 0
        callbacks: Any = {
            "on_header_field": lambda data, first, stop: self._add_to_header(0, data[first:stop]),
            "on_header_value": lambda data, first, stop: self._add_to_header(1, data[first:stop]),
            "on_header_end": self._end_header,
            "on_headers_finished": self._begin_part,
            "on_part_data": lambda data, first, stop: self._add_to_part(data[first:stop]),
            "on_part_end": self._end_part,
            "on_end": lambda: setattr(self, "_ended", True),
        }
        try:
            self._parser = MultipartParser(parameters[b"boundary"], callbacks)
        except FormParserError as error:
            raise InvalidInputError(f"The multipart boundary is not valid: {error}.") from None

    def write(self, piece: bytes) -> None:
        try:
            self._parser.write(piece)
        except (FormParserError, UnicodeError):
            raise InvalidInputError("The body is not valid multipart/form-data in UTF-8.") from None

    def close(self) -> None:
        if self._file:
            self._file.close()

    def set_times(self, began: float) -> None:
        """Date the files from the upload's start, which is the latest that they can know of live changes."""
        for path in self.files:
            os.utime(self._folder / path, (began, began))

    def activates(self) -> bool:
        """Tell whether the version is to serve at once."""
        values = self._options.get("activate", ["true"])
        if values not in (["true"], ["false"]):
            raise InvalidInputError("`activate` must be true or false.")
        return values == ["true"]

    def source(self) -> Source:
        """Return what was sent, with paths relative to the folder."""
        if not self._ended:
            raise InvalidInputError("The upload ends before its last part does. Send it again.")
        options: dict[str, Any] = {}
        sent = set(self.files)
        for name, values in self._options.items():
            *parents, last = name.split(".")
            level = options
            for parent in parents:
                if not isinstance(level := level.setdefault(parent, {}), dict):
                    raise InvalidInputError(f"The part {quoted(name)} clashes with the part {quoted(parent)}.")
            level[last] = values[0] if len(values) == 1 else values
            if folder := _common_folder(name, values):
                level[last] = folder
                sent.add(folder)
        if "no_activate" in options:
            raise InvalidInputError("no_activate: no such option. Set `activate` to false.")
        if "activate" in self._options:
            del options["activate"]
        kind = options.pop("kind", "factors")
        if not isinstance(kind, str) or kind not in SOURCES:
            raise InvalidInputError(f"`kind` must be one of {', '.join(SOURCES)}.")
        source = build_source(SOURCES[kind], options)
        for role, paths in source.paths().items():
            if not sent.issuperset(paths):
                raise InvalidInputError(f"{quoted(role)} must be an uploaded file. A request cannot name a path.")
        return source

    def _add_to_header(self, half: int, text: bytes) -> None:
        self._header[half] += text
        if len(self._header[half]) > MOST_TEXT_BYTES:
            raise InvalidInputError(f"A part's header is past the limit of {MOST_TEXT_BYTES:,} bytes.")

    def _end_header(self) -> None:
        if self._header[0].lower() == b"content-disposition":
            self._disposition = self._header[1]
        self._header = [b"", b""]

    def _begin_part(self) -> None:
        self._parts += 1
        if self._parts > MOST_PARTS:
            raise InvalidInputError(f"The upload is past the limit of {MOST_PARTS:,} parts.", "limit_exceeded")
        parameters, self._disposition = parse_options_header(self._disposition)[1], b""
        first, dot, rest = parameters.get(b"name", b"").decode().partition(".")
        self._name, self._text = first.replace("-", "_") + dot + rest, b""
        if b"filename" in parameters:
            steps = _safe_steps(parameters[b"filename"].decode(errors="replace"))
            path = self._place(steps)
            try:
                (self._folder / path).parent.mkdir(parents=True, exist_ok=True)
                self._file = (self._folder / path).open("xb")
            except (FileExistsError, NotADirectoryError):
                raise InvalidInputError(
                    f"Two files of {quoted(self._name)} clash at {quoted('/'.join(steps))}."
                ) from None
            self.files.append(path)

    def _place(self, steps: list[str]) -> Path:
        """An option's files keep their folders, so that they can make up one. A bare name has a folder to itself."""
        if self._name == "from":
            return Path("from", *steps)
        shared = Path(self._roots.setdefault(self._name, f"folder-{self._parts}"), *steps)
        return shared if len(steps) > 1 and not (self._folder / shared).exists() else Path(str(self._parts), steps[-1])

    def _add_to_part(self, piece: bytes) -> None:
        if self._file:
            self._file.write(piece)
            self.checksum = zlib.crc32(piece, self.checksum)
        elif len(self._text) + len(piece) <= MOST_TEXT_BYTES:
            self._text += piece
        else:
            raise InvalidInputError(f"The part {quoted(self._name)} is long for an option. Send it as a file.")

    def _end_part(self) -> None:
        self._options.setdefault(self._name, []).append(self.files[-1] if self._file else self._text.decode())
        self.close()
        self._file = None


def _safe_steps(name: str) -> list[str]:
    """Return the last folders and the name of a file, such that they cannot lead out of a folder."""
    steps = [re.sub(r"[^\w .+=%-]", "_", step) for step in re.split(r"[/\\]", name)]
    steps = [step.encode()[-MOST_NAME_BYTES:].decode(errors="ignore") for step in steps]
    return [step for step in steps if step.strip(". ")][-MOST_STEPS:] or ["file"]


def _common_folder(name: str, values: list[Any]) -> Path | None:
    """Return the folder that the files of one option make up, if they are a folder rather than separate files."""
    if not all(isinstance(value, Path) for value in values):
        return None
    if name == "from":
        return Path(os.path.commonpath(values))
    if len({value.parts[0] for value in values}) > 1 or min(len(value.parts) for value in values) < 3:
        return None
    is_partitioned = any("=" in step for value in values for step in value.parent.parts)
    is_marked = any(
        step.startswith(("_", ".hoodie", "part", "metadata")) for value in values for step in value.parts[2:]
    )
    if not (is_partitioned or (len(values) > 1 and (is_marked or name not in _REPEATABLE))):
        return None
    # A partition that all the files share is still one of the table's columns.
    return Path(*takewhile(lambda step: "=" not in step, Path(os.path.commonpath([v.parent for v in values])).parts))
