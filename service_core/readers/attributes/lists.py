"""Recognise cells that hold several values."""

import ast
import csv
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence

from service_core.readers.cells import names
from service_core.readers.cells.spelling import MISSING_WORDS

_USUALLY_LISTS = ("genres", "tags", "categories", "keywords")
_JUDGED_CELLS = 100
_NAME_KEYS = ("name", "label", "title")
_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
# JSON, Python and NumPy all write lists of strings this way, the last without commas.
_BRACKETED = re.compile(rf"\[\s*(?:{_STRING}\s*,?\s*)*+\]")


def list_splitter(name: str, cells: Sequence[str], forced: bool) -> Callable[[str], list[str]] | None:
    """Return the function that splits this column's cells, or None if they are single values."""
    if cells and all(map(_BRACKETED.fullmatch, cells)):
        return _split_bracketed
    if name.lower().endswith("_seq") and names.without_type(name) != name:
        return str.split
    expected = forced or names.key(name) in _USUALLY_LISTS
    # "(no genres listed)" is a value, but ('a', 'b') is a tuple.
    literal = r"(?s)\[.*\]|\{.*\}|\((['\"].*)?\)" if expected else r"(?s)\[\s*(\{.*)?\]"
    if any(re.fullmatch(literal, cell) for cell in cells[:_JUDGED_CELLS]) and all(
        re.fullmatch(literal, cell) or cell.lower() in MISSING_WORDS for cell in cells
    ):
        parsed = {cell: _literal_values(cell) for cell in set(cells) if cell.lower() not in MISSING_WORDS}
        return None if None in parsed.values() else lambda cell: parsed.get(cell) or []
    # A bar with spaces around it is punctuation, unless the column is known to hold lists.
    if any(re.search(r"\|" if expected else r"\S\|\S", cell) for cell in cells):
        return _splitter("|")
    if not expected:
        return None
    mark = next((mark for mark in ";," if any(mark in cell for cell in cells)), "|")
    if mark == "," and not forced and names.key(name) == "categories":
        # "Home, Garden & DIY" is one category, unless such parts also come in other company.
        parts = [part for cell in set(cells) for part in set(_splitter(mark)(cell))]
        return _splitter(mark) if len(set(parts)) < len(parts) else None
    return _splitter(mark)


def name_field(fields: Iterable[str]) -> str | None:
    """Return the field that says what an object in a list is called."""
    found = {field.lower(): field for field in fields}
    return next((found[key] for key in _NAME_KEYS if key in found), None)


def _literal_values(cell: str) -> list[str] | None:
    """Return the values in a list as JSON, Python or SQL prints it, or None if they are objects with no name."""
    if _BRACKETED.fullmatch(cell):
        return _split_bracketed(cell)
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings(action="ignore"):
                value = parse(cell)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        try:
            # An object that stands alone and has no name maps codes to names.
            return _flatten(
                list(value.values()) if isinstance(value, dict) and not name_field(map(str, value)) else value
            )
        except (ValueError, RecursionError):
            return None
    if re.search(r"[][{}]", cell[1:-1]):
        return None
    return [
        text
        for part in next(csv.reader([cell[1:-1].replace("\n", " ")], skipinitialspace=True), [])
        if (text := part.strip())
    ]


def _flatten(value: object) -> list[str]:
    if isinstance(value, dict):
        if (field := name_field(key for key in value if isinstance(key, str))) is None:
            raise ValueError("the object has no name")
        return _flatten(value[field])
    if isinstance(value, list | tuple | set):
        return [text for one in (sorted(value, key=str) if isinstance(value, set) else value) for text in _flatten(one)]
    return [] if value in (None, "") else [str(value).encode(errors="replace").decode()]


def _splitter(mark: str) -> Callable[[str], list[str]]:
    return lambda cell: [part.strip() for part in cell.split(mark) if part.strip()]


def _split_bracketed(cell: str) -> list[str]:
    return [text for literal in re.findall(_STRING, cell) if (text := _unquote(literal))]


def _unquote(literal: str) -> str:
    """Undo the escapes of JSON, which Python's differ from only in rare cases."""
    try:
        text: str = json.loads(literal)
        text.encode()
    except ValueError:
        return re.sub(r"""\\(['"\\])""", r"\1", literal[1:-1])
    return text
