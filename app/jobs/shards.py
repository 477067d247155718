"""Opens a job in whichever process gets one of its shards: the worker, or a member of a Dask cluster."""

import gc
import math
import threading
import time
from pathlib import Path

import numpy as np

from app.jobs.folder import JobFolder
from app.jobs.kinds import KINDS
from app.jobs.work import Work
from service_core.kernels.clock import Deadline
from service_core.store.snapshot import open_snapshot

WATCH_SECONDS = 0.1

_open: dict[Path, Work] = {}
_lock = threading.Lock()


def run_shard(path: Path, number: int) -> None:
    """Write one shard's part, unless an earlier try did."""
    work = open_work(JobFolder(path))
    work.check()
    if not work.part(number).exists():
        work.run_shard(number)


def open_work(folder: JobFolder) -> Work:
    """Return a job's work. Its model stays mapped in this process until the job ends."""
    with _lock:
        if folder.path not in _open:
            spec = folder.read_spec()
            kind = KINDS[spec.kind]
            model = None if spec.version is None else open_snapshot(folder.model, spec.model, spec.version).model
            query = kind.query.model_validate(spec.request)
            _open[folder.path] = kind.work(folder, spec, model, query, Deadline(np.array([math.inf])))
            threading.Thread(target=_watch, args=(folder,), name="topdot-job-watch", daemon=True).start()
        return _open[folder.path]


def _watch(folder: JobFolder) -> None:
    while folder.work.exists():
        time.sleep(WATCH_SECONDS)
    with _lock:
        _open.pop(folder.path).deadline.cancel()
    gc.collect()  # A model refers to itself, and its mapping holds the space of deleted files.
