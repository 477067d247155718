"""Files that give an id to each row of an array."""

import numpy as np

from service_core.readers.arrays.formats import DENSE_FORMATS, choose_array
from service_core.readers.files import InputFile
from service_core.readers.id_checks import require_distinct
from service_core.readers.ids import positions
from service_core.readers.matching import ids_or_row_numbers
from service_core.readers.messages import a_few
from service_core.readers.tables import Expected, Table, names, open_table
from service_core.readers.tables.header import is_numbering
from service_core.readers.tables.id_columns import read_texts


def name_rows(file: InputFile, side: str, named: InputFile, shape: tuple[int, ...], own: list[str] | None) -> list[str]:
    """Return the ids in `file` for the rows of `named`, whose `own` ids may only be row numbers."""
    ids = _read_ids(file, side)
    if len(ids) != shape[0]:
        cure = "Give one id for each row."
        if len(ids) == shape[1]:
            cure = f"That is its number of columns, so transpose {named.name}."
        elif file.format == "text" and abs(len(ids) - shape[0]) == 1:
            has_header = len(ids) > shape[0]
            role = "is a header" if has_header else "is an id"
            cure += f" If the first line {role}, pass {file.flag('header', has_header)}."
        raise file.error(f"{len(ids):,} ids, but {named.name} has {shape[0]:,} rows. {cure}")
    if own is None or set(own) == set(ids):
        return own or ids
    rows = positions(own, ids_or_row_numbers(None, len(ids)))
    if rows.min() < 0:
        raise file.error(f"{named.name} has ids of its own ({a_few(own)}) that differ. Leave this file out.")
    file.note(f"the ids in {named.name} were taken as row numbers into this list.")
    return [ids[row] for row in rows]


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
    require_distinct(file, ids)
    return ids


def _read_ids(file: InputFile, side: str) -> list[str]:
    if file.format in DENSE_FORMATS:
        return ids_from_array(file, choose_array(file, DENSE_FORMATS[file.format](file), side, "ids"))
    table = open_table(file, Expected("ids", one_column=True))
    id_column, row_column = _find_columns(table, side)
    table.report_roles(id=id_column, row=row_column)
    ids = read_texts(table, id_column)
    require_distinct(file, ids, table)
    if row_column is None:
        return ids
    order = positions(ids_or_row_numbers(None, len(ids)), read_texts(table, row_column))
    if order.min() >= 0:
        return [ids[position] for position in order]
    raise file.error(f"{table.title(row_column)} does not number the rows from 0. Correct or remove it.")


def _find_columns(table: Table, side: str) -> tuple[int, int | None]:
    """Return the column of ids, and the column of row numbers if there is one."""
    columns = table.usable_columns()
    if len(columns) == 1:
        return columns[0], None
    row_column = table.find((f"{side}idx", f"{side}index", *names.ROW_NUMBER))
    if not table.names and table.width == 2:
        row_column = next((column for column in columns if is_numbering(table.cells(column))), None)
    ignored = (row_column, table.find(names.UNNAMED_INDEX))
    others = [column for column in columns if column not in ignored]
    id_column = table.stated_id_column()
    if id_column is None:
        id_column = table.find((*(names.ITEM if side == "item" else names.USER), *names.ID))
    if id_column in (None, row_column) and len(others) == 1:
        id_column = others[0]
    if id_column is None:
        raise table.file.error(f"it has {table.width} columns. Pass {table.file.flag('id_column', 'NUMBER')}.")
    return id_column, row_column if row_column != id_column else None
