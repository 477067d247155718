"""A process whose TOPDOT_DATABASE_URL differs from that of its data folder's other users loses no change."""

import pytest

from app import demo
from app.settings import Settings
from service_core.errors import LogError
from service_core.schema.queries import LookupQuery
from service_core.store.compaction import compact
from service_core.store.follower import Follower
from tests.changes.test_retention import topdot, write
from tests.postgres import new_database
from tests.server import eventually, serving

TENT, WOK = "acorn-tent", "dune-wok"


@pytest.fixture
def url():
    with new_database() as made:
        yield made


def left_in(store):
    found = Follower(store, "m").snapshot.model.lookup(LookupQuery(items=[TENT, WOK]))["items"]
    return [item["id"] for item in found]


@pytest.mark.parametrize("began_with", ["SQLite", "PostgreSQL"])
def test_the_other_database_is_refused_until_the_advice_is_followed(tmp_path, url, began_with):
    stores = [Settings(data_dir=tmp_path, database_url=each).store() for each in (None, url)]
    old, new = stores if began_with == "SQLite" else stores[::-1]
    old.publish("m", demo.shop())
    write(old, delete={"items": [TENT]})
    for attempt in (
        lambda: left_in(new),
        lambda: compact(new, "m"),
        lambda: new.delete("m"),
        lambda: new.publish("m", demo.shop(), cutoffs=None),
    ):
        with pytest.raises(LogError, match=f"changes are in {began_with}"):
            attempt()

    compact(old, "m")
    assert left_in(new) == [WOK]
    with pytest.raises(LogError, match="remove the file changes/database"):
        write(new, delete={"items": [WOK]})
    (tmp_path / "changes" / "database").unlink()
    assert (write(new, delete={"items": [WOK]}), left_in(new)) == (2, [])


def test_a_command_without_the_services_database_may_import_but_not_apply(tmp_path, url):
    (store := Settings(data_dir=tmp_path).store()).publish("m", demo.shop())
    store.choose_database()  # No change follows, so the next service may choose another.
    with serving(tmp_path, env={"TOPDOT_DATABASE_URL": url}) as server:
        done = topdot("apply", "m", "-", "--data-dir", tmp_path, input='{"delete": {"items": ["x"]}}', status=1)
        assert "Set TOPDOT_DATABASE_URL" in done.output
        assert server.ask("m/changes", delete={"items": [TENT]}) == {"revision": 1}
        store.publish("m", demo.shop())
        eventually(lambda: server.ask("m/lookup", items=[WOK])["version"] == "2")
        assert [item["id"] for item in server.ask("m/lookup", items=[TENT, WOK])["items"]] == [WOK]
