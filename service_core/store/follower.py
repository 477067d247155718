"""Keeps one model's active version in step with its log, and writes to that log."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from service_core.changes.batch import Batch, Entry, digest_of
from service_core.errors import BacklogError, NotFoundError, OutageError, StoreError
from service_core.store.base import ModelStore, Stamp
from service_core.store.log import LockedLog
from service_core.store.snapshot import Lineage, Snapshot

MAX_PENDING = 2_000_000

_OWN_SPACE = {"vector", "bias"}

LINGER_SECONDS = 0.05

REST_PER_WORK = 3
"""A gentle replay rests this many times as long as it works, since it takes the GIL from queries."""


class Follower:
    """`snapshot` is replaced whole, so a request keeps the one that it began with. Only `is_behind` never blocks."""

    def __init__(self, store: ModelStore, name: str, prepare: Callable[[Snapshot], None] = lambda _: None) -> None:
        """`prepare` gets each snapshot that is opened, before anyone else does."""
        self._store, self._name, self._prepare = store, name, prepare
        self._marker, self._checked = store.marker(name), 0
        self._lock, self._opening = threading.RLock(), threading.Lock()
        self._hurrying = threading.Lock()
        self._failed: Stamp | None = None
        self.stamp, self.snapshot = self._open()
        self._checked = self.snapshot.revision

    def is_behind(self) -> bool:
        """Tell whether a batch has been acknowledged on this machine since the last look at the log."""
        return self._marker.value[0] > self._checked

    def catch_up(self, only_if_behind: bool = False) -> None:
        """Apply what the log has. If that fails, `is_behind` stays false until the next batch, so queries go on."""
        marked = self._marker.value[0]
        try:
            head, is_downloading = self._store.log.head(self._name).revision, False
            if not self.has_version(stamp := self._store.stamp(self._name)):
                if self._store.is_at_hand(stamp):
                    with suppress(StoreError):  # The version that is open goes on serving.
                        self.reopen()
                else:
                    is_downloading = stamp != self._failed
                if not self.has_version(stamp) and self._was_deleted():
                    return
            with self._lock:
                if only_if_behind and self._checked >= marked:
                    return
                head = self._before_foreign_vectors(head) if is_downloading else head
                snapshot = self.snapshot.after(self._store.log.entries(self._name, self.snapshot.revision, head), head)
                # Entries may have been trimmed while they were read. A compacted snapshot then has them.
                is_whole = (
                    snapshot is self.snapshot or self._store.log.head(self._name).trimmed <= self.snapshot.revision
                )
                if is_whole:
                    self.snapshot, self._checked = snapshot, max(self._checked, marked, snapshot.revision)
            if not is_whole:
                self.reopen(force=True)
        finally:
            self._checked = max(self._checked, marked)

    def reopen(self, force: bool = False) -> None:
        """Switch to the active version's latest snapshot. Until it is ready, the old one goes on following the log."""
        with self._hurrying, self._opening:
            if (stamp := self._store.stamp(self._name)) != self.stamp or force:
                try:
                    self._switch(*self._open())
                except StoreError:
                    self._failed = stamp
                    raise

    def has_version(self, stamp: Stamp | None) -> bool:
        """Tell whether the version that is open is the one that a stamp shows as active."""
        return bool(stamp and self.stamp and stamp.activation == self.stamp.activation)

    def is_compacted(self, stamp: Stamp | None) -> bool:
        """Tell whether the version that is open has a new snapshot, which gives the same answers."""
        return stamp != self.stamp and self.has_version(stamp)

    def adopt_compaction(self) -> None:
        """Do as `reopen` after a compaction, but gently, unless somebody waits for it or the writers gain on it."""
        with self._opening:
            if not self.is_compacted(stamp := self._store.stamp(self._name)):
                return
            snapshot, behind = self._store.open(self._name), math.inf
            while 0 < (left := self.snapshot.revision - snapshot.revision) < 0.75 * behind:
                snapshot, behind = self._caught_up(snapshot, self._gently), left
            self._prepare(snapshot)
            self._switch(stamp, self._caught_up(snapshot), unless_replaced=True)

    def _gently(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        for entry in entries:
            began = time.thread_time()
            yield entry
            if not self._hurrying.locked():
                time.sleep(REST_PER_WORK * (time.thread_time() - began))

    def _switch(self, stamp: Stamp | None, snapshot: Snapshot, unless_replaced: bool = False) -> None:
        with self._lock:
            if snapshot.revision < self.snapshot.revision:
                snapshot = self._caught_up(snapshot)
            # A later compaction may have trimmed the entries while they were read.
            if not unless_replaced or self._store.stamp(self._name) == stamp:
                _release_later(self.snapshot)
                self.stamp, self.snapshot = stamp, snapshot

    def write(self, batch: Batch, key: str | None = None, max_pending: int = MAX_PENDING) -> dict[str, Any]:
        """Apply a batch durably, whole or not at all, and return the answer. A known `key` gets its first answer."""
        digest = digest_of(batch) if key is not None else ""
        self._store.require_database()
        while True:
            # A vector belongs to the version that is active, so a new one cannot wait for the next poll.
            if not self.has_version(self._store.stamp(self._name)):
                self.reopen()
            if self.snapshot.pending >= max_pending:
                self.reopen()  # A compaction may have ended since the last poll.
            with self._lock:
                if answer := self._commit(batch, key, digest, max_pending):
                    self._checked = max(self._checked, self.snapshot.revision)
                    self._marker.raise_to(self.snapshot.revision)
                    return answer
            self.reopen(force=True)

    def _commit(self, batch: Batch, key: str | None, digest: str, max_pending: int) -> dict[str, Any] | None:
        """Return None if the log no longer has all the entries that this snapshot lacks."""
        with self._store.log.locked(self._name) as log:
            if log.head.trimmed > self.snapshot.revision:
                return None
            snapshot = self.snapshot.after(log.entries(self.snapshot.revision), log.head.revision)
            if key is None or (answer := log.answer_for(key, digest)) is None:
                snapshot, answer = self._append(log, snapshot, batch, max_pending)
                if key is not None:
                    log.remember(key, digest, answer)
        self.snapshot = snapshot
        return answer

    def _append(
        self, log: LockedLog, snapshot: Snapshot, batch: Batch, max_pending: int
    ) -> tuple[Snapshot, dict[str, Any]]:
        if snapshot.pending >= max_pending:
            cause = f"{snapshot.pending:,} changes are waiting for a compaction (TOPDOT_MAX_PENDING_CHANGES)."
            raise BacklogError(f"{cause} Try again shortly, and check that a worker is running.")
        # The marker and the snapshot may be ahead of a log that was restored from an older backup.
        entry = Entry(max(snapshot.revision, self._marker.value[0]) + 1, time.time(), snapshot.lineage.origin, batch)
        snapshot, skipped = snapshot.with_new(entry)
        log.append(entry)
        return snapshot, {"revision": entry.revision} | ({"skipped": skipped} if skipped else {})

    def _caught_up(self, snapshot: Snapshot, pace: Callable[[Iterable[Entry]], Iterable[Entry]] = iter) -> Snapshot:
        head = self._store.log.head(self._name).revision
        return snapshot.after(pace(self._store.log.entries(self._name, snapshot.revision, head)), head)

    def _was_deleted(self) -> bool:
        """Tell whether the log is now that of a later model of the same name, whose versions count from 1 again."""
        versions, own = self._store.versions(self._name), self.snapshot
        if own.version not in versions:
            return not versions or int(own.version) > int(versions[-1])
        try:
            return Lineage.of(self._store.manifest(self._name, own.version)).origin != own.lineage.origin
        except OutageError:
            raise
        except (NotFoundError, StoreError):
            return False

    def _before_foreign_vectors(self, head: int) -> int:
        """Return how far the open version can go. It would drop its successor's vectors, which a caller may await."""
        for entry in self._store.log.entries(self._name, self.snapshot.revision, head):
            upserts = (*entry.batch.get("items", ()), *entry.batch.get("users", ()))
            if entry.origin != self.snapshot.lineage.origin and any(each.keys() & _OWN_SPACE for each in upserts):
                return entry.revision - 1
        return head

    def _open(self) -> tuple[Stamp | None, Snapshot]:
        stamp = self._store.stamp(self._name)
        snapshot = self._store.current(self._name)
        self._store.require_database(self._name, snapshot.revision)
        self._prepare(snapshot)
        return stamp, snapshot


def _release_later(snapshot: Snapshot) -> None:
    """Outlive the short queries that still use it. Unmapping a large deleted file would stall their event loop."""
    timer = threading.Timer(LINGER_SECONDS, id, [snapshot])
    timer.daemon = True
    timer.start()
