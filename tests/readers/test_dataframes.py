"""What pandas, NetworkX and numpy write by default is read as they would read it back, or refused by name."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from service_core.readers import FactorsSource, GraphSource, RatingsSource, read

_rng = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "user_id": _rng.integers(100, 130, 300),
        "item_id": _rng.integers(1000, 1040, 300),
        "rating": _rng.integers(1, 6, 300),
    }
).drop_duplicates(["user_id", "item_id"])
RATINGS = {(str(user), str(item)): rating for user, item, rating in LOG.to_numpy().tolist()}


def saved(frame, folder, suffix, **options):
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path := folder / f"frame.{suffix}", **options)
    return path


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_index_left_from_sorting_is_no_map(tmp_path, notes, suffix):
    np.save(tmp_path / "v.npy", np.eye(4))
    frame = pd.DataFrame({"item_id": ["tent", "axe", "pan", "mug"]}).sort_values("item_id")
    data = read(FactorsSource(items=tmp_path / "v.npy", item_ids=saved(frame, tmp_path, suffix)))
    assert data.item_ids == frame.item_id.tolist()
    assert "row_column" in notes(data)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
@pytest.mark.parametrize("ids", [range(1, 5), range(40, 0, -10), range(4)])
def test_an_index_of_consecutive_ids_is_kept(tmp_path, suffix, ids):
    frame = pd.DataFrame({"vector": list(np.eye(4))}, pd.RangeIndex.from_range(ids, name="item_id"))
    data = read(FactorsSource(items=saved(frame, tmp_path, suffix)))
    assert (data.item_ids, data.items.tolist()) == (list(map(str, ids)), np.eye(4).tolist())


def test_json_by_columns_keeps_its_index_or_is_refused(tmp_path, refusal):
    frame = pd.DataFrame({"vector": np.eye(3).tolist()}, [7, 5, 9])
    assert read(FactorsSource(items=saved(frame, tmp_path, "json"))).item_ids == ["7", "5", "9"]
    frame = pd.DataFrame(np.arange(12).reshape(6, 2) / 4, [f"sku{number}" for number in range(6)])
    assert "orient='split'" in refusal(FactorsSource(items=saved(frame, tmp_path, "json")))
    for orient in ("split", "index"):
        data = read(FactorsSource(items=saved(frame, tmp_path, "json", orient=orient)))
        assert (data.item_ids, data.items.tolist()) == (frame.index.tolist(), frame.to_numpy().tolist())


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("items", [5, 40])
def test_a_pivot_with_numbers_for_labels_is_a_wide_table(tmp_path, refusal, suffix, items):
    log = LOG[LOG.item_id < 1000 + items]
    for pivot in (log.pivot_table("rating", "user_id", "item_id", fill_value=0), pd.crosstab(log.user_id, log.item_id)):
        if suffix != "parquet" or items > 5:
            assert "wide table" in refusal(RatingsSource(files=saved(pivot.rename(columns=str), tmp_path, suffix)))


@pytest.mark.parametrize(("suffix", "index"), [("csv", False), ("csv", True), ("parquet", True)])
@pytest.mark.parametrize("graph", [nx.karate_club_graph(), nx.les_miserables_graph(), nx.cycle_graph(12)])
def test_an_adjacency_frame_is_named(tmp_path, refusal, graph, suffix, index):
    frame = nx.to_pandas_adjacency(graph).rename(columns=str)
    assert "adjacency matrix" in refusal(GraphSource(file=saved(frame, tmp_path, suffix, index=index)))


def test_edge_lists_whose_cells_are_not_nodes_are_refused(tmp_path, refusal):
    path = tmp_path / "edges.txt"
    nx.write_edgelist(nx.davis_southern_women_graph(), path, data=False)
    assert "names hold spaces" in refusal(GraphSource(file=path))
    nx.write_edgelist(nx.grid_2d_graph(3, 3), path)
    assert "pieces of tuples" in refusal(GraphSource(file=path))
    np.savetxt(path, np.array(nx.karate_club_graph().edges()).T, "%d")
    assert "Transpose it" in refusal(GraphSource(file=path))


def test_merged_cells_count_in_each_row(tmp_path, cells):
    data = read(RatingsSource(files=saved(LOG.groupby(["user_id", "item_id"]).sum(), tmp_path, "xlsx"), rank=1))
    assert cells(data.seen, data.user_ids, data.item_ids) == RATINGS


def test_logs_with_more_columns_or_dotted_ids_are_read(tmp_path, cells, notes):
    flags = {f"genre {number}": (LOG.item_id % 20 == number) * 1 for number in range(20)}
    data = read(RatingsSource(files=saved(LOG.assign(**flags), tmp_path, "csv", index=False, header=False), rank=1))
    assert cells(data.seen, data.user_ids, data.item_ids) == RATINGS
    orders = LOG.rename(columns={"rating": "review_count"}).assign(price=3.5)
    data = read(RatingsSource(files=saved(orders, tmp_path, "csv", index=False), rank=1))
    assert cells(data.seen, data.user_ids, data.item_ids) == dict.fromkeys(RATINGS, 1)
    assert "If it is, pass --columns user,item,rating,-" in notes(data)
    visits = LOG.assign(user_id=LOG.user_id.map("{}8812345.1612599999".format)).set_axis(
        ["cid", "page", "count"], axis=1
    )
    assert set(read(RatingsSource(files=saved(visits, tmp_path, "csv", index=False), rank=1)).user_ids) == {*visits.cid}


@pytest.mark.parametrize(("second", "first"), [("Toys", ["Home, Garden"]), ("Toys, Garden", ["Home", "Garden"])])
def test_a_category_is_split_at_its_comma_only_if_the_parts_recur(tmp_path, write, second, first):
    attributes = saved(
        pd.DataFrame({"id": ["a", "b"], "categories": ["Home, Garden", second]}), tmp_path, "csv", index=False
    )
    found = read(FactorsSource(items=write("v.csv", "a,0.5\nb,1.5\n"), attributes=attributes)).attributes["categories"]
    assert [value for row, value in zip(found.rows, found.values, strict=True) if row == 0] == first
