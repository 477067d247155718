"""Guess what separates the cells of a table."""

from collections import Counter
from typing import NamedTuple

from service_core.readers.tables.records import WHITESPACE, WHOLE_LINE, split_records
from service_core.readers.tables.spelling import is_number

# On a tie the earlier wins, since cells often hold the later ones: decimal commas, lists of genres.
_MARKS = ("::", "\t", ";", ",", "|")
_JUDGED_LINES = 100
_JUDGED_CELLS = 8


class _Fit(NamedTuple):
    separator: str
    share: float
    """The part of all rows that have the commonest number of cells above one."""
    width: int


def guess_separator(lines: list[str], quotes: bool) -> str:
    """Return the separator that gives the most rows the same number of cells."""
    lines = [
        line for line in lines if line.strip() and not line.startswith(("# ", "% ", "##", "%%"))
    ] or lines
    lines = lines[:_JUDGED_LINES]
    best = max((_fit(lines, mark, quotes) for mark in _MARKS), key=lambda fit: fit.share)
    spaces = _fit(lines, WHITESPACE, quotes)
    # Names hold spaces, so spaces win only if no mark is usual, or if what they part is numbers.
    lower_rows = [
        record.cells[:_JUDGED_CELLS] for record in split_records(lines[len(lines) // 2 :], WHITESPACE, quotes)
    ]
    ends_in_numbers = all(is_number(cell) for row in lower_rows for cell in row[1:])
    all_numbers = ends_in_numbers and all(is_number(row[0]) for row in lower_rows)
    if spaces.share > best.share and (best.share < 0.5 or (ends_in_numbers and spaces.width > 2)):
        return WHITESPACE
    if all_numbers and (spaces.share, spaces.width) > (best.share, best.width):
        return WHITESPACE
    return best.separator if best.share else WHOLE_LINE


def _fit(lines: list[str], separator: str, quotes: bool) -> _Fit:
    records = list(split_records(lines, separator, quotes))
    widths = Counter(
        len(record.cells) for record in records if len(record.cells) > 1 and not record.badly_quoted
    )
    if not widths:
        return _Fit(separator, 0.0, 1)
    width, rows = widths.most_common(1)[0]
    return _Fit(separator, rows / len(records), width)
