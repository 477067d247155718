"""A refusal names what a file seems to be, and the flag that it offers gives the right rows."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from service_core.readers import FactorsSource, GraphSource, RatingsSource, read


@pytest.fixture
def follow(refusal):
    """Read a source with the first flag that its refusal offers."""

    def follow(source):
        flag, value, *_ = *shlex.split(re.search(r"--[\w-]+( ('[^']*'|\S+))?", refusal(source))[0].rstrip(".;")), ""
        name = flag[2:].replace("-", "_")
        options = {name: True if isinstance(getattr(source, name), bool) or name == "verbatim_ids" else value}
        if name == "format":
            role, option, value = re.split("[.=]", value, maxsplit=2)
            options = {"format": {role: {option: value}}}
        return read(type(source)(**source.model_dump(exclude_unset=True) | options))

    return follow


@pytest.mark.parametrize(
    "text",
    [
        "1,a,buy,0,4\n2,b,play,0,2\n",
        "2024-01-01,1,a,4\n2024-01-02,2,b,2\n",
        "1,a,4\n2,b,2\n,c,1\n",
        "user,item,rating\n1,a,4\n3,c,NA\n2,b,2\n",
        "user,item,rating\n1,a,4\n3,c,not rated\n2,b,2\n",
        "user,item,rating\n1,a,4\n3,5\n2,b,2\n",
        "when,shopper_id,thing_id,note,more_id,rating\n2024-01-01,1,a,x,7,4\n2024-01-01,2,b,y,7,2\n",
    ],
)
def test_following_the_advice_gives_the_ratings(write, follow, cells, text):
    data = follow(RatingsSource(files=write("r.csv", text)))
    assert cells(data.seen, data.user_ids, data.item_ids) == {("1", "a"): 4, ("2", "b"): 2}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("user_id,movie_id\n1,2\n2,3\n", "12 23"),
        (":END_ID(B),:START_ID(A)\n1,2\n2,3\n", "12 23"),
        ("a likes b\nb knows c\nc likes a\n", "ab bc ac"),
        ("1 2 3\n2 3\n3 4 5 6\n", "12 13 23 34 35 36"),
    ],
)
def test_following_the_advice_gives_the_edges(write, follow, edges, text, expected):
    assert edges(follow(GraphSource(file=write("g", text)))) == set(map(tuple, expected.split()))


@pytest.mark.parametrize(
    ("text", "seems"),
    [
        ("0 2.5 1\n2.5 0 0\n1 0 0\n", "adjacency matrix"),
        ("0,1,0,0\n0,0,1,0\n0,0,0,1\n1,0,0,0\n", "adjacency matrix"),
        ("name,a,b,c\na,0,1,0\nb,0,0,1\nc,1,0,0\n", "adjacency matrix"),
        ("5,3,0,1,2\n4,0,0,1,1\n4,1,0,5,3\n", "wide table"),
        ("user,Up,Heat,Jaws\nann,5,,3\nbob,,4,\ncy,1,2,3\n", "wide table"),
        ("Al Fox Bo Day\nBo Day Cy Orr\nCy Orr Al Fox\n", "names hold spaces"),
        ("1 2\n2 3 0.5\n3 4\n", "3 cells"),
    ],
)
def test_other_layouts_are_named_and_adjacency_is_not_offered(write, refusal, text, seems):
    message = refusal(GraphSource(file=write("g", text)))
    assert seems in message
    assert "--adjacency" not in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from_city,to_city\nx,y\n", {("x", "y")}),
        ("Protein1,Protein2\nx,y\n", {("x", "y")}),
        ("web1,web2\ndb3,db4\n", {("web1", "web2"), ("db3", "db4")}),
        ("user,item\nann,tea\n", {("ann", "tea")}),
        ("1, x, 4.5\n2, y, 3\n", {("1", "x"), ("2", "y")}),
        ("1.0,2.0\n2,3.0\n", {("1", "2"), ("2", "3")}),
        ("1.200000000000000000e+01 1.300000000000000000e+01\n", {("12", "13")}),
        ("1001.1234\t1001.4321\n", {("1001.1234", "1001.4321")}),
        ('"a \\"b\\"","c"\n"c","d\\""\n', {('a "b"', "c"), ("c", 'd"')}),
        ('"a\\","c"\n', {("a\\", "c")}),
    ],
)
def test_what_has_evidence_is_read_unasked(write, edges, text, expected):
    assert edges(read(GraphSource(file=write("g", text)))) == expected


def test_a_backslash_quote_far_down_is_read(write):
    text = "".join(f'"{n}";"x";"1"\n' for n in range(2000)) + '"1";"y\\"";"2"\n"2";"x";"1"\n'
    assert read(RatingsSource(files=write("r", text), rank=1)).item_ids == ["x", 'y"']


def test_a_code_of_digits_spares_ids_unless_its_column_is_named(write, cells, notes, refusal):
    path = write("r.csv", "user,item,rating\n0,a,4\n1,a,0.0\n1,{rows}',3\n1,b,2\n")
    data = read(RatingsSource(files=path, missing=[0, "{rows}'"]))
    assert cells(data.seen, data.user_ids, data.item_ids) == {("0", "a"): 4, ("1", "b"): 2}
    assert "skipped 2 rows" in notes(data)
    assert read(RatingsSource(files=path, missing="user=0")).user_ids == ["1"]
    assert "every row" in refusal(RatingsSource(files=path, missing=["user=0", "1=1"]))
    bad = write("bad.csv", "user,item,rating\n,a,4\n1,a,2\n1,b,1x\n")
    assert "line 4" in refusal(RatingsSource(files=bad, skip_incomplete=True))


@pytest.mark.parametrize("name", ["v.npy", "v.csv", "v.parquet"])
def test_ids_and_biases_stay_aligned_when_a_vector_is_skipped(tmp_path, write, follow, name):
    vectors = np.array([[np.nan, np.nan], [0.5, 1.5], [2.5, np.nan], [-1, 3.5]])
    np.save(tmp_path / "v.npy", vectors)
    np.savetxt(tmp_path / "v.csv", vectors, delimiter=",")
    pd.DataFrame({"v": [None, *vectors[1:].tolist()]}).to_parquet(tmp_path / "v.parquet")
    beside = {"item_ids": write("i", "a\nb\nc\nd\n"), "item_bias": write("b", "0.5\n1.5\n2.5\n3.5\n")}
    data = follow(FactorsSource(items=tmp_path / name, missing=-1, **beside))
    assert (data.item_ids, data.item_bias.tolist()) == (["b", "d"], [1.5, 3.5])
    np.testing.assert_array_equal(data.items, vectors[[1, 3]])


@pytest.mark.parametrize(
    ("ids", "expected"),
    [("a\nb\n", {"a": 1.5, "b": 2.5}), ("a\na\na (2)\n", {"a": 0.5, "a (3)": 1.5, "a (2)": 2.5})],
)
def test_advice_on_ids_keeps_the_rows_aligned(write, follow, ids, expected):
    data = follow(FactorsSource(items=write("v", "0.5\n1.5\n2.5\n"), item_ids=write("i", ids)))
    assert dict(zip(data.item_ids, data.items[:, 0].tolist(), strict=True)) == expected


def test_a_blank_id_is_not_taken_for_a_padding_row(write, refusal):
    assert "Line 2 is blank" in refusal(
        FactorsSource(items=write("v", "0.5\n1.5\n2.5\n"), item_ids=write("i", "a\n\nc\n"))
    )


def test_lookalike_ids_and_matrix_market_numbering_are_noted(write, notes):
    assert "two Unicode forms" in notes(read(GraphSource(file=write("g", "source,target\n\u00e9,a\na,e\u0301\n"))))
    matrix = write("m", "\n %%MatrixMarket matrix coordinate unsigned-integer general\n2 2 1\n1 2 3\n")
    assert "rows 1 to 2 are served as 0 to 1" in notes(read(GraphSource(file=matrix)))
