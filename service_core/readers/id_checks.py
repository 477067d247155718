"""Catch what passes for an id but is a blank, a repeat, a second header or a spreadsheet's doing."""

import re
from collections.abc import Sequence

from service_core.readers.files import InputFile
from service_core.readers.messages import quote
from service_core.readers.tables import Table

TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_DIGITS = re.compile(r"-?[0-9]+")
_AS_FLOAT = re.compile(r"-?[0-9]+[.,]0+|-?[0-9]([.,][0-9]+)?[eE]\+[0-9]+")


def require_distinct(file: InputFile, ids: Sequence[str], table: Table | None = None) -> None:
    """Refuse an empty or repeated id among ids that each name one row."""
    distinct = set(ids)
    if len(distinct) == len(ids) and "" not in distinct:
        return

    def place(row: int) -> str:
        return table.locate(row)[0] if table else f"row {row + 1}"

    first: dict[str, int] = {}
    for row, one in enumerate(ids):
        if not one:
            raise file.error("the id is empty. Fill it in or remove the row.", place(row))
        if first.setdefault(one, row) != row:
            message = f"duplicate id {quote(one)}, first on {place(first[one])}. Keep one row for each id."
            raise file.error(message, place(row))


def find_stray(ids: Sequence[str]) -> tuple[int, str] | None:
    """Return the position of an id that a spreadsheet put among integers, with the cause and the cure."""
    others = []
    for position, one in enumerate(ids):
        if not _DIGITS.fullmatch(one):
            if not (_AS_FLOAT.fullmatch(one) or TOTAL.fullmatch(one)):
                return None
            others.append(position)
    if not others or len(others) == len(ids):
        return None
    one = ids[others[0]]
    if TOTAL.fullmatch(one):
        return others[0], f"{quote(one)} among integer ids looks like a row of totals. Remove that row."
    return others[0], f"the id {quote(one)} is an integer rewritten as a decimal. Export the ids as text."
