"""Some rows of a catalogue, numbered from 0, with what filters and boosts read of them.

A catalogue is its snapshot's segment, and one more for each layer of changed rows. A row that a later layer has is
dead in the segments before it.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from service_core.catalogue.attributes import Attribute, attribute_table
from service_core.catalogue.columns import PatchedValues
from service_core.catalogue.filters import Typed
from service_core.catalogue.layers import Layers
from service_core.catalogue.records import Record, gathered
from service_core.kernels.lazy import LazyTables, before_pass_over
from service_core.kernels.places import Places

Records = Layers[int, Record | None]

RECORD_COST = 10
"""Reading a record in Python takes as long as a lazy table's work on so many rows."""


class Segment:
    """`rows` has the catalogue's row for each of ours, rising; the snapshot's segment needs none."""

    popularity: Callable[[], PatchedValues] | None = None
    """Returns ln(1 + the number of the other side's rows that have met each of ours)."""

    def __init__(self, row_order: Places, attributes: Mapping[str, Attribute], rows: np.ndarray | None = None) -> None:
        self.size, self.row_order, self.attributes, self.rows = row_order.count, row_order, attributes, rows
        self.derived: dict[Any, Any] = {}  # what a model keeps for these rows
        self.lazy = LazyTables(RECORD_COST * self.size)
        self._later: list[Records] = []

    def records(self) -> list[Record]:
        """Return those of a layer's segment, in the order of its rows."""
        assert self.rows is not None
        return list(map(self.derived["records"].__getitem__, self.rows.tolist()))

    def under(self, later: list[Records]) -> "Segment":
        """Return this segment as it is beneath some later layers."""
        view = object.__new__(Segment)
        vars(view).update(vars(self), _later=later)
        return view

    def alive(self, places: Places) -> np.ndarray:
        """Return for each block the bit mask of the lanes that hold a row which no later layer has."""
        masks = places.everything
        if self._later and (known := self._later[-1].derived.get(places)) is not None:
            return known
        for layer in self._later:
            if places not in layer.derived:
                layer.derived[places] = masks & ~places.masks_of(self.own(keys_of(layer)))
            masks = layer.derived[places]
        return masks

    def own(self, rows: np.ndarray) -> np.ndarray:
        """Return our numbers for those that we have of some rising int32 rows of the catalogue."""
        if self.rows is None:
            return rows if not len(rows) or rows[-1] < self.size else rows[: rows.searchsorted(self.size)]
        places = self.rows.searchsorted(rows)
        return places[self.rows.take(places, mode="clip") == rows].astype(np.int32)


def keys_of(layer: Records) -> np.ndarray:
    """Return the rows that one layer changes or deletes, rising."""
    if "keys" not in layer.derived:
        before_pass_over(len(layer.entries))
        layer.derived["keys"] = np.sort(np.fromiter(layer.entries, np.int32, len(layer.entries)))
    return layer.derived["keys"]


def deleted_rows(records: Records) -> np.ndarray:
    return np.array([row for row, record in records.merged().items() if record is None], np.int64)


def segment_of(layer: Records, types: Mapping[str, Typed], stored: Mapping[str, Attribute]) -> Segment:
    """Return the segment of a layer's rows that are not deleted."""
    if "segment" not in layer.derived:
        before_pass_over(RECORD_COST * len(layer.entries))
        rows = np.array(sorted([row for row, record in layer.entries.items() if record]), np.int32)
        order = Places(len(rows))
        build = partial(_attribute, layer.entries, rows, order, types, stored)
        segment = Segment(order, _OnFirstUse(types, build, RECORD_COST * len(rows)), rows)
        segment.derived["records"] = layer.entries
        layer.derived.setdefault("segment", segment)
    return layer.derived["segment"]


def _attribute(
    records: Mapping[int, Record | None],
    rows: np.ndarray,
    order: Places,
    types: Mapping[str, Typed],
    stored: Mapping[str, Attribute],
    name: str,
) -> Attribute:
    data = gathered(name, types[name], stored.get(name), rows, records)
    before_pass_over(RECORD_COST * len(data.values))  # A few rows may have long lists.
    return Attribute(name, attribute_table(data, len(rows)), order)


class _OnFirstUse(Mapping[str, Attribute]):
    def __init__(self, names: Mapping[str, Typed], build: Callable[[str], Attribute], cost: int) -> None:
        self._names, self._build, self._lazy, self._built = names, build, LazyTables(cost), dict[str, Attribute]()

    def __getitem__(self, name: str) -> Attribute:
        return self._built.get(name) or self._lazy.get(self._built, name, lambda: self._build(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
