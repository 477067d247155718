"""JSON Lines and JSON -> Parquet, or CSV where the cells have no names.

DuckDB reads records, which is what large files hold. Other shapes are first laid out as records in Python.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import duckdb

from service_core.readers.cells import names
from service_core.readers.conversions.rows import csv_blocks, replace_with_csv
from service_core.readers.inputs.files import InputFile
from service_core.readers.inputs.packing import first_bytes
from service_core.readers.inputs.text import MAX_LINE_BYTES, detect_encoding
from service_core.readers.messages import a_few, first_line
from service_core.readers.sql import sql_path, sql_text

_MAX_DOCUMENT_BYTES = 256 << 20
_MAX_KEYS = 4096
# An inner object with more keys than this is a map, which stays text.
_MAX_INNER_KEYS = 64
_MAX_DEPTH = 8
_KEPT_TYPES = ("BOOLEAN", "BIGINT", "UBIGINT", "DOUBLE")
_UNNAMED_INDEX = "__index_level_0__"
_SHAPES = "Save one object for each row, on a line of its own."


def convert_json(file: InputFile) -> None:
    if not re.match(rb"[\s\[{][^\0]", first_bytes(file.path)) or file.options.encoding:
        _recode(file)
    with file.path.open("rb") as stream:
        lines = (line for line in iter(lambda: stream.readline(MAX_LINE_BYTES), b"") if line.strip())
        first, has_more = next(lines, b"").strip(), any(lines)
    has_lines = has_more and first[:1] + first[-1:] in (b"{}", b"[]")
    if has_lines and first.startswith(b"{"):
        file.details["format"] = "json lines"
        return _convert_records(file, "unstructured")
    if not has_lines and re.match(rb"\s*\[\s*\{", first_bytes(file.path, 4096)):
        return _convert_records(file, "array")
    document = _load(file, has_lines)
    if isinstance(document, list) and all(isinstance(row, list) for row in document) and document:
        if any(isinstance(cell, list | dict) for cell in document[0]):
            raise file.error(f"its JSON arrays hold further arrays or objects. {_SHAPES}")
        return replace_with_csv(file, csv_blocks(document))
    file.path = file.unpack(json.dumps(record).encode() + b"\n" for record in _records(file, document))
    return _convert_records(file, "unstructured")


def _recode(file: InputFile) -> None:
    encoding = detect_encoding(file.path, file.options.encoding or "utf-8")
    try:
        with file.path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding) as stream:
            file.path = file.unpack(iter(lambda: stream.read(1 << 20).encode(), b""))
    except UnicodeError as error:
        raise file.error(f"it holds bytes that are not {encoding}. Save it as UTF-8.") from error


def _load(file: InputFile, has_lines: bool) -> Any:
    if file.path.stat().st_size > _MAX_DOCUMENT_BYTES:
        raise file.error(
            f"JSON that is not a series of objects has a limit of {_MAX_DOCUMENT_BYTES >> 20} MiB. {_SHAPES}"
        )
    content = file.path.read_bytes()
    try:
        return json.loads(b"[%b]" % re.sub(rb"\]\s*\n", b"],\n", content.strip()) if has_lines else content)
    except json.JSONDecodeError as error:
        raise file.error(f"this is not valid JSON ({error.msg}). Correct it.", f"line {error.lineno}") from error
    except (ValueError, RecursionError) as error:
        raise file.damaged(error) from error


def _records(file: InputFile, document: Any) -> Iterator[dict[str, Any]]:
    if not document:
        raise file.error("the file holds no rows. Export it again.")
    if isinstance(document, list):
        return (row if isinstance(row, dict) else {"value": row} for row in document)
    tables = [
        key for key, value in document.items() if value and isinstance(value, list) and isinstance(value[0], dict)
    ]
    if tables and len(document) <= _MAX_INNER_KEYS:
        # A node-link graph has nodes beside its edges.
        edges = [key for key in tables if key in ("edges", "links") and file.workspace.source.kind == "graph"]
        file.details["array"] = key = file.choose("array", tables, edges or tables)
        if others := [other for other in tables if other != key]:
            file.note(f"ignored {a_few(others)}.")
        return _records(file, document[key])
    if document.keys() - {"index"} == {"columns", "data"} and _all_are(list, document.values()):
        return _from_split(file, document)
    if _names_columns(document):
        return _from_columns(file, document)
    if _all_are(dict, document.values()):
        if _may_be_transposed(list(document.values())):
            raise file.error(
                f"its keys ({a_few(document)}) could name rows or columns. Save it with orient='split' in pandas, or "
                "as an object from each id to a list."
            )
        return ({"id": key} | value for key, value in document.items())
    # Keys that number the rows point to ids. Any other keys are the ids themselves.
    if _are_row_numbers(document) and _all_are(str | int, document.values()):
        if _are_row_numbers(list(map(str, document.values()))):
            raise file.error("both its keys and its values could be row numbers. Save a list of ids in row order.")
        return ({"index": key, "id": value} for key, value in document.items())
    return ({"id": key, "value": value} for key, value in document.items())


def _all_are(kind: Any, values: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _may_be_transposed(objects: list[dict[str, Any]]) -> bool:
    """pandas writes an object for each column, and a table of numbers usually has more rows than columns."""
    first = objects[0]
    is_table = len(first) > len(objects) > 1 and all(each.keys() == first.keys() for each in objects)
    return is_table and _all_are(int | float, first.values()) and not any(map(names.is_known, first))


def _are_row_numbers(keys: Any) -> bool:
    return set(keys) == set(map(str, range(len(keys))))


def _names_columns(document: dict[str, Any]) -> bool:
    """Words such as `book` are also the keys of word vectors, so most keys must be names, or one must mean an id."""
    known = sum(map(names.is_known, document))
    has_id = any(names.key(key) in names.ID or names.ends_in_id(key) for key in document)
    return len(document) <= _MAX_INNER_KEYS and (2 * known > len(document) or has_id)


def _from_split(file: InputFile, document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Read what pandas writes with orient="split"."""
    columns, rows, index = list(map(str, document["columns"])), document["data"], document.get("index", [])
    if not _all_are(list, rows) or any(len(row) != len(columns) for row in rows):
        raise file.error(f"its rows do not all have {len(columns)} cells. {_SHAPES}")
    if len(index) == len(rows) and index != list(range(len(rows))):
        columns, rows = ["index", *columns], [[label, *row] for label, row in zip(index, rows, strict=True)]
    return (dict(zip(columns, row, strict=True)) for row in rows)


def _from_columns(file: InputFile, document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    columns = list(document.values())
    if _all_are(dict, columns):
        labels = dict.fromkeys(label for column in columns for label in column)
        key = _UNNAMED_INDEX if all(map(str.isdecimal, labels)) else "index"
        index = {} if _are_row_numbers(labels) else {label: {key: label} for label in labels}
        return (index.get(label, {}) | {name: document[name].get(label) for name in document} for label in labels)
    if not _all_are(list, columns):
        return iter([document])
    if len(set(map(len, columns))) > 1:
        raise file.error(f"its lists {a_few(document)} differ in length. {_SHAPES}")
    return (dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True))


def _convert_records(file: InputFile, layout: str) -> None:
    """read_json would take ids for dates and UUIDs and respell them, so the types are settled here."""
    workspace, copy = file.workspace, file.workspace.new_path()
    source = workspace.link(file.path)
    rows = (
        f"read_json_objects({sql_path(source)}, format = '{layout}', compression = 'uncompressed', "
        f"hive_partitioning = false, maximum_object_size = {MAX_LINE_BYTES})"
    )
    try:
        (found,) = workspace.query(f"SELECT coalesce(json_group_structure(json), 'null')::VARCHAR FROM {rows}")
        structure = json.loads(found[0])
        if not isinstance(structure, dict) or not _are_field_names(structure, _MAX_KEYS):
            raise file.error(f"its rows must all be objects, with at most {_MAX_KEYS:,} distinct keys. {_SHAPES}")
        types = sql_text(json.dumps({key: _column_type(value, 1) for key, value in structure.items()}))
        workspace.query(
            f"COPY (SELECT unnest(json_transform(json, {types})) FROM {rows}) TO {sql_text(str(copy))} (FORMAT parquet)"
        )
    except duckdb.OutOfMemoryException:
        raise
    except (duckdb.Error, RecursionError) as error:
        cause = re.sub(r'^.*? in file "[^"]*",? ', "", str(error))
        place = _first_bad_line(file) if layout == "unstructured" else None
        raise file.error(f"this is not valid JSON ({first_line(Exception(cause))}). Correct it.", place) from error
    file.path, file.format = copy, "parquet"


def _first_bad_line(file: InputFile) -> str | None:
    with file.path.open("rb") as stream:
        for number, line in enumerate(stream, 1):
            try:
                json.loads(line.strip() or b"0")
            except (ValueError, RecursionError):
                return f"line {number}"
    return None


def _are_field_names(structure: dict[str, Any], limit: int) -> bool:
    return 0 < len({key.lower() for key in structure if key}) == len(structure) <= limit


def _column_type(structure: Any, depth: int) -> Any:
    if isinstance(structure, list) and depth < _MAX_DEPTH:
        return [_column_type(structure[0], depth + 1)]
    if isinstance(structure, dict) and depth < _MAX_DEPTH and _are_field_names(structure, _MAX_INNER_KEYS):
        return {key: _column_type(value, depth + 1) for key, value in structure.items()}
    return structure if structure in _KEPT_TYPES else "VARCHAR"
