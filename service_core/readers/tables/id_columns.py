"""Read columns of ids, with no Python object for each row."""

import re
from collections.abc import Sequence

import numpy as np

from service_core.readers.ids import Coded, code_integers, in_row_order
from service_core.readers.tables.table import Table

_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,18}")
_INTEGER_TYPES = re.compile(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT)")


def read_coded(
    table: Table, columns: Sequence[int], extra: Sequence[str] = ()
) -> tuple[list[Coded], list[np.ndarray]]:
    """Return the id columns as codes, and the `extra` expressions read in the same pass.

    Ids that are plain integers travel as integers, which is several times quicker. The sample suggests
    which columns qualify, and every cell is checked: `007` or `1e3` sends its column the way of text.
    """
    to_try = {column: _integer_types(table.cells(column)) for column in columns}
    as_text: dict[int, tuple[str, list[str]]] = {}
    while True:
        as_text |= {c: _enumerate(table, c) for c in columns if not to_try[c] and c not in as_text}
        expressions = [_as_integer(table, c, to_try[c][0]) if to_try[c] else as_text[c][0] for c in columns]
        arrays = table.select([*expressions, *extra])
        failed = [c for c, array in zip(columns, arrays, strict=False) if to_try[c] and array.min() < 0]
        if not failed:
            break
        del arrays
        for column in failed:
            to_try[column].pop(0)

    coded = []
    for column in columns:
        array = arrays.pop(0)
        if column not in as_text:
            coded.append(code_integers(array))
        elif array.min() < 0:
            message = f"{table.title(column)} has no id. Fill it in or remove the row."
            raise table.error(int(array.argmin()), message)
        else:
            coded.append(in_row_order(array, as_text[column][1]))
    return coded, arrays


def read_texts(table: Table, column: int) -> list[str]:
    """Return a column's cells, with "" for the empty ones."""
    texts: list[str] = table.select([f"coalesce({table.text(column)}, '')"])[0].tolist()
    return texts


def _integer_types(sample: list[str]) -> list[str]:
    """Return the types that could hold every id, narrowest first."""
    if not all(map(_PLAIN_INTEGER.fullmatch, sample)):
        return []
    return ["INTEGER", "BIGINT"] if all(len(cell) < 10 for cell in sample) else ["BIGINT"]


def _as_integer(table: Table, column: int, sql_type: str) -> str:
    """Return SQL that gives a negative number for any cell that is not a plain natural number."""
    if _INTEGER_TYPES.fullmatch(table.types[column]):
        return f"coalesce(try_cast(c{column} AS {sql_type}), -1)"
    cell = table.text(column)
    number = f"try_cast({cell} AS {sql_type})"
    return f"coalesce({number} | -({number}::VARCHAR <> {cell})::{sql_type}, -1)"


def _enumerate(table: Table, column: int) -> tuple[str, list[str]]:
    """Return SQL for each cell's position among the distinct ids, and those ids."""
    name, cell = table.file.workspace.new_name(), table.text(column)
    # A cast to an enum keeps the rows in the order of the file, which a join would not.
    table.run(f"CREATE TYPE {name} AS ENUM (SELECT DISTINCT {cell} FROM {{rows}} WHERE {cell} IS NOT NULL)")
    ids = table.run(f"SELECT unnest(enum_range(NULL::{name}))")[0].tolist()
    return f"coalesce(enum_code({cell}::{name})::INTEGER, -1)", ids
