"""`recall`, on queries that no calibration has seen."""

import threading

import numpy as np
import pytest

from service_core import VectorIndex
from service_core.changes.batch import batch_of
from service_core.changes.carrying import Replay
from service_core.data import AttributeData, FactorsData
from service_core.errors import InvalidInputError
from service_core.kernels.clock import Deadline
from service_core.models.kinds import build_model
from service_core.schema.changes import Changes
from service_core.schema.jobs import RecommendAllQuery
from service_core.schema.queries import PairsQuery, RecommendQuery, SimilarQuery
from service_core.search import vector_set
from tests.oracle import true_scores

COUNT, WIDTH, ASKED = 24_000, 48, 400
_rng = np.random.default_rng(0)
_topics = _rng.standard_normal((300, WIDTH))
ITEMS = (_topics[_rng.integers(300, size=COUNT)] + _rng.standard_normal((COUNT, WIDTH))).astype(np.float32)
ITEMS /= np.linalg.norm(ITEMS, axis=1, keepdims=True)
USERS = (_topics[_rng.integers(300, size=(3000, 2))].sum(axis=1) * _rng.lognormal(0, 0.5, WIDTH)).astype(np.float32)
SCORES = true_scores(USERS[:ASKED], ITEMS)[0]


def recall_of(lists, scores, k):
    cuts = np.partition(scores, -k, axis=1)[:, -k]
    return np.mean([np.count_nonzero(own[rows] >= cut) / k for rows, own, cut in zip(lists, scores, cuts, strict=True)])


def rows_of(answers):
    return [[int(hit["id"]) for hit in answer.results] for answer in answers]


@pytest.fixture(scope="module")
def model():
    topic = AttributeData("number", np.arange(COUNT), ITEMS[:, 0].astype(float))
    return build_model(FactorsData(ITEMS, USERS, attributes={"first": topic}))


@pytest.mark.parametrize("k", [1, 10, 50])
def test_an_index_of_items_alone_reaches_the_recall_for_users(k):
    index, found = VectorIndex(ITEMS), {}
    for recall, slack in ((0.6, 0.01), (0.95, 0.01), (0.99, 0.005)):
        each = [index.search(user, k, recall=recall) for user in USERS[:ASKED]]
        found[recall] = recall_of([hits.rows for hits in each], SCORES, k)
        assert found[recall] >= recall - slack
        assert not each[0].exact
        assert each[0].scores == pytest.approx(SCORES[0, each[0].rows], rel=1e-12)
    assert found[0.6] < 1
    assert recall_of(index.search(USERS[:ASKED], k, recall=0.95).rows, SCORES, k) >= 0.94


def test_it_holds_in_batches_and_jobs_under_filters_boosts_and_changes(model):
    def lists(model, **fields):
        return model.recommend_many([RecommendQuery(user=str(user), recall=0.9, **fields) for user in range(ASKED)])

    answers = lists(model)
    assert 0.89 <= recall_of(rows_of(answers), SCORES, 10) < 1
    assert not answers[0].exact
    assert answers[7].results == model.recommend(RecommendQuery(user="7", recall=0.9)).run().results
    everyone = model.recommend_all(RecommendAllQuery(recall=0.9))
    assert everyone.pages(np.arange(ASKED), Deadline.after(None)).keys.reshape(-1, 10).tolist() == rows_of(answers)
    assert not everyone.plan.exact

    far = ITEMS[:, 0] < -0.1
    assert recall_of(rows_of(lists(model, where={"first": {"lt": -0.1}})), np.where(far, SCORES, -np.inf), 10) >= 0.89
    assert (
        recall_of(rows_of(lists(model, boost=[{"attribute": "first", "add": 9}])), SCORES + 9 * ITEMS[:, 0], 10) >= 0.89
    )
    for gone in (np.unique(SCORES.argmax(axis=1)), np.flatnonzero(far)):
        changed = model.changed(batch_of(Changes(delete={"items": gone.astype(str).tolist()})), Replay(0))[0]
        assert (
            recall_of(rows_of(lists(changed)), np.where(np.isin(np.arange(COUNT), gone), -np.inf, SCORES), 10) >= 0.89
        )


def test_it_holds_for_queries_that_are_unlike_the_models_users():
    rng, asked = np.random.default_rng(1), 150
    topics = rng.standard_normal((150, 96))
    items = topics[rng.integers(150, size=COUNT)] + 0.8 * rng.standard_normal((COUNT, 96))
    items = (items / np.linalg.norm(items, axis=1, keepdims=True)).astype(np.float32)
    users = (topics[rng.integers(150, size=1000)] + 0.5 * rng.standard_normal((1000, 96))).astype(np.float32)
    model, own = build_model(FactorsData(items, users)), true_scores(users[:asked], items)[0]
    order, histories = np.argsort(-own, axis=1), rng.integers(COUNT, size=(asked, 10))

    def lists(queries):
        answers = [model.recommend(RecommendQuery(recall=0.95, **query)).run() for query in queries]
        assert not any(answer.exact for answer in answers)
        return rows_of(answers)

    assert lists({"user": str(user), "offset": 200} for user in range(asked)) == order[:, 200:210].tolist()
    broad = true_scores(items[histories].mean(axis=1), items)[0]
    for scores, left_out in ((own, order[:, :250]), (broad, histories)):
        np.put_along_axis(scores, left_out, -np.inf, axis=1)
    shown = ({"user": str(user), "exclude": order[user, :250].astype(str).tolist()} for user in range(asked))
    assert recall_of(lists(shown), own, 10) >= 0.94
    assert recall_of(lists({"history": each.astype(str).tolist()} for each in histories), broad, 10) >= 0.94


def test_a_wrong_recall_is_refused(model):
    for recall in (0.4, 1.1, float("nan"), "high"):
        with pytest.raises(InvalidInputError, match=r"from 0\.5 to 1"):
            VectorIndex(ITEMS[:5]).search(ITEMS[0], recall=recall)
    with pytest.raises(InvalidInputError, match="does not apply"):
        model.recommend(RecommendQuery(user="0", recall=0.9, method="wedge"))


def test_no_query_waits_past_its_time_limit_for_a_table(monkeypatch):
    model, release = build_model(FactorsData(ITEMS[:3000], samplers=False)), threading.Event()
    del model.items.set.tables.indexes["cosine"]
    for name in ("compact_walks", "build_index"):
        build = getattr(vector_set, name)
        monkeypatch.setattr(vector_set, name, lambda *given, build=build: release.wait() and build(*given))
    try:
        sampled = SimilarQuery(item="0", method="diamond", samples=1000)
        for task in (model.similar(sampled), model.pairs(PairsQuery(method="wedge"))):
            answer = task.run(Deadline.after(20))
            assert (answer.exact, answer.stats["samples"], answer.stats["unvoted"]) == (False, 0, 10)
        answer = model.similar(SimilarQuery(item="0")).run(Deadline.after(60_000))
        assert answer.exact
        assert rows_of([answer]) == [np.argsort(-ITEMS[:3000] @ ITEMS[0])[1:11].tolist()]
    finally:
        release.set()
    assert model.similar(sampled).run(Deadline.after(60_000)).stats["samples"] == 1000
