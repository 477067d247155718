"""What a catalogue keeps of a row that has changed since its snapshot, and the attribute values in it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from service_core.catalogue.attributes import Attribute
from service_core.catalogue.filters import BadValueError, Typed, span_of, wrong_type
from service_core.data import AttributeData, AttributeKind
from service_core.kernels.jit import NO_I32
from service_core.kernels.sparse import members_of

MAX_ATTRIBUTES, MAX_NAME_LENGTH, MAX_TEXT_LENGTH, MAX_LIST_LENGTH = 1000, 200, 65_536, 1000

_FIRST_MOMENT, _LAST_MOMENT = -62_135_596_800, 253_402_300_799
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")

Values = tuple[Any, ...]
"""One attribute of one row: strings, or floats as AttributeData has them. It is empty if the row has no value."""


class Record(NamedTuple):
    """A row of the snapshot still has its stored values of the attributes that are not named here."""

    id: str
    attributes: Mapping[str, Values] = {}
    state: Any = None  # what the kind of model keeps: a vector and more, or a node's neighbours


class AttributeType(NamedTuple):
    kind: AttributeKind
    is_list: bool

    @property
    def type(self) -> str:
        return f"list of {self.kind}" if self.is_list else self.kind


def type_of_new(name: str, value: Any, others: int) -> AttributeType:
    """Return the type of a new attribute from its first value."""
    if others >= MAX_ATTRIBUTES or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise BadValueError(
            f"there may be {MAX_ATTRIBUTES:,} attributes, with names of 1 to {MAX_NAME_LENGTH} characters"
        )
    if name in ("$or", "$and", "$not"):
        raise BadValueError("that name is an operator of filters")
    first = value[0] if type(value) is list else value
    if type(first) is str:
        return AttributeType("date" if _DATE.fullmatch(first) else "text", type(value) is list)
    return AttributeType("boolean" if type(first) is bool else "number", type(value) is list)


def values_from_json(attribute: Typed, given: Any) -> Values:
    kind = attribute.kind
    if type(given) is not list:
        return () if given is None else (_value(kind, given),)
    if not attribute.is_list:
        raise wrong_type(kind, given)
    if len(given) > MAX_LIST_LENGTH:
        raise BadValueError(f"a list may have {MAX_LIST_LENGTH:,} values")
    return tuple(dict.fromkeys([_value(kind, each) for each in given]))


def _value(kind: str, given: Any) -> str | float:
    if kind != "text":
        number = span_of(kind, given)[0]
        if type(given) is int and abs(given) > 2**53:
            raise BadValueError("an integer beyond 2^53 would be rounded. Send such codes as strings")
        if kind == "date" and not _FIRST_MOMENT <= number <= _LAST_MOMENT:
            raise BadValueError("a date must be in the years 1 to 9999 in UTC")
        return number
    if type(given) is not str:
        raise wrong_type(kind, given)
    if len(given) > MAX_TEXT_LENGTH:
        raise BadValueError(f"a text may have {MAX_TEXT_LENGTH:,} characters")
    return given


def gathered(
    name: str, typed: Typed, stored: Attribute | None, rows: np.ndarray, records: Mapping[int, Record | None]
) -> AttributeData:
    """Return one attribute of some rising rows, numbered from 0. `records` has those that have changed."""
    changed = {row: each.attributes[name] for row, each in records.items() if each and name in each.attributes}
    places = rows.searchsorted(np.fromiter(changed, np.int64, len(changed)))
    owners = np.repeat(places, list(map(len, changed.values()))) if changed else NO_I32
    values = [value for each in changed.values() for value in each]
    if stored is not None:
        inherits = rows < stored.size
        inherits[places] = False
        sizes, codes = members_of(stored.table.by_row, rows[inherits])
        owners, values = (
            np.concatenate([owners, np.repeat(np.flatnonzero(inherits), sizes)]),
            values + stored.raw(codes),
        )
    return AttributeData(typed.kind, owners, values, typed.is_list)
