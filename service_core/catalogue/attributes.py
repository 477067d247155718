"""Typed attributes, stored both by row and by value."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from service_core.catalogue.columns import Column, RowValues, column_of
from service_core.catalogue.ids import Ids, IdTable, id_table
from service_core.data import AttributeData, AttributeKind
from service_core.kernels.jit import NO_F64
from service_core.kernels.lazy import LazyTables
from service_core.kernels.places import Places
from service_core.kernels.sparse import Lists, members_of

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DAY = 86_400
REMEMBERED_VALUES, LONGEST_REMEMBERED = 1 << 14, 100


class AttributeTable(NamedTuple):
    """A code is a value's position among the distinct values: rising `numbers`, or `texts`."""

    kind: AttributeKind
    is_list: bool
    texts: IdTable
    numbers: np.ndarray
    by_row: Lists  # each row's codes, in the order given
    by_code: Lists  # each code's rows


def attribute_table(data: AttributeData, count: int) -> AttributeTable:
    """Return the stored form of one attribute of `count` rows."""
    if data.kind == "text":
        texts, codes = _text_codes(data.values)
        numbers = NO_F64
    else:
        numbers, codes = np.unique(np.asarray(data.values, np.float64), return_inverse=True)
        texts = IdTable(0)
    lists = _both_ways(np.asarray(data.rows, np.int64), codes, count, texts.size + len(numbers), data.is_list)
    return AttributeTable(data.kind, data.is_list, texts, numbers, *lists)


def attribute_tables(data: dict[str, AttributeData], count: int) -> dict[str, AttributeTable]:
    return {name: attribute_table(each, count) for name, each in data.items()}


def _text_codes(values: Sequence[str] | np.ndarray) -> tuple[IdTable, np.ndarray]:
    seen: dict[str, int] = {}
    codes = np.fromiter((seen.setdefault(text, len(seen)) for text in values), np.int32, len(values))
    return id_table(list(seen), len(seen)), codes


def _both_ways(rows: np.ndarray, codes: np.ndarray, count: int, distinct: int, is_list: bool) -> tuple[Lists, Lists]:
    if is_list:  # A row may name a value twice.
        kept = np.sort(np.unique(rows << 32 | codes, return_index=True)[1])
        rows, codes = rows[kept], codes[kept]
    order = np.argsort(rows, kind="stable")
    rows, codes = rows[order].astype(np.int32), codes[order].astype(np.int32)
    by_code = np.sort(codes.astype(np.int64) << 32 | rows).astype(np.int32)
    return Lists(_starts(rows, count), codes), Lists(_starts(codes, max(distinct, 1)), by_code)


def _starts(owners: np.ndarray, count: int) -> np.ndarray:
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return starts


class _Memo(dict[Any, Any]):
    """Remembers a function's latest results, which are then found without running any Python."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __missing__(self, key: Any) -> Any:
        value = self._function(key)
        if len(self) >= REMEMBERED_VALUES:
            self.clear()
        text = key if type(key) is str else value
        if type(text) is not str or len(text) <= LONGEST_REMEMBERED:
            self[key] = value
        return value


class Attribute:
    """One attribute of some rows. What filters and boosts read is derived from its table on first use."""

    def __init__(self, name: str, table: AttributeTable, row_order: Places) -> None:
        self.name, self.table, self.kind, self._row_order = name, table, table.kind, row_order
        self.size, self.is_list, self.texts = row_order.count, table.is_list, Ids(table.texts, "value")
        self.type = f"list of {table.kind}" if table.is_list else table.kind
        self.distinct = table.texts.size + len(table.numbers)
        # Indexing a memoryview is several times faster than indexing an array.
        self.numbers, self.entries_before = table.numbers.data, table.by_code.start.data
        self._lazy = LazyTables(row_order.count + len(table.by_row.indices))
        self._columns: dict[Places, Column] = {}
        self._folded: dict[None, Attribute] = {}
        self._values: dict[None, RowValues] = {}
        self._codes = _Memo(self.texts.find)
        self._decoded = _Memo(partial(_decode, table.kind, self.texts, self.numbers))

    def column(self, places: Places) -> Column:
        return self._columns.get(places) or self._lazy.get(
            self._columns, places, lambda: column_of(self.table.by_row, self.distinct, self.table.is_list, places)
        )

    def folded(self) -> "Attribute":
        """Return a text attribute with its values in one case."""
        return self._lazy.get(self._folded, None, self._fold)

    def row_values(self) -> RowValues:
        """Return each row's number, for an attribute that is not a list."""
        return self._lazy.get(self._values, None, self._numbers_by_row)

    def rows(self, first_code: int, stop_code: int) -> np.ndarray:
        """Return the rows that have a code in a range."""
        return self.table.by_code.indices[self.entries_before[first_code] : self.entries_before[stop_code]]

    def codes_of(self, rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Return how many codes each row has, and all of them as int64. With None, each has one, which may be -1."""
        if not self.table.is_list:
            return None, np.subtract(self.column(self._row_order).codes.take(rows), 1, dtype=np.int64)
        sizes, codes = members_of(self.table.by_row, rows)
        return sizes, codes.astype(np.int64)

    def code_of(self, value: Any) -> int | None:
        """Return the code of a string or a float, if some row has it."""
        if self.kind == "text":
            return self._codes[value]
        code = bisect_left(self.numbers, value)
        return code if code < self.distinct and self.numbers[code] == value else None

    def raw(self, codes: np.ndarray) -> list[Any]:
        """Return the strings or floats that some codes stand for."""
        return self.texts.names(codes.tolist()) if self.kind == "text" else self.table.numbers.take(codes).tolist()

    def codes_of_texts(self, texts: Sequence[str]) -> set[int]:
        """Return the codes of those texts that some row has."""
        codes = set(map(self._codes.__getitem__, texts))
        codes.discard(None)
        return codes

    def values_of(self, rows: np.ndarray) -> Iterable[Any]:
        """Return each row's value as JSON: None, or an empty list, if it has none."""
        if not self.table.is_list:
            return self._decode_all(self.column(self._row_order).codes.take(rows))
        sizes, codes = members_of(self.table.by_row, rows)
        values, stops = list(self._decode_all(codes + 1)), sizes.cumsum().tolist()
        return [values[first:stop] for first, stop in zip([0, *stops], stops, strict=False)]

    def _decode_all(self, codes: np.ndarray) -> Iterable[Any]:
        """Return the values of a column's codes. Where there are too many to remember, numpy gathers them."""
        listed = codes.tolist()
        if self.distinct <= REMEMBERED_VALUES or self.kind == "date" or 0 in listed:
            return map(self._decoded.__getitem__, listed)
        if self.kind == "text":
            return self.texts.decode_all(codes - 1)
        return map(_plain_number, self.table.numbers.take(codes - 1).tolist())

    def _numbers_by_row(self) -> RowValues:
        codes = self.column(self._row_order).codes[: self._row_order.count]
        return RowValues(np.concatenate([[np.nan], self.table.numbers])[codes])

    def _fold(self) -> "Attribute":
        table, count = self.table, self._row_order.count
        texts, codes = _text_codes([text.casefold() for text in self.texts.all()])
        rows = np.repeat(np.arange(count), np.diff(table.by_row.start))
        by_row, by_code = _both_ways(rows, codes[table.by_row.indices], count, texts.size, table.is_list)
        return Attribute(self.name, table._replace(texts=texts, by_row=by_row, by_code=by_code), self._row_order)


def _decode(kind: str, texts: Ids, numbers: Sequence[float], code: int) -> str | float | bool | None:
    """Return the value of a column's code."""
    if not code:
        return None
    return texts.decode(code - 1) if kind == "text" else _json_number(kind, numbers[code - 1])


def as_json(kind: str, is_list: bool, values: Sequence[Any]) -> Any:
    """Return one row's strings or floats as users see them."""
    shown = list(values) if kind == "text" else [_json_number(kind, value) for value in values]
    return shown if is_list else shown[0] if shown else None


def _json_number(kind: str, number: float) -> str | float | bool:
    if kind == "number":
        return _plain_number(number)
    if kind == "boolean":
        return bool(number)
    moment = EPOCH + timedelta(seconds=number)
    return moment.isoformat().replace("+00:00", "Z") if number % DAY else moment.date().isoformat()


def _plain_number(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number
