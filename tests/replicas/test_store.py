"""Versions in a bucket: what is kept, what is removed, and what a crash or a stall leaves."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from app.jobs.results.files import Spec
from app.jobs.results.storage import job_storage
from app.serving.registry import Registry
from service_core.changes.batch import batch_of
from service_core.data import FactorsData
from service_core.errors import BucketError, LogError, NotFoundError, StoreError
from service_core.schema.changes import Changes
from service_core.schema.queries import RecommendQuery
from service_core.store.compaction import compact
from service_core.store.follower import Follower
from service_core.store.remote import claims
from tests.postgres import new_database, outage
from tests.server import ROOT, eventually


def version(number):
    return FactorsData(np.full((3, 2), number, np.float32))


def best(snapshot):
    return [(hit["id"], hit["score"]) for hit in snapshot.model.recommend(RecommendQuery(vector=[1, 0])).run().results]


def write(store, **batch):
    return Follower(store, "m").write(batch_of(Changes(**batch)))["revision"]


def cached(store):
    return {path.name for path in (store.folder / "cache").iterdir() if path.is_dir()}


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 1.0)
    monkeypatch.setattr(claims, "RENEW_SECONDS", 0.05)


def test_the_bucket_keeps_what_a_rollback_or_a_job_needs_and_the_cache_stays_small(deployment):
    settings = deployment.settings(keep_versions=3)
    store, replica = settings.store(), deployment.store()
    store.publish("m", version(1))
    write(store, delete={"items": ["0"]})
    (job := job_storage(settings).create("0" * 32)).write_spec(spec := pinned(job))
    for number in range(2, 7):
        store.publish("m", version(number))
        assert best(replica.current("m")) == [("1", number), ("2", number)]
        replica.tidy()
        assert len(cached(replica)) <= 2 >= len(cached(store))
    assert (store.versions("m"), len(deployment.snapshots())) == (["4", "5", "6"], 4)
    deployment.store().activate("m", "4")
    write(store, delete={"items": ["1"]})
    assert compact(store, "m") == 1
    assert (best(deployment.store().open("m")), len(deployment.snapshots())) == ([("2", 4)], 4)
    store.delete("m")
    assert best(job_storage(deployment.settings()).named(job.name).open_model(spec)) == [("1", 1), ("2", 1)]
    job.remove()
    store.tidy()
    assert ([key.split("/")[0] for key in deployment.objects()], cached(store)) == (["databases"], set())
    with pytest.raises(NotFoundError):
        store.open("m")
    store.publish("m", version(1))
    assert write(store, items=[{"id": "0", "bias": 1}]) == 3


def pinned(job):
    snapshot = job.pin("m")
    return Spec("pairs", "m", snapshot.version, {}, revision=snapshot.revision)


def test_a_version_that_is_not_activated_retires_no_active_one(deployment):
    store = deployment.store(keep_versions=1)
    assert store.publish("m", version(1), activate=False) == "1"
    assert (store.names(), store.inactive_names()) == ([], ["m"])
    store.activate("m", "1")
    for number in (2, 3):
        store.publish("m", version(number), activate=False)
    assert (store.versions("m"), store.active("m")) == (["1", "3"], "1")


def test_a_damaged_or_wiped_cache_is_filled_again(deployment):
    (store := deployment.store()).publish("m", version(1))
    [arrays] = store.folder.glob("cache/*/arrays.bin")
    arrays.write_bytes(arrays.read_bytes()[::-1])
    assert best(store.open("m"))[0] == ("0", 1)
    one, other = Follower(store, "m"), Follower(store, "m")
    shutil.rmtree(store.folder)
    one.write(batch_of(Changes(delete={"items": ["0"]})))
    assert other.is_behind()
    assert best(store.current("m"))[0] == ("1", 1)


def test_a_truncated_object_is_never_served_and_does_not_keep_a_replica_from_being_ready(deployment):
    (store := deployment.store()).publish("m", version(1))
    store.publish("other", version(1))
    (running := Registry(deployment.store())).refresh()
    before = deployment.objects()
    store.publish("m", version(2))
    key = max(deployment.objects().keys() - before.keys(), key=lambda key: "arrays" in key and key.endswith("-0"))
    deployment.put(key, (sound := deployment.get(key))[:-1])
    running.refresh()
    assert (running.get("m").version, "bytes in place of" in running.problems["m"]) == ("1", True)
    assert (new := Registry(deployment.store())).load()
    assert (list(new.snapshots), list(new.problems)) == (["other"], ["m"])
    with pytest.raises(StoreError, match="version 2 is damaged"):
        deployment.store().activate("m", "2")
    deployment.put(key, sound)
    eventually(lambda: running.refresh() or running.get("m").version == "2")


def test_a_new_replica_is_not_ready_during_an_outage_or_with_another_bucket(deployment):
    deployment.store().publish("m", version(1))
    registry = Registry(deployment.store())
    for fault in (deployment.bucket_outage(), outage(deployment.database_url)):
        with fault:
            assert not registry.load()
    eventually(registry.load)
    assert not (lost := Registry(deployment.store(store_url=f"{deployment.url}-typo"))).load()
    assert "not the one that the database describes" in lost.problems["m"]


def test_another_database_removes_nothing_from_the_bucket(deployment):
    deployment.store().publish("m", version(1))
    with new_database() as url:
        (other := deployment.store(database_url=url)).publish("m", version(2))
        other.delete("m")
    assert best(deployment.store().open("m"))[0] == ("0", 1)


def test_while_it_downloads_a_replica_takes_changes_up_to_the_first_vector_of_the_new_version(deployment):
    (store := deployment.store()).publish("m", version(1))
    follower = Follower(deployment.store(), "m")
    store.publish("m", version(2))
    write(store, delete={"items": ["0"]})
    write(store, items=[{"id": "new", "vector": [9, 9]}])
    write(store, delete={"items": ["1"]})
    with deployment.bucket_outage():
        follower.catch_up()
        assert (follower.snapshot.revision, best(follower.snapshot)) == (1, [("1", 1), ("2", 1)])
        with pytest.raises(BucketError):
            follower.reopen()
        follower.catch_up()  # With no end in sight, the old version follows the log as a rollback would.
        assert (follower.snapshot.revision, best(follower.snapshot)) == (3, [("2", 1)])
    follower.reopen()
    assert best(follower.snapshot) == [("new", 9), ("2", 2)]


@pytest.mark.parametrize("old_versions", [1, 2])
def test_a_replica_gives_a_deleted_model_none_of_its_successors_changes(deployment, old_versions):
    store = deployment.store()
    for _ in range(old_versions):
        store.publish("m", version(1))
    follower = Follower(deployment.store(), "m")
    store.delete("m")
    store.publish("m", version(2))
    write(store, delete={"items": ["0"]})
    follower.catch_up()
    assert follower.snapshot.revision == 0
    follower.reopen()
    assert (follower.snapshot.revision, best(follower.snapshot)) == (1, [("1", 2), ("2", 2)])


def test_a_compaction_does_not_displace_a_later_import(deployment):
    (store := deployment.store()).publish("m", version(1))
    write(store, delete={"items": ["0"]})
    overtake = lambda stage: stage == "Writing the snapshot" and store.publish("m", version(2))  # noqa: E731
    assert compact(deployment.store(), "m", progress=overtake) == 0
    assert (best(store.current("m"))[0], len(deployment.snapshots())) == (("1", 2), 2)


def test_an_outage_fails_an_import_and_leaves_the_old_version(deployment):
    (store := deployment.store()).publish("m", version(1))
    with deployment.bucket_outage(), pytest.raises(BucketError):
        store.publish("m", version(2))
    with outage(deployment.database_url), pytest.raises(LogError):
        store.publish("m", version(2))
    store.tidy()
    assert (store.versions("m"), len(deployment.snapshots())) == (["1"], 1)


def test_an_upload_outlives_its_lease_but_one_that_lost_it_cannot_commit(deployment, short_leases, monkeypatch):
    store, janitor = deployment.store(), deployment.store()

    def sweep_for_a_while():
        stop = time.monotonic() + 2.5
        while time.monotonic() < stop:
            janitor.tidy()
            time.sleep(0.05)

    assert store.publish("m", version(1), confirm=sweep_for_a_while) == "1"
    monkeypatch.setattr(claims, "RENEW_SECONDS", 60)

    def stall():
        monkeypatch.setattr(claims, "RENEW_SECONDS", 0.05)
        eventually(lambda: janitor.tidy() or len(deployment.snapshots()) == 1)

    with pytest.raises(BucketError, match="taken for dead"):
        store.publish("m", version(2), confirm=stall)
    assert best(deployment.store().open("m"))[0] == ("0", 1)


def test_a_kill_before_any_request_of_an_import_or_a_compaction_loses_and_leaves_nothing(deployment, short_leases):
    store = deployment.store()
    store.publish("m", version(1))
    write(store, delete={"items": ["0"]})
    command = [sys.executable, "-m", "tests.replicas.killing"]
    env = os.environ | deployment.env | {"TOPDOT_DATA_DIR": str(deployment.folder())}
    with subprocess.Popen(
        command, cwd=ROOT, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        kills = 0
        for line in child.stdout:  # It waits for a line after each kill.
            snapshot = deployment.store().current("m")
            assert best(snapshot)[0] == ("1", 1 if snapshot.version == "1" else 2), line
            kills += line.startswith("killed")
            print(file=child.stdin, flush=True)
    assert (child.returncode, kills > 16, snapshot.version != "1", snapshot.pending) == (0, True, True, 0)
    eventually(lambda: store.tidy() or len(deployment.snapshots()) == len(store.versions("m")))
    assert "Uploads" not in deployment.s3.list_multipart_uploads(Bucket=deployment.bucket)
