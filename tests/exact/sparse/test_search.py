import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, csr_array, csr_matrix, triu

from service_core import top_pairs
from tests.oracle import check, metrics, ranking, seeds, styles, true_scores, vectors


def sparse_rows(seed, count, width, style):
    """Return a dense array whose rows and columns vary widely in how full they are."""
    rng = np.random.default_rng(seed)
    kept = rng.random((count, width)) < np.outer(rng.random(count), rng.random(width) ** 2)
    return vectors(seed, count, width, style) * kept


def most_shared(rows, k):
    counts = triu(rows @ rows.T, 1, "coo")
    near = counts.data >= np.sort(counts.data)[-min(k, counts.nnz)]
    return sorted(zip(-counts.data[near], counts.row[near], counts.col[near], strict=True))[:k]


def found_pairs(rows, k):
    pairs = top_pairs(rows, k=k)
    return list(zip(-pairs.scores, pairs.left, pairs.right, strict=True))


@settings(max_examples=400)
@given(
    seeds, st.integers(1, 60), st.sampled_from([0, 0, 1, 45]), st.sampled_from([1, 2, 9, 40, 4096]),
    styles, styles, metrics, st.sampled_from(["largest", "magnitude"]), st.sampled_from([1, 3, 20, 5000]),
)  # fmt: skip
def test_pairs_keep_the_promises(seed, lefts, rights, width, style, other_style, metric, order, k):
    order = "largest" if metric == "euclidean" else order
    left = sparse_rows(seed, lefts, width, style)
    right = sparse_rows(seed + 1, rights, width, other_style) if rights else left
    eligible = (left != 0) @ (right != 0).T
    arguments = csr_array(left), csr_matrix(right) if rights else None
    pairs = top_pairs(*arguments, k, metric=metric, order=order)
    assert pairs.exact
    truth = true_scores(left, right, metric)
    check(
        ((pairs.left, pairs.right), pairs.scores), truth, eligible if rights else np.triu(eligible, 1), k, metric, order
    )
    everything = top_pairs(*arguments, 10**9, metric=metric, order=order)
    for ours, theirs in zip(pairs[:3], everything[:3], strict=True):
        assert ours.tolist() == theirs[:k].tolist()


@pytest.mark.parametrize("within", [True, False])
@pytest.mark.parametrize("style", ["integer", "binary"])
@pytest.mark.parametrize("k", [1, 40, 3000])
def test_tied_pairs_go_by_row_order(style, within, k):
    left = sparse_rows(0, 700, 300, style)
    right = left if within else sparse_rows(1, 500, 300, style)
    eligible = (left != 0) @ (right != 0).T
    pairs = top_pairs(csr_array(left), None if within else csr_array(right), k)
    expected = ranking(left.astype(float) @ right.T, np.triu(eligible, 1) if within else eligible, k)
    assert (pairs.left * len(right) + pairs.right).tolist() == expected.tolist()


def test_a_pair_whose_products_cancel_is_eligible_and_one_with_no_shared_column_is_not():
    pairs = top_pairs(csr_array([[1, 1, 0], [1, -1, 0], [0, 0, 5]]))
    assert (pairs.left.tolist(), pairs.right.tolist(), pairs.scores.tolist()) == ([0], [1], [0])


def test_repeats_are_summed_and_explicit_zeros_share_nothing():
    unsorted = csr_array(([2.0, 1.0, 1.0, 3.0, 0.0, 4.0, -4.0], [1, 0, 1, 1, 0, 1, 1], [0, 3, 4, 5, 7]), (4, 2))
    before = unsorted.indices.copy(), unsorted.data.copy()
    for matrix in (unsorted, coo_array(unsorted)):
        pairs = top_pairs(matrix)
        assert (pairs.left.tolist(), pairs.right.tolist(), pairs.scores.tolist()) == ([0], [1], [9])
    assert np.array_equal(before, (unsorted.indices, unsorted.data))


@pytest.mark.parametrize("style", ["signed", "binary"])
@pytest.mark.parametrize("metric", ["dot", "cosine"])
def test_a_stopped_search_bounds_what_it_left(metric, style):
    rows = sparse_rows(0, 200, 50, style)
    pairs = top_pairs(csr_array(rows), k=500, metric=metric, time_limit_ms=1e-6)
    scores = np.triu(true_scores(rows, rows, metric)[0], 1)
    scores[pairs.left, pairs.right] = 0
    assert not pairs.exact
    assert scores.max() <= pairs.stats["bound"]


@pytest.mark.parametrize(("count", "k"), [(257, 200_000), (1400, 50), (1400, 60_000), (9000, 300)])
@pytest.mark.parametrize("spread", [False, True], ids=["even lengths", "hubs"])
def test_binary_rows_of_any_number_and_spread(count, k, spread):
    rng = np.random.default_rng(count)
    rows = csr_array(rng.random((count, 200)) < 0.05 + 0.5 * spread * rng.random((count, 1)) ** 30, dtype=np.int32)
    assert found_pairs(rows, k) == most_shared(rows, k)


@pytest.mark.parametrize("k", [20, 120, 700])
@pytest.mark.parametrize("count", [1100, 9000])
def test_short_rows_that_overlap_are_found_among_many_that_do_not(count, k):
    rng, width = np.random.default_rng(count), 20_000
    lists = [rng.choice(width, size) for size in rng.integers(40, 60 if count < 2000 else 42, count)]
    for row in range(40):  # These set the threshold early.
        lists[row] = np.r_[rng.choice(60, 45, replace=False), rng.choice(width, 100)]
    for one, other in rng.choice(np.arange(40, count), (150, 2), replace=False):
        shared = rng.integers(28, 41)
        lists[one][:shared] = lists[other][:shared]
    cells = np.repeat(np.arange(count), [len(each) for each in lists]), np.concatenate(lists)
    rows = (csr_array((np.ones(len(cells[0])), cells), (count, width)) > 0).astype(np.float32)
    assert found_pairs(rows, k) == most_shared(rows, k)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
@pytest.mark.parametrize("row", [0, 255, 256, 599])
@pytest.mark.parametrize(
    ("columns", "values"), [([1, 0], [1, 1]), ([1, 1], [1, 1]), ([0, 1], [3, 1]), ([0, 1], [1, 3])]
)
def test_one_unusual_row_is_noticed_wherever_it_is(columns, values, row, dtype):
    indices, data = np.tile([0, 1], (600, 1)), np.ones((600, 2), dtype)
    indices[row], data[row] = columns, values
    rows = csr_array((data.ravel(), indices.ravel(), np.arange(0, 1201, 2)), (600, 2))
    dense = rows.toarray()
    pairs = top_pairs(rows, csr_array([[1, 0], [0, 1]]), 2000)
    assert pairs.scores.tolist() == dense[pairs.left, pairs.right].tolist()
    assert len(pairs.scores) == np.count_nonzero(dense)


@pytest.mark.parametrize("rights", [0, 130, 900])
@pytest.mark.parametrize("values", [[1], [3, 4, 5], [0.7, 1.1, 1.3, 1.9], [2] * 3000 + [-2]], ids=len)
@pytest.mark.parametrize("k", [1, 60, 4000])
def test_even_values_in_several_bit_matrices_give_the_order_of_brute_force(rights, values, k):
    rng = np.random.default_rng(k)
    left, right = (
        rng.choice(np.float32(values), (count, 150)) * (rng.random((count, 150)) < 0.05 + rng.random((count, 1)) ** 8)
        for count in (700, rights)
    )
    other = right if rights else left
    eligible, scores = (left != 0) @ (other != 0).T, (csr_array(left).astype(float) @ csr_array(other.T)).toarray()
    pairs = top_pairs(csr_array(left), csr_array(right) if rights else None, k)
    expected = ranking(scores, eligible if rights else np.triu(eligible, 1), k)
    assert (pairs.left * len(other) + pairs.right).tolist() == expected.tolist()
    assert pairs.scores.tolist() == scores.ravel()[expected].tolist()
