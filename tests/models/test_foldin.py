from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from service_core.models.data import Trainer
from service_core.models.kinds import build_model
from service_core.models.queries import RecommendQuery
from tests.models.shop import shop

KINDS = ["implicit_als", "spark_implicit", "spark_explicit", "svd", "mean"]
ALPHA, RIDGE = 3.0, 0.2
HISTORY = {2: 4.0, 11: 1.0, 17: -2.0, 23: 0.5}


def least_squares_vector(kind, items, history):
    """Minimise each trainer's own loss as a weighted least-squares problem, with no normal equations."""
    rows, ratings = list(history), np.array(list(history.values()))
    if kind in ("svd", "mean"):
        return ratings @ items[rows] / (np.abs(ratings).sum() if kind == "mean" else 1)
    weights, targets = np.full(len(items), float(kind != "spark_explicit")), np.zeros(len(items))
    weights[rows], targets[rows], ridge = {
        "implicit_als": (ALPHA * np.abs(ratings), ratings > 0, RIDGE),
        "spark_implicit": (1 + ALPHA * np.abs(ratings), ratings > 0, RIDGE * (ratings > 0).sum()),
        "spark_explicit": (1, ratings, RIDGE * len(rows)),
    }[kind]
    design = np.vstack([items * np.sqrt(weights)[:, None], np.sqrt(ridge) * np.eye(items.shape[1])])
    return np.linalg.lstsq(design, np.r_[targets * np.sqrt(weights), np.zeros(items.shape[1])])[0]


def model_and_events(kind, biased=False):
    world = shop(30, biased)
    events = [{"id": f"i{row}", "weight": weight} for row, weight in HISTORY.items()]
    return world, build_model(replace(world.data, trainer=Trainer(kind, ALPHA, RIDGE))), events


@pytest.mark.parametrize("with_user", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_history_folds_in_by_the_trainers_loss_and_counts_as_seen(kind, with_user):
    world, model, events = model_and_events(kind)
    history = dict.fromkeys(np.flatnonzero(world.seen[4] & with_user).tolist(), 1.0)
    assert not with_user or history.keys() & HISTORY.keys()
    for row, weight in HISTORY.items():
        history[row] = weight + (0 if kind == "spark_explicit" else history.get(row, 0))
    items = world.data.items.astype(float)
    scores = items @ least_squares_vector(kind, items, history)
    answer = model.recommend(RecommendQuery(user="u4" if with_user else None, history=[*events, "gone"], k=30))
    expected = {f"i{row}": scores[row] for row in range(30) if row not in history}
    assert {hit["id"]: hit["score"] for hit in answer.results} == pytest.approx(expected, abs=1e-5)
    assert answer.notes == {"fold_in": kind, "skipped": {"history": 1}}


@pytest.mark.parametrize("who", [("history",), ("user",), ("user", "history")])
@pytest.mark.parametrize("kind", KINDS)
def test_an_explanation_adds_up_to_the_score(kind, who):
    world, model, events = model_and_events(kind, biased=True)
    fields = {field: {"user": "u4", "history": events}[field] for field in who}
    for hit in model.recommend(RecommendQuery(explain=True, **fields)).results:
        named = dict(hit["explanation"])
        parts = named.pop("history")
        assert sum(part["score"] for part in parts) + sum(named.values()) == pytest.approx(hit["score"], abs=1e-4)
        assert named["item_bias"] == world.data.item_bias[int(hit["id"][1:])]
        assert ("residual" in named) == (who == ("user",))


def test_too_few_ratings_without_regularisation_get_the_shortest_fit():
    data = replace(shop(30, False).data, trainer=Trainer("spark_explicit"))
    query = RecommendQuery(history=[{"id": "i3", "weight": 4}], include=["i3"], exclude_seen=False)
    assert build_model(data).recommend(query).results[0]["score"] == pytest.approx(4)


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_history_or_list_is_explained_too(kind):
    data = replace(shop(30, False).data, trainer=Trainer(kind), seen=csr_array((25, 30), dtype=np.float32))
    model = build_model(data)
    (hit,) = model.recommend(RecommendQuery(user="u0", k=1, explain=True)).results
    assert hit["explanation"] == {"history": [], "residual": hit["score"]}
    assert model.recommend(RecommendQuery(history=["i1"], include=[], explain=True)).results == []
