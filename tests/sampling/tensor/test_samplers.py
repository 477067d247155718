"""The tensor samplers: their votes average what the theory says, and their answers keep the promises."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service_core.data import TensorData
from service_core.errors import TopdotError
from service_core.evaluation import trials_of
from service_core.kernels.clock import NEVER, Deadline
from service_core.models.kinds import build_model
from service_core.sampling.tensor import votes as tuple_votes
from service_core.sampling.tensor.subwalks import SubwalkCache
from service_core.sampling.tensor.tally import TupleTally
from service_core.sampling.tensor.votes import draw_tuples, terms_of
from service_core.schema.jobs import EvaluateQuery
from service_core.schema.queries import TuplesQuery
from tests.tensor_oracle import VALUES, ask, enumerated, rows_in, scores_in, tensor_data

RUNS, SAMPLES = 60, 4000
LIMIT = 5.0
"""In standard errors."""

samplers = pytest.mark.parametrize("method", ["diamond", "wedge"])


def even(data):
    """Keep the signs and zeros, but make no value so small that its tuples would go unsampled."""
    modes = {name: np.sign(rows) * (0.5 + np.abs(rows)) for name, rows in data.modes.items()}
    modes["m1"][0, 0] = 0
    return replace(data, modes=modes)


def worst_error(model, fixed, method, term, values, weight, walks=None):
    """Return the largest gap between a mean vote and s x^2 / W (s x / W for wedge), in standard errors."""
    tensor = model.tables.tensor
    term = terms_of(tensor, model.contraction(TuplesQuery(fixed=fixed)))[term]
    runs = np.zeros((RUNS, *values.shape))
    for seed in range(RUNS):
        votes = draw_tuples(tensor, SubwalkCache(walks or model.tables.walks), term, SAMPLES, seed, method == "wedge")
        runs[seed][tuple(votes.keys.T)] = votes.totals
    assert votes.sampling.total_weight == pytest.approx(weight)
    expected = SAMPLES * values ** (1 if method == "wedge" else 2) / weight
    return (np.abs(runs.mean(axis=0) - expected) / (runs.std(axis=0, ddof=1) / RUNS**0.5 + 1e-6)).max()


def total_weight(first, others, method):
    weights = np.abs(first) * np.prod([np.abs(rows).sum(axis=0) for rows in others], axis=0)
    return (weights * (np.abs(first).sum(axis=1, keepdims=True) if method == "diamond" else 1)).sum()


def cp_error(sizes, fixed, values, method, damage=None):
    data = even(tensor_data(5, sizes, 4, values, weighted=True))
    model, free = build_model(data), [rows for name, rows in data.modes.items() if name not in fixed]
    held = [data.modes[name][[int(row)]] for name, row in fixed.items()] or [free.pop(0)]
    weight = total_weight(data.weights * np.prod(held, axis=0), free, method)
    walks = damage and damage(model.tables.walks)
    return worst_error(model, fixed, method, 0, enumerated(data, fixed), weight, walks)


@samplers
@pytest.mark.parametrize("values", ["signed", "non-negative"])
@pytest.mark.parametrize(
    ("sizes", "fixed"),
    [
        ([5, 6], {}),
        ([5, 6], {"m1": "2"}),
        ([3, 4, 3], {}),
        ([3, 5, 6], {"m0": "1"}),
        ([3, 3, 2, 3], {}),
        ([3, 3, 4, 2, 3], {"m1": "0", "m3": "1"}),
    ],
)
def test_votes_average_their_formula(sizes, fixed, values, method):
    assert cp_error(sizes, fixed, values, method) < LIMIT


@samplers
def test_votes_average_their_formula_across_chunks(monkeypatch, method):
    monkeypatch.setattr(tuple_votes, "CHUNK", 150)
    assert cp_error([3, 4, 3], {}, "signed", method) < LIMIT


@pytest.mark.parametrize(("method", "sums"), [("wedge", "sums"), ("diamond", "sums"), ("diamond", "lead_rows")])
def test_dropping_a_sign_is_noticed(method, sums):
    def unsigned(walks):
        return walks._replace(**{sums: getattr(walks, sums) & ~np.uint32(1)})

    assert cp_error([3, 4, 3], {}, "signed", method, unsigned) > 2 * LIMIT


@samplers
def test_votes_for_each_part_of_an_outfit_average_their_formula(method):
    data = even(tensor_data(6, [3, 5, 6], 4, pairwise=True))
    model, (user, tops, shoes) = build_model(data), (np.split(rows, 2, axis=1) for rows in data.modes.values())
    ones = np.ones((1, 4))
    parts = [(user[0][[2]], [tops[0]]), (user[1][[2]], [shoes[0]]), (ones, [tops[1], shoes[1]])]
    for term, (query, sides) in enumerate(parts):
        values = sides[0] @ (query[0] if len(sides) == 1 else sides[1].T)
        assert worst_error(model, {"m0": "2"}, method, term, values, total_weight(query, sides, method)) < LIMIT


def test_the_closure_rate_of_binary_factors_is_the_share_of_diamonds():
    data = tensor_data(0, [6, 7, 8], 5, "binary")
    stats = ask(data, method="diamond", samples=200_000).stats
    assert stats["closure_rate"] == pytest.approx((enumerated(data) ** 2).sum() / stats["W"], abs=0.005)


@samplers
@pytest.mark.parametrize("pairwise", [False, True], ids=["cp", "outfits"])
@settings(max_examples=100)
@given(seed=st.integers(0, 10**6), values=st.sampled_from(VALUES), order=st.sampled_from(["largest", "magnitude"]))
def test_a_sampled_answer_is_full_ordered_and_truly_scored(method, pairwise, seed, values, order):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 7, rng.integers(2, 6))
    model = build_model(tensor_data(seed, sizes, 3, values, pairwise, weighted=not pairwise))
    fixed = {f"m{mode}": "0" for mode in rng.permutation(len(sizes))[: rng.integers(len(sizes))]}
    k, samples, budget = (int(rng.choice(choices)) for choices in ([1, 10, 100], [1, 5, 2000], [1, 50]))
    query = TuplesQuery(fixed=fixed, order=order, k=k, method=method, samples=samples, budget=budget, seed=seed)
    answer, everything = (
        model.tuples(query).run(),
        model.tuples(TuplesQuery(fixed=fixed, order=order, k=10**4)).run().results,
    )
    assert not answer.exact
    assert len(answer.results) == min(k, len(everything))
    found = {str(result) for result in answer.results}
    assert answer.results == [result for result in everything if str(result) in found]
    assert [answer.stats[key] for key in ("samples", "budget", "seed")] == [samples, max(k, budget), seed]
    assert answer.stats["scored"] <= max(k, budget)
    assert ("closure_rate" in answer.stats) == (method == "diamond")
    json.dumps(answer.stats, allow_nan=False)


@samplers
@pytest.mark.parametrize("order", ["largest", "magnitude"])
@pytest.mark.parametrize("pairwise", [False, True], ids=["cp", "outfits"])
def test_samplers_find_most_of_the_best_of_skewed_factors(method, order, pairwise):
    data = tensor_data(7, [4, 100, 100, 100], 6, pairwise=pairwise)
    data = replace(data, modes={name: rows**3 for name, rows in data.modes.items()})
    query = {"fixed": {"m0": 1}, "order": order}
    sampled = ask(data, **query, method=method, samples=200_000)
    assert len(set(rows_in(sampled)) & set(rows_in(ask(data, **query)))) >= 8


@samplers
def test_a_planted_tuple_is_found_among_more_than_an_integer_can_count(method):
    data = tensor_data(8, [300] * 10, 4)
    for rows in data.modes.values():
        rows[299, 2] = 1000
    assert rows_in(ask(data, method=method, samples=5000, k=1)) == [(299,) * 10]


@samplers
def test_an_all_zero_query_gets_the_first_tuples(method):
    answer = ask(tensor_data(0, [3, 4, 2], 2), fixed={"m0": [0.0, 0.0]}, method=method, k=3)
    assert (rows_in(answer), scores_in(answer), answer.stats["W"]) == ([(0, 0), (0, 1), (1, 0)], [0, 0, 0], 0)


@samplers
def test_queries_share_sub_walks_and_get_the_answers_that_they_would_alone(method):
    model = build_model(tensor_data(9, [20, 200, 200], 8))
    settings = {"method": method, "samples": 40_000, "budget": 10}
    queries = [query.model_copy(update=settings) for query in trials_of(model, EvaluateQuery(queries=20))[0].queries]
    queries += [TuplesQuery(**settings), TuplesQuery(**settings, seed=1), TuplesQuery(**settings, fixed={"m1": 0})]
    alone = [model.tuples(query).run() for query in queries]
    assert model.tuples_many(queries) == alone
    assert alone[-3].results != alone[-2].results
    for room, most in ((10**8, 0.25), (10**5, 1)):
        cache = SubwalkCache(model.tables.walks, room)
        assert [model.tuples(query, cache).page(NEVER).scores.tolist() for query in queries[:20]] == [
            scores_in(answer) for answer in alone[:20]
        ]
        assert cache.drawn < most * 20 * 40_000


@samplers
def test_a_pilot_chooses_the_samples_and_says_whether_a_bound_holds(method):
    rng = np.random.default_rng(0)
    skewed = TensorData({name: rng.random((30, 3), np.float32) ** 8 for name in "abc"})
    answer = ask(skewed, method=method)
    assert answer == ask(skewed, method=method)
    assert answer.results == ask(skewed).results
    guarantee = answer.stats["guarantee"]
    assert (guarantee["applies"], guarantee["met"]) == (True, True)
    assert answer.stats["samples"] >= guarantee["samples_needed"] > 0
    for data in (tensor_data(0, [9] * 3, 3), tensor_data(0, [9] * 3, 3, "non-negative", pairwise=True)):
        assert ask(data, method=method).stats["guarantee"] == {"applies": False, "met": False, "samples_needed": None}


@samplers
def test_a_time_limit_cuts_sampling_short(method):
    model, query = build_model(tensor_data(0, [50] * 3, 4)), TuplesQuery(method=method, samples=10**8)
    answer = model.tuples(query).run(Deadline.after(0))
    assert (len(answer.results), answer.stats["samples"]) == (10, tuple_votes.FIRST_CHUNK)
    (late,) = model.tuples_many([query], Deadline.after(0))
    assert isinstance(late, TopdotError)


def test_a_full_tally_keeps_the_most_voted_and_stays_small():
    tally, rng = TupleTally(3, keep=100), np.random.default_rng(0)
    favourites = np.arange(30).reshape(10, 3)
    for _ in range(200):
        tuples = np.vstack([favourites, rng.integers(30, 2**31, (90, 3))]).astype(np.int32)
        tally.add(tuples, np.r_[np.full(10, -2.0), np.ones(90)])
    tuples, totals = tally.totals()
    assert sorted(tuples[totals == -400].tolist()) == favourites.tolist()
    assert len(tuples) < 1000
