"""Checks a query's `where`, and turns it into a tree of conditions on values."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any, NamedTuple, Protocol

from service_core.catalogue.attributes import DAY, EPOCH
from service_core.data import AttributeKind
from service_core.errors import InvalidInputError, quoted

MAX_DEPTH = 16
MAX_CONDITIONS, MAX_VALUES, MAX_REQUIRED_VALUES = 1000, 1_000_000, 10_000
MAX_SUBSTRINGS, MAX_SUBSTRING_LENGTH = 16, 256
"""The counts are over all the filters of one query, those of its boosts included."""

OPERATORS = ("eq", "gt", "gte", "lt", "lte", "contains", "ignore_case", "not", "all")
EXPECTED = {"text": "a string", "number": "a finite number", "boolean": "true or false", "date": "an ISO 8601 date"}

_OPERATORS, _BOUNDS = frozenset(OPERATORS), frozenset(["gt", "gte", "lt", "lte"])
_TEXT, _TRUE, _FALSE = frozenset([str]), ((1.0, 1.0),), ((0.0, 0.0),)
_new = tuple.__new__  # It makes a named tuple in a third of the time.


class Condition(NamedTuple):
    """A row has some value of an attribute that is among `values`, or that contains `substring`; with neither, any.

    Text values are strings, and others are closed ranges of numbers.
    """

    negated: bool
    name: str
    values: tuple[Any, ...] | None = None
    substring: str | None = None
    ignore_case: bool = False


class AllOf(NamedTuple):
    negated: bool
    parts: tuple["Filter", ...]


Filter = Condition | AllOf


def negation(part: Filter) -> Filter:
    return _new(type(part), (not part.negated, *part[1:]))


def all_of(parts: list[Filter]) -> Filter:
    return parts[0] if len(parts) == 1 else _new(AllOf, (False, tuple(parts)))


def any_of(parts: list[Filter]) -> Filter:
    return parts[0] if len(parts) == 1 else AllOf(True, tuple(map(negation, parts)))


class Typed(Protocol):
    @property
    def kind(self) -> AttributeKind: ...

    @property
    def is_list(self) -> bool: ...

    @property
    def type(self) -> str:
        """The kind as users see it, such as "list of text"."""


class BadValueError(Exception):
    """The reader that catches it adds where the value is."""


class FilterReader:
    """Reads the filters of one query."""

    __slots__ = ("_attributes", "_conditions", "_required", "_substrings", "_values")

    def __init__(self, attributes: Mapping[str, Typed]) -> None:
        self._attributes = attributes
        self._conditions = self._required = self._values = self._substrings = 0

    def read(self, where: Any, place: str = "where", depth: int = 1) -> Filter:
        """`place` names the filter in errors."""
        if type(where) is not dict:
            raise self.refusal(place, f"expected an object that maps attributes to conditions, not {_shown(where)}")
        self._count(depth)
        parts = []
        for name, condition in where.items():
            if (attribute := self._attributes.get(name)) is not None:
                try:
                    parts.append(self._condition(name, attribute, condition, depth))
                except BadValueError as problem:
                    raise self.refusal(f"{place}.{name}", str(problem)) from None
            elif name == "$not":
                parts.append(negation(self.read(condition, f"{place}.$not", depth + 1)))
            elif name not in ("$or", "$and"):
                raise unknown_attribute(self._attributes, name)
            elif type(condition) is list:
                inner = [self.read(each, f"{place}.{name}.{at}", depth + 1) for at, each in enumerate(condition)]
                parts.append(any_of(inner) if name == "$or" else all_of(inner))
            else:
                raise self.refusal(f"{place}.{name}", "expected a list of filters")
        return all_of(parts)

    def refusal(self, place: str, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{place}: {cause}. {_listing(self._attributes)}", "invalid_filter")

    def _count(self, depth: int) -> None:
        self._conditions += 1
        if depth > MAX_DEPTH:
            raise _past_limit(f"Filters may nest {MAX_DEPTH} deep")
        if self._conditions > MAX_CONDITIONS:
            raise _past_limit(f"A query may have {MAX_CONDITIONS:,} filters and conditions; a list of values is one")

    def _condition(self, name: str, attribute: Typed, condition: Any, depth: int) -> Filter:
        self._count(depth)
        if type(condition) is not dict:
            return self._equal(name, attribute.kind, condition)
        if not condition or not condition.keys() <= _OPERATORS:
            unknown = ", ".join(quoted(key) for key in list(condition)[:12] if key not in _OPERATORS)
            raise BadValueError(f"an object takes {', '.join(OPERATORS)}, not {unknown or 'nothing'}")
        parts: list[Filter] = []
        ignore_case = "ignore_case" in condition and _ignores_case(attribute, condition)
        if not _BOUNDS.isdisjoint(condition):
            parts.append(_new(Condition, (False, name, (_range(attribute, condition),), None, False)))
        if "eq" in condition:
            parts.append(self._equal(name, attribute.kind, condition["eq"], ignore_case))
        if "contains" in condition:
            parts.append(self._containing(name, attribute, condition["contains"], ignore_case))
        if "not" in condition:
            parts.append(negation(self._condition(name, attribute, condition["not"], depth + 1)))
        if "all" in condition:
            if type(condition["all"]) is not list:
                raise BadValueError("all takes a list")
            self._required += len(condition["all"])
            if self._required > MAX_REQUIRED_VALUES:
                raise _past_limit(f"A query may have {MAX_REQUIRED_VALUES:,} values under all")
            parts += dict.fromkeys(self._equal(name, attribute.kind, [value]) for value in condition["all"])
        return all_of(parts)

    def _equal(self, name: str, kind: str, given: Any, ignore_case: bool = False) -> Filter:
        if type(given) is bool and kind == "boolean":
            return _new(Condition, (False, name, _TRUE if given else _FALSE, None, False))
        values = given if type(given) is list else [given]
        self._values += len(values)
        if self._values > MAX_VALUES:
            raise _past_limit(f"A query's filters may have {MAX_VALUES:,} values")
        if None in values:
            present = [value for value in values if value is not None]
            missing = Condition(True, name)
            return any_of([missing, self._equal(name, kind, present, ignore_case)]) if present else missing
        if kind != "text":
            return Condition(False, name, tuple([span_of(kind, value) for value in values]))
        if not _TEXT.issuperset(map(type, values)):
            raise wrong_type(kind, next(value for value in values if type(value) is not str))
        return Condition(False, name, tuple(map(str.casefold, values) if ignore_case else values), None, ignore_case)

    def _containing(self, name: str, attribute: Typed, text: Any, ignore_case: bool) -> Filter:
        if attribute.kind != "text":
            raise BadValueError(f"contains applies to text, and this is {attribute.type}")
        if type(text) is not str:
            raise wrong_type("text", text)
        self._substrings += 1
        if self._substrings > MAX_SUBSTRINGS or len(text) > MAX_SUBSTRING_LENGTH:
            raise _past_limit(f"A query may use contains {MAX_SUBSTRINGS} times, on {MAX_SUBSTRING_LENGTH} characters")
        return Condition(False, name, None, (text.casefold() if ignore_case else text) or None, ignore_case)


def unknown_attribute(attributes: Mapping[str, Typed], name: str) -> InvalidInputError:
    return InvalidInputError(f"Unknown attribute {quoted(name)}. {_listing(attributes)}", "unknown_attribute")


def span_of(kind: str, value: Any) -> tuple[float, float]:
    """Return the lowest and highest number that a value stands for."""
    if (kind == "boolean" and type(value) is bool) or (
        kind == "number" and type(value) in (int, float) and abs(value) < 1e308
    ):
        return float(value), float(value)
    if kind != "date" or type(value) is not str:
        raise wrong_type(kind, value)
    try:
        if len(value) <= len("2024-01-31"):  # A day stands for all of its moments.
            first = float((date.fromisoformat(value) - EPOCH.date()).days * DAY)
            return first, math.nextafter(first + DAY, -math.inf)
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise wrong_type(kind, value) from None
    seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH).total_seconds()
    return seconds, seconds


def _range(attribute: Typed, condition: dict[str, Any]) -> tuple[float, float]:
    kind, low, high = attribute.kind, -math.inf, math.inf
    if kind not in ("number", "date"):
        raise BadValueError(f"gt, gte, lt and lte apply to numbers and dates, and this is {attribute.type}")
    if "gte" in condition:
        low = span_of(kind, condition["gte"])[0]
    if "lte" in condition:
        high = span_of(kind, condition["lte"])[1]
    if "gt" in condition:
        low = max(low, math.nextafter(span_of(kind, condition["gt"])[1], math.inf))
    if "lt" in condition:
        high = min(high, math.nextafter(span_of(kind, condition["lt"])[0], -math.inf))
    return low, high


def _ignores_case(attribute: Typed, condition: dict[str, Any]) -> bool:
    if type(ignore_case := condition["ignore_case"]) is not bool:
        raise wrong_type("boolean", ignore_case)
    if attribute.kind != "text":
        raise BadValueError(f"ignore_case applies to text, and this is {attribute.type}")
    if "eq" not in condition and "contains" not in condition:
        raise BadValueError("ignore_case goes beside eq or contains, in the same object")
    return ignore_case


def _listing(attributes: Mapping[str, Typed]) -> str:
    if not attributes:
        return "These results have no attributes; they come from `--attributes` or `--user-attributes` at import."
    return f"The attributes are: {', '.join(f'{name} ({each.type})' for name, each in attributes.items())}."


def _shown(value: Any) -> str:
    if type(value) in (list, dict):
        return "a list" if type(value) is list else "an object"
    return json.dumps(value[:80] if type(value) is str else value, ensure_ascii=False)[:80]


def wrong_type(kind: str, value: Any) -> BadValueError:
    return BadValueError(f"expected {EXPECTED[kind]}, not {_shown(value)}")


def _past_limit(rule: str) -> InvalidInputError:
    return InvalidInputError(f"The filter is past a limit. {rule}.", "limit_exceeded")
