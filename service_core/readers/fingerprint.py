"""Tell whether a source would import differently than it did before."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

from service_core.data import Report
from service_core.readers.inputs.table_formats import DELTA_LAKE, find_table_log
from service_core.readers.sources import RatingsSource, Source

# Raise this when the same files come to be read differently, so that stored models are imported again.
_READER_REVISION = 1

# The first release left this rank out of a fingerprint, as its default.
_FIRST_DEFAULT_RANK = 64

# Hashing runs at about 1 GB/s. Larger files are known by size and time, so that start-up stays quick.
_HASHED_BYTES = 64 << 20


def fingerprint(source: Source, known: Mapping[Path, object] = MappingProxyType({})) -> str:
    """Return a digest of the source's options and files. Small files may be moved or touched freely.

    `known` describes, as JSON values, the paths that are not on this machine.
    """
    files = {role: [known.get(path) or _describe(path) for path in group] for role, group in source.paths().items()}
    description = json.dumps([_READER_REVISION, source.kind, source.settings(), files], sort_keys=True)
    return hashlib.sha256(description.encode()).hexdigest()


def is_current(source: Source, current: str, stored: str, report: Report) -> bool:
    """Tell whether a version with this fingerprint and report is what a source, now at `current`, would give."""
    if stored == current:
        return True
    is_first_default = isinstance(source, RatingsSource) and source.rank == _FIRST_DEFAULT_RANK
    return (
        is_first_default
        and "training" not in report
        and stored == fingerprint(source.model_copy(update={"rank": None}))
    )


def _describe_folder(folder: Path) -> object:
    return {str(part.relative_to(folder)): _describe(part) for part in folder.rglob("*") if part.is_file()}


def _may_retire(log: Path) -> bool:
    return any(log.glob("*.checkpoint*")) or any(b'"remove"' in commit.read_bytes() for commit in log.glob("*.json"))


def _describe(path: Path) -> object:
    try:
        if path.is_dir():
            # A commit can retire a partition's files without touching its folder.
            log = find_table_log(path)
            if log and log.format == DELTA_LAKE and log.folder.parent != path.resolve() and _may_retire(log.folder):
                return [_describe_folder(path), _describe_folder(log.folder)]
            return _describe_folder(path)
        status = path.stat()
        if status.st_size > _HASHED_BYTES or not path.is_file():
            return [str(path.resolve()), status.st_size, status.st_mtime_ns]
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, ValueError):
        # No stored model has this fingerprint, so the import runs and explains what is wrong.
        return None
