"""Read a file of ids: a list in row order, or a map between ids and row numbers."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service_core.readers.arrays.formats import DENSE_FORMATS, choose_array
from service_core.readers.cells import names
from service_core.readers.cells.spelling import is_number
from service_core.readers.ids.checks import Cures, require_distinct
from service_core.readers.inputs.files import InputFile
from service_core.readers.messages import a_few, quote
from service_core.readers.tables import Expected, Table, open_table
from service_core.readers.tables.header import is_numbering
from service_core.readers.tables.id_columns import read_texts

# Spark's StringIndexer gives its indices as doubles.
_ROW_NUMBER = r"([0-9]{1,10})(?:\.0+)?"
# Numbers drawn at random from the rows' range would cover 63% of it.
_NEARLY_ALL_ROWS = 0.75


class IdList(NamedTuple):
    """Ids in the order of the rows that they name."""

    file: InputFile
    ids: list[str]
    numbered_from_zero: bool = False
    """Whether the file gives each id's number, so that a stray line cannot have shifted them."""
    may_have_header: bool = False


def read_id_list(file: InputFile, side: str) -> IdList:
    if file.format in DENSE_FORMATS:
        return IdList(file, ids_from_array(file, choose_array(file, DENSE_FORMATS[file.format](file), side, "ids")))
    table = _open(file)
    integers = _integer_columns(table)
    numbers = {column: rows for column, rows in integers.items() if _counts_rows(rows)}
    id_column, row_column = _find_columns(table, side, numbers)
    table.report_roles(id=id_column, row=row_column)
    ids = _distinct(file, read_texts(table, id_column), table)
    _note_unused_numbers(table, numbers, row_column)
    if row_column is None:
        _note_damaged_numbers(table, integers, id_column)
        unsure = file.format == "text" and not table.header and file.options.header is None
        return IdList(file, ids, may_have_header=unsure and not is_number(ids[0]))
    rows, stated = numbers.get(row_column), file.options.row_column is not None
    if rows is None or (rows.min() == 1 and not stated):
        cure = "Correct it" if rows is None else f"If they count from 1, pass {_row_flag(table, row_column)}"
        raise file.error(
            f"{table.title(row_column)} does not number the rows from 0. {cure}, or pass "
            f"{file.flag('row_column', 'none')} if the lines are in the order of the rows."
        )
    if _is_shuffled(rows) and not stated:
        file.note(
            f"{table.title(row_column)} was taken as each id's row number. If the lines are in the order of the "
            f"rows instead, pass {file.flag('row_column', 'none')}."
        )
    return IdList(file, [ids[line] for line in np.argsort(rows).tolist()], numbered_from_zero=bool(rows.min() == 0))


def ids_from_array(file: InputFile, array: np.ndarray) -> list[str]:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.kind not in "iuUS":
        raise file.error(f"{array.dtype} values of shape {array.shape} are not ids. Save integers or strings.")
    try:
        if array.dtype.kind == "U":
            array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")
        ids = [one.decode() if isinstance(one, bytes) else str(one) for one in array.tolist()]
    except UnicodeDecodeError as error:
        raise file.damaged("its ids are not valid Unicode") from error
    return _distinct(file, ids)


def _distinct(file: InputFile, ids: list[str], table: Table | None = None) -> list[str]:
    """Each id names the row at its position, so a cure must leave every one in its place."""
    if file.options.number_duplicates:
        taken, times = set(ids), Counter[str]()
        for row, one in enumerate(ids):
            times[one] += 1
            while one and times[one] > 1 and ids[row] in taken:
                ids[row] = f"{one} ({times[one]})"
                times[one] += ids[row] in taken
            taken.add(ids[row])
        if repeated := [one for one in times if times[one] > 1]:
            file.note(f"numbered the repeats of {a_few(repeated)}, as in {quote(repeated[0] + ' (2)')}.")
    shift = "removing it would shift the ids after it"
    numbering = file.flag("number_duplicates", True)
    cures = Cures(f"Fill it in: {shift}.", f"Rename it, or pass {numbering} to number the repeats; {shift}.")
    require_distinct(file, ids, table, cures)
    return ids


def _open(file: InputFile) -> Table:
    """Ids may hold commas and spaces, so lines with no header are split only if all of them carry a row number."""
    expected, options = Expected("ids", one_column=True), file.options
    table = open_table(file, expected)
    if file.format != "text" or table.width > 1 or table.names or options.separator or _by_line(file):
        return table
    for mark in ",;| ":
        cell = rf'(?:"[^"]+"|[^{mark}]+)'
        for pattern in rf"{cell}[{mark}] *{_ROW_NUMBER}", rf"{_ROW_NUMBER}[{mark}] *{cell}":
            if not all(re.fullmatch(pattern, line) for line in table.cells(0)):
                continue
            lines = read_texts(table, 0)
            rows = np.array([_integer(match[1]) if (match := re.fullmatch(pattern, line)) else -1 for line in lines])
            if not _counts_rows(rows) or (rows.min() == 1 and options.row_column is None):
                continue
            # `Rocky 0` and `Rocky 1` are names, and so may `Apollo 0` and `Rocky 1` be while they are in order.
            rest = {re.sub(rf"^[\d.]+[{mark}]|[{mark}] *[\d.]+$", "", line, count=1) for line in lines}
            if options.row_column or (len(rest) == len(lines) and (mark != " " or _is_shuffled(rows))):
                return open_table(replace(file, options=options.model_copy(update={"separator": mark})), expected)
    return table


def _by_line(file: InputFile) -> bool:
    return (file.options.row_column or "").lower() == "none"


def _integer_columns(table: Table) -> dict[int, np.ndarray]:
    """Return the columns that mostly hold integers, with -1 for any other cell."""
    columns = table.usable_columns() if table.width > 1 else []
    return {
        column: np.fromiter(map(_integer, read_texts(table, column)), np.int64)
        for column in columns
        if 2 * sum(_integer(cell) >= 0 for cell in table.cells(column)) > len(table.sample)
    }


def _integer(text: str) -> int:
    try:
        number = float(text.replace(",", "") if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text) else text)
    except ValueError:
        return -1
    return int(number) if number.is_integer() and 0 <= number < 2**53 else -1


def _counts_rows(numbers: np.ndarray) -> bool:
    """Return whether the numbers count from 0 or 1, in any order."""
    first = numbers.min()
    return first in (0, 1) and bool((np.sort(numbers) == first + np.arange(len(numbers))).all())


def _is_shuffled(rows: np.ndarray) -> bool:
    return bool((np.diff(rows) < 0).any())


def _find_columns(table: Table, side: str, numbers: dict[int, np.ndarray]) -> tuple[int, int | None]:
    """Return the column of ids, and the column of row numbers if there is one."""
    columns, stated = table.usable_columns(), table.file.options.row_column
    if len(columns) == 1 and (stated is None or _by_line(table.file)):
        return columns[0], None
    from_zero = [column for column, rows in numbers.items() if rows.min() == 0]
    row_column = table.stated_column(stated)
    if row_column is None:
        row_column = table.find((f"{side}idx", f"{side}index", *names.ROW_NUMBER))
    if row_column is None and not table.names and table.width == 2:
        row_column = next((column for column in columns if is_numbering(table.cells(column))), None)
    id_column = _find_id_column(table, side, row_column, from_zero)
    if _by_line(table.file):
        return id_column, None
    if row_column not in (None, id_column):
        return id_column, row_column
    candidates = [column for column in from_zero if column != id_column]
    # An unnamed index that is out of order is usually left over from before the table was sorted.
    in_order = [column for column in candidates if not _is_shuffled(numbers[column])]
    candidates = [column for column in candidates if column != table.find(names.UNNAMED_INDEX)] or in_order
    for other in candidates[1:]:
        if (numbers[other] != numbers[candidates[0]]).any():
            raise table.file.error(
                f"both {table.title(candidates[0])} and {table.title(other)} could be row numbers. Pass "
                f"{_row_flag(table, candidates[0])} or {_row_flag(table, other)}."
            )
    return id_column, next(iter(candidates), None)


def _find_id_column(table: Table, side: str, row_column: int | None, from_zero: list[int]) -> int:
    ignored = (row_column, table.find(names.UNNAMED_INDEX))
    others = [column for column in table.usable_columns() if column not in ignored]
    id_column = table.stated_column(table.file.options.id_column)
    if id_column is None:
        id_column = table.find((*(names.ITEM if side == "item" else names.USER), *names.ID))
    if id_column in (None, row_column) and len(others) == 1:
        id_column = others[0]
    if id_column is None and len(rest := [column for column in others if column not in from_zero]) == 1:
        id_column = rest[0]
    if id_column is None:
        raise table.file.error(f"it has {table.width} columns. Pass {table.file.flag('id_column', 'NUMBER')}.")
    return id_column


def _note_unused_numbers(table: Table, numbers: dict[int, np.ndarray], row_column: int | None) -> None:
    """A rank, or ids that count from 1, look just like a map. They are left alone, but not in silence."""
    if table.file.options.row_column is not None or (row_column in numbers and _is_shuffled(numbers[row_column])):
        return
    for column, rows in numbers.items():
        if _is_shuffled(rows):
            table.file.note(
                f"ids name the rows in the order of the lines. If {table.title(column)} holds row numbers, pass "
                f"{_row_flag(table, column)}."
            )


def _note_damaged_numbers(table: Table, integers: dict[int, np.ndarray], id_column: int) -> None:
    """One bad cell must not turn a map into a list unnoticed."""
    for column, rows in integers.items():
        inside = rows[(rows >= 0) & (rows < len(rows))]
        is_near = len(np.unique(inside)) >= _NEARLY_ALL_ROWS * len(rows) and not _counts_rows(rows)
        if is_near and column != id_column and _is_shuffled(inside) and not _by_line(table.file):
            table.file.note(
                f"ids name the rows in the order of the lines, since {table.title(column)} holds most row numbers "
                f"but not {np.setdiff1d(np.arange(len(rows)), inside)[0]}. If it is meant as a map, correct it."
            )


def _row_flag(table: Table, column: int) -> str:
    return table.file.flag("row_column", str(column + 1))
