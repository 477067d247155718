"""Random tables, written by the csv module in random dialects, read back as they were."""

import csv
import gzip
import io
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service_core.readers import FactorsSource, GraphSource, RatingsSource, read

AWKWARD_IDS = [
    "007",
    "7",
    "NA",
    "null",
    "a b",
    "a/b",
    "18446744073709551615",
    "é",
    "x,y",
    "x;y",
    'q"q',
    "#tag",
]
ids = st.one_of(st.sampled_from(AWKWARD_IDS), st.integers(0, 40).map(str), st.uuids().map(str))
numbers = st.floats(-(2.0**20), 2.0**20, width=32)


class Dialect(NamedTuple):
    separator: str
    encoding: str
    line_end: str
    quoting: int
    decimal_comma: bool
    title: bool
    upper_case: bool
    blank_rows: bool
    trailing_separator: bool
    zipped: bool

    def spell(self, number):
        text = f"{number:.9e}"
        return text.replace(".", ",") if self.decimal_comma else text

    def save(self, path, header, rows):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator, lineterminator=self.line_end, quoting=self.quoting)
        if self.title:
            writer.writerows([["Weekly export"], []])
        for row in [[name.upper() if self.upper_case else name for name in header], *rows]:
            spelled = [self.spell(cell) if isinstance(cell, float) else cell for cell in row]
            writer.writerow(spelled + [""] * self.trailing_separator)
            if self.blank_rows:
                writer.writerow([])
        content = text.getvalue().encode(self.encoding)
        path.write_bytes(gzip.compress(content) if self.zipped else content)
        return path


dialects = st.builds(
    Dialect,
    st.sampled_from(",;\t| "),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    *[st.booleans()] * 6,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects") / "table.csv"


@settings(max_examples=50)
@given(dialects, st.dictionaries(ids, st.lists(numbers, min_size=3, max_size=3), min_size=1, max_size=8))
def test_vectors_survive_any_dialect(path, dialect, vectors):
    dialect.save(path, ["item_id", "f0", "f1", "f2"], [[one, *vector] for one, vector in vectors.items()])
    data = read(FactorsSource(items=path))
    assert data.item_ids == list(vectors)
    np.testing.assert_array_equal(data.items, np.array(list(vectors.values()), np.float32))


@settings(max_examples=50)
@given(dialects, st.lists(st.tuples(ids, ids, numbers), max_size=12), st.permutations(range(3)))
def test_ratings_survive_any_dialect_and_column_order(path, cells, dialect, ratings, order):
    rows = [("userId", "movieId", "rating"), *ratings, ("1", "2", 4.5)]
    header, *shuffled = [[row[column] for column in order] for row in rows]
    data = read(RatingsSource(files=[dialect.save(path, header, shuffled)]))
    assert cells(data.seen, data.user_ids, data.item_ids) == {(u, i): value for u, i, value in rows[1:]}


@settings(max_examples=50)
@given(dialects, st.lists(st.tuples(ids, ids), max_size=12))
def test_edges_survive_any_dialect(path, edges, dialect, pairs):
    pairs = [("a", "b"), ("c", "d"), *pairs]
    data = read(GraphSource(file=dialect.save(path, ["source", "target"], pairs)))
    assert edges(data) == {tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1]}
    assert sorted(data.ids) == sorted({one for pair in pairs for one in pair})
