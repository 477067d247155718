"""Sparse matrices as SciPy writes them, as rows and as graphs."""

import networkx as nx
import numpy as np
import pytest
from scipy import io, sparse

from service_core.readers import GraphSource, SparseSource, read

DENSE = np.array([[1.5, 0, -2, 0], [0, 0, 0, 0], [0, 3, 0, 4], [5, 0, 0, 6]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_scipy_layout(tmp_path, layout, kind):
    sparse.save_npz(tmp_path / "m.npz", kind(DENSE).asformat(layout))
    left = read(SparseSource(left=tmp_path / "m.npz")).left
    np.testing.assert_array_equal(left.toarray(), DENSE.astype(np.float32), strict=True)


def test_unsorted_and_repeated_indices_are_summed_and_zeros_dropped(tmp_path):
    sparse.save_npz(tmp_path / "m.npz", sparse.csr_array(([1, 2, 3, 0], [2, 0, 2, 1], [0, 4]), shape=(1, 3)))
    left = read(SparseSource(left=tmp_path / "m.npz")).left
    assert (left.indices.tolist(), left.data.tolist()) == ([0, 2], [2, 4])


@pytest.mark.parametrize("as_written", [sparse.coo_array, np.asarray])
@pytest.mark.parametrize(
    ("symmetry", "matrix"),
    [("general", DENSE[:3]), ("symmetric", DENSE + DENSE.T), ("skew-symmetric", DENSE - DENSE.T)],
)
def test_matrix_market(tmp_path, as_written, symmetry, matrix):
    io.mmwrite(tmp_path / "m.mtx", as_written(matrix), symmetry=symmetry, comment="a remark")
    np.testing.assert_array_equal(read(SparseSource(left=tmp_path / "m.mtx")).left.toarray(), matrix)


def test_matrix_market_patterns_are_ones(tmp_path):
    io.mmwrite(tmp_path / "m.mtx", sparse.coo_array(DENSE), field="pattern")
    np.testing.assert_array_equal(read(SparseSource(left=tmp_path / "m.mtx")).left.toarray(), DENSE != 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BANNER + "2 2 2\n1 1 1\n3 1 1\n", "line 4: the index 3 is out of range"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: the index 0 is out of range"),
        (BANNER + "2 2 999999999999\n1 1 1\n", "claims 999,999,999,999 entries"),
        (BANNER + "2000000000 2 1\n1 1 1\n", "the limit for a side"),
        (BANNER + "2 2 1\n1 1 1x\n", "line 3: in column 3, '1x' is not a number"),
        (BANNER, "does not give the matrix's size"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "not a real"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_bad_matrix_market(write, refusal, text, expected):
    assert expected in refusal(SparseSource(left=write("m.mtx", text)))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"indices": [0, 7]}, "the index 7 is out of range"),
        ({"indices": [0, -1]}, "the index -1 is out of range"),
        ({"indptr": [0, 9, 2]}, "index pointers"),
        ({"indptr": [0, 2]}, "damaged"),
        ({"shape": [10**12, 2]}, "the limit for a side"),
        ({"data": [1, np.nan]}, "NaN"),
    ],
)
def test_bad_scipy_files(tmp_path, refusal, change, expected):
    good = {"format": "csr", "shape": [2, 2], "data": [1, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "m.npz", **good | change)
    assert expected in refusal(SparseSource(left=tmp_path / "m.npz"))


def test_two_tables_share_their_columns_by_id(write):
    left = write("l.csv", "doc,term,value\nd1,cat,2\nd1,dog,3\nd1,dog,1\n")
    data = read(SparseSource(left=left, right=write("r.csv", "q2,dog\nq1,ant\nq1,cat\n")))
    assert (data.left_ids, data.right_ids) == (["d1"], ["q1", "q2"])
    assert (data.left @ data.right.T).toarray().tolist() == [[2, 4]]


def test_matrices_over_different_columns_suggest_a_transpose(tmp_path, refusal):
    sparse.save_npz(tmp_path / "l.npz", sparse.csr_array(np.ones((2, 3))))
    sparse.save_npz(tmp_path / "r.npz", sparse.csr_array(np.ones((3, 5))))
    assert "transpose r.npz" in refusal(SparseSource(left=tmp_path / "l.npz", right=tmp_path / "r.npz"))
    assert "square" in refusal(GraphSource(file=tmp_path / "l.npz"))


@pytest.mark.parametrize("form", ["edge list", "adjacency", "matrix"])
def test_graphs_equal_networkx(tmp_path, edges, form):
    directed = nx.gnm_random_graph(30, 200, seed=0, directed=True)
    directed.add_edges_from([(3, 3), (30, 30)])
    path = tmp_path / "graph.mtx"
    if form == "matrix":
        io.mmwrite(path, nx.to_scipy_sparse_array(directed))
    else:
        (nx.write_adjlist if form == "adjacency" else nx.write_edgelist)(directed, path)
    data = read(GraphSource(file=path, adjacency=form == "adjacency"))
    expected = {tuple(sorted(map(str, edge))) for edge in directed.edges if edge[0] != edge[1]}
    assert edges(data) == expected
    assert data.report["counts"] == {"nodes": 31, "edges": len(expected)}
    notes = " ".join(data.report["notes"])
    assert "dropped 2 self-loops" in notes
    assert f"merged {200 - len(expected)} repeated or reversed edges" in notes
