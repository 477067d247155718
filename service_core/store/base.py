"""What a store of models does, wherever it keeps their snapshots."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from service_core.changes.carrying import Cutoffs
from service_core.data import ModelData, Progress
from service_core.errors import InvalidInputError, NotFoundError, OutageError, StoreError, quoted
from service_core.models.protocols import Model
from service_core.store.carrying import build_version
from service_core.store.database import Database
from service_core.store.locks import file_lock, folder_lock
from service_core.store.log import ChangeLog
from service_core.store.marker import Marker
from service_core.store.snapshot import Lineage, Snapshot, write_snapshot
from service_core.store.staging import remove_abandoned, staging_folder

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
KEPT_VERSIONS = 5
CARRY_ALL = Cutoffs()


def check_name(name: str) -> None:
    """Refuse a model name that would not be safe as a folder and in a URL."""
    if not NAME.fullmatch(name):
        rule = "Use up to 64 letters, digits, '_', '-' or '.', starting with a letter or digit."
        raise InvalidInputError(f"{quoted(name)} cannot name a model. {rule}", "invalid_name")


class Stamp(NamedTuple):
    """It changes whenever a model's active version is set, or gets a new snapshot."""

    activation: Hashable
    snapshot: Hashable


class ModelStore(ABC):
    """Any number of processes may use one store. An import keeps the newest `keep` versions of its model."""

    is_remote = False
    """Whether even a look at the models' names waits for another machine."""

    def __init__(self, folder: Path, keep: int, database: Database) -> None:
        self.folder, self._keep, self.log = Path(folder), keep, ChangeLog(database)
        self._staging, self._changes = self.folder / "staging", self.folder / "changes"

    @abstractmethod
    def names(self) -> list[str]:
        """Return the models that have an active version."""

    @abstractmethod
    def inactive_names(self) -> list[str]:
        """Return the models that have versions, but have never had an active one."""

    @abstractmethod
    def versions(self, name: str) -> list[str]:
        """Return a model's versions, oldest first."""

    @abstractmethod
    def active(self, name: str) -> str: ...

    @abstractmethod
    def stamp(self, name: str) -> Stamp | None: ...

    @abstractmethod
    def manifest(self, name: str, version: str | None = None) -> dict[str, Any]:
        """Return that of a version; by default, the active one."""

    @abstractmethod
    def open(self, name: str, version: str | None = None) -> Snapshot:
        """Map a version as it is stored; by default, the active one."""

    @abstractmethod
    def activate(self, name: str, version: str) -> None:
        """Make a stored version the active one, if it is sound."""

    @abstractmethod
    def compacting(self, name: str) -> AbstractContextManager[None]:
        """Wait for any other compaction of a model. Afterwards, remove the snapshot that was replaced."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Remove a model with all its versions and its log."""

    @abstractmethod
    def _add(self, name: str, draft: Path, confirm: Callable[[], None], activate: bool) -> str:
        """Make a snapshot in a scratch folder the next version, in one step, and retire the oldest."""

    @abstractmethod
    def _replace(self, old: Snapshot, draft: Path) -> bool:
        """Put a snapshot in a scratch folder in the place of `old`, if that is still the active one."""

    @abstractmethod
    def _head(self, name: str, known: int) -> int:
        """Return the log's last revision, which is at least a `known` one."""

    def stamps(self) -> dict[str, Stamp | None]:
        return {name: self.stamp(name) for name in self.names()}

    def is_at_hand(self, stamp: Stamp | None) -> bool:
        """Tell whether a snapshot opens without a download."""
        return True

    def importing(self, name: str) -> AbstractContextManager[object]:
        """Let services that start together, each with the same files to import, take turns."""
        return ExitStack()

    def choose_database(self) -> None:
        """Make a service's database the one that other processes must use, unless some batch is in another."""
        return

    def require_database(self, name: str | None = None, known: int = 0) -> None:
        """Refuse a log that is not this store's. With a name, only if that model has batches after a `known` one."""
        return

    def marker(self, name: str) -> Marker:
        return Marker(self._changes / f"{name}.head")

    def current(self, name: str, tally: Counter[str] | None = None) -> Snapshot:
        """Return the active version with all its changes. `tally` counts those that were made to other versions."""
        while True:  # A compaction may replace the files, and then trim the log, while they are read.
            stamp = self.stamp(name)
            try:
                snapshot = self.open(name)
                head = self._head(name, snapshot.revision)
                snapshot = snapshot.after(self.log.entries(name, snapshot.revision, head), head, tally)
            except StoreError:
                if self.stamp(name) == stamp:
                    raise
            if self.stamp(name) == stamp:
                return snapshot

    def fingerprint(self, name: str) -> str | None:
        """Return what the newest version was published with, unless the model cannot serve."""
        try:
            self.open(name)
            return self.manifest(name, self.versions(name)[-1])["fingerprint"]
        except (NotFoundError, StoreError, IndexError) as error:
            if self.is_remote and isinstance(error, OutageError):  # The model may be sound.
                raise
            return None

    def find(self, name: str, fingerprint: str) -> str | None:
        """Return the newest version that was published with a fingerprint, whether or not it is still active."""
        for version in reversed(self.versions(name)):
            try:
                if self.manifest(name, version)["fingerprint"] == fingerprint:
                    return version
            except OutageError:
                raise
            except (NotFoundError, StoreError):
                continue
        return None

    def publish(
        self,
        name: str,
        data: ModelData,
        fingerprint: str = "",
        progress: Progress = lambda stage: None,
        *,
        confirm: Callable[[], None] = lambda: None,
        cutoffs: Cutoffs | None = CARRY_ALL,
        activate: bool = True,
    ) -> str:
        """Build a model, store it as a new version, `activate` it, and return that version.

        `confirm` is called once the snapshot is written. It is the last chance to call the import off, by raising.
        `cutoffs` say which of the model's changes the data knows of. With None, it starts afresh and carries none.
        """
        check_name(name)
        head, is_new = self._head(name, 0), name not in self.names()
        if is_new or cutoffs is None:
            self.require_database(name, head)
        since = head if is_new else 0
        try:
            since = Lineage.of(self.manifest(name)).since
        except OutageError:
            raise
        except (NotFoundError, StoreError):
            pass
        model, lineage, report = build_version(name, data, self.log, since, head, cutoffs, progress)
        created = datetime.now(UTC).isoformat(timespec="seconds")
        progress("Writing the snapshot")
        with self._writing(), self.scratch() as scratch:
            (draft := scratch / "snapshot").mkdir()
            write_snapshot(draft, model, {"created": created, "fingerprint": fingerprint, "report": report}, lineage)
            return self._add(name, draft, confirm, activate)

    def replace_snapshot(self, old: Snapshot, model: Model) -> bool:
        """Store a model as the files of `old`'s version at its revision, unless they are no longer the active ones."""
        facts, lineage = old.manifest | {"arrays": f"arrays-{old.revision}.bin"}, old.lineage
        with self._writing(), self.scratch() as scratch:
            (draft := scratch / "snapshot").mkdir()
            write_snapshot(draft, model, facts, lineage._replace(revision=old.revision))
            return self._replace(old, draft)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield a folder that is removed afterwards, or by the next writer if this process is killed."""
        with ExitStack() as cleanup:
            with self._locked():
                remove_abandoned(self._staging)
                folder = cleanup.enter_context(staging_folder(self._staging))
            yield folder

    def _no_active_version(self, name: str) -> NotFoundError:
        if name not in self.inactive_names():
            return unknown_model(name, self.names())
        cure = f"Run `topdot models activate {name} {self.versions(name)[-1]}`."
        return NotFoundError(f"Model {name!r} has no active version. {cure}", "unknown_model")

    def _no_such_version(self, name: str, version: str) -> NotFoundError:
        if not (versions := self.versions(name)):
            return unknown_model(name, self.names())
        message = f"Model {name!r} has no version {quoted(version)}. It has: {', '.join(versions)}."
        return NotFoundError(message, "unknown_version")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with folder_lock(self.folder), file_lock(self.folder / "store.lock"):
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"Cannot write to the data folder: {error.strerror}. Check its space and permissions."
            ) from None


def unknown_model(name: str, names: list[str]) -> NotFoundError:
    """Return the error for a model that does not exist."""
    cure = f"The models are: {', '.join(names[:50])}." if names else "There are none yet; add one with `topdot import`."
    return NotFoundError(f"No model is named {quoted(name)}. {cure}", "unknown_model")
