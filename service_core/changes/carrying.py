"""Decides what a version takes over from the changes that were made while another was active."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from service_core.changes.batch import Batch, Entry


class Cutoffs(NamedTuple):
    """The times up to which an import's files are taken to know of changes, in seconds since 1970."""

    rows: float = 0.0  # its vectors, or its edges
    events: float = 0.0
    attributes: float = 0.0
    user_attributes: float = 0.0


class Replay:
    """How one batch is applied. A new one is refused for any fault; one from the log gives what it still can."""

    __slots__ = ("cutoffs", "is_new", "is_own", "made", "tally")

    def __init__(
        self, made: float, cutoffs: Cutoffs | None = None, is_new: bool = False, tally: Counter[str] | None = None
    ) -> None:
        """With no `cutoffs`, the batch was made to this version."""
        self.made, self.cutoffs, self.is_own, self.is_new = made, cutoffs or Cutoffs(), cutoffs is None, is_new
        self.tally = Counter[str]() if tally is None else tally

    def is_after(self, cutoff: float) -> bool:
        return self.is_own or self.made > cutoff

    def count(self, what: str, carried: bool, number: int = 1) -> bool:
        self.tally[what if carried else f"not {what}"] += number
        return carried


def carry_report(tally: Counter[str]) -> dict[str, dict[str, int]]:
    """Return a replay's counts as an import reports them."""
    return {
        "carried": {what: number for what, number in tally.items() if number and not what.startswith("not ")},
        "not_carried": {what[4:]: number for what, number in tally.items() if number and what.startswith("not ")},
    }


def deleted(batch: Batch, directed: bool = False) -> Iterator[tuple[str, Any]]:
    """Yield what a batch deletes, other than events, as (field, key)."""
    for field in ("delete_items", "delete_users", "delete_nodes", "delete_edges"):
        yield from ((field, _key(each, directed)) for each in batch.get(field, ()))


def restored(batch: Batch, directed: bool = False) -> Iterator[tuple[str, Any]]:
    """Yield the deletes that a batch would undo."""
    yield from (("delete_items", each["id"]) for each in batch.get("items", ()))
    yield from (("delete_users", each["id"]) for each in batch.get("users", ()))
    yield from (("delete_users", user) for user, *_ in batch.get("events", ()))
    for edge in batch.get("edges", ()):
        yield from (("delete_nodes", edge[0]), ("delete_nodes", edge[1]), ("delete_edges", _key(edge, directed)))


def without_undone_deletes(entries: Callable[[], Iterable[Entry]], cutoff: float, directed: bool) -> Iterator[Entry]:
    """Yield the entries, less the deletes that were undone before a cutoff.

    The files know of both. Replaying only the delete would lose what came back. What it erased is left out instead.
    """
    gone, undone = set[tuple[str, Any]](), dict[tuple[str, Any], int]()
    deleted_users, items = dict[str, int](), _ReturnedItems()
    for entry in entries():
        if entry.made <= cutoff:
            deleted_users |= dict.fromkeys(entry.batch.get("delete_users", ()), entry.revision)
            items.note(entry)
            gone.update(deleted(entry.batch, directed))
            undone |= dict.fromkeys(gone.intersection(restored(entry.batch, directed)) if gone else (), entry.revision)
    for entry in entries():
        for field in {field for field, _ in deleted(entry.batch)} if undone else ():
            kept = [
                each for each in entry.batch[field] if undone.get((field, _key(each, directed)), 0) < entry.revision
            ]
            entry.batch[field] = kept
        yield entry._replace(batch=without_users(items.rest_of(entry), deleted_users, entry.revision))


class _ReturnedItems:
    """The items that were deleted and came back, with the revision of the delete."""

    def __init__(self) -> None:
        self._gone, self._back, self._remade = dict[str, int](), dict[str, int](), dict[str, int]()

    def note(self, entry: Entry) -> None:
        self._gone |= dict.fromkeys(entry.batch.get("delete_items", ()), entry.revision)
        for item in entry.batch.get("items", ()) if self._gone else ():
            if revision := self._gone.pop(item["id"], 0):
                self._back[item["id"]] = revision
                if "vector" in item or "like" in item:  # A bare id brings its attributes back too.
                    self._remade[item["id"]] = revision

    def rest_of(self, entry: Entry) -> Batch:
        """Return a batch without the events and attributes that a later delete erased."""
        rest = dict(entry.batch)
        if self._back and "events" in rest:
            rest["events"] = [each for each in rest["events"] if self._back.get(each[1], 0) <= entry.revision]
        if self._remade and "items" in rest:
            rest["items"] = [
                each if self._remade.get(each["id"], 0) <= entry.revision else each | {"attributes": {}}
                for each in rest["items"]
            ]
        return rest


def without_users(batch: Batch, deleted_at: dict[str, int], revision: int) -> Batch:
    """Return a batch without the vectors, attributes and events of the users who were deleted at a later revision."""
    rest = dict(batch)
    for field, key in (("users", "id"), ("events", 0), ("delete_events", 0)):
        if field in batch and deleted_at:
            rest[field] = [each for each in batch[field] if deleted_at.get(each[key], 0) <= revision]
    return rest


def _key(entry: str | list[str], directed: bool) -> str | tuple[str, ...]:
    return entry if isinstance(entry, str) else tuple(entry[:2] if directed else sorted(entry[:2]))
