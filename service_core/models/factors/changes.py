"""Applies a batch of changes to a factors model's state, and returns the next state."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from service_core.catalogue.edits import Edits
from service_core.catalogue.filters import BadValueError
from service_core.catalogue.records import Record, Values
from service_core.changes.batch import Batch, bad_entry, vector_of
from service_core.changes.carrying import Replay
from service_core.errors import InvalidInputError, quoted
from service_core.exact.dense.clusters import chunks
from service_core.models.factors.foldin import EXPLICIT, gram_for
from service_core.models.factors.rows import Events, History, RowState
from service_core.models.factors.seen import StoredSeen, as_events
from service_core.models.factors.side import Side
from service_core.models.factors.state import FactorsState
from service_core.models.factors.user_vectors import Folding

FOLDED_AT_ONCE = 8
"""A user who is not yet folded in keeps that revision's items in memory, so a batch of so few folds them at once."""

CANCELLED_SHARE = 0.01
"""If less of Y'Y is left, as after a stray huge vector goes, it may be mostly rounding error and is summed anew."""


def apply_batch(state: FactorsState, batch: Batch, replay: Replay) -> tuple[FactorsState, dict[str, int]]:
    """Return the next state and what was skipped, which leaves a new batch."""
    if replay.is_new and batch.keys() & {"edges", "delete_edges", "delete_nodes"}:
        raise InvalidInputError("This is a factors model, which has no edges or nodes.", "wrong_model_kind")
    state = _ItemEdits(state, replay).apply(batch)
    return _UserEdits(state, replay).apply(batch)


class _SideEdits:
    """What items and users have in common."""

    def __init__(self, state: FactorsState, side: Side, replay: Replay) -> None:
        self.state, self.edits, self.replay = state, Edits(side), replay
        self.gave_bias = False

    def upsert_all(self, batch: Batch, field: str) -> None:
        for at, given in enumerate(batch.get(field, ())):
            try:
                self.upsert(given)
            except BadValueError as problem:
                if self.replay.is_new:
                    raise bad_entry(field, at, f"{quoted(given['id'])}: {problem}") from None
                self.replay.count("attributes", False, len(given.get("attributes", ())))

    def upsert(self, given: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def vector_and_bias(self, given: Mapping[str, Any]) -> tuple[np.ndarray | None, float | None]:
        """Return those of an upsert, unless they are in another version's space."""
        if ("vector" not in given and "bias" not in given) or not self.replay.count("vectors", self.replay.is_own):
            return None, None
        vector, width = vector_of(given["vector"]) if "vector" in given else None, self.state.items.width
        if vector is not None and len(vector) != width:
            raise BadValueError(f"the vector has {len(vector):,} values, but this model's have {width:,}")
        self.gave_bias |= "bias" in given
        return vector, float(np.float32(given["bias"])) if "bias" in given else None

    def attributes(self, old: Mapping[str, Values], given: Mapping[str, Any], is_due: bool) -> Mapping[str, Values]:
        if not (changes := given.get("attributes")) or not self.replay.count("attributes", is_due, len(changes)):
            return old
        new = dict(old)
        for name, value in changes.items():
            try:
                if (values := self.edits.values(name, value)) is not None:
                    new[name] = values
            except BadValueError:
                if self.replay.is_new:
                    raise
                self.replay.count("attributes", True, -1)
                self.replay.count("attributes", False)
        return new

    def put(self, row: int | None, record: Record) -> None:
        if row is None:
            self.edits.add(record)
        else:
            self.edits.records[row] = record


class _ItemEdits(_SideEdits):
    def __init__(self, state: FactorsState, replay: Replay) -> None:
        super().__init__(state, state.items, replay)
        self._retired: dict[str, Record | None] = {}

    def apply(self, batch: Batch) -> FactorsState:
        state, edits = self.state, self.edits
        for name in batch.get("delete_items", ()):
            if (row := edits.find(name)) is not None:
                self.replay.count("deletes", True)
                if (record := self._record(name, row)).state.imported:
                    self._retired[name] = record._replace(attributes=edits.all_attributes(row))
                edits.delete(name, row)
        self.upsert_all(batch, "items")
        if not edits.records:
            return state
        items = edits.done().with_seen(None)
        return state._replace(
            items=items,
            gram=self._gram(items),
            retired=state.retired.updated(self._retired),
            biased=state.biased or self.gave_bias,
            has_item_bias=state.has_item_bias or self.gave_bias,
        )

    def upsert(self, given: Mapping[str, Any]) -> None:
        name, replay = given["id"], self.replay
        if "vector" in given and "like" in given:
            raise BadValueError("give `vector` or `like`, not both")
        row = self.edits.find(name)
        old = self._retired_item(name) if row is None else self._record(name, row)
        vector, bias = self.vector_and_bias(given)
        imported = old is not None and old.state.imported
        if "like" in given and (replay.is_own or not imported):  # A version that was trained on it knows better.
            vector, mean_bias = self._mean_of(given["like"])
            bias = mean_bias if bias is None else bias
            replay.count("items made with like", True)
        if row is None and vector is not None:
            old = None
        elif row is None and (old is None or not (len(given) == 1 or "vector" in given or "like" in given)):
            cure = (
                "is deleted. An entry with nothing but its id brings it back"
                if old
                else "is new, so it needs `vector` or `like`"
            )
            raise BadValueError(f"this item {cure}")
        is_due = not imported or replay.is_after(replay.cutoffs.attributes)
        attributes = self.attributes(old.attributes if old else {}, given, is_due)
        if old and vector is None and bias is None:
            state = old.state
        else:
            kept_bias = old.state.bias if old else 0.0
            state = RowState(
                old.state.vector if old and vector is None else vector, kept_bias if bias is None else bias, imported
            )
        if row is None and imported:
            self._retired[name] = None
        self.put(row, Record(name, attributes, state))

    def _record(self, name: str, row: int) -> Record:
        rows = self.state.items.rows
        return self.edits.record(row) or Record(
            name, {}, RowState(rows.vector(row), rows.bias(row), self.state.was_imported(row))
        )

    def _retired_item(self, name: str) -> Record | None:
        return self._retired[name] if name in self._retired else self.state.retired_item(name)

    def _mean_of(self, names: list[str]) -> tuple[np.ndarray, float]:
        rows = {name: self.edits.find(name) for name in names}
        states = [self._record(name, row).state for name in names if (row := rows[name]) is not None]
        if not states or (self.replay.is_new and len(states) < len(names)):
            self.replay.count("items made with like", False)
            raise BadValueError(
                f"`like` names the unknown item {quoted(next(name for name in names if rows[name] is None))}"
            )
        vector = np.array([each.vector for each in states], np.float64).mean(axis=0).astype(np.float32)
        return vector, float(np.float32(np.mean([each.bias for each in states])))

    def _gram(self, items: Side) -> np.ndarray:
        """Return Y'Y with the old vectors of the changed rows taken out and the new ones put in."""
        before, gram = self.state.items, self.state.gram
        if not gram.size:
            return gram
        rows = np.array([row for row in self.edits.records if row < before.size], np.int64)
        new = [record.state.vector for record in self.edits.records.values() if record]
        old, added = (
            before.rows.take(rows).vectors.astype(np.float64),
            np.array(new, np.float64).reshape(-1, before.width),
        )
        if np.array_equal(old, added):
            return gram
        updated = gram + (added.T @ added - old.T @ old)
        if np.trace(updated) >= CANCELLED_SHARE * np.trace(gram):
            return updated
        parts = chunks(items.ids.rows(), items.width) if items.count else []
        trainer = self.state.tables.trainer
        return sum((gram_for(trainer, items.rows.take(part).vectors) for part in parts), np.zeros_like(gram))


class _UserEdits(_SideEdits):
    def __init__(self, state: FactorsState, replay: Replay) -> None:
        super().__init__(state, state.users, replay)
        self._folding, self._stored = state.folding, state.seen.stored
        self._fold = partial(_fold, self._folding, self._stored)
        self._replaces = state.tables.trainer.kind in EXPLICIT

    def apply(self, batch: Batch) -> tuple[FactorsState, dict[str, int]]:
        state, edits = self.state, self.edits
        for name in batch.get("delete_users", ()):
            if (row := edits.find(name)) is not None:
                self.replay.count("deletes", True)
                edits.delete(name, row)
        for user, item in batch.get("delete_events", ()):
            self._delete_event(user, item)
        self.upsert_all(batch, "users")
        events = batch.get("events", [])
        kept = self._add_events(events)
        if self.replay.is_new and len(kept) < len(events):
            batch["events"] = kept
        if len(edits.records) <= FOLDED_AT_ONCE:
            for record in filter(None, edits.records.values()):
                _ = record.state.vector
        state = state._replace(
            users=edits.done(), has_seen=state.has_seen or bool(kept), biased=state.biased or self.gave_bias
        )
        return state.linked(), {"events": len(events) - len(kept)}

    def upsert(self, given: Mapping[str, Any]) -> None:
        name, row = given["id"], self.edits.find(given["id"])
        old, (vector, bias) = None if row is None else self._record(name, row), self.vector_and_bias(given)
        if old is None and vector is None:
            raise BadValueError("this user is new, so it needs a `vector`. An event creates a user too")
        attributes = self.attributes(
            old.attributes if old else {}, given, self.replay.is_after(self.replay.cutoffs.user_attributes)
        )
        if old is None or row is None:
            state = RowState(
                vector, self.state.newcomer_bias if bias is None else bias, history=History(vector, Events())
            )
        elif vector is None and bias is None:
            state = old.state
        else:
            history, bias = old.state.history, old.state.bias if bias is None else bias
            if vector is not None:  # It is taken to know of all the events so far.
                history = History(vector, self._folding.combined(self._events(row, history), as_events(history.fresh)))
            state = RowState(old.state.vector if vector is None else vector, bias, history=_as_stored(history))
        self.put(row, Record(name, attributes, state))

    def _record(self, name: str, row: int) -> Record:
        if record := self.edits.record(row):
            return record
        rows = self.state.users.rows
        return Record(name, {}, RowState(rows.vector(row), rows.bias(row), history=self._stored.history(row)))

    def _events(self, row: int, history: History) -> Events:
        return self._stored.events(row) if history.stored is None else history.stored

    def _delete_event(self, user: str, item: str) -> None:
        row, item_row = self.edits.find(user), self.state.items.ids.find(item)
        if row is None or item_row is None:
            return
        old = self._record(user, row)
        (trained, _, fresh), stored = old.state.history, self._events(row, old.state.history)
        others = stored.rows != item_row
        if item_row in fresh or not others.all():
            self.replay.count("deletes", True)
            fresh = {each: weight for each, weight in fresh.items() if each != item_row}
            history = History(trained, Events(stored.rows[others], stored.ratings[others]), fresh)
            self.edits.records[row] = old._replace(
                state=RowState(None, old.state.bias, False, history, self._fold, row)
            )

    def _add_events(self, events: list[list[Any]]) -> list[list[Any]]:
        """Return the events that count."""
        replay, kept, by_user = self.replay, [], defaultdict[str, list[tuple[int, float]]](list)
        is_due = replay.is_after(replay.cutoffs.events)
        for event, item in zip(events, self.state.items.ids.find_all([event[1] for event in events]), strict=True):
            if item is not None and (is_due or not self._is_stored(event[0], item)):
                by_user[event[0]].append((item, event[2]))
                kept.append(event)
        replay.count("events", True, len(kept))
        replay.count("events", False, len(events) - len(kept))
        for (user, own), row in zip(by_user.items(), self.edits.find_all(list(by_user)), strict=True):
            self._extend_history(user, row, own)
        return kept

    def _extend_history(self, user: str, row: int | None, events: list[tuple[int, float]]) -> None:
        attributes: Mapping[str, Values] = {}
        if row is None:
            row, bias, history = self.edits.add(Record(user)), self.state.newcomer_bias, _NEWCOMER
        elif old := self.edits.record(row):
            attributes, bias, history = old.attributes, old.state.bias, old.state.history
        else:
            bias, history = self.state.users.rows.bias(row), self._stored.history(row)
        fresh = {**history.fresh}
        for item, weight in events:
            fresh[item] = weight if self._replaces else fresh.get(item, 0.0) + weight
        history = _new(History, (history.trained, history.stored, fresh))
        self.edits.records[row] = _new(
            Record, (user, attributes, RowState(None, bias, False, history, self._fold, row))
        )

    def _is_stored(self, user: str, item_row: int) -> bool:
        row = self.edits.find(user)
        return row is not None and item_row in self._events(row, self._record(user, row).state.history).rows


_NEWCOMER = History(None, Events())
_new = tuple.__new__  # It makes a named tuple in a third of the time.


def _as_stored(history: History) -> History:
    """Round the ratings as a snapshot does, so that a compaction changes no fold-in."""
    if history.stored is None:
        return history
    return history._replace(stored=history.stored._replace(ratings=history.stored.ratings.astype(np.float32)))


def _fold(folding: Folding, stored: StoredSeen, row: int, history: History, bias: float) -> np.ndarray:
    return folding.vector_of(stored.events(row) if history.stored is None else history.stored, history, bias)
