"""Folds a model's log into a new snapshot of its active version, and trims the log."""

import time
from itertools import takewhile
from typing import Any

from service_core.changes.batch import Batch
from service_core.changes.carrying import deleted, restored, without_users
from service_core.data import Progress
from service_core.models.kinds import indexed
from service_core.models.protocols import Changeable, offers
from service_core.store.base import ModelStore
from service_core.store.log import ChangeLog
from service_core.store.snapshot import Lineage

RETENTION_DAYS = 90.0

FEWEST_CHANGES, SHARE_CHANGED, LONGEST_WAIT_SECONDS = 10_000, 0.05, 86_400
"""A compaction costs as much as an import, so it waits for so many changes and this share of the model's size, or
else for a day."""


def is_due(store: ModelStore, name: str, max_pending: int) -> bool:
    """Tell whether to compact now. Writes stop at `max_pending` changes."""
    manifest = store.manifest(name)
    changes, oldest = store.log.backlog(name, Lineage.of(manifest).revision)
    size = sum(number for what, number in manifest["sizes"].items() if what != "dimensions")
    enough = min(max(FEWEST_CHANGES, SHARE_CHANGED * size), max_pending / 2)
    return oldest is not None and (changes >= enough or oldest < time.time() - LONGEST_WAIT_SECONDS)


def compact(
    store: ModelStore, name: str, retention_days: float = RETENTION_DAYS, progress: Progress = lambda stage: None
) -> int:
    """Return how many changes were folded in. A crash at any point loses nothing, and the next call starts again."""
    with store.compacting(name):
        snapshot = store.current(name)
        store.require_database(name, snapshot.revision)
        if not offers(model := snapshot.model, Changeable):
            return 0
        if snapshot.pending:
            compacted = indexed(snapshot.model.kind, model.compacted(progress), progress, threads=1)
            progress("Writing the snapshot")
            if not store.replace_snapshot(snapshot, compacted):
                return 0
        progress("Trimming the log")
        _tidy(store.log, name, snapshot.revision, time.time() - retention_days * 86_400)
        return snapshot.pending


def _tidy(log: ChangeLog, name: str, last: int, expiry: float) -> None:
    """Up to a revision, keep only the deleted ids of expired entries, and nothing else of deleted users."""
    gone: dict[tuple[str, Any], None] = {}
    expired, deleted_users = 0, log.users_to_erase(name, last)
    for entry in takewhile(lambda entry: entry.made < expiry, log.entries(name, 0, last)):
        expired, batch = entry.revision, entry.batch
        gone |= dict.fromkeys(each for each in deleted(batch) if each[0] != "delete_edges")
        for each in restored(batch) if gone else ():
            gone.pop(each, None)
    for entry in log.entries(name, expired, max(deleted_users.values(), default=0) - 1):
        if (rest := without_users(entry.batch, deleted_users, entry.revision)) != entry.batch:
            with log.locked(name) as locked:
                locked.rewrite(entry.revision, rest)
    summary: Batch = {}
    for field, key in gone:
        summary.setdefault(field, []).append(key)
    if last:
        with log.locked(name) as locked:
            locked.forget_old_keys()
            locked.mark_erased(last)
            if expired > locked.head.trimmed:
                locked.trim(expired, summary)
        log.release_space()
