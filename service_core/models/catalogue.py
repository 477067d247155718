"""One set of things that results name: their ids and attributes, and the filters over them."""

import json
from functools import lru_cache
from typing import Any

from pydantic_core import to_json

from service_core.kernels.found import Found
from service_core.models.attributes import Attribute, AttributeTable
from service_core.models.eligible import EVERYTHING, Eligible, Subset
from service_core.models.ids import Ids, IdTable
from service_core.models.queries import ListQuery
from service_core.models.where import passing

FILTER_CACHE_BYTES = 256 << 20
FILTER_BYTES_PER_ITEM = 24
MAX_CACHED_FILTERS = 256
MAX_CACHED_WHERE = 4096
"""The longest `where`, in bytes, that is worth remembering."""

Notes = dict[str, Any]
"""What an answer says about itself besides its results."""


def note_skipped(notes: Notes, field: str, unknown: int) -> None:
    """Record how many ids of a field are unknown."""
    if unknown:
        notes.setdefault("skipped", {})[field] = unknown


class Catalogue:
    """The items, users, rows or nodes of a model."""

    def __init__(self, ids: IdTable, noun: str, attributes: dict[str, AttributeTable] | None = None) -> None:
        self.ids, self.size = Ids(ids, noun), ids.size
        self.attributes = named = {name: Attribute(name, table) for name, table in (attributes or {}).items()}

        # Callers repeat a few filters, so the items that pass each are remembered. Answers are not.
        @lru_cache(min(MAX_CACHED_FILTERS, max(2, FILTER_CACHE_BYTES // (FILTER_BYTES_PER_ITEM * ids.size))))
        def remembered(where: bytes) -> Subset:
            return Subset.of_mask(passing(json.loads(where), named, ids.size), lasting=True)

        self._remembered = remembered

    def eligible(self, query: ListQuery, notes: Notes) -> Eligible:
        """Return the rows that a query's `where`, `include` and `exclude` allow."""
        subset = self._where(query.where) if query.where else None
        if query.include is not None:
            rows, unknown = self.ids.known(query.include)
            note_skipped(notes, "include", unknown)
            subset = Subset(rows if subset is None else rows[subset.mask[rows]], self.size)
        return self.excluding(query.exclude, notes, subset)

    def excluding(self, ids: list[str] | None, notes: Notes, subset: Subset | None = None) -> Eligible:
        if not ids:
            return EVERYTHING if subset is None else Eligible(subset)
        rows, unknown = self.ids.known(ids)
        note_skipped(notes, "exclude", unknown)
        return Eligible(subset, rows)

    def hits(self, found: Found, with_attributes: bool = False) -> list[dict[str, Any]]:
        """Return rows and scores as results."""
        rows = found.keys.tolist()
        scored = zip(self.ids.names(rows), found.scores.tolist(), strict=True)
        hits: list[dict[str, Any]] = [{"id": name, "score": score} for name, score in scored]
        if with_attributes:
            for hit, row in zip(hits, rows, strict=True):
                hit["attributes"] = self.attributes_of(row)
        return hits

    def attributes_of(self, row: int) -> dict[str, Any]:
        return {name: attribute.value(row) for name, attribute in self.attributes.items()}

    def search(self, text: str, limit: int) -> list[int]:
        """Return rows whose id is `text`, then those whose id or text attributes contain it."""
        rows = [row for row in [self.ids.find(text)] if row is not None] + self.ids.containing(text, limit)
        for attribute in self.attributes.values():
            if attribute.table.kind == "text" and len(set(rows)) < limit:
                for code in attribute.texts.containing(text, limit):
                    rows += attribute.rows(code, code + 1)[:limit].tolist()
        return list(dict.fromkeys(rows))[:limit]

    def _where(self, where: dict[str, Any]) -> Subset:
        text = to_json(where)
        if len(text) <= MAX_CACHED_WHERE:
            return self._remembered(text)
        return Subset.of_mask(passing(where, self.attributes, self.size))
