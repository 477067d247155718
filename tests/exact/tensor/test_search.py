"""Exact tuples against enumeration."""

from dataclasses import replace
from itertools import islice, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service_core.data import TensorData
from service_core.errors import InvalidInputError, NotFoundError
from service_core.exact.tensor import index as tuple_index
from service_core.kernels.clock import NEVER, Deadline
from service_core.models.kinds import build_model
from service_core.schema.queries import TuplesQuery
from tests.tensor_oracle import EXACT_VALUES, VALUES, ask, enumerated, rows_in, scores_in, tensor_data

LONGEST = {2: 200, 3: 30, 4: 12, 5: 7}


def check_against_enumeration(data, values, fixed, k, order):
    model, query = build_model(data), TuplesQuery(fixed=fixed, k=k, order=order)
    answer, truth = model.tuples(query).run(), enumerated(data, fixed)
    priorities, rows = np.abs(truth) if order == "magnitude" else truth, rows_in(answer)
    best = np.argsort(-priorities, axis=None, kind="stable")[:k]
    assert answer.exact
    assert len(set(rows)) == len(best)
    if values in EXACT_VALUES:
        assert rows == list(zip(*np.unravel_index(best, truth.shape), strict=True))
    positive = {name: np.abs(vectors) for name, vectors in data.modes.items()}
    reach = enumerated(
        replace(data, modes=positive, weights=None if data.weights is None else abs(data.weights)), fixed
    )
    for row, score, wanted in zip(rows, scores_in(answer), best, strict=True):
        assert abs(score - truth[row]) <= 1e-13 * reach[row]
        assert abs(priorities[row] - priorities.flat[wanted]) <= 1e-13 * (reach[row] + reach.flat[wanted])
    # With room for everything, nothing is pruned: so this also checks ties that rounding decides.
    everything = model.tuples(query.model_copy(update={"k": truth.size})).page(NEVER)
    assert rows == list(map(tuple, everything.keys[:k].tolist()))


@pytest.mark.parametrize("pairwise", [False, True], ids=["cp", "outfits"])
@pytest.mark.parametrize("modes", LONGEST)
@settings(max_examples=80)
@given(seed=st.integers(0, 10**6), values=st.sampled_from(VALUES), order=st.sampled_from(["largest", "magnitude"]))
def test_exact_tuples_equal_enumeration(modes, pairwise, seed, values, order):
    rng = np.random.default_rng(seed)
    sizes, rank = rng.integers(1, LONGEST[modes] + 1, modes), int(rng.choice([1, 2, 3, 9]))
    data = tensor_data(seed, sizes, rank, values, pairwise, weighted=not pairwise and seed % 2)
    fixed = {f"m{mode}": str(rng.integers(sizes[mode])) for mode in rng.permutation(modes)[: rng.integers(modes)]}
    check_against_enumeration(data, values, fixed, int(rng.choice([1, 3, 10, 300])), order)


@pytest.mark.parametrize("order", ["largest", "magnitude"])
def test_categories_too_large_to_pair_at_import_are_still_exact(monkeypatch, order):
    monkeypatch.setattr(tuple_index, "MAX_PARTNER_PRODUCTS", 0)
    check_against_enumeration(tensor_data(0, [5, 20, 20, 20], 3, pairwise=True), "signed", {}, 10, order)


@pytest.mark.parametrize("pairwise", [False, True])
def test_a_vector_stands_for_an_id_and_pages_and_floors_cut_the_same_list(pairwise):
    data = tensor_data(1, [6, 20, 20], 4, pairwise=pairwise)
    whole = ask(data, fixed={"m1": 3}, k=30).results
    assert list(whole[0]["ids"]) == ["m0", "m2"]
    assert ask(data, fixed={"m1": data.modes["m1"][3].tolist()}, k=30).results == whole
    assert ask(data, fixed={"m1": 3}, k=5, offset=20).results == whole[20:25]
    assert ask(data, fixed={"m1": 3}, k=30, min_score=whole[7]["score"]).results == whole[:8]
    assert ask(data, min_score=1e9).results == []


def test_scores_closer_than_float32_can_tell_are_ranked_rightly():
    for seed in range(20):
        data = tensor_data(seed, [3, 5, 200], 9)
        steps = np.random.default_rng(seed).integers(-1, 2, (200, 9), np.int32)
        data.modes["m2"] = (data.modes["m2"][0].view(np.int32) + steps).view(np.float32)
        check_against_enumeration(data, "signed", {"m0": "0"}, 3, "largest")


def masses_of_ties():
    rng, names = np.random.default_rng(0), [f"m{mode}" for mode in range(8)]
    distinct = {name: rng.standard_normal((500, 7), np.float32) for name in names}
    yield "an all-zero query", TensorData(distinct), {"m0": [0.0] * 7}
    yield "zero weights", TensorData(distinct, weights=np.zeros(7, np.float32)), {}
    same = {name: np.tile(rows[0], (500, 1)) for name, rows in distinct.items()}
    yield "one vector a mode", TensorData(same), {}
    yield "one vector a category", TensorData(same, pairwise=True), {}
    flat = {name: np.c_[np.full(500, 0.1, np.float32), rows] for name, rows in distinct.items()}
    yield "a constant column", TensorData(flat), {"m0": [0.3] + [0.0] * 7}


@pytest.mark.parametrize(("data", "fixed"), [pytest.param(*case, id=name) for name, *case in masses_of_ties()])
def test_more_ties_than_an_integer_can_count_go_by_row_order(data, fixed):
    answer = build_model(data).tuples(TuplesQuery(fixed=fixed)).run(Deadline.after(20_000))
    assert answer.exact
    assert answer.stats["scored"] < 1000
    assert rows_in(answer) == list(islice(product(range(500), repeat=8 - len(fixed)), 10))


@pytest.mark.parametrize("pairwise", [False, True])
def test_repeated_vectors_cost_little(pairwise):
    data = tensor_data(2, [400] * 6, 3, "duplicated", pairwise)
    answer = build_model(data).tuples(TuplesQuery()).run(Deadline.after(20_000))
    once = replace(data, modes={name: np.unique(rows, axis=0) for name, rows in data.modes.items()})
    assert answer.exact
    assert scores_in(answer) == pytest.approx([enumerated(once).max()] * 10)
    assert rows_in(answer) == sorted(rows_in(answer))


def test_outfits_that_tie_on_matching_labels_cost_little():
    labels = np.random.default_rng(0).integers(0, 3, (5, 2000, 4))
    modes = {f"m{mode}": np.eye(3, dtype=np.float32)[each].reshape(2000, 12) for mode, each in enumerate(labels)}
    answer = build_model(TensorData(modes, pairwise=True)).tuples(TuplesQuery()).run(Deadline.after(20_000))
    assert (answer.exact, scores_in(answer)) == (True, [10] * 10)
    assert answer.stats["scored"] < 1000


@pytest.mark.parametrize("pairwise", [False, True])
def test_a_search_cut_short_bounds_what_it_left_out(pairwise):
    data = tensor_data(3, [60, 60, 60], 24, pairwise=pairwise)
    answer, truth = build_model(data).tuples(TuplesQuery(k=40)).run(Deadline.after(0)), enumerated(data)
    assert not answer.exact
    assert answer.results
    assert scores_in(answer) == pytest.approx([truth[row] for row in rows_in(answer)])
    truth[tuple(np.transpose(rows_in(answer)))] = -np.inf
    assert scores_in(answer)[-1] < truth.max() <= answer.stats["bound"] < np.inf


@pytest.mark.parametrize(
    ("fields", "error", "cause"),
    [
        ({"fixed": {"colour": "1"}}, InvalidInputError, "no mode 'colour'. Its modes are: m0, m1"),
        ({"fixed": {"m0": "1", "m1": "1"}}, InvalidInputError, "Every mode is fixed"),
        ({"fixed": {"m0": "9"}}, NotFoundError, "no m0 '9'"),
        ({"fixed": {"m0": [1.0]}}, InvalidInputError, "has 1 values, but this model's have 2"),
        ({"method": "greedy"}, InvalidInputError, "Use one of: exact, diamond, wedge"),
    ],
)
def test_a_bad_query_names_its_cause(fields, error, cause):
    with pytest.raises(error, match=cause):
        ask(tensor_data(0, [3, 3], 2), **fields)


@pytest.mark.parametrize("fixed", [{}, {f"m{mode}": 0 for mode in range(9)}])
def test_products_that_could_overflow_are_refused(fixed):
    with pytest.raises(InvalidInputError, match="limit of 1e"):
        ask(tensor_data(0, [2] * 10, 2, "huge"), fixed=fixed)
