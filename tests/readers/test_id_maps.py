"""Files of ids. Each vector holds its own row number, so an id on a wrong row shows."""

import numpy as np
import pandas as pd
import pytest

from service_core.readers import FactorsSource, SparseSource, TensorSource, read

IDS = ["oak", "elm", "fir"]


@pytest.fixture
def source(tmp_path, write):
    np.save(tmp_path / "v.npy", np.arange(3.0)[:, None])

    def source(text, **options):
        return FactorsSource(items=tmp_path / "v.npy", item_ids=write("ids.csv", text), format={"item_ids": options})

    return source


@pytest.mark.parametrize(
    "text",
    [
        "item_id,slot\nfir,2\noak,0\nelm,1\n",
        "slot,tree\n2,fir\n0,oak\n1,elm\n",
        "sku;title;code\nfir;Tall;2\noak;Wide;0\nelm;Old;1\n",
        "item,item_numeric\nfir,2.0\noak,0.0\nelm,1.0\n",
        "item_id,slot\nfir,2.0e+00\noak,0.0e+00\nelm,1.0e+00\n",
        ",item_id,slot\n0,fir,2\n1,oak,0\n2,elm,1\n",
        "fir,2\noak,0\nelm,1\n",
        '2, "fir"\n0, "oak"\n1, "elm"\n',
        "fir\t2\noak\t0\nelm\t1\n",
        "fir 2\noak 0\nelm 1\n",
    ],
)
def test_a_column_of_row_numbers_is_the_map_whatever_its_name(source, notes, text):
    data = read(source(text))
    assert data.item_ids == IDS
    assert "--format item_ids.row_column=none" in notes(data)


def test_the_order_of_the_lines_can_be_chosen_instead(source):
    assert read(source("item_id,rank\noak,2\nelm,0\nfir,1\n", row_column="none")).item_ids == IDS
    assert read(source("a 2\nb 0\nc 1\n", row_column="none")).item_ids == ["a 2", "b 0", "c 1"]


@pytest.mark.parametrize("ids", [["Part 2", "Part 0", "Part 1"], ["a 0", "b 1", "c 2"], ["a,2", "b,0", "c,7"]])
def test_names_that_end_in_numbers_stay_whole(source, ids):
    assert read(source("\n".join(ids))).item_ids == ids


def test_ids_may_themselves_be_the_row_numbers_in_another_order(source):
    assert read(source("item_id,slot\n0,2\n1,0\n2,1\n")).item_ids == ["1", "2", "0"]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (",0\n2,fir\n0,oak\n1,elm\n", 1),
        ("item_id,slot\nfir,3\noak,1\nelm,2\n", 2),
        ("item_id,raw\n2,fir\n0,oak\n1,elm\n", 1),
    ],
)
def test_a_column_that_may_be_a_map_is_named_with_a_flag_that_works(source, notes, text, column):
    assert f"--format item_ids.row_column={column}" in notes(read(source(text)))
    assert read(source(text, row_column=column)).item_ids == IDS


@pytest.mark.parametrize("cell", ["", "n/a", "0", "17"])
def test_a_map_with_a_bad_cell_does_not_pass_for_a_list_in_silence(write, notes, cell):
    ids = write("ids.csv", f"id,slot\na,3\nb,{cell}\nc,0\nd,4\ne,1\n")
    data = read(FactorsSource(items=write("v.csv", "0.5,1.5\n" * 5), item_ids=ids))
    assert "column 'slot' holds most row numbers but not 2" in notes(data)


def test_two_columns_that_disagree_are_asked_about(source, refusal):
    text = "item_id,slot,rank\nfir,2,0\noak,0,2\nelm,1,1\n"
    assert "--format item_ids.row_column=2 or --format item_ids.row_column=3" in refusal(source(text))
    assert read(source(text, row_column="slot")).item_ids == IDS


def test_a_named_column_must_number_the_rows(source, refusal):
    text = "index,item_id\n5,oak\n9,elm\n7,fir\n"
    assert "does not number the rows from 0" in refusal(source(text))
    assert read(source(text, row_column="none")).item_ids == IDS


def test_maps_serve_every_kind_and_parquet(tmp_path, write):
    pd.DataFrame({"id": ["fir", "oak", "elm"], "slot": [2.0, 0.0, 1.0]}).to_parquet(path := tmp_path / "m.parquet")
    np.save(mode := tmp_path / "mode.npy", np.eye(3))
    assert read(TensorSource(mode={"a": mode, "b": mode}, ids={"a": path})).ids["a"] == IDS
    assert read(SparseSource(left=write("cells.csv", "0,5\n1,5\n2,6\n"), left_ids=path)).left_ids == IDS


@pytest.mark.parametrize(
    ("own", "listed", "expected"),
    [
        ("0 1 2", "2 0 1", "2 0 1"),
        ("1 2 0", "2 0 1", "0 1 2"),
        ("2 0 1", "2 0 1", "2 0 1"),
        ("30 10 20", "10 20 30", "30 10 20"),
        ("0 3 1", "a b c d", "a d b"),
        ("0 1 2", "a b c d e", None),
        ("1 2 3", "a b c d e", None),
        ("0 2 3", "0 2 3 7 9", None),
        ("0 1 3", "Trees a b c d", None),
    ],
)
def test_own_ids_point_into_a_list_only_where_that_is_plain(write, refusal, own, listed, expected):
    items = write("v.csv", "id,x\n" + "".join(f"{one},0.5\n" for one in own.split()))
    source = FactorsSource(items=items, item_ids=write("ids.txt", listed.replace(" ", "\n")))
    if expected:
        assert read(source).item_ids == expected.split()
    else:
        assert "ids, but v.csv has 3 rows" in refusal(source)


def test_lists_that_fit_the_other_side_suggest_a_swap(tmp_path, write, refusal):
    np.save(items := tmp_path / "items.npy", np.ones((3, 2)))
    np.save(users := tmp_path / "users.npy", np.ones((2, 2)))
    two, three, four = (write(f"{size}.txt", "\n".join("abcd"[:size])) for size in (2, 3, 4))
    model = {"items": items, "users": users}
    assert "Swap --item-ids and --user-ids" in refusal(FactorsSource(**model, item_ids=two, user_ids=three))
    assert "pass it as --item-ids" in refusal(FactorsSource(**model, user_ids=three))
    assert "wap" not in refusal(FactorsSource(**model, item_ids=two, user_ids=four))
