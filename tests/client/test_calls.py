"""Both clients against a real service, with bare httpx as the oracle."""

import asyncio
import inspect
import io
import re
import uuid
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.app.jobs.models import AWKWARD
from tests.readers.test_spark_pipelines import one_column_each
from tests.server import eventually
from topdot_client import AsyncClient, Client, TopdotError

QUERIES = {
    "shop/recommend": ("recommend", {"user": "ada-hiking", "explain": True, "where": {"price": {"lt": 90}}}),
    "shop/similar": ("similar", {"item": "acorn-tent", "with_attributes": True}),
    "shop/audience": ("audience", {"item": "acorn-tent", "method": "diamond"}),
    "shop/pairs": ("pairs", {"k": "all", "between": "item-item", "min_score": 0.5}),
    "shop/score": ("score", {"pairs": [["ada-hiking", "acorn-tent"], ["ada-hiking", "gone"]]}),
    "shop/lookup": ("lookup", {"items": ["acorn-tent", "gone"], "users": ["ada-hiking"]}),
    "shop/recommend/batch": ("recommend_many", {"queries": [{"user": "ada-hiking"}, {"user": "nobody"}]}),
    "friends/links": ("links", {"node": "ada-oslo"}),
    "friends/links/top": ("top_links", {"explain": True}),
    "outfits/tuples": ("tuples", {"fixed": {"user": "ada-formal"}}),
    "outfits/tuples/batch": ("tuples_many", {"queries": [{"fixed": {"user": "ada-formal"}}]}),
}


def untimed(value):
    if isinstance(value, dict):
        return {key: untimed(each) for key, each in value.items() if key != "search_ms"}
    return [*map(untimed, value)] if isinstance(value, list) else value


async def done(outcome):
    if inspect.isasyncgen(outcome):
        return [each async for each in outcome]
    return await outcome if inspect.isawaitable(outcome) else list(outcome) if inspect.isgenerator(outcome) else outcome


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_every_route_is_called_and_gives_what_httpx_gets(service, kind, tmp_path, capsys):
    sent = []
    note = sent.append if kind is Client else lambda request: done(sent.append(request))

    async def use(client):
        for path, (method, body) in QUERIES.items():
            answer = await done(getattr(client.model(path.partition("/")[0]), method)(**body))
            assert untimed(answer.model_dump(exclude_unset=True, by_alias=True)) == untimed(service.ask(path, **body))
        assert (await done(client.live()), await done(client.ready())) == (True, True)
        assert "topdot_request_seconds" in await done(client.metrics())

        model, vectors = client.model(f"own-{kind.__name__}"), np.arange(2.0 * len(AWKWARD)).reshape(-1, 2)
        for version in "12":
            job = await done(model.upload(items=vectors, item_ids=AWKWARD, progress=True))
            assert (await done(job.wait(120))).info.version == version
        assert (await done(model.activate(1))).version == (await done(model.info())).version == "1"
        assert model.name in [each.name for each in (await done(client.models())).models]
        assert [each.id for each in (await done(model.search_ids("cmd"))).matches] == ["+cmd"]
        assert (await done(model.change(delete={"items": ["007"]}))).revision == 1

        job = await done((await done(client.submit(model.name, "similar_all", k=1, metric="dot"))).wait(progress=True))
        rows = await done(job.rows(progress=True))
        assert [row["source"] for row in rows] == [each for each in AWKWARD if each != "007"]
        saved = await done(job.download(tmp_path / "rows.csv"))
        assert saved.read_bytes() == service.http.get(f"/v1/jobs/{job.id}/result?format=csv").content
        assert (await done(client.jobs(limit=1))).jobs == [(await done(client.job(job.id))).info]
        await done(job.delete())
        job = await done(client.submit("friends", "evaluate", queries=1, seconds=0.01))
        assert "<svg" in await done((await done(job.wait())).plot())
        job = await done(client.submit("shop", "pairs", method="diamond", samples=10**11))
        with pytest.raises(TopdotError, match=r"goes on. \(timeout\)"):
            await done(job.wait(0.1))
        assert (await done(job.cancel())).state == "cancelled"
        with pytest.raises(TopdotError, match=r"\(cancelled\)"):
            await done(job.wait())
        await done(model.delete())
        await done(client.close())

    asyncio.run(use(kind(service.url, "secret", trust_env=False, event_hooks={"request": [note]})))
    assert capsys.readouterr().err.count("100%\n") == 4
    called = {(each.method.lower(), each.url.path) for each in sent}
    for path, operations in service.http.get("/openapi.json").json()["paths"].items():
        pattern = re.compile(re.sub(r"{\w+}", "[^/]+", path))
        for method, operation in operations.items():
            is_called = any(own == method and pattern.fullmatch(url) for own, url in called)
            assert is_called or operation["operationId"].endswith("_by_get"), (method, path)
    writes = [each for each in sent if re.search(r"POST .*(changes|jobs)$|PUT .*own-\w+$", f"{each.method} {each.url}")]
    assert len({each.headers["idempotency-key"] for each in writes}) == len(writes) == 6


def test_arrays_numbers_and_dates_are_sent_as_their_values(client, service):
    vectors, model = np.random.default_rng(0).integers(-9, 9, (50, 4)).astype(np.float32), client.model("numbers")
    model.upload(items=vectors, item_ids=np.arange(50) + 100, users=io.BytesIO(b"7,1,0,0,0\n"), id_column=1).wait(120)
    days = [
        np.datetime64("2030-01-02T03:04:05", "ns"),
        date(2030, 1, 1),
        pd.Timestamp("2029-01-01"),
        np.datetime64("2028-01-01"),
    ]
    model.change(items=[{"id": np.int64(100 + at), "attributes": {"from": day}} for at, day in enumerate(days)])
    answer = model.recommend(vector=vectors[0], k=np.int32(60), exclude=pd.Series([100]), include=range(100, 120))
    scores = (vectors[1:20] @ vectors[0]).tolist()
    assert {hit.id: hit.score for hit in answer.results} == {str(101 + at): each for at, each in enumerate(scores)}
    late = model.recommend(user=7, where={"from": {"gte": date(2030, 1, 1)}}, include={np.int16(100), 101, 102, 103})
    assert sorted(hit.id for hit in late.results) == ["100", "101"]
    assert model.score(np.array([[7, 100], [7, 1]])).scores == [vectors[0, 0], None]
    for bad in (object(), pd.DataFrame({"a": [1]})):
        with pytest.raises(TopdotError, match="cannot be sent as JSON"):
            model.recommend(history=bad)


def test_uploaded_ids_are_never_respelled(client):
    model = client.model("spelled")
    for version, ids in enumerate((np.array([b"7", b"a"]), pd.Index(["7", "a"]), {"a": 1, 7: np.int8(0)}), 1):
        model.upload(items=np.eye(2), item_ids=ids).wait(120)
        answer = model.recommend(vector=[2, 1])
        assert (answer.version, [hit.id for hit in answer.results]) == (str(version), ["7", "a"])
    for ids in (["a", None], [1.0, 2.0], {"a", "b"}, {"a": 0, "b": 2}, 5, np.array([1, np.nan])):
        with pytest.raises(TopdotError):
            model.upload(items=np.eye(2), item_ids=ids).wait(120)


def test_weighted_edges_may_be_an_array_and_a_bad_argument_is_a_topdot_error(client):
    model = client.model("weighted")
    model.upload("graph", file=b"source,target,weight\n1,2,2\n", weighted=True).wait(120)
    model.change(edges=np.array([[2, 3, 0.25]]), idempotency_key=uuid.uuid4())
    assert [(hit.id, hit.score) for hit in model.links(node=1).results] == [("3", 0.5)]
    for call in (
        lambda: model.change_many(edges=np.array([[2, 2**24 + 1, 1]], np.float32)),
        lambda: model.change(idempotency_key="заказ"),
        lambda: model.search_ids("x" * 70_000),
    ):
        with pytest.raises(TopdotError):
            call()


def test_folders_and_nested_options_are_uploaded_and_a_key_tells_uploads_apart(client, tmp_path):
    one_column_each(tmp_path / "pipeline")
    (table := tmp_path / "items.txt").write_text("tea;drink\n")
    steps, model = [], client.model("spark")
    options = {"attribute_columns": "id,kind", "format": {"attributes": {"separator": ";", "header": False}}}
    upload = partial(model.upload, from_=tmp_path / "pipeline", attributes=str(table), idempotency_key="one", **options)
    job = upload(progress=lambda *step: steps.append(step)).wait(120)
    assert steps[-1] == (sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()),) * 2
    assert [hit.id for hit in model.recommend(user="2", where={"kind": "drink"}).results] == ["tea"]
    assert upload().id == job.id
    table.write_text("jam;drink\n")
    with pytest.raises(TopdotError, match="idempotency_key_reused"):
        upload()
    with pytest.raises(TopdotError, match=r"line 2.*\(unreadable_file\)"):
        model.upload(items=b"a,1,2\nb,1\n").wait(120)
    with pytest.raises(TopdotError, match="names no file"):
        model.upload(items=tmp_path / "absent")


def test_long_lists_are_split_in_order_and_change_is_not(client, service):
    model, vectors = client.model("split"), np.random.default_rng(1).integers(-99, 99, (900, 8))
    model.upload(items=np.zeros((1, 8))).wait(120)
    items = [{"id": row, "vector": vector} for row, vector in enumerate(vectors)]
    with pytest.raises(TopdotError) as refusal:
        model.change(items=items)
    assert (refusal.value.status, refusal.value.code, model.info().revision) == (413, "body_too_large", 0)
    eventually(lambda: refusal.value.request_id in service.log.read_text())
    events = [{"user": "u", "item": 899}, {"user": "u", "item": "gone"}]
    for _ in range(2):
        applied = model.change_many(events=events, items=iter(items), delete={"items": [0]}, idempotency_key="k")
        assert (applied.revision, applied.skipped) == (2, {"events": 1})
    answers = model.recommend_many(({"vector": each, "k": 1} for each in vectors[:130]), batch_size=100).answers
    assert [each.results[0].id for each in answers] == (vectors[:130] @ vectors.T).argmax(axis=1).astype(str).tolist()
    assert model.recommend_many([]).answers == []
    with pytest.raises(TopdotError, match="unknown_id, status 404"):
        assert model.recommend_many([{"user": "nobody"}]).answers[0].results
    with pytest.raises(TopdotError, match="Earlier batches applied 2 changes"):
        model.change_many(items=[*items[:2], {"id": "x"}], batch_size=2)
    with pytest.raises(TopdotError, match="`item` is none of"):
        model.change_many(item=items)


@pytest.mark.parametrize("name", ["", "..", "shop/active", "shop?x", "shop\n"])
def test_a_name_cannot_reach_another_route(client, name):
    for call in (client.model, client.job):
        with pytest.raises(TopdotError, match="invalid_name"):
            call(name)
