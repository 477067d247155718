"""Records which kind of database has a data folder's log.

A command that lacked the service's setting would otherwise acknowledge batches into a log that nobody follows, and a
service that was given another would bring deleted items back.
"""

from contextlib import suppress
from pathlib import Path

from service_core.errors import LogError
from service_core.store.locks import file_lock
from service_core.store.snapshot import write_durably

SQLITE, POSTGRESQL = "SQLite", "PostgreSQL"


class LogPlace:
    """`kind` is what this process uses."""

    def __init__(self, changes: Path, kind: str) -> None:
        self._file, self._kind = changes / "database", kind

    def claim(self, replace: bool = False) -> None:
        """Record this process's kind, unless one is recorded that it may not `replace`."""
        with suppress(OSError):  # A folder that cannot be written can still be served.
            self._file.parent.mkdir(exist_ok=True)
            with file_lock(self._file.with_suffix(".lock")):
                if (recorded := self._recorded()) != self._kind and (replace or not recorded):
                    write_durably(self._file, self._kind)

    def require(self) -> None:
        if not (recorded := self._recorded()):
            self.claim()
            recorded = self._recorded()
        if recorded and recorded != self._kind:
            setting = "Unset TOPDOT_DATABASE_URL" if recorded == SQLITE else "Set TOPDOT_DATABASE_URL"
            raise LogError(
                f"This data folder's changes are in {recorded}, not {self._kind}. {setting}. To switch instead, "
                "compact each model with the old setting, and remove the file changes/database."
            )

    def _recorded(self) -> str | None:
        with suppress(OSError), open(self._file, "rb", buffering=0) as file:
            return {SQLITE.encode(): SQLITE, POSTGRESQL.encode(): POSTGRESQL}.get(file.read(20))
        return None
