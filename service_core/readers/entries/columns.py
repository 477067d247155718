"""Find the two id columns and the value column of a table of pairs."""

from typing import NamedTuple

from service_core.errors import ReadError
from service_core.readers.cells import names
from service_core.readers.cells.spelling import INTEGER, is_number
from service_core.readers.entries.evidence import not_ids, refuse_matrix, refuse_stray_nodes
from service_core.readers.messages import a_few, quote
from service_core.readers.tables import Table

# Seconds since 1970 passed this in 1973. No rating or count comes near it in every row.
_EARLIEST_TIMESTAMP = 10**8
_MAX_NAMED_COLUMNS = 40


class Roles(NamedTuple):
    """What the columns mean: a word for each, and the names that each usually has."""

    content: str
    words: tuple[str, ...]
    first: tuple[str, ...]
    second: tuple[str, ...]
    are_edges: bool = False  # both columns then name the same things

    @property
    def has_value(self) -> bool:
        return len(self.words) > 2


RATINGS = Roles("interactions", ("user", "item", "rating"), (*names.USER, "u", "startid"), (*names.ITEM, "i", "endid"))
EDGES = Roles("edges", ("source", "target"), names.SOURCE, names.TARGET, True)
WEIGHTED_EDGES = EDGES._replace(words=(*EDGES.words, "weight"))
CELLS = Roles(
    "sparse rows",
    ("row", "column", "value"),
    (*names.ROW, *names.USER, *names.SOURCE, "i"),
    (*names.COLUMN, *names.ITEM, *names.TARGET, "j"),
)


def columns_flag(table: Table, roles: Roles, *columns: int | None) -> str:
    """Return the flag that gives the roles, in order, to these columns of the table in hand."""
    words = dict(zip(columns, roles.words, strict=False))
    return table.file.flag("columns", ",".join(words.get(column, names.IGNORED) for column in range(table.width)))


def likely_value(table: Table, ids: tuple[int, int]) -> int | None:
    """Return the first other column whose numbers could be values, by preference one in which they vary."""
    numeric = _numeric(table, [column for column in range(table.width) if column not in ids])
    return min(numeric, key=lambda column: len(set(table.cells(column))) == 1, default=None)


def find_entry_columns(table: Table, roles: Roles) -> tuple[int, int, int | None]:
    file = table.file
    if table.width < 2:
        raise table.too_narrow(f"it has one column, but needs a {roles.words[0]} and a {roles.words[1]}")
    is_guess = not file.options.columns and table.find(roles.second) is None
    if is_guess and not any(map(names.is_known, (table.header or [])[1:2])):
        refuse_matrix(table, columns_flag(table, roles, 0, 1, likely_value(table, (0, 1))), roles.are_edges)
    first, second, value = _by_name(table, roles) if table.names else _by_position(table, roles)
    _require_ids(table, roles, first, second)
    table.report_roles(**dict(zip(roles.words, (first, second, value), strict=False)))
    if ignored := [column for column in range(table.width) if column not in (first, second, value)]:
        more = f" and {len(ignored) - 6} more" if len(ignored) > 6 else ""
        weights = "" if roles.has_value else " Every row counts as one edge."
        if not roles.has_value and likely_value(table, (first, second)) is not None:
            weights += " To weigh the edges, pass --weighted."
        file.note(f"ignored {', '.join(map(table.title, ignored[:6]))}{more}.{weights}")
    if roles.has_value and value is None and roles.are_edges:
        guess = likely_value(table, (first, second))
        naming = "" if guess is None else f", or pass {columns_flag(table, roles, first, second, guess)}"
        raise file.error(f"no column is named as the weight. Leave out --weighted{naming}.")
    if roles.has_value and value is None:
        file.note(f"no {roles.words[2]} column, so every row counts as 1.")
    return first, second, value


def _require_ids(table: Table, roles: Roles, first: int, second: int) -> None:
    """A familiar name is evidence enough. Without one, the cells must look like ids."""
    file = table.file
    for column, word in (first, roles.words[0]), (second, roles.words[1]):
        is_named = bool(table.names and names.is_known(table.names[column]))
        is_flat = not table.types[column].endswith("]")
        if (is_flat and (is_named or file.options.verbatim_ids)) or not (held := not_ids(table, column)):
            continue
        others = [c for c in range(table.width) if not not_ids(table, c) and not _holds_timestamps(table, c)]
        cure = f"Save a {roles.words[0]} and a {roles.words[1]} on each row"
        if len(others) > 1 and table.width <= _MAX_NAMED_COLUMNS:
            ids = others[0], others[1]
            cure = f"If the ids are in other columns, pass {columns_flag(table, roles, *ids, likely_value(table, ids))}"
        if is_flat:
            cure += f"; if these are ids, pass {file.flag('verbatim_ids', True)}"
        raise file.error(
            f"{table.title(column)} would be the {word}, but holds {held}, such as {quote(table.cells(column)[0])}. "
            f"{cure}."
        )


def _numeric(table: Table, columns: list[int]) -> list[int]:
    """Return the columns that hold numbers other than times and ids."""
    return [
        column
        for column in columns
        if (cells := [cell for cell in table.cells(column) if cell not in table.file.options.missing])
        and all(map(is_number, cells))
        and not _holds_timestamps(table, column)
        and not (table.names and names.ends_in_id(table.names[column]))
    ]


def _by_name(table: Table, roles: Roles) -> tuple[int, int, int | None]:
    labels = table.names or []
    first, second = table.find(roles.first), table.find(roles.second)
    others = (*names.VALUE, *names.TIME, *names.UNNAMED_INDEX)
    spare = [c for c in table.usable_columns() if c not in (first, second) and names.key(labels[c]) not in others]
    spare = [column for column in spare if column not in table.partition_columns]
    unnamed = list(spare)
    value = table.find(names.VALUE)
    missing = [first, second].count(None)
    if missing and len(spare) > missing:
        named_as_ids = [column for column in spare if names.ends_in_id(labels[column])]
        if len(named_as_ids) == missing:
            spare = named_as_ids + [column for column in spare if column not in named_as_ids]
        elif table.width > 3 or value is not None:
            spare = []
    if len(spare) < missing:
        raise _unclear(table, roles, (first, second, value), unnamed)
    first = spare.pop(0) if first is None else first
    second = spare.pop(0) if second is None else second
    if roles.has_value and value is None:
        value = _unfamiliar_value(table, roles, (first, second), spare)
    return first, second, value if roles.has_value else None


def _unclear(table: Table, roles: Roles, found: tuple[int | None, ...], spare: list[int]) -> ReadError:
    labels = table.names or []
    likely = iter(sorted((c for c in spare if not not_ids(table, c)), key=lambda c: not names.ends_in_id(labels[c])))
    first, second = (next(likely, None) if column is None else column for column in found[:2])
    cure = f"Save a {roles.words[0]} and a {roles.words[1]} on each row."
    if first is not None and second is not None:
        flag = columns_flag(table, roles, first, second, found[2])
        cure = f"Name the columns in order: for {table.title(first)} and {table.title(second)}, pass {flag}."
    return table.file.error(
        f"it is not clear which of {a_few(labels, 8)} are the {roles.words[0]} and the {roles.words[1]}. {cure}"
    )


def _unfamiliar_value(table: Table, roles: Roles, ids: tuple[int, int], spare: list[int]) -> int | None:
    """Numbers under an unfamiliar name may be the value. Ask if they are the only ones, or else note a likely name."""
    labels = table.names or []
    numeric = [c for c in spare if table.cells(c) and all(map(is_number, table.cells(c)))]
    likely = _numeric(
        table, numeric if len(numeric) == 1 else [c for c in numeric if names.suggests_a_value(labels[c])]
    )
    if not likely:
        return None
    if names.key(labels[likely[0]]) in ("r", "v", "w", "x", "data"):
        return likely[0]
    doubt = f"{table.title(likely[0])} may or may not be the {roles.words[2]}."
    doubt += f" If it is, pass {columns_flag(table, roles, *ids, likely[0])}"
    if len(numeric) == 1:
        raise table.file.error(f"{doubt}; if not, pass {columns_flag(table, roles, *ids)}.")
    table.file.note(f"{doubt}.")
    return None


def _by_position(table: Table, roles: Roles) -> tuple[int, int, int | None]:
    if not roles.has_value:
        refuse_stray_nodes(table, columns_flag(table, roles, 0, 1))
    if table.width == 2 or not roles.has_value:
        return 0, 1, None
    if _holds_timestamps(table, 2):
        raise table.file.error(
            f"column 3 could be times or {roles.words[2]}s. Pass "
            f"{columns_flag(table, roles, 0, 1, likely_value(table, (0, 1)))} to ignore it, or "
            f"{columns_flag(table, roles, 0, 1, 2)}."
        )
    return 0, 1, 2


def _holds_timestamps(table: Table, column: int) -> bool:
    cells = table.cells(column)
    return bool(cells) and all(INTEGER.fullmatch(cell) and int(cell) >= _EARLIEST_TIMESTAMP for cell in cells)
