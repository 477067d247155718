"""Recognise cells that hold several values."""

import json
import re
from collections.abc import Callable, Sequence

from service_core.readers.tables import names

_USUALLY_LISTS = ("genres", "tags", "categories", "keywords")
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
    # A bar with spaces around it is punctuation, unless the column is known to hold lists.
    if any(re.search(r"\|" if expected else r"\S\|\S", cell) for cell in cells):
        return _splitter("|")
    if expected:
        return _splitter(next((mark for mark in ";," if forced and any(mark in c for c in cells)), "|"))
    return None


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
