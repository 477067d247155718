import tracemalloc
from collections import Counter
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from service_core.data import AttributeData, FactorsData
from service_core.errors import InvalidInputError, NotFoundError
from service_core.kernels.clock import Deadline
from service_core.models.kinds import build_model
from service_core.schema.queries import AudienceQuery, PairsQuery, RecommendQuery, SimilarQuery
from tests.oracle import check, priority, ranking, true_scores, vectors
from tests.shop import as_list, passes, shop

shops = st.builds(shop, st.sampled_from([30, 1500]), st.booleans())
brands = st.sampled_from(["b0", "b1", "b5", "none such"])
tags = st.sampled_from("vwxyq")
prices = st.integers(-5, 205) | st.just(50.5)
days = st.sampled_from(["2023-12-31", "2024-01-05", "2024-01-20"])


def either(**operators):
    return st.fixed_dictionaries({}, optional=operators).filter(bool)


wheres = st.fixed_dictionaries(
    {},
    optional={
        "brand": brands | st.lists(brands, max_size=3) | either(**{"not": brands | st.lists(brands)}),
        "price": prices | either(gte=prices, lte=prices),
        "new": st.booleans(),
        "added": days | either(gte=days, lte=days),
        "tags": tags | st.lists(tags, max_size=2) | either(all=st.lists(tags, max_size=2), **{"not": tags}),
    },
)
few_ids = st.lists(st.integers(0, 40).map("i{}".format), max_size=30)
options = st.fixed_dictionaries(
    {"k": st.integers(1, 40)},
    optional={
        "offset": st.integers(0, 40),
        "where": wheres,
        "exclude": few_ids,
        "include": few_ids | st.just([f"i{row}" for row in range(0, 1500, 2)]),
        "min_score": st.sampled_from([-3.0, 0.0, 0.5, 4.0, 12.5]),
        "max_per": st.dictionaries(st.sampled_from(["brand", "tags", "new"]), st.integers(1, 4), max_size=2),
    },
)


def allowed_by(world, options, scores):
    names = world.data.item_ids
    included, excluded = set(options.get("include", names)), set(options.get("exclude", []))
    allowed = [
        name in included and name not in excluded and passes(fact, options.get("where", {}))
        for name, fact in zip(names, world.facts, strict=True)
    ]
    return np.array(allowed) & (scores >= options.get("min_score", -np.inf))


def brute_force(world, options, scores, eligible, metric="dot"):
    used, page, caps = Counter(), [], options.get("max_per", {})
    for row in ranking(priority(scores, metric), eligible & allowed_by(world, options, scores), len(scores)):
        values = [(name, value) for name in caps for value in as_list(world.facts[row][name])]
        if all(used[value] < caps[value[0]] for value in values):
            used.update(values)
            page.append({"id": f"i{row}", "score": scores[row]})
    return page[options.get("offset", 0) :][: options["k"]]


@settings(max_examples=300)
@given(shops, options, st.integers(0, 24), st.booleans())
def test_any_recommendation_equals_brute_force_alone_and_in_a_batch(world, options, user, exclude_seen):
    query = RecommendQuery(user=f"u{user}", exclude_seen=exclude_seen, **options)
    answer = world.model.recommend(query).run()
    assert answer.exact
    assert answer.results == brute_force(world, options, world.predictions()[user], ~(world.seen[user] & exclude_seen))
    other = query.model_copy(update={"user": "u0", "k": 3})
    batch = world.model.recommend_many([other, query, RecommendQuery(user="u1")])
    assert [batch[0].results, batch[1].results] == [world.model.recommend(other).run().results, answer.results]
    unknown = {
        field: sum(name not in world.data.item_ids for name in options.get(field, []))
        for field in ("include", "exclude")
    }
    assert (answer.skipped or {}) == {field: count for field, count in unknown.items() if count}


@settings(max_examples=200)
@given(shops, options, st.integers(0, 29), st.sampled_from(["dot", "cosine", "euclidean"]))
def test_any_similar_list_equals_brute_force(world, options, item, metric):
    items = world.data.items.astype(float)
    scores = true_scores(items[[item]], items, "euclidean" if metric == "euclidean" else "dot")[0][0]
    if metric == "cosine":  # One square root of a whole number, so that ties are exact.
        scores /= np.sqrt(np.maximum((items**2).sum(axis=1) * (items[item] ** 2).sum(), 1))
    answer = world.model.similar(SimilarQuery(item=f"i{item}", metric=metric, **options)).run()
    assert answer.results == brute_force(world, options, scores, np.arange(len(items)) != item, metric)


@settings(max_examples=150)
@given(
    shops, options, st.integers(0, 24), st.sampled_from(["diamond", "wedge", "dwedge", "ddiamond", "greedy", "basic"])
)
def test_filters_and_caps_hold_for_sampled_lists(world, options, user, method):
    answer = world.model.recommend(
        RecommendQuery(user=f"u{user}", method=method, samples=500, budget=20, **options)
    ).run()
    scores = world.predictions()[user]
    allowed = allowed_by(world, options, scores) & ~world.seen[user]
    rows = [int(hit["id"][1:]) for hit in answer.results]
    assert allowed[rows].all()
    assert [hit["score"] for hit in answer.results] == sorted(scores[rows], reverse=True)
    for name, most in options.get("max_per", {}).items():
        assert max(Counter(v for row in rows for v in as_list(world.facts[row][name])).values(), default=0) <= most
    if not {"max_per", "min_score"} & set(options):
        assert len(rows) == min(options["k"], max(0, allowed.sum() - options.get("offset", 0)))


@given(shops, options, st.sampled_from([0, 0.4]))
def test_pages_neither_repeat_nor_skip(world, options, diversity):
    def names(**changes):
        query = RecommendQuery(**options | {"user": "u3", "k": 7, "diversity": diversity} | changes)
        return [hit["id"] for hit in world.model.recommend(query).run().results]

    paged = [name for offset in range(0, 105, 7) for name in names(offset=offset)][:100]
    whole = names(offset=0, k=100, diversity=0)
    assert sorted(paged) == sorted(whole) if diversity else paged == whole


@pytest.mark.parametrize("method", ["exact", "diamond"])
def test_a_user_who_has_seen_all_but_three_gets_those_three(method):
    data, seen = shop(1500, False).data, np.ones((25, 1500), np.float32)
    seen[0, [4, 700, 1499]] = 0
    answer = build_model(replace(data, seen=csr_array(seen))).recommend(RecommendQuery(user="u0", method=method)).run()
    assert sorted(hit["id"] for hit in answer.results) == ["i1499", "i4", "i700"]


def test_a_narrow_filter_scores_only_its_items():
    answer = shop(1500, True).model.recommend(RecommendQuery(vector=[1, 2, 3, 4], include=["i9", "i7", "i9"])).run()
    assert answer.stats["scored"] == len(answer.results) == 2


def test_attributes_come_back_typed():
    world = shop(30, False)
    results = world.model.recommend(RecommendQuery(vector=[1, 0, 0, 0], k=30, with_attributes=True)).run().results
    assert {hit["id"]: hit["attributes"] for hit in results} == dict(zip(world.data.item_ids, world.facts, strict=True))


def test_a_day_stands_for_all_its_moments():
    seconds = np.array([-1, 0, 86_399.5, 86_400])
    data = FactorsData(np.ones((4, 1), np.float32), attributes={"at": AttributeData("date", np.arange(4), seconds)})

    def rows(condition):
        results = build_model(data).recommend(RecommendQuery(vector=[1], where={"at": condition})).run().results
        return [int(hit["id"]) for hit in results]

    assert rows("1970-01-01") == [1, 2]
    assert rows({"lte": "1970-01-01"}) == [0, 1, 2]
    assert rows({"gte": "1970-01-01T02:00:00+02:00"}) == [1, 2, 3]


@pytest.mark.parametrize("diversity", [0.3, 0.7, 1.0])
def test_diversity_is_maximal_marginal_relevance(diversity):
    items = vectors(0, 400, 6, "clustered")
    scores, cosines = items.astype(float) @ items[0], true_scores(items, items, "cosine")[0]
    pool = np.argsort(-scores)[:50].tolist()
    relevance = (scores - scores[pool[-1]]) / (scores[pool[0]] - scores[pool[-1]])
    picks = [pool.pop(0)]
    while len(picks) < 10:
        picks.append(
            max(pool, key=lambda row: (1 - diversity) * relevance[row] - diversity * cosines[row, picks].max())
        )
        pool.remove(picks[-1])
    model = build_model(FactorsData(items))
    answer = model.recommend(RecommendQuery(vector=items[0].tolist(), diversity=diversity)).run()
    assert answer.results == [{"id": str(row), "score": pytest.approx(scores[row])} for row in picks]
    assert (answer.exact, answer.reranked) == (False, True)
    plain = model.recommend(RecommendQuery(vector=items[0].tolist(), diversity=0)).run()
    assert (plain.exact, plain.reranked) == (True, None)


@pytest.mark.parametrize("exclude_seen", [False, True])
@pytest.mark.parametrize("biased", [False, True])
def test_an_audience_is_a_column_of_the_predictions(biased, exclude_seen):
    world = shop(30, biased, users=900)
    scores = world.predictions()[:, 7]
    answer = world.model.audience(AudienceQuery(item="i7", k=20, exclude_seen=exclude_seen)).run()
    expected = ranking(scores, ~(world.seen[:, 7] & exclude_seen), 20)
    assert answer.results == [{"id": f"u{row}", "score": scores[row]} for row in expected]
    sampled = world.model.audience(
        AudienceQuery(item="i7", k=20, exclude_seen=exclude_seen, method="wedge", samples=10**6)
    ).run()
    assert sampled.results == answer.results


@settings(max_examples=200)
@given(
    shops, st.sampled_from(["user-item", "item-item", "user-user"]), st.sampled_from(["dot", "cosine", "euclidean"]),
    st.booleans(), st.booleans(), st.sampled_from([None, 0.77, 9.1]), st.integers(1, 60),
    st.sampled_from(["exact", "diamond"]),
)  # fmt: skip
def test_any_pairs_equal_brute_force(world, between, metric, magnitude, exclude_seen, min_score, k, method):
    left, right = ({"user": world.data.users, "item": world.data.items}[side] for side in between.split("-"))
    order = "magnitude" if magnitude and metric != "euclidean" else "largest"
    exact = method == "exact" or metric == "euclidean" or min_score is not None
    scores, doubt = true_scores(left, right, metric)
    eligible = np.triu(np.ones(scores.shape, bool), 1)
    if between == "user-item":
        scores, eligible = world.predictions() if metric == "dot" else scores, ~(world.seen & exclude_seen)
    if min_score is not None:
        eligible &= (np.abs(scores) if order == "magnitude" else scores) >= min_score
    query = PairsQuery(
        between=between, metric=metric, order=order, exclude_seen=exclude_seen and between == "user-item",
        min_score=min_score, k=k, method="exact" if exact else method, samples=2000,
    )  # fmt: skip
    results = world.model.pairs(query).run().results
    places = tuple(np.array([int(pair[side][1:]) for pair in results], int) for side in ("left", "right"))
    check((places, [pair["score"] for pair in results]), (scores, doubt), eligible, k, metric, order, exact)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e6, 1e30])
def test_biases_of_any_size_are_searched_exactly(scale):
    items, users = vectors(0, 2000, 30, "clustered"), vectors(1, 40, 30, "clustered")
    item_bias, user_bias = (vectors(2, count, 1, "signed")[:, 0] * np.float32(scale) for count in (2000, 40))
    model = build_model(FactorsData(items, users, item_bias=item_bias, user_bias=user_bias, global_bias=-scale))
    for order in ("largest", "magnitude"):
        assert (
            model.pairs(PairsQuery(k=30, order=order)).run().results
            == model.pairs(PairsQuery(k=10**5, order=order)).run().results[:30]
        )
    for user in map(str, range(10)):
        everything = model.recommend(RecommendQuery(user=user, k=2000)).run().results
        assert model.recommend(RecommendQuery(user=user)).run().results == everything[:10]


def test_an_unknown_user_gets_the_most_seen_only_on_request():
    world = shop(1500, True)
    with pytest.raises(NotFoundError, match="no user 'stranger'"):
        world.model.recommend(RecommendQuery(user="stranger")).run()
    options = {"k": 8, "offset": 2, "where": {"new": True}, "max_per": {"brand": 2}}
    answer = world.model.recommend(RecommendQuery(user="stranger", fallback="popular", **options)).run()
    assert answer.results == brute_force(world, options, world.seen.sum(axis=0), np.ones(1500, bool))
    assert answer.fallback == "popular"
    assert world.model.recommend(RecommendQuery(user="u1", fallback="popular")).run().fallback is None


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"where": {"colour": "red"}}, r"Unknown attribute 'colour'.*brand \(text\), price \(number\)"),
        ({"max_per": {"colour": 1}}, "Unknown attribute 'colour'"),
        ({"where": {"price": "cheap"}}, r"expected a finite number.*tags \(list of text\)"),
        ({"where": {"price": True}}, "expected a finite number"),
        ({"where": {"price": float("nan")}}, "expected a finite number"),
        ({"where": {"price": 10**400}}, "expected a finite number"),
        ({"where": {"brand": 3}}, "expected a string"),
        ({"where": {"brand": [["b0"]]}}, "expected a string"),
        ({"where": {"new": 1}}, "expected true or false"),
        ({"where": {"added": "last week"}}, "ISO 8601"),
        ({"where": {"brand": {"gte": "a"}}}, "numbers and dates"),
        ({"where": {"price": {"over": 3}}}, "not, all, not 'over'"),
        ({"where": {"price": {}}}, "not nothing"),
        ({"where": {"tags": {"all": "v"}}}, "all takes a list"),
        ({"user": None, "history": ["nothing"]}, "names no item"),
        ({"where": {"price": {"contains": "1"}}}, "contains applies to text"),
        ({"where": {"brand": {"contains": 1}}}, "expected a string"),
        ({"where": {"brand": {"not": "b0", "ignore_case": True}}}, "beside eq or contains"),
        ({"where": {"price": {"gt": None}}}, "expected a finite number, not null"),
        ({"where": {"$or": {"new": True}}}, r"where\.\$or: expected a list"),
        ({"where": {"$and": [{}, {"$not": 3}]}}, r"where\.\$and\.1\.\$not: expected an object"),
        ({"where": reduce(lambda inner, _: {"$not": inner}, range(16), {})}, "nest 16 deep"),
        ({"where": {"new": reduce(lambda inner, _: {"not": inner}, range(16), True)}}, "nest 16 deep"),
        ({"where": {"$or": [{"new": True}] * 500}}, "1,000 filters and conditions"),
        ({"where": {"$or": [{"brand": {"contains": "b"}}] * 17}}, "contains 16 times"),
        ({"where": {"price": [1] * 1_000_001}}, "1,000,000 values"),
        ({"boost": [{"where": {"price": "x"}, "add": 1}]}, r"boost\.0\.where\.price"),
        ({"boost": [{"attribute": "brand", "add": 1}]}, "multiplies a number"),
        ({"boost": [{"attribute": "colour", "add": 1}]}, "Unknown attribute"),
        ({"boost": [{"attribute": "price", "half_life": 1, "add": 1}]}, "needs an origin"),
        ({"boost": [{"attribute": "added", "origin": 3, "half_life": 1, "add": 1}]}, "ISO 8601"),
    ],
)
def test_a_bad_filter_says_what_exists(fields, message):
    with pytest.raises(InvalidInputError, match=message):
        shop(30, False).model.recommend(RecommendQuery(**{"user": "u0"} | fields)).run()


def test_a_batch_begins_no_query_after_its_time_is_up():
    (error,) = shop(30, False).model.recommend_many([RecommendQuery(user="u0")], Deadline.after(-1))
    assert error.code == "limit_exceeded"


@pytest.mark.parametrize("method", ["greedy", "wedge", "diamond"])
def test_capped_pages_of_a_sampler_with_a_fixed_budget_continue_each_other(method):
    rng = np.random.default_rng(0)
    brand = AttributeData("number", np.arange(5000), rng.zipf(1.3, 5000).astype(float))
    model = build_model(FactorsData(rng.normal(size=(5000, 16)), attributes={"brand": brand}))
    query = {"vector": [1.0] * 16, "method": method, "budget": 400, "samples": 5000, "max_per": {"brand": 1}}
    pages = [model.recommend(RecommendQuery(offset=offset, **query)).run().results for offset in range(0, 50, 10)]
    assert [hit for page in pages for hit in page] == model.recommend(RecommendQuery(k=50, **query)).run().results


def test_one_long_list_does_not_widen_the_others_under_a_cap():
    count = 5000
    tags = AttributeData("number", np.r_[np.arange(count), np.zeros(999, int)], np.arange(count + 999.0), True)
    model = build_model(FactorsData(-np.arange(count, dtype=float)[:, None], attributes={"tags": tags}))
    task = model.recommend(RecommendQuery(vector=[1], k=count, max_per={"tags": 1}))
    task.run()
    tracemalloc.start()
    try:
        results, (_, peak) = task.run().results, tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (len(results), peak < 1000 * count) == (count, True)
