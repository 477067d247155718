"""`topdot models push` moves a data folder into a bucket."""

import os
import tarfile

import pytest

from service_core.changes.batch import batch_of
from service_core.errors import ConflictError
from service_core.schema.changes import Changes
from service_core.store import Store
from service_core.store.compaction import compact
from service_core.store.follower import Follower
from service_core.store.remote.push import push
from tests.postgres import new_database
from tests.replicas.test_store import best, version, write
from tests.server import ROOT, topdot


@pytest.mark.parametrize("log", ["sqlite", "postgresql"])
def test_versions_changes_and_keys_arrive_and_a_repeat_changes_nothing(deployment, tmp_path, log):
    with tarfile.open(ROOT / "tests/compatibility/format-1.tar.xz") as archive:
        archive.extractall(folder := tmp_path / "data", filter="data")
    source = Store(folder) if log == "sqlite" else deployment.settings(data_dir=folder).folder_store()
    source.publish("m", version(1))
    write(source, items=[{"id": "new", "vector": [9, 9]}], delete={"items": ["0"]})
    compact(source, "m")
    source.publish("m", version(2))
    source.publish("m", version(3), activate=False)
    source.publish("waiting", version(1), activate=False)
    Follower(source, "m").write(keyed := batch_of(Changes(delete={"items": ["1"]})), "key")

    printed = topdot("models", "push", "--data-dir", folder, env=os.environ | deployment.env).stdout
    assert "Pushed m: versions 1, 2, 3; revision 2." in printed
    target = deployment.store()
    assert (target.names(), target.inactive_names()) == (source.names(), ["waiting"])
    for name in source.names():
        assert target.current(name).describe() == source.current(name).describe()
    assert best(target.current("m")) == [("2", 2)]
    assert Follower(target, "m").write(keyed, "key") == {"revision": 2}
    target.activate("m", "1")
    assert best(target.current("m")) == [("new", 9), ("2", 1)]
    assert write(target, delete={"items": ["2"]}) == 3
    objects = deployment.objects()
    assert not push(source.folder, target, "m", print)
    assert deployment.objects() == objects


def test_a_push_neither_overwrites_a_model_nor_misses_a_change(deployment, tmp_path):
    source, target = Store(tmp_path / "data"), deployment.store()
    source.publish("m", version(1))
    with pytest.raises(ConflictError, match="changed during the push"):
        push(source.folder, target, "m", lambda stage: write(source, delete={"items": ["0"]}))
    target.tidy()
    assert (target.names(), deployment.snapshots(), target.log.heads()) == ([], set(), {})
    assert push(source.folder, target, "m", print)
    write(source, delete={"items": ["1"]})
    with pytest.raises(ConflictError, match="topdot models delete m"):
        push(source.folder, target, "m", print)
    target.delete("m")
    assert push(source.folder, target, "m", print)
    assert best(deployment.store().current("m")) == [("2", 1)]


def test_changes_in_another_database_or_in_two_are_not_dropped(deployment, tmp_path):
    target = deployment.store()
    with new_database() as url:
        (source := deployment.settings(database_url=url).folder_store()).publish("m", version(1))
        write(source, delete={"items": ["0"]})
        with pytest.raises(ConflictError, match="in another database"):
            push(source.folder, target, "m", print)
        compact(source, "m")
    assert push(source.folder, target, "m", print)
    assert (best(target.current("m"))[0], target.log.head("m").revision) == (("1", 1), 1)

    (source := Store(tmp_path / "switched")).publish("n", version(1))
    for store in (source, deployment.settings(data_dir=source.folder).folder_store()):
        Follower(store, "n").write(batch_of(Changes(delete={"items": ["0"]})))
        (source.folder / "changes" / "database").unlink()
    with pytest.raises(ConflictError, match="Both the folder and the database"):
        push(source.folder, target, "n", print)
