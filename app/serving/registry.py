"""The active version of every model, kept in step with the store and the change log."""

import logging
import math
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from service_core.errors import NotFoundError, OutageError, StoreError, TopdotError
from service_core.kernels.clock import Deadline
from service_core.kernels.lazy import before_pass_over
from service_core.store import ModelStore, Snapshot
from service_core.store.base import NAME, Stamp, unknown_model
from service_core.store.follower import Follower
from service_core.store.snapshot import unexpected

POLL_SECONDS = 0.25
LONGEST_PAUSE_SECONDS, OUTAGE_PAUSE_SECONDS = 30, 2
ARRIVAL_SECONDS = 5
"""How long a request waits for a new model that is being opened."""

WARM_UP_MS = 100
SHORTEST_POLL_SECONDS = 0.005

log = logging.getLogger("topdot")


class _Attempt(NamedTuple):
    """The last try at opening a model's active version."""

    stamp: object
    pause: float = 0
    retry_at: float = math.inf
    met_outage: bool = False


class Lag(NamedTuple):
    revisions: int  # behind the log, when that last answered
    seconds: float  # since the model was last known to have the active version and every batch


class Registry:
    """A request keeps the snapshot that it got, so a switch of version never disturbs it."""

    def __init__(self, store: ModelStore) -> None:
        self.store = store
        self._followers: dict[str, Follower] = {}
        self.heads: dict[str, int] | None = {}  # each log's last revision at the last look; None if that failed
        self.problems: dict[str, str] = {}  # why a model's active version cannot be opened
        self._attempts: dict[str, _Attempt] = {}
        self._stamps: dict[str, Stamp | None] = {}
        self._known_heads: dict[str, int] = {}
        self._current_at: dict[str, float] = {}
        self._versions: dict[str, list[str]] = {}
        self._lock, self._wanted = threading.RLock(), threading.Event()

    @property
    def snapshots(self) -> dict[str, Snapshot]:
        return {name: follower.snapshot for name, follower in self._followers.items()}

    def get(self, name: str) -> Snapshot:
        """Return a model with every batch that was acknowledged on this machine. Catching up blocks."""
        follower = self._followers.get(name) or self._missing(name)
        if follower.is_behind():
            before_pass_over(math.inf)
            with suppress(StoreError):  # Queries go on, and their `revision` shows how far.
                follower.catch_up(only_if_behind=True)
        return follower.snapshot

    def writer(self, name: str) -> Follower:
        return self._followers.get(name) or self._missing(name)

    def switch_early(self, name: str) -> None:
        """Switch to a model's active version without waiting for the next poll, unless that takes a download."""
        with suppress(TopdotError):
            follower, stamp = self._followers.get(name), self.store.stamp(name)
            if follower and not follower.has_version(stamp) and self.store.is_at_hand(stamp):
                follower.reopen()

    def hurry(self) -> None:
        """Look at the log without waiting for the next poll."""
        self._wanted.set()

    def versions(self, name: str) -> list[str]:
        """Return those that are stored or, while the database is down, those that last were."""
        with suppress(OutageError):
            if self.heads is not None or not self.store.is_remote:
                self._versions[name] = self.store.versions(name)
        return self._versions.get(name) or [self.get(name).version]

    def lags(self) -> dict[str, Lag]:
        now = time.monotonic()
        return {
            name: Lag(max(0, self._known_heads.get(name, 0) - snapshot.revision), now - self._current_at.get(name, now))
            for name, snapshot in self.snapshots.items()
        }

    def _missing(self, name: str) -> Follower:
        """A request for a model that was imported a moment ago does not wait for the next poll."""
        if name not in self.problems and NAME.fullmatch(name) and self._is_stored(name):
            before_pass_over(math.inf)
            if not self._lock.acquire(timeout=ARRIVAL_SECONDS):
                raise StoreError(f"Model {name!r} is still being opened. Try again shortly.")
            try:
                if name not in self._followers:
                    self.refresh()
            finally:
                self._lock.release()
        if follower := self._followers.get(name):
            return follower
        if problem := self.problems.get(name):
            raise StoreError(problem)
        raise unknown_model(name, sorted(self._followers))

    def _is_stored(self, name: str) -> bool:
        if self.store.is_remote:
            if self.heads is None:
                return False
            before_pass_over(math.inf)
        return self.store.stamp(name) is not None

    def load(self) -> bool:
        """Open the models. Return False if an outage keeps a replica from having all that are sound, up to date."""
        if not self.store.is_remote:
            self.store.choose_database()
            self.refresh()
            return True
        try:
            self.refresh()
            self.refresh()  # More may have happened during a long download.
        except OutageError:
            return False
        return self._catch_up() and not any(each.met_outage for each in self._attempts.values())

    def refresh(self) -> None:
        """Open what has become active. If that fails, the version already open goes on serving.

        A failure that may pass is tried again, after a pause that doubles each time.
        """
        with self._lock:
            self._stamps = stamps = self.store.stamps()
            followers = {name: each for name, each in self._followers.items() if name in stamps}
            problems = {name: each for name, each in self.problems.items() if name in stamps}
            attempts = {name: each for name, each in self._attempts.items() if each.stamp == stamps.get(name, ())}
            for name, stamp in stamps.items():
                last = attempts.get(name, _Attempt(stamp, retry_at=0))
                if time.monotonic() < last.retry_at or (name in followers and followers[name].is_compacted(stamp)):
                    continue
                try:
                    if name in followers:
                        followers[name].reopen()
                    else:
                        followers[name] = Follower(self.store, name, _warm_up)
                    problems.pop(name, None)
                    attempts[name] = _Attempt(stamp)
                except NotFoundError:
                    followers.pop(name, None)
                except Exception as cause:
                    error = cause if isinstance(cause, StoreError) else unexpected(f"Model {name!r}", cause)
                    if problems.get(name) != str(error):
                        log.error(str(error), exc_info=error.__cause__ if error is cause else cause)
                    problems[name] = str(error)
                    is_outage = isinstance(error, OutageError)
                    pause = min(
                        max(2 * last.pause, POLL_SECONDS), OUTAGE_PAUSE_SECONDS if is_outage else LONGEST_PAUSE_SECONDS
                    )
                    retry_at = math.inf if error.permanent else time.monotonic() + pause
                    attempts[name] = _Attempt(stamp, pause, retry_at, is_outage)
            # Readers take no lock, so each dictionary is replaced whole.
            self._followers, self.problems, self._attempts = followers, problems, attempts

    def watch(self, stop: threading.Event) -> None:
        """Refresh until told to stop."""
        while not stop.wait(POLL_SECONDS):
            try:
                self.refresh()
            except OutageError:
                pass  # Its cause is in the log.
            except Exception:
                log.exception("Cannot read the data folder")

    def adopt_compactions(self, stop: threading.Event) -> None:
        """Switch to compacted snapshots until told to stop. That takes its time, which no import should wait for."""
        pause = POLL_SECONDS
        while not stop.wait(pause):
            last_pause, pause = pause, POLL_SECONDS
            for name, follower in self._followers.items():
                try:
                    if follower.is_compacted(self._stamps.get(name)):
                        follower.adopt_compaction()
                except NotFoundError:
                    pass
                except OutageError:
                    pause = OUTAGE_PAUSE_SECONDS
                except Exception as error:
                    pause = min(2 * last_pause, LONGEST_PAUSE_SECONDS)
                    log.error(
                        "Cannot open the compacted %r: %s", name, error, exc_info=not isinstance(error, StoreError)
                    )

    def follow(self, stop: threading.Event) -> None:
        """Apply the batches of other processes and machines until told to stop."""
        while not stop.wait(SHORTEST_POLL_SECONDS):
            self._wanted.clear()
            self._catch_up()
            self._wanted.wait(POLL_SECONDS)

    def _catch_up(self) -> bool:
        """Return whether the log answered throughout."""
        began, followers = time.monotonic(), self._followers
        self._current_at = {name: self._current_at.get(name, began) for name in followers}
        try:
            self.heads = self._known_heads = {name: head.revision for name, head in self.store.log.heads().items()}
        except StoreError:
            self.heads = None
            return False
        has_answered = True
        for name, follower in followers.items():
            try:
                if (head := self._known_heads.get(name, 0)) > follower.snapshot.revision:
                    follower.catch_up()
                if head <= follower.snapshot.revision and follower.has_version(self._stamps.get(name)):
                    self._current_at[name] = began
            except TopdotError as error:  # The next poll tries again.
                has_answered &= not isinstance(error, OutageError)
            except Exception:
                log.exception("Cannot apply the changes to %r", name)
        return has_answered


def _warm_up(snapshot: Snapshot) -> None:
    snapshot.model.warm_up(Deadline.after(WARM_UP_MS))
