"""Versioned, memory-mapped snapshots of models on disk."""

from service_core.store.snapshot import Snapshot
from service_core.store.versions import Store, check_name

__all__ = ["Snapshot", "Store", "check_name"]
