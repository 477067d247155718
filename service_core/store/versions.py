"""The data folder: models, their versions, and which version is active.

    models/NAME/active       the active version's number
    models/NAME/3/           a snapshot
    changes/                 the log unless it is in PostgreSQL, which of the two, models' markers, and locks
    staging/                 imports under way
    store.lock               held while any of these changes

A version appears by one rename, with the model's next `active` file inside it. A second rename moves that file into
place. So a version that still holds one was never activated, and does not count: a crash leaves the old or the new.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from service_core.errors import InvalidInputError, LogError, NotFoundError, StoreError
from service_core.store.base import KEPT_VERSIONS, NAME, ModelStore, Stamp, check_name, unknown_model
from service_core.store.database import Database, SqliteDatabase
from service_core.store.locks import file_lock
from service_core.store.log_place import POSTGRESQL, SQLITE, LogPlace
from service_core.store.pins import open_pin, write_pin
from service_core.store.snapshot import (
    MANIFEST,
    Lineage,
    Snapshot,
    arrays_of,
    label_of,
    open_snapshot,
    read_manifest,
    sync_folder,
    write_durably,
)


class Store(ModelStore):
    """Models in a folder, which every process that uses them must reach."""

    def __init__(self, folder: Path, keep: int = KEPT_VERSIONS, database: Database | None = None) -> None:
        super().__init__(folder, keep, database or SqliteDatabase(Path(folder, "changes", "log.sqlite")))
        self._models = self.folder / "models"
        self._log_place = LogPlace(self._changes, POSTGRESQL if database else SQLITE)

    def names(self) -> list[str]:
        found = filter(NAME.fullmatch, _entries(self._models))
        return sorted(name for name in found if _may_exist(self._models / name / "active"))

    def inactive_names(self) -> list[str]:
        others = set(filter(NAME.fullmatch, _entries(self._models))).difference(self.names())
        return sorted(filter(self.versions, others))

    def versions(self, name: str) -> list[str]:
        return [each for each in self._numbers(name) if not os.path.exists(self._models / name / each / "active")]

    def active(self, name: str) -> str:
        try:
            check_name(name)
            version = (self._models / name / "active").read_text(errors="replace").strip()
        except (FileNotFoundError, NotADirectoryError, InvalidInputError):
            raise self._no_active_version(name) from None
        except OSError as error:
            raise StoreError(f"Model {name!r} cannot be read: {error.strerror}.") from None
        if not (version.isascii() and version.isdigit()):
            raise StoreError(f"Model {name!r} has a damaged `active` file. Activate one of its versions.")
        return version

    def stamp(self, name: str) -> Stamp | None:
        home = f"{self._models}/{name}"
        try:
            with open(f"{home}/active", "rb", buffering=0) as file:
                status, version = os.fstat(file.fileno()), file.read(20).strip()
        except OSError:
            return None
        with suppress(OSError, ValueError):
            manifest = os.stat(f"{home}/{int(version)}/{MANIFEST}")
            return Stamp((status.st_ino, status.st_mtime_ns), (manifest.st_ino, manifest.st_mtime_ns))
        return Stamp((status.st_ino, status.st_mtime_ns), None)

    def manifest(self, name: str, version: str | None = None) -> dict[str, Any]:
        version = version or self.active(name)
        return read_manifest(self._models / name / version, label_of(name, version))

    def open(self, name: str, version: str | None = None) -> Snapshot:
        if version is None:
            version = self.active(name)
        elif version not in self.versions(name):
            raise self._no_such_version(name, version)
        return open_snapshot(self._models / name / version, name, version)

    def choose_database(self) -> None:
        self._log_place.claim(replace=not any(self.marker(name).value[0] for name in self.names()))

    def require_database(self, name: str | None = None, known: int = 0) -> None:
        if name is None or self.marker(name).value[0] > known:
            self._log_place.require()

    def folder_of(self, name: str, version: str) -> Path:
        return self._models / name / version

    def _add(self, name: str, draft: Path, confirm: Callable[[], None], activate: bool) -> str:
        with self._locked():
            home, numbers = self._models / name, self._numbers(name)
            version = str(int(numbers[-1]) + 1) if numbers else "1"
            if activate:
                write_durably(draft / "active", version)
            sync_folder(draft)
            confirm()
            home.mkdir(parents=True, exist_ok=True)
            draft.rename(home / version)
            sync_folder(home)
            if activate:
                (home / version / "active").replace(home / "active")
            for folder in (home / version, home, self._models):
                sync_folder(folder)
            with suppress(OSError, StoreError):  # The import has succeeded, and the next one can tidy up.
                self._retire(name, draft.parent)
        return version

    def activate(self, name: str, version: str) -> None:
        self.open(name, version)
        with self._writing(), self._locked():
            (self._models / name / version).stat()  # An import may just have retired it.
            write_durably(self._models / name / "active", version)

    def _replace(self, old: Snapshot, draft: Path) -> bool:
        folder = self._models / old.name / old.version
        with self._locked():
            if old.name not in self.names() or Lineage.of(self.manifest(old.name)) != old.lineage:
                return False
            for file in (*draft.glob("arrays*"), draft / MANIFEST):
                file.replace(folder / file.name)
                sync_folder(folder)
        return True

    @contextmanager
    def compacting(self, name: str) -> Iterator[None]:
        self.active(name)
        with self._writing():
            self._changes.mkdir(exist_ok=True)
            with file_lock(self._changes / f"{name}.compacting"):
                yield
                with self._locked(), suppress(NotFoundError):
                    for file in (self._models / name / self.active(name)).glob("arrays*.bin"):
                        if file.name != arrays_of(self.manifest(name)):
                            file.unlink()

    def pin(self, name: str, folder: Path) -> Snapshot:
        """Keep the active version at its latest revision in a new folder, which nothing later reaches, and map it."""
        self.active(name)
        with self._writing(), self._locked():
            version, manifest = self.active(name), self.manifest(name)
            head = self._head(name, stored := Lineage.of(manifest).revision)
            write_pin(folder, self._models / name / version, manifest, self.log.entries(name, stored, head))
        return open_pin(folder, name, version, head)

    def delete(self, name: str) -> None:
        if name not in self.names() + self.inactive_names():
            raise unknown_model(name, self.names())
        self.require_database(name)
        with self._writing(), self.scratch() as scratch, self._locked(), ExitStack() as log:
            if has_log := self._head(name, 0) > 0:
                log.enter_context(self.log.locked(name)).clear()
            (self._models / name).rename(scratch / name)
        if has_log:
            self.log.release_space()

    def _head(self, name: str, known: int) -> int:
        """If no batch after a `known` one was acknowledged, the log may be down."""
        try:
            return self.log.head(name).revision
        except LogError:
            if self.marker(name).value[0] > known:
                raise
            return known

    def _numbers(self, name: str) -> list[str]:
        """Return the versions, along with any that a crash kept from being activated."""
        check_name(name)
        return sorted((each for each in _entries(self._models / name) if each.isascii() and each.isdigit()), key=int)

    def _retire(self, name: str, scratch: Path) -> None:
        oldest_kept = min(map(int, self.versions(name)[-self._keep :]), default=0)
        active = self.active(name) if name in self.names() else None
        for old in self._numbers(name):
            if int(old) < oldest_kept and old != active:
                (self._models / name / old).rename(scratch / old)


def _entries(folder: Path) -> list[str]:
    """List a folder. `glob` would take an error, such as too many open files, for an empty folder."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []
    except OSError as error:
        raise StoreError(
            f"The data folder cannot be read: {error.strerror}. Check it and the limits of the process."
        ) from None


def _may_exist(path: Path) -> bool:
    """A model that cannot be read is unavailable, which is not the same as deleted."""
    try:
        path.stat()
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)
    return True
