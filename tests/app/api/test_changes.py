"""POST /changes on a real server."""

import resource
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from app import demo
from service_core.schema.changes import MAX_ENTRIES
from service_core.store import Store
from tests.app.jobs.client import ended, rows, submit
from tests.postgres import Relay, new_database, outage
from tests.server import eventually, problem, serving

KEYS = {"TOPDOT_READ_KEYS": "r", "TOPDOT_WRITE_KEYS": "w", "TOPDOT_ADMIN_KEYS": "a"}
TENT, ADA = "acorn-tent", {"user": "ada-hiking"}


def stocked(folder, *names):
    for name in names or ("shop",):
        Store(folder).publish(name, demo.MODELS.get(name, demo.shop)())
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = stocked(tmp_path_factory.mktemp("changes"), "shop", "friends", "outfits", "busy", "pinned")
    with serving(folder, env=KEYS | {"TOPDOT_MAX_TIME_MS": "2000"}, worker=True) as running:
        running.http.headers["Authorization"] = "Bearer a"
        yield running


def post(server, body, name="shop", **headers):
    return server.http.post(f"/v1/models/{name}/changes", json=body, headers=headers)


def priced(price):
    return {"items": [{"id": TENT, "attributes": {"price": price}}]}


def price_of(server, **more):
    return server.ask("shop/lookup", items=[TENT], **more)["items"][0]["attributes"]["price"]


def test_every_answer_has_the_revision_and_new_attributes_filter_at_once(server):
    attributes = {"offer": "spring", "from": "2031-04-01", "sizes": [1, 2], "price": None}
    revision = server.ask("shop/changes", items=[{"id": 7, "like": [TENT], "attributes": attributes}])["revision"]
    for route, body in Store(server.data_dir).open("shop").model.examples().items():
        assert server.ask(f"shop/{route}", **body)["revision"] == revision
    where = {"offer": "spring", "from": {"gt": "2031-01-01"}, "sizes": 2}
    [hit] = server.ask("shop/recommend", **ADA, where=where, with_attributes=True)["results"]
    assert (hit["id"], hit["attributes"]) == ("7", attributes | dict.fromkeys(["brand", "category", "in_stock"]))
    info = server.http.get("/v1/models/shop").json()
    assert (info["revision"], info["attributes"]["sizes"], info["sizes"]["items"]) == (revision, "list of number", 181)
    assert server.http.get("/v1/models/shop/ids?q=spri").json()["matches"][0]["id"] == "7"
    assert f'topdot_model_revision{{model="shop"}} {revision}' in server.http.get("/metrics").text


@pytest.mark.parametrize(
    ("name", "body", "cause"),
    [
        ("shop", {"items": [{"id": "new"}]}, "items.1: 'new': this item is new, so it needs `vector` or `like`"),
        ("shop", {"items": [{"id": TENT, "vector": [1]}]}, "items.1: 'acorn-tent': the vector has 1 values"),
        ("shop", {"items": [{"id": "new", "like": ["?"]}]}, "unknown item '?'"),
        ("shop", {"items": [{"id": TENT, "attributes": {"in_stock": 1}}]}, "'in_stock': expected true or false"),
        ("shop", {"items": [{"id": TENT, "attributes": {"x": {}}}]}, "'x': expected"),
        ("shop", {"items": [{"id": TENT, "attributes": {"x": "0001-01-01T00:00+09:00"}}]}, "years 1 to 9999"),
        ("shop", {"items": [{"id": TENT, "attributes": {"brand": "x" * 70_000}}]}, "65,536 characters"),
        ("shop", {"items": [{"id": TENT, "attributes": {"ean": 2**53 + 1}}]}, "would be rounded"),
        ("shop", {"items": [{"id": TENT, "attributes": {"$or": "x"}}]}, "operator of filters"),
        ("shop", {"items": [{"id": TENT, "colour": 1}]}, "items.1.colour"),
        ("shop", {"items": [{"id": TENT, "vector": [1e39] * 6}]}, "items.1.vector.0"),
        ("shop", {"users": [{"id": "new", "bias": 1}]}, "users.0: 'new': this user is new"),
        ("shop", {"events": [{"user": "", "item": TENT}]}, "events.0: an id has from 1 to 1,000 characters"),
        ("shop", {"delete": {"users": ["u"] * MAX_ENTRIES}}, "past the limit of 10,000"),
        ("shop", {"edges": [["a", "b"]]}, "has no edges"),
        ("friends", {}, "has no items"),
        ("outfits", {}, "only factors and graphs take changes"),
    ],
)
def test_a_bad_entry_is_named_and_nothing_of_its_batch_is_applied(server, name, body, cause):
    before = server.ask("shop/lookup", items=[TENT])
    body = body | {"items": priced(999)["items"] + body.get("items", [])}
    assert cause in problem(post(server, body, name), 422)["detail"]
    assert server.ask("shop/lookup", items=[TENT]) == before


def test_a_write_key_changes_and_queries_but_does_not_administer(server):
    assert problem(post(server, {}, Authorization="Bearer r"), 403)["code"] == "write_key_needed"
    assert post(server, {}, Authorization="Bearer w").is_success
    assert server.http.post("/v1/models/shop/recommend", json=ADA, headers={"Authorization": "Bearer w"}).is_success
    problem(server.http.delete("/v1/models/shop", headers={"Authorization": "Bearer w"}), 403)


def test_a_retry_with_its_key_is_applied_once(server):
    body = {"events": [{"user": "retry", "item": TENT}, {"user": "retry", "item": "?"}]}
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: post(server, body, **{"Idempotency-Key": "k"}).json(), range(8)))
    assert answers == [{"revision": server.ask("shop/lookup")["revision"], "skipped": {"events": 1}}] * 8
    assert problem(post(server, {}, **{"Idempotency-Key": "k"}), 409)["code"] == "idempotency_key_reused"
    orders = {"price": 5, "in_stock": True}, {"in_stock": True, "price": 5}
    first, second = (
        post(server, {"items": [{"id": TENT, "attributes": each}]}, **{"Idempotency-Key": "o"}) for each in orders
    )
    assert first.json() == second.json()


def test_min_revision_waits_and_then_gives_up(server):
    wanted = server.ask("shop/changes")["revision"] + 1
    response = server.http.post("/v1/models/shop/recommend", json=ADA | {"min_revision": wanted, "time_limit_ms": 50})
    assert problem(response, 503)["code"] == "revision_not_reached"
    batch = {"queries": [ADA | {"min_revision": wanted, "time_limit_ms": 50}]}
    assert "within 50 ms" in problem(server.http.post("/v1/models/shop/recommend/batch", json=batch), 503)["detail"]
    job = {"model": "shop", "kind": "pairs", "request": {"min_revision": wanted}}
    assert problem(server.http.post("/v1/jobs", json=job), 503)["code"] == "revision_not_reached"
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(server.ask, "shop/recommend/batch", queries=[ADA | {"min_revision": wanted}])
        time.sleep(0.1)
        server.ask("shop/changes")
        assert waiting.result()["revision"] == wanted


def test_a_job_keeps_its_revision_and_names_new_rows(server):
    new = {"items": [{"id": "kayak", "vector": [9] * 6}], "users": [{"id": "zoe", "vector": [1] * 6}]}
    revision = server.ask("pinned/changes", **new, delete={"users": ["ada-hiking"]})["revision"]
    pairs, own = server.ask("pinned/pairs")["results"], server.ask("pinned/recommend", user="zoe", k=1)["results"]
    jobs = submit(server, "pinned", "pairs"), submit(server, "pinned", "recommend_all", k=1)
    server.ask("pinned/changes", delete={"items": ["kayak"]})
    assert (rows(server, jobs[0]), ended(server, jobs[0])["revision"]) == (pairs, revision)
    lists = {row.pop("source"): row for row in rows(server, jobs[1])}
    assert (lists["zoe"], own[0]["id"], "ada-hiking" in lists) == (own[0] | {"rank": 1}, "kayak", False)


def test_the_worker_compacts_by_itself_and_changes_no_answer(server):
    server.ask("busy/changes", events=[{"user": f"u{at % 50}", "item": TENT} for at in range(MAX_ENTRIES)])
    before = server.ask("busy/recommend", user="u7")
    eventually(lambda: server.http.get("/v1/models/busy").json()["pending_changes"] == 0, 60)
    assert server.ask("busy/recommend", user="u7") | {"stats": 0} == before | {"stats": 0}


def test_writes_stop_for_a_backlog_or_a_full_disk_and_queries_go_on(tmp_path):
    with serving(stocked(tmp_path), env={"TOPDOT_MAX_PENDING_CHANGES": "2", "TOPDOT_ACCESS_LOG": "false"}) as server:
        server.ask("shop/changes", **priced(1))
        process = psutil.Process(server.process.pid)
        limits = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        assert problem(post(server, priced(5)), 503)["code"] == "changes_unavailable"
        assert price_of(server) == 1
        process.rlimit(resource.RLIMIT_FSIZE, limits)
        assert server.ask("shop/changes", **priced(2)) == {"revision": 2}
        assert problem(refused := post(server, priced(3)), 429)["code"] == "compaction_behind"
        assert (refused.headers["Retry-After"], price_of(server)) == ("1", 2)


def test_two_machines_share_a_log_through_outages(tmp_path):
    with new_database() as url:
        relay = Relay(url)
        with (
            serving(stocked(tmp_path / "one"), env={"TOPDOT_DATABASE_URL": url}) as one,
            serving(stocked(tmp_path / "other"), env={"TOPDOT_DATABASE_URL": relay.url}) as other,
        ):
            assert price_of(other, min_revision=one.ask("shop/changes", **priced(1))["revision"]) == 1
            with outage(url):
                assert url not in problem(post(one, priced(2)), 503)["detail"]
                assert price_of(one) == price_of(other) == 1
            one.ask("shop/changes", **priced(3))
            eventually(lambda: price_of(other) == 3)
            relay.stalled = True
            problem(post(other, priced(4)), 503)
            assert price_of(other) == 3
            relay.stalled = False
            eventually(lambda: post(other, priced(5)).is_success)
            assert price_of(one, min_revision=3) == 5
        relay.close()
