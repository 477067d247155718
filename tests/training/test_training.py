"""The model that an import chooses, and `topdot quality`, on a log with tastes, best-sellers and counts."""

import json
import math
import re
from itertools import groupby
from operator import itemgetter

import numpy as np
import pytest
from typer.testing import CliRunner

from app.cli.imports import import_source
from app.cli.main import cli
from service_core.changes.batch import batch_of
from service_core.changes.carrying import Replay
from service_core.models.kinds import build_model
from service_core.readers import RatingsSource, fingerprint, read
from service_core.schema.changes import Changes
from service_core.schema.queries import LookupQuery, RecommendQuery
from service_core.store import Store
from service_core.training import holdout

USERS, ITEMS = 900, 240


def events(tastes=True, users=USERS):
    rng = np.random.default_rng(0)
    for user in range(users):
        chances = (1 + 30 * tastes * (np.arange(ITEMS) % 6 == user % 6)) / (np.arange(ITEMS) + 3)
        for item in rng.choice(ITEMS, rng.integers(4, 12), False, chances / chances.sum()):
            yield f"u{user}", f"i{item}", int(rng.pareto(1) + 1)


def log_file(path, rows):
    path.write_text("user,item,count\n" + "".join(f"{user},{item},{count}\n" for user, item, count in rows))
    return path


def topdot(*arguments, status=0):
    done = CliRunner().invoke(cli, list(map(str, arguments)))
    assert done.exit_code == status, done.output
    return done.output


@pytest.mark.parametrize("most_events", [10**6, 3000])
def test_the_chosen_model_beats_most_popular_and_is_always_the_same(tmp_path, monkeypatch, most_events):
    monkeypatch.setattr(holdout, "MOST_EVENTS", most_events)
    source = RatingsSource(files=[log_file(tmp_path / "log.csv", events())])
    one, other = read(source), read(source)
    training = one.report["training"]
    assert training["hit_rate"] > 1.3 * training["most_popular"]["hit_rate"]
    assert not [note for note in one.report["notes"] if "beat" in note or "too little" in note]
    assert (one.items.tolist(), one.users.tolist()) == (other.items.tolist(), other.users.tolist())
    best = (one.users @ one.items.T + (0 if one.item_bias is None else one.item_bias)).argmax(axis=1)
    assert (
        np.mean(
            [
                int(one.item_ids[item][1:]) % 6 == int(user[1:]) % 6
                for user, item in zip(one.user_ids, best, strict=True)
            ]
        )
        > 0.85
    )


@pytest.mark.parametrize(
    ("rows", "warning"),
    [(events(tastes=False), "beat a list of the most popular"), (events(users=50), "too little data")],
)
def test_the_report_warns_of_a_model_that_may_be_no_good(tmp_path, rows, warning):
    assert warning in topdot(
        "import", "ratings", "m", log_file(tmp_path / "log.csv", rows), "--data-dir", tmp_path / "d"
    )


@pytest.mark.parametrize(
    ("users", "kept", "tastes", "least"), [(150, 11, False, 0.9), (150, 11, True, 1.5), (2000, 1, False, 0.95)]
)
def test_a_log_too_small_to_judge_by_still_gives_a_useful_model(tmp_path, users, kept, tastes, least):
    by_user = [list(own) for _, own in groupby(events(tastes, users), itemgetter(0))]
    data = read(
        RatingsSource(files=[log_file(tmp_path / "log.csv", [row for own in by_user for row in own[1:][:kept]])])
    )
    assert "too little data" in data.report["notes"][-1]
    seen, user_rows = data.seen.toarray() > 0, {user: row for row, user in enumerate(data.user_ids)}

    def hits(scores):
        lists = np.array(data.item_ids)[np.argsort(np.where(seen, np.inf, -scores), kind="stable")[:, :10]]
        return sum(own[0][1] in lists[user_rows[own[0][0]]] for own in by_user)

    assert hits(data.users @ data.items.T + data.item_bias) >= least * hits(seen.sum(axis=0))


@pytest.mark.parametrize("scale", [1e30, 1e-30, -1])
def test_the_printed_flags_are_accepted_whatever_the_ratings(tmp_path, scale):
    log = log_file(tmp_path / "log.csv", [(user, item, scale) for user, item, _ in events(users=30)])
    command = "import", "ratings", "m", log, "--data-dir", tmp_path / "d"
    [flags] = re.findall("^Model: (.*)", topdot(*command), re.MULTILINE)
    assert flags in topdot(*command, *flags.split())


@pytest.mark.parametrize("weighting", ["log", "binary", "plain"])
@pytest.mark.parametrize("algorithm", ["als", "svd"])
def test_a_history_and_live_events_give_the_vector_that_the_training_did(tmp_path, algorithm, weighting):
    rows = [(user, item, min(count, 20)) for user, item, count in events(users=100)]
    data = read(
        RatingsSource(files=[log_file(tmp_path / "log.csv", rows)], algorithm=algorithm, weighting=weighting, rank=6)
    )
    model, own = build_model(data), [(item, count) for user, item, count in rows if user == "u7"]
    live = Changes(events=[{"user": "twin", "item": item, "weight": count} for item, count in own])
    model = model.changed(batch_of(live), Replay(0))[0]
    trained, twin = (np.array(user["vector"]) for user in model.lookup(LookupQuery(users=["u7", "twin"]))["users"])
    assert np.linalg.norm(twin - trained) < 0.02 * np.linalg.norm(trained)
    history = RecommendQuery(history=[{"id": item, "weight": count} for item, count in own])
    assert model.recommend(history).run().results == model.recommend(RecommendQuery(user="twin")).run().results


def test_an_upgrade_refits_no_model_of_the_first_default_rank(tmp_path):
    files, store = [log_file(tmp_path / "log.csv", events(users=30))], Store(tmp_path / "data")
    store.publish("m", read(RatingsSource(files=files, rank=64)), fingerprint(RatingsSource(files=files)))
    for rank, versions in ((None, 1), (64, 1), (3, 2), (None, 3), (64, 4), (64, 4)):
        import_source(store, "m", RatingsSource(files=files, rank=rank), only_if_changed=True)
        assert len(store.versions("m")) == versions


def test_a_restart_with_the_same_files_leaves_a_candidate_alone(tmp_path):
    files, store = [log_file(tmp_path / "log.csv", events(users=30))], Store(tmp_path / "data")
    import_source(store, "m", served := RatingsSource(files=files, rank=2))
    import_source(store, "m", RatingsSource(files=files, rank=3), activate=False)
    import_source(store, "m", served, only_if_changed=True)
    assert (store.versions("m"), store.active("m")) == (["1", "2"], "1")


def test_quality_equals_a_plain_computation(tmp_path):
    rows, folder = list(events()), ("--data-dir", tmp_path / "data")
    later, earlier = rows[::5], [row for at, row in enumerate(rows) if at % 5]
    train = log_file(tmp_path / "train.csv", earlier)
    test = log_file(tmp_path / "test.csv", [*later, earlier[0], ("stranger", "i1", 1), ("u1", "novelty", 1)])
    topdot("import", "ratings", "m", train, "--rank", 2, *folder)
    assert "does not serve yet" in topdot("import", "ratings", "m", train, "--no-activate", *folder)
    facts = json.loads(topdot("quality", "m", "--test", test, "--version", 2, "--k", 5, "--json", *folder))

    def figures(scores_of, items):
        recalls, gains, listed = [], [], set()
        for user, wanted in held.items():
            best = [items[at] for at in np.argsort(-scores_of(user), kind="stable") if items[at] not in seen[user]][:5]
            recalls.append(len(wanted.intersection(best)) / len(wanted))
            gain = sum(1 / math.log2(at + 2) for at, item in enumerate(best) if item in wanted)
            gains.append(gain / sum(1 / math.log2(at + 2) for at in range(min(5, len(wanted)))))
            listed.update(best)
        return pytest.approx({"recall": np.mean(recalls), "ndcg": np.mean(gains), "coverage": len(listed) / len(items)})

    items, seen, held = sorted({item for _, item, _ in earlier}), {}, {}
    for table, own in ((seen, earlier), (held, [row for row in later if row[1] in items])):
        for user, item, _ in own:
            table.setdefault(user, set()).add(item)
    for version, shown in (("2", facts), ("1", facts["active"])):
        stored = Store(tmp_path / "data").open("m", version).model.lookup(LookupQuery(items=items, users=list(held)))
        vectors, biases = (np.array([item[field] for item in stored["items"]]) for field in ("vector", "bias"))
        scores = {user["id"]: vectors @ user["vector"] + biases for user in stored["users"]}
        assert {name: shown[name] for name in ("recall", "ndcg", "coverage")} == figures(scores.get, items)
    counts = np.array([sum(item in own for own in seen.values()) for item in items])
    assert facts["most_popular"] == figures(lambda _: counts, items)
    assert (facts["users"], facts["skipped"]["unknown_user"], facts["skipped"]["seen"]) == (len(held), 1, 1)
    assert "version 1 (active)" in topdot("quality", "m", "--test", test, "--version", 2, *folder)
    assert "No test event is new" in topdot("quality", "m", "--test", train, *folder, status=1)
