"""One set of things that results name: their ids and attributes, as of one revision."""

import copy
import threading
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any, Self

import numpy as np

from service_core.catalogue.attributes import Attribute, AttributeTable, as_json
from service_core.catalogue.filters import Condition, Typed
from service_core.catalogue.ids import Ids, IdTable
from service_core.catalogue.layers import Layers
from service_core.catalogue.live_ids import LiveIds
from service_core.catalogue.records import Record, Values, gathered
from service_core.catalogue.segment import Records, Segment, segment_of
from service_core.data import AttributeData
from service_core.kernels.found import Found
from service_core.kernels.places import Places
from service_core.kernels.sparse import members


class Catalogue:
    """The items, users, rows or nodes of a model. It never changes; `edits.py` makes its successor.

    A new row gets the next number and a deleted one leaves a gap, so `size` may be more than the `count` alive.
    """

    has_seen = False

    def __init__(self, ids: IdTable, noun: str, attributes: Mapping[str, AttributeTable] | None = None) -> None:
        order = Places(ids.size)
        self.stored = Segment(order, {name: Attribute(name, each, order) for name, each in (attributes or {}).items()})
        self.stored_ids = Ids(ids, noun)
        self.ids: Ids = self.stored_ids
        self.attributes: Mapping[str, Typed] = self.stored.attributes
        self.size = self.count = ids.size
        self.records: Records = Layers()
        self.changed_ids: Layers[str, int | None] = Layers()
        self._segments: list[Segment] | None = None
        self._new_values = _NewValues()

    def successor(
        self,
        ids: dict[str, int | None],
        records: dict[int, Record | None],
        types: Mapping[str, Typed],
        size: int,
        count: int,
    ) -> Self:
        other = copy.copy(self)
        other.changed_ids, other.records = self.changed_ids.updated(ids), self.records.updated(records)
        other.attributes, other.size, other.count, other._segments = types, size, count, None
        if other.changed_ids:
            other.ids = LiveIds(self.stored_ids, other.changed_ids, other.records, size)
        return other

    def segments(self) -> list[Segment]:
        """Return those that have rows, the snapshot's first."""
        if self._segments is None:
            layers = list(self.records)
            own = [self.stored, *(segment_of(layer, self.attributes, self.stored.attributes) for layer in layers)]
            self._segments = [self._equipped(each.under(layers[at:])) for at, each in enumerate(own) if each.size]
        return self._segments

    def _equipped(self, segment: Segment) -> Segment:
        return segment

    def hits(self, found: Found, with_attributes: bool = False) -> list[dict[str, Any]]:
        """Return rows and scores as results."""
        scored = zip(self.ids.names(found.keys.tolist()), found.scores.tolist(), strict=False)
        hits: list[dict[str, Any]] = [{"id": name, "score": score} for name, score in scored]
        if found.boosted is not None:
            for hit, boosted in zip(hits, found.boosted.tolist(), strict=True):
                hit["boosted"] = boosted
        if with_attributes:
            for hit, attributes in zip(hits, self.attributes_of(found.keys), strict=True):
                hit["attributes"] = attributes
        return hits

    def attributes_of(self, rows: np.ndarray | Sequence[int]) -> list[dict[str, Any]]:
        """Return each row's attributes as JSON."""
        rows, stored = np.asarray(rows, np.int64), self.stored.attributes
        old = np.minimum(rows, self.stored.size - 1) if self.records else rows
        columns: list[Iterable[Any]] = [
            stored[name].values_of(old)
            if name in stored and self.stored.size
            else [as_json(typed.kind, typed.is_list, ()) for _ in rows]
            for name, typed in self.attributes.items()
        ]
        lines = list(map(dict, map(zip, repeat(list(self.attributes)), zip(*columns, strict=False)))) or [
            {} for _ in rows
        ]
        for at, row in self._changed_among(rows):
            lines[at] = {
                name: as_json(typed.kind, typed.is_list, self.values(name, row))
                for name, typed in self.attributes.items()
            }
        return lines

    def values(self, name: str, row: int) -> Values:
        """Return one attribute of one row."""
        if (record := self.records.get(row, None)) and name in record.attributes:
            return record.attributes[name]
        stored = self.stored.attributes.get(name)
        return tuple(stored.raw(members(stored.table.by_row, row))) if stored and row < self.stored.size else ()

    def codes_of(self, name: str, rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Do as `Attribute.codes_of`, with the changes. Equal values have equal codes."""
        stored = self.stored.attributes.get(name)
        if stored and not self.records:
            return stored.codes_of(rows)
        sizes, codes = None, np.full(len(rows), -1)
        if stored and stored.size:
            sizes, codes = stored.codes_of(np.minimum(rows, stored.size - 1))
        changed = {
            at: [self._new_values.code(name, stored, value) for value in self.values(name, row)]
            for at, row in self._changed_among(rows)
        }
        if not self.attributes[name].is_list:
            for at, own in changed.items():
                codes[at] = own[0] if own else -1
        elif changed:
            lists = np.split(codes, np.arange(1, len(rows)) if sizes is None else sizes.cumsum()[:-1])
            for at, own in changed.items():
                lists[at] = np.array(own, np.int64)
            sizes, codes = np.array(list(map(len, lists))), np.concatenate(lists)
        return sizes, codes

    def lacking(self, name: str, codes: np.ndarray) -> Condition:
        """Return the filter for rows with none of the values that have some codes."""
        values = self._new_values.values(name, self.stored.attributes.get(name), codes)
        return Condition(
            True, name, tuple(values if self.attributes[name].kind == "text" else zip(values, values, strict=True))
        )

    def attribute(self, name: str, rows: np.ndarray) -> AttributeData:
        """Return one attribute of all the rows that are alive, as a reader would."""
        return gathered(name, self.attributes[name], self.stored.attributes.get(name), rows, self.records.merged())

    def attribute_data(self, rows: np.ndarray) -> dict[str, AttributeData]:
        return {name: self.attribute(name, rows) for name in self.attributes}

    def search(self, text: str, limit: int) -> list[int]:
        """Return rows whose id is `text`, then those whose id or text attributes contain it."""
        rows = [row for row in [self.ids.find(text)] if row is not None] + self.ids.containing(text, limit)
        for segment in self.segments():
            alive = segment.alive(segment.row_order)
            for name in segment.attributes:
                if self.attributes[name].kind == "text" and len(set(rows)) < limit:
                    for code in (attribute := segment.attributes[name]).texts.containing(text, limit):
                        own = attribute.rows(code, code + 1)
                        own = own[alive[own >> 5] >> (own & 31) & 1 > 0][:limit]
                        rows += (own if segment.rows is None else segment.rows[own]).tolist()
        return list(dict.fromkeys(rows))[:limit]

    def _changed_among(self, rows: np.ndarray) -> list[tuple[int, int]]:
        if not self.records:
            return []
        listed = rows.tolist()
        changed = self.records.among(listed)
        return [(at, row) for at, row in enumerate(listed) if row in changed] if changed else []


class _NewValues:
    """Codes for the values that the snapshot lacks. They follow its own, and all revisions share them."""

    def __init__(self) -> None:
        self._codes: dict[str, dict[Any, int]] = {}
        self._values: dict[str, list[Any]] = {}
        self._lock = threading.Lock()

    def code(self, name: str, stored: Attribute | None, value: Any) -> int:
        if stored and (code := stored.code_of(value)) is not None:
            return code
        with self._lock:
            codes, values = self._codes.setdefault(name, {}), self._values.setdefault(name, [])
            if value not in codes:
                codes[value] = len(values)
                values.append(value)
        return codes[value] + (stored.distinct if stored else 0)

    def values(self, name: str, stored: Attribute | None, codes: np.ndarray) -> list[Any]:
        first = stored.distinct if stored else 0
        new = [self._values[name][code - first] for code in codes[codes >= first].tolist()]
        return new + (stored.raw(codes[codes < first]) if stored else [])
