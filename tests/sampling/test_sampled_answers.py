from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from service_core import VectorIndex, top_pairs
from tests.oracle import check, seeds, styles, true_scores, vectors

methods = st.sampled_from(["diamond", "wedge"])
row_methods = st.sampled_from(["diamond", "wedge", "dwedge", "ddiamond", "greedy", "basic"])
widths = st.sampled_from([1, 2, 7, 33, 4096])
sample_counts = st.sampled_from([1, 50, 3000])
dot_like = st.sampled_from(["dot", "cosine"])


@settings(max_examples=200)
@given(seeds, st.integers(1, 80), widths, styles, styles, dot_like, row_methods, sample_counts, st.integers(1, 100))
def test_a_sampled_list_is_full_and_truly_scored(seed, count, width, style, query_style, metric, method, samples, k):
    items, query = vectors(seed, count, width, style), vectors(seed + 1, 1, width, query_style)
    hits = VectorIndex(items, metric).search(query[0], k, method=method, samples=samples, budget=5, seed=seed)
    check(((hits.rows,), hits.scores), true_scores(query, items, metric), np.ones(count, bool), k, exact=False)
    assert not hits.exact
    assert (hits.stats["samples"], hits.stats["budget"], hits.stats["seed"]) == (samples, max(k, 5), seed)


@settings(max_examples=200)
@given(
    seeds, st.integers(1, 30), st.sampled_from([0, 1, 20]), widths, styles, st.booleans(), dot_like,
    st.sampled_from(["largest", "magnitude"]), methods, sample_counts, st.sampled_from([1, 10, 1000]),
)  # fmt: skip
def test_sampled_pairs_are_full_and_truly_scored(
    seed, lefts, rights, width, style, sparse, metric, order, method, samples, k
):
    both = vectors(seed, lefts + rights, width, style)
    both = both * (np.random.default_rng(seed).random(both.shape) < 0.3) if sparse else both
    left, right = both[:lefts], both[lefts:] if rights else both
    eligible = (left != 0) @ (right != 0).T if sparse else np.ones((lefts, len(right)), bool)
    given_as = csr_array if sparse else np.asarray
    options = {"metric": metric, "order": order}
    arguments = given_as(left), given_as(right) if rights else None
    pairs = top_pairs(*arguments, k, method=method, samples=samples, **options)
    eligible = eligible if rights else np.triu(eligible, 1)
    truth = true_scores(left, right, metric)
    check(((pairs.left, pairs.right), pairs.scores), truth, eligible, k, metric, order, exact=False)
    exact = top_pairs(*arguments, 10**6, **options)
    scores = dict(zip(zip(exact.left, exact.right, strict=True), exact.scores, strict=True))
    assert pairs.scores.tolist() == [scores[pair] for pair in zip(pairs.left, pairs.right, strict=True)]


@pytest.mark.parametrize("method", ["diamond", "wedge"])
@pytest.mark.parametrize("sparse", [False, True])
def test_enough_samples_find_the_top_with_a_small_budget(method, sparse):
    rows = vectors(0, 300, 12, "clustered")
    rows = csr_array(rows * (np.abs(rows) > 0.3)) if sparse else rows
    sampled = top_pairs(rows, order="magnitude", method=method, samples=2_000_000, budget=300)
    assert sampled.scores.tolist() == top_pairs(rows, order="magnitude").scores.tolist()
    assert sampled.stats["scored"] == 300


def test_the_seed_alone_decides_the_answer():
    rows = vectors(0, 400, 16, "signed")

    def answer(seed):
        return tuple(top_pairs(rows, method="diamond", samples=20_000, budget=20, seed=seed).scores)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(answer, [7] * 8)) == {answer(7)}
    assert answer(8) != answer(7)


def test_a_time_limit_reports_the_samples_drawn():
    pairs = top_pairs(vectors(0, 50, 8, "signed"), method="diamond", samples=10**11, time_limit_ms=1e-6)
    assert len(pairs.scores) == 10
    assert 0 < pairs.stats["samples"] < 10**6
