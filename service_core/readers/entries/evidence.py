"""Refuse a table whose columns were found by position, but do not look like two columns of ids."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from service_core.readers.cells.dates import is_date
from service_core.readers.cells.spelling import INTEGER, MISSING_WORDS, is_number, parse_number
from service_core.readers.messages import a_few
from service_core.readers.tables import Table
from service_core.readers.tables.header import is_numbering

# arXiv's ids, such as 0704.0001, are no measurements. Nor are Google Analytics' ids, which end in a time.
_FRACTION = re.compile(r"(?!\d{4}\.\d{4,5}$|\d{6,}\.\d{10}$)[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d(\.\d+)?")
_JUDGED_ROWS = 200
_JUDGED_COLUMNS = 50
_HIGHEST_RATING = 10
_UNRATED = 99
_FEWEST_SPARSE_COLUMNS, _FEWEST_TO_JUDGE = 12, 6
_TABS = "If names hold spaces, save the edges with tabs or commas between the nodes"
_LONG_FORM = "Save one row for each pair, as pandas does with frame.stack()"


def not_ids(table: Table, column: int) -> str | None:
    """Return what a column holds, if that is plainly not ids."""
    cells = table.cells(column)[:_JUDGED_ROWS]
    if cells and table.types[column].endswith("]"):
        return "lists or objects"
    fractions = [cell for cell in cells if _FRACTION.fullmatch(cell) and float(cell.replace(",", ".")) % 1]
    # Integers with a mark between thousands are a spreadsheet's doing, which has a message of its own.
    if 3 * len(fractions) >= len(cells) and all(map(is_number, cells)) and not all(map(_GROUPED.fullmatch, fractions)):
        return "fractions"
    if 2 * sum(bool(is_date(cell) or _CLOCK.fullmatch(cell)) for cell in cells) > len(cells):
        return "dates or times"
    if 2 * sum(cell.startswith("(") and cell.count("(") > cell.count(")") for cell in cells) > len(cells):
        return "pieces of tuples"
    return None


def refuse_matrix(table: Table, way_on: str, is_graph: bool) -> None:
    """Refuse a table that has a column for each node or item. `way_on` is the flag that reads it as pairs anyway."""
    is_sparse, sample = _is_mostly_zero(table), table.sample[_has_numbers_as_labels(table) :]
    if _is_adjacency_matrix(table, sample) or (is_sparse and is_graph):
        raise table.file.error(
            "this looks like an adjacency matrix, with a row and a column for each node. Save the nonzero cells as an "
            "edge list, or the matrix with scipy.sparse.save_npz."
        )
    if is_graph and _is_edge_index(table):
        raise table.file.error(
            "this looks like a row of sources above a row of targets. Transpose it, so that each row is one edge."
        )
    if is_sparse or _is_wide(table, sample):
        if not is_sparse and not any(not_ids(table, column) or "" in _column(table, column) for column in (0, 1)):
            way_on = f"If its first two columns are ids after all, pass {way_on}."
        else:
            way_on = ""
        raise table.file.error(
            f"this looks like a wide table, with a row for each user and a column for each item. {_LONG_FORM}. "
            f"{way_on}".rstrip()
        )


def _column(table: Table, column: int) -> list[str]:
    return [row[column] for row in table.sample[:_JUDGED_ROWS]]


def _numbers(rows: Sequence[Sequence[str]]) -> list[list[float]] | None:
    """Return the top left of the cells as numbers, with 0 for a gap, or None if there are words."""
    corner = [
        ["0" if cell.lower() in ("", "?", *MISSING_WORDS) else cell for cell in row[:_JUDGED_COLUMNS]]
        for row in rows[:_JUDGED_COLUMNS]
    ]
    if not all(is_number(cell) for row in corner for cell in row):
        return None
    return [[parse_number(cell, ".") or parse_number(cell, ",") or 0 for cell in row] for row in corner]


def _is_mostly_zero(table: Table) -> bool:
    """Most of many columns are 0 in most rows, and the second looks like them."""
    if table.width < _FEWEST_SPARSE_COLUMNS or len(table.sample) < _FEWEST_TO_JUDGE:
        return False
    columns = [_column(table, column) for column in range(1, min(table.width, _JUDGED_COLUMNS))]
    are_zero = [2 * sum(cell in ("0", "0.0") for cell in cells) >= len(cells) for cells in columns]
    could_be_ids = 2 * len(set(columns[0])) > len(columns[0]) or not all(map(is_number, columns[0]))
    return any(are_zero[:2]) and 4 * sum(are_zero) > 3 * len(columns) and not could_be_ids


def _has_numbers_as_labels(table: Table) -> bool:
    """A pivot names its columns by rising ids, which pass for a row of data."""
    labels = table.sample[0][1 : table.width]
    if table.header or len(table.sample) < 4 or len(labels) < 3 or not all(map(INTEGER.fullmatch, labels)):
        return False
    is_rising = all(int(one) < int(other) for one, other in pairwise(labels))
    return is_rising and (not is_number(table.sample[0][0]) or is_numbering(table.sample[0][: table.width]))


def _is_edge_index(table: Table) -> bool:
    if table.header or len(table.sample) != 2 or table.width < _FEWEST_TO_JUDGE:
        return False
    return all(INTEGER.fullmatch(cell) for row in table.sample for cell in row[: table.width])


def _is_adjacency_matrix(table: Table, sample: list[list[str]]) -> bool:
    rows = [row[: table.width] for row in ([table.header] if table.header else []) + table.sample]
    if table.width < 3:
        return False
    labels = [row[0] for row in rows[1 : table.width]]
    is_labelled = len(labels) > 1 and len(set(labels)) == len(labels) and labels == rows[0][1 : len(labels) + 1]
    fits = len(rows) == table.width or len(rows) < table.width > _JUDGED_COLUMNS // 2
    if is_labelled and fits and (table.header or table.width > 3) and _numbers([row[1:] for row in rows[1:]]):
        return True
    if len(sample) != table.width or not (cells := _numbers(rows[-table.width :])):
        return False
    is_mirrored = cells == [list(column) for column in zip(*cells, strict=True)]
    if is_mirrored and not any(row[position] for position, row in enumerate(cells)):
        return True
    return table.width > 3 and all(cell in (0, 1) for row in cells for cell in row)


def _is_wide(table: Table, sample: list[list[str]]) -> bool:
    """The second column would be the item, but is just like those after it."""
    rows = [row[1 : table.width] for row in sample]
    if table.width < 4 or not (cells := _numbers(rows)):
        return False
    if not_ids(table, 1) == "fractions":
        return True
    has_gaps = sum("" in column for column in zip(*rows, strict=True)) > 1 and "" in _column(table, 1)
    firsts = _column(table, 0)
    is_one_row_each = len(set(firsts)) == len(firsts)
    if has_gaps and is_one_row_each:
        return True
    # A log that is sorted by item also begins with small numbers, but they never fall.
    seconds = [row[0] for row in cells]
    if len(rows) < 3 or seconds == sorted(seconds) or not _on_one_scale(cells):
        return False
    if is_one_row_each:
        return table.width > 4 or bool(table.header) or len(sample) < len(table.sample)
    return table.width > 4 and _on_one_scale(_numbers([[cell] for cell in firsts]) or [[math.inf]])


def _on_one_scale(cells: list[list[float]]) -> bool:
    return all(abs(cell) <= _HIGHEST_RATING or cell == _UNRATED for row in cells for cell in row)


def refuse_stray_nodes(table: Table, flag: str) -> None:
    """Refuse edges whose ignored columns name the same things as the first, as split names and triples do."""
    nodes = set(table.cells(0))
    if _are_halves_of_names(table):
        raise table.file.error(
            f"each first word always has the same one after it. {_TABS}; to ignore the other columns, pass {flag}."
        )
    for column in range(2, min(table.width, _JUDGED_COLUMNS)):
        cells = table.cells(column)
        strays = [cell for cell in cells if cell in nodes and not is_number(cell)]
        if 4 * len(strays) < len(cells) or not strays:
            continue
        if table.width == 3 and nodes.isdisjoint(table.cells(1)):
            triples = table.file.flag("columns", "source,-,target")
            cure = f"If rows are a node, a relation and a node, pass {triples}; to ignore column 3, pass {flag}."
        elif table.file.details.get("separator") == "spaces" and table.width == 4:
            cure = f"{_TABS}."
        else:
            continue
        raise table.file.error(f"column {column + 1} also seems to hold nodes ({a_few(dict.fromkeys(strays))}). {cure}")


def _are_halves_of_names(table: Table) -> bool:
    if table.width < 3 or table.file.details.get("separator") != "spaces":
        return False
    rows = {tuple(row[:3]) for row in table.sample}
    if any(is_number(cell) or is_date(cell) or _CLOCK.fullmatch(cell) for row in rows for cell in row):
        return False
    pairs = {row[:2] for row in rows}
    return len(rows) >= max(_FEWEST_TO_JUDGE, 2 * len(pairs)) and len({first for first, _ in pairs}) == len(pairs)
