"""What the client does when answers are late, lost, refused or newer than it."""

import json
from email.utils import formatdate

import httpx
import numpy as np
import pytest

from topdot_client import Client, TopdotError, steps

PROBLEM = {"type": "about:blank", "title": "t", "status": 503, "code": "overloaded", "detail": "Busy."}
ANSWER = {"model": "m", "version": "1", "revision": 7, "method": "newer", "exact": True, "novelty": 1}
ANSWER |= {"results": [{"id": "a", "score": 1, "novelty": 1}], "stats": {"search_ms": 1, "scored": 1, "novelty": 1}}


def busy(after="2", status=503):
    return httpx.Response(status, json=PROBLEM, headers={"Retry-After": after, "X-Request-ID": "abc"})


@pytest.fixture
def pauses(monkeypatch):
    monkeypatch.setattr(steps, "time", type("Clock", (), {"sleep": (made := []).append}))
    return made


def scripted(*outcomes, **options):
    sent, left = [], list(outcomes)

    def answer(request):
        sent.append(request)
        if isinstance(outcome := left.pop(0), Exception):
            raise outcome
        return httpx.Response(200, json=outcome) if isinstance(outcome, dict) else outcome

    return Client("http://127.0.0.1/under", transport=httpx.MockTransport(answer), **options), sent


def test_a_write_is_repeated_with_its_key_and_later_reads_ask_for_its_revision(pauses):
    client, sent = scripted(busy(status=429), httpx.ReadError(""), httpx.Response(502), {"revision": 7}, *[ANSWER] * 3)
    client.model("m").change(events=[{"user": 1, "item": 2}])
    assert len({(each.headers["idempotency-key"], each.content, each.url.path) for each in sent}) == 1
    assert (sent[0].url.path, pauses[0], 0 < max(pauses[1:]) < 1) == ("/under/v1/models/m/changes", 2, True)
    assert client.model("m").recommend(user=1).results[0].id == "a"
    client.model("m").recommend(user=1, min_revision=0)
    client.model("other").recommend(user=1)
    assert [json.loads(each.content).get("min_revision") for each in sent[4:]] == [7, 0, None]


@pytest.mark.parametrize(
    ("outcomes", "facts", "waits"),
    [
        ([busy()] * 4, ("overloaded", 503, "abc"), 3),
        ([busy("20")] * 2, ("overloaded", 503, "abc"), 1),
        ([busy(formatdate(4e9, usegmt=True))], ("overloaded", 503, "abc"), 0),
        ([busy("soon"), busy(status=500)], ("overloaded", 500, "abc"), 1),
        ([httpx.Response(404, text="<html>")], ("http_error", 404, None), 0),
        ([httpx.Response(200, text="<html>")], ("bad_answer", 200, None), 0),
        ([httpx.ConnectError("refused")] * 4, ("connection_failed", None, None), 3),
        ([httpx.ReadTimeout("")] * 4, ("timeout", None, None), 3),
    ],
)
def test_retries_are_bounded_in_number_and_time(pauses, outcomes, facts, waits):
    client, sent = scripted(*outcomes)
    with pytest.raises(TopdotError) as failure:
        client.model("m").recommend(user=1)
    assert (failure.value.code, failure.value.status, failure.value.request_id) == facts
    assert (len(sent), len(pauses)) == (len(outcomes), waits)


def test_a_delete_whose_answer_was_lost_succeeds(pauses):
    scripted(httpx.ReadError(""), busy(status=404))[0].model("m").delete()
    with pytest.raises(TopdotError):
        scripted(httpx.ConnectError(""), busy(status=404))[0].model("m").delete()


def test_an_upload_whose_answer_was_lost_makes_one_version(service, pauses):
    class Losing(httpx.HTTPTransport):
        def handle_request(self, request):
            (response := super().handle_request(request)).read()
            if not pauses:
                raise httpx.ReadError("lost")
            return response

    with Client(service.url, "secret", transport=Losing()) as client:
        job = client.model("once").upload(items=np.eye(3))
        assert [each.id for each in client.jobs().jobs if each.model == "once"] == [job.id]


def test_a_result_that_is_cut_short_is_an_error_and_leaves_no_file(tmp_path):
    def cut():
        yield b'{"id": "a\xe2\x80\xa8"}\n{"id"'
        raise httpx.ReadError("reset")

    job = {"id": "a", "state": "succeeded", "progress": 1, "kind": "k", "model": "m", "version": "1", "created": 0}
    short = httpx.Response(200, content=b'{"id": "a"}\n')
    job = scripted(job | {"rows": 2}, *(httpx.Response(200, content=cut()) for _ in "12"), short)[0].job("a")
    rows = job.rows()
    assert next(rows) == {"id": "a\u2028"}
    for rest in (lambda: next(rows), lambda: job.download(tmp_path / "a.csv"), lambda: list(job.rows())):
        with pytest.raises(TopdotError, match="connection_failed"):
            rest()
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(TopdotError, match="bad_answer"):
        list(scripted(job.info.model_dump(mode="json"), httpx.Response(200, text="<html>\n"))[0].job("a").rows())
