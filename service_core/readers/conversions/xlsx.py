"""One sheet of an Excel workbook -> CSV."""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from service_core.errors import ReadError
from service_core.readers.conversions.rows import csv_blocks, replace_with_csv
from service_core.readers.inputs.files import InputFile
from service_core.readers.inputs.packing import open_zip
from service_core.readers.messages import shorten

_EXCEL_ROWS = 1 << 20
# Cells share their texts, so a sheet can outgrow its workbook. Its XML is usually several times its CSV.
_MAX_GROWTH = 16
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


def convert_xlsx(file: InputFile) -> None:
    import openpyxl  # It takes longer to load than most files take to read.

    with open_zip(file.path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    file.check_unpacked(size)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            file.path.open("rb") as stream,
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book,
        ):
            sheets = {sheet.title: sheet for sheet in book.worksheets if any(map(any, _rows(sheet)))}
            visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
            title = file.choose("sheet", list(sheets), visible)
            file.details["sheet"] = shorten(title)
            replace_with_csv(file, _blocks(file, sheets[title], _MAX_GROWTH * size))
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        if isinstance(error, OSError) and error.errno:
            raise
        raise file.damaged(error) from error


def _blocks(file: InputFile, sheet: Any, limit: int) -> Iterator[bytes]:
    # A row ends at its last filled cell, but CSV needs every row as wide as the table.
    width = max(map(len, islice(_rows(sheet), 1000)))
    for block in csv_blocks(row + [""] * (width - len(row)) for row in _unmerged(sheet)):
        if (limit := limit - len(block)) < 0:
            raise file.error(f"its sheet unpacks past the limit of {_MAX_GROWTH} times the workbook. Save it as CSV.")
        yield block


def _unmerged(sheet: Any) -> Iterator[list[str]]:
    """Repeat a cell that is merged down its column, as pandas writes the outer level of an index."""
    from openpyxl.utils import column_index_from_string

    spans, tail = dict[int, dict[int, int]](), b""
    with sheet._get_source() as source:  # A sheet that is read as a stream does not list its merged cells.
        while block := source.read(1 << 20):
            for letters, first, last in _MERGED_DOWN.findall(tail + block):
                spans.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(last)
            tail = block[-100:]
    open_spans: dict[int, tuple[str, int]] = {}
    for number, row in enumerate(_rows(sheet), 1):
        open_spans = {column: span for column, span in open_spans.items() if span[1] >= number}
        for column, (text, _) in open_spans.items():
            row += [""] * (column + 1 - len(row))
            row[column] = text
        open_spans |= {
            column: (row[column], last) for column, last in spans.get(number, {}).items() if column < len(row)
        }
        yield row


def _rows(sheet: Any) -> Iterator[list[str]]:
    # Some writers state a size that leaves rows out.
    sheet.reset_dimensions()
    return (list(map(_text, row)) for row in islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS))


def _text(cell: object) -> str:
    # Excel keeps 15 digits, so a longer number is left in a form that the check on ids refuses.
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return f"{cell:.14E}" if abs(cell) >= 1e15 else str(int(cell) if cell == int(cell) else cell)
    return "" if cell is None else str(cell)
