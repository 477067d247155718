"""What imports carry, and what compactions remove."""

import json
import os
import time

import numpy as np
import pytest
from scipy.sparse import csr_array
from typer.testing import CliRunner

from app import demo
from app.cli.main import cli
from service_core.changes.batch import batch_of
from service_core.changes.carrying import Cutoffs
from service_core.data import FactorsData, GraphData, Trainer
from service_core.evaluation import evaluate
from service_core.kernels.lazy import WouldBlockError, never_blocking
from service_core.schema.changes import Changes
from service_core.schema.jobs import EvaluateQuery
from service_core.schema.queries import LookupQuery, PairsQuery, RecommendQuery, TopLinksQuery
from service_core.store import Store
from service_core.store.compaction import compact
from service_core.store.follower import Follower


def topdot(*arguments, status=0, **options):
    done = CliRunner().invoke(cli, list(map(str, arguments)), **options)
    assert done.exit_code == status, done.output
    return done


def write(store, name="m", **batch):
    return Follower(store, name).write(batch_of(Changes(**batch)))["revision"]


def items_of(store, *names):
    return {each["id"]: each for each in store.current("m").model.lookup(LookupQuery(items=list(names)))["items"]}


def test_the_commands_carry_changes_by_the_times_of_the_files(tmp_path):
    (items := tmp_path / "items.csv").write_text("id,x,y\ntent,1,0\nstove,0,1\ncanoe,1,1\n")
    (stock := tmp_path / "stock.csv").write_text("id,price\ntent,10\nstove,20\ncanoe,30\n")
    store, folder = Store(tmp_path / "data"), ("--data-dir", tmp_path / "data")
    importing = ("import", "factors", "m", "--items", items, "--attributes", stock, *folder)
    topdot(*importing)
    batches = [
        {"items": [{"id": "tent", "vector": [5, 5], "attributes": {"price": 11}}], "delete": {"items": ["stove"]}},
        {"items": [{"id": "paddle", "like": ["canoe"]}], "events": [{"user": "ada", "item": "?"}]},
        {"items": [{"id": "canoe", "attributes": {"price": "dear"}}]},
    ]
    done = topdot("apply", "m", "-", *folder, input="\ufeff" + "\r\n\n".join(map(json.dumps, batches)), status=1)
    assert "Line 5: items.0: 'canoe': attribute 'price'" in done.stderr
    assert "The 2 batches before it were applied" in done.stderr

    def state():
        found = items_of(store, "tent", "stove", "paddle")
        return found["tent"]["vector"], found["tent"]["attributes"]["price"], sorted(found)

    report = topdot(*importing).stdout
    assert state() == ([1, 0], 11, ["paddle", "tent"])
    assert "Live changes carried over: 1 delete, 1 attribute, 1 item made with like" in report
    assert "Not carried over: 1 vector" in report
    os.utime(stock, (time.time(),) * 2)
    topdot(*importing)
    assert state() == ([1, 0], 10, ["paddle", "tent"])
    topdot(*importing, "--as-of", "2001-02-03T04:05")
    assert state() == ([1, 0], 11, ["paddle", "tent"])
    topdot(*importing, "--fresh")
    assert state() == ([1, 0], 10, ["stove", "tent"])
    topdot("models", "activate", "m", "1", *folder)
    printed = topdot("models", "compact", "m", *folder).stdout
    assert "3 changes folded in" in printed
    assert state() == ([5, 5], 11, ["paddle", "tent"])


def test_a_compaction_leaves_no_trace_of_a_deleted_user(tmp_path):
    (store := Store(tmp_path)).publish("m", demo.shop())
    vector = np.arange(6, dtype=np.float32) + 0.123
    user = {"id": "ada-hiking", "vector": vector.tolist(), "attributes": {"town": "a-secret-town"}}
    write(store, users=[user], events=[{"user": "ada-hiking", "item": "acorn-wok"}])
    traces = [vector.tobytes(), b"a-secret-town", b'"acorn-wok"']

    def found():
        content = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
        return [trace for trace in traces if trace in content]

    compact(store, "m")
    assert found() == traces
    write(store, delete={"users": ["ada-hiking"]})
    compact(store, "m")
    assert found() == []


def test_expired_changes_leave_the_disk_but_deletes_stay(tmp_path):
    data = FactorsData(np.eye(64, dtype=np.float32))
    (store := Store(tmp_path)).publish("m", data)
    asleep, sizes = Follower(store, "m"), []
    write(store, delete={"items": ["0", "1"]})
    for _ in range(4):
        write(store, items=[{"id": "2", "vector": [2.0] * 64}] * 2000)
        write(store, items=[{"id": "1"}])
        compact(store, "m", retention_days=0)
        sizes.append(sum(file.stat().st_size for file in tmp_path.rglob("*")))
    assert max(sizes) < min(sizes) + 20_000 < 500_000
    asleep.catch_up()
    assert (asleep.snapshot.revision, asleep.snapshot.model.items.ids.find("0")) == (9, None)
    store.publish("m", data)
    assert list(items_of(store, "0", "1")) == ["1"]


def test_a_compaction_cannot_displace_an_import_and_revisions_outlive_a_model(tmp_path):
    (store := Store(tmp_path)).publish("m", data := FactorsData(np.eye(3, dtype=np.float32)))
    write(store, delete={"items": ["0"]})

    def import_meanwhile(stage):
        if stage == "Writing the snapshot":
            store.delete("m")
            store.publish("m", data)

    assert compact(store, "m", progress=import_meanwhile) == 0
    assert list(items_of(store, "0")) == ["0"]
    assert list(store.log.entries("m", 0, 9)) == []
    assert (store.current("m").revision, write(store)) == (1, 2)


@pytest.mark.parametrize("compacting", [False, True])
def test_a_model_may_lose_every_row_and_gain_new_ones(tmp_path, compacting):
    store = Store(tmp_path)
    store.publish("m", FactorsData(np.eye(2, dtype=np.float32), np.eye(2, dtype=np.float32)))
    store.publish("g", GraphData(csr_array(1 - np.eye(2))))
    write(store, delete={"items": ["0", "1"], "users": ["0", "1"]})
    write(store, "g", delete={"nodes": ["0", "1"]})
    for name in "mg" * compacting:
        compact(store, name)
    factors, graph = store.current("m").model, store.current("g").model
    assert factors.recommend(RecommendQuery(vector=[1, 1])).run().results == []
    assert factors.pairs(PairsQuery()).run().results == graph.top_links(TopLinksQuery()).run().results == []
    assert all(model.examples() and evaluate(model, EvaluateQuery(seconds=0.01)) for model in (factors, graph))
    write(store, items=[{"id": name, "vector": [1, 2]} for name in "ab"], events=[{"user": "u", "item": "a"}])
    write(store, "g", edges=[["a", "b"], ["b", "c"]])
    assert store.current("m").model.recommend(RecommendQuery(user="u")).run().results == [{"id": "b", "score": 5}]
    assert store.current("g").model.top_links(TopLinksQuery()).run().results == [
        {"left": "a", "right": "c", "score": 1}
    ]


def test_a_follower_adopts_a_compaction_with_the_changes_made_since(tmp_path):
    (store := Store(tmp_path)).publish("m", FactorsData(np.eye(3, dtype=np.float32)))
    write(store, delete={"items": ["0"]})
    follower = Follower(store, "m")
    compact(store, "m")
    for number in range(5):
        follower.write(batch_of(Changes(items=[{"id": f"new{number}", "vector": [number + 2, 0, 0]}])))
    follower.adopt_compaction()
    assert (follower.snapshot.revision, follower.snapshot.pending) == (6, 5)
    answer = follower.snapshot.model.recommend(RecommendQuery(vector=[1, 0.5, 0])).run()
    assert [hit["id"] for hit in answer.results] == ["new4", "new3", "new2", "new1", "new0", "1", "2"]
    store.publish("m", FactorsData(np.eye(4, dtype=np.float32)))
    follower.adopt_compaction()  # An import is for `reopen`, which hurries.
    assert follower.snapshot.version == "1"


def test_an_import_brings_back_nothing_that_an_undone_delete_erased(tmp_path):
    data = FactorsData(np.eye(3), np.ones((1, 3)))
    (store := Store(tmp_path)).publish("m", data)
    offered = {"attributes": {"offer": "clearance"}}
    write(store, items=[{"id": "n", "like": ["0"], **offered}, {"id": "1", **offered}, {"id": "twin", "like": ["n"]}])
    write(store, events=[{"user": "0", "item": item} for item in ("0", "1", "n")])
    write(store, delete={"items": ["1", "n"]})
    write(store, items=[{"id": "1"}, {"id": "n", "like": ["2"]}])
    for _ in ("before", "after"):
        offers = {name: item["attributes"]["offer"] for name, item in items_of(store, "1", "n", "twin").items()}
        assert offers == {"1": "clearance", "n": None, "twin": None}
        assert store.current("m").model.lookup(LookupQuery(users=["0"]))["users"][0]["seen"] == ["0"]
        store.publish("m", data, cutoffs=Cutoffs(time.time(), time.time()))


@pytest.mark.parametrize("size", [1e4, 1e10, 1e18])
def test_a_huge_vector_leaves_no_trace_in_fold_ins_once_it_is_gone(tmp_path, size):
    items = np.random.default_rng(0).normal(size=(200, 4))
    (store := Store(tmp_path)).publish("m", FactorsData(items, trainer=Trainer("implicit_als", 10, 0.1)))

    def scores():
        return {
            hit["id"]: hit["score"]
            for hit in store.current("m").model.recommend(RecommendQuery(history=["7"])).run().results
        }

    before = scores()
    write(store, items=[{"id": "stray", "vector": [size, -size, 2 * size, size / 3]}])
    write(store, delete={"items": ["stray"]})
    assert scores() == pytest.approx(before, rel=1e-6)


def test_a_few_rows_with_long_lists_are_not_prepared_on_an_event_loop(tmp_path):
    (store := Store(tmp_path)).publish("m", FactorsData(np.eye(50)))
    write(store, items=[{"id": row, "attributes": {"sizes": list(range(1000))}} for row in range(50)])
    task = store.current("m").model.recommend(RecommendQuery(vector=[1] * 50, where={"sizes": 7}))
    with never_blocking(), pytest.raises(WouldBlockError):
        task.run()
    assert len(task.run().results) == 10


def test_an_import_counts_the_revisions_that_have_expired(tmp_path):
    (store := Store(tmp_path)).publish("m", FactorsData(np.eye(3)))
    write(store, items=[{"id": "n", "like": ["0"]}])
    write(store, delete={"items": ["1"]})
    compact(store, "m", retention_days=0)
    store.publish("m", FactorsData(np.eye(3)))
    report = store.manifest("m")["report"]["changes"]
    assert report == {"carried": {"deletes": 1}, "not_carried": {"expired revisions": 2}}


def test_an_als_model_can_lose_every_item_and_start_again(tmp_path):
    (store := Store(tmp_path)).publish("m", FactorsData(np.eye(2), trainer=Trainer("implicit_als", 10, 0.1)))
    write(store, delete={"items": ["0", "1"]})
    write(store, items=[{"id": "a", "vector": [1, 0]}, {"id": "b", "vector": [2, 0]}])
    [hit] = store.current("m").model.recommend(RecommendQuery(history=["a"])).run().results
    assert hit == {"id": "b", "score": pytest.approx(2 * 10 / (10 + 4 + 0.1))}
