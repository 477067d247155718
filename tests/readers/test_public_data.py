"""Public data sets import as their publishers ship them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from service_core.readers import FactorsSource, GraphSource, RatingsSource, SparseSource, read


def test_movietweetings(datasets, cells):
    folder = datasets / "movietweetings"
    data = read(RatingsSource(files=folder / "ratings.dat.gz", attributes=folder / "movies.dat.gz", rank=2))
    with gzip.open(folder / "ratings.dat.gz", "rt") as lines:
        expected = {(user, film): float(rating) for user, film, rating, _ in (line.split("::") for line in lines)}
    assert cells(data.seen, data.user_ids, data.item_ids) == expected
    assert (data.seen.shape, data.seen.nnz) == ((16_554, 10_506), 100_000)
    assert len(data.attributes["title"].rows) == 10_506
    assert data.attributes["genres"].is_list


@pytest.mark.parametrize(
    ("name", "users", "last_item", "entries"),
    [("gowalla", 29_858, "40980", 1_027_370), ("amazon-book", 52_643, "91598", 841_906)],
)
def test_interactions(datasets, name, users, last_item, entries):
    files = sorted((datasets / name).glob("*.gz"))
    data = read(RatingsSource(files=files, rank=1, adjacency=name == "amazon-book"))
    assert (len(data.user_ids), data.item_ids[-1], data.seen.nnz) == (users, last_item, entries)


def test_spark_model(datasets):
    data = read(FactorsSource(from_=datasets / "spark-als-music"))
    expected = pd.read_parquet(datasets / "spark-als-music/itemFactors")
    assert (data.users.shape, data.items.shape) == ((173_463, 10), (136_735, 10))
    assert data.item_ids == expected["id"].astype(str).tolist()
    np.testing.assert_array_equal(data.items, np.stack(expected["features"]))


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("soc-Slashdot0902.txt.gz", 82_168, 504_230),
        ("git_edges.csv.gz", 37_700, 289_003),
        ("cnr-2000.txt.gz", 325_557, 2_738_969),
    ],
)
def test_graphs(datasets, name, nodes, edges):
    data = read(GraphSource(file=datasets / "graphs" / name))
    assert (len(data.ids), data.adjacency.nnz) == (nodes, 2 * edges)


@pytest.mark.parametrize(("name", "load"), [("add32.mtx.gz", io.mmread), ("Maragal_6.npz", sparse.load_npz)])
def test_matrices(datasets, name, load):
    path = datasets / "matrices" / name
    assert (read(SparseSource(left=path)).left != sparse.csr_array(load(path), dtype=np.float32)).nnz == 0


@pytest.mark.parametrize(("name", "encoding"), [("artists.dat.gz", "utf-8"), ("tags.dat.gz", "cp1252")])
def test_lastfm_names(datasets, write, name, encoding):
    path = datasets / "lastfm" / name
    with gzip.open(path, "rt", encoding=encoding) as lines:
        ids = [line.split("\t")[0] for line in lines][1:]
    items = write("items.csv", "id,x\n" + "".join(f"{one},1\n" for one in ids))
    names, *_ = read(FactorsSource(items=items, attributes=path)).attributes.values()
    assert names.rows.tolist() == list(range(len(ids)))
