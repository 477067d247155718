"""Parquet tables: one file, or a folder of parts as Spark writes them."""

import json
import re
from contextlib import suppress
from typing import NamedTuple

import duckdb
import numpy as np

from service_core.readers.cells import names
from service_core.readers.folders.parts import partition_values
from service_core.readers.inputs.files import InputFile
from service_core.readers.sql import sql_path, sql_text
from service_core.readers.tables.layout import MAX_COLUMNS
from service_core.readers.tables.table import Table

_SAMPLE_ROWS = 50
_FLOATS = ("FLOAT", "DOUBLE")
_SPARK_VECTOR = re.compile(r'STRUCT\("?type"? TINYINT, "?size"? INTEGER, indices INTEGER\[\], "?values"? DOUBLE\[\]\)')


class _RangeIndex(NamedTuple):
    name: str
    start: int
    step: int


def _names_ids(name: str) -> bool:
    return names.key(name) in (*names.ID, *names.ITEM, *names.USER) or names.ends_in_id(name)


class ParquetTable(Table):
    def __init__(self, file: InputFile) -> None:
        self.file = file
        links = ", ".join(sql_path(file.workspace.link(part)) for part in file.parts.values() or [file.path])
        self._relation = f"read_parquet([{links}], hive_partitioning = false, union_by_name = true)"
        header, self.types = self._describe("*")
        self._relation += f" AS t({', '.join(f'c{column}' for column in range(len(header)))})"
        if index := self._range_index(header):
            header.append(index.name)
            self._append([f"{index.start} + {index.step} * file_row_number"])
        stored = len(header)
        partitions = {name: values for name, values in partition_values(file).items() if name not in header}
        if partitions:
            self._append(
                [f"[{', '.join(map(sql_text, values))}][file_index::BIGINT + 1]" for values in partitions.values()]
            )
        for column, sql_type in enumerate(self.types):
            if _SPARK_VECTOR.fullmatch(sql_type):
                self._make_dense(column)
        sample = self._read_rows(0, _SAMPLE_ROWS)
        if not sample:
            raise file.error("the table holds no rows. Export it again.")
        super().__init__(file, [*header, *partitions], self.types, sample)
        self.partition_columns = range(stored, self.width)

    def add_fields(self, column: int) -> dict[str, int]:
        """Give each field of a struct, or of a list of structs, a column of its own. Return them by name."""
        cell, is_list = f"c{column}", self.types[column].endswith("]")
        fields, _ = self._describe(f"unnest({cell}[1])" if is_list else f"unnest({cell})")
        pick = (
            f"list_transform({cell}, lambda one: struct_extract(one, %s))" if is_list else f"struct_extract({cell}, %s)"
        )
        self._append([pick % sql_text(field) for field in fields])
        labels = self.names or []
        self.names = [*labels, *(f"{labels[column]}.{field}" for field in fields)]
        first, self.width = self.width, len(self.types)
        return dict(zip(fields, range(first, self.width), strict=True))

    def text(self, column: int) -> str:
        name = f"c{column}"
        if self.types[column] in _FLOATS:
            # pandas turns integers into floats as soon as one is missing.
            whole = f"{name} = trunc({name}) AND abs({name}) < 2 ** 53"
            return f"if({whole}, {name}::BIGINT::VARCHAR, if(isnan({name}), NULL, {name}::VARCHAR))"
        return f"nullif({name}::VARCHAR, '')"

    def run_on_file(self, query: str) -> list[np.ndarray]:
        try:
            return self.file.workspace.query(query.replace("{rows}", self._relation))
        except duckdb.OutOfMemoryException:
            raise
        except (duckdb.Error, UnicodeDecodeError) as error:
            # DuckDB's own words would name the scratch link rather than the user's file.
            raise self.file.damaged("its Parquet data cannot be decoded") from error

    def locate_in_file(self, row: int) -> tuple[str, list[str]]:
        return f"row {row + 1}", self._read_rows(row, 1)[0]

    def _read_rows(self, start: int, limit: int) -> list[list[str]]:
        cells = ", ".join(f"coalesce({self.text(n)}, '') AS r{n}" for n in range(len(self.types)))
        columns = self.run_on_file(f"SELECT {cells} FROM (FROM {{rows}} LIMIT {limit} OFFSET {start})")
        return [list(row) for row in zip(*columns, strict=True)]

    def _describe(self, selected: str) -> tuple[list[str], list[str]]:
        labels, types, *_ = self.run_on_file(f"DESCRIBE SELECT {selected} FROM {{rows}}")
        return labels.tolist(), types.tolist()

    def _range_index(self, header: list[str]) -> _RangeIndex | None:
        """pandas keeps an index of consecutive integers in the metadata alone. Return it if it holds the only ids."""
        if self.file.parts or "ids" in self.file.role or any(map(_names_ids, header)):
            return None
        path = sql_path(self.file.workspace.link(self.file.path))
        (found,) = self.run_on_file(f"SELECT try(decode(value)) FROM parquet_kv_metadata({path}) WHERE key = 'pandas'")
        with suppress(ValueError, LookupError, TypeError, RecursionError, OverflowError):
            [facts] = json.loads(found[0])["index_columns"]
            ids = range(facts["start"], facts["stop"], facts["step"])
            if _names_ids(facts["name"]) and len(ids) == self.run_on_file("SELECT count(*) FROM {rows}")[0][0]:
                return _RangeIndex(facts["name"], ids.start, ids.step)
        return None

    def _append(self, expressions: list[str]) -> None:
        added = ", ".join(f"{sql} AS c{column}" for column, sql in enumerate(expressions, len(self.types)))
        self._relation = f"(SELECT *, {added} FROM {self._relation})"
        self.types = self._describe("*")[1]

    def _make_dense(self, column: int) -> None:
        """Spark ML saves a vector as a struct, in which type 0 is sparse and type 1 is dense."""
        cell = f"c{column}"
        sizes = f"SELECT coalesce(max({cell}.size), 0), coalesce(sum({cell}.size), 0)::DOUBLE FROM {{rows}}"
        widest, total = (int(result[0]) for result in self.run_on_file(sizes))
        if widest > MAX_COLUMNS:
            # The column may be one that is not needed, so it is left as it is rather than refused.
            self.file.note(f"its sparse vectors of {widest:,} values are past the limit of {MAX_COLUMNS:,}.")
            return
        self.file.check_unpacked(4 * total)
        dense = f'{cell}."values"'
        if widest:
            filled = (
                f"list_transform(range({cell}.size), lambda i: coalesce({dense}[list_position({cell}.indices, i)], 0))"
            )
            dense = f"if({cell}.type = 0, {filled}, {dense})"
        self._relation = f"(SELECT * REPLACE ({dense} AS {cell}) FROM {self._relation})"
        self.types[column] = "DOUBLE[]"
