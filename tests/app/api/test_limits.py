"""Limits, overload and shutdown, on a service whose memory is capped."""

import json
import resource
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.server import eventually, listening, problem, serving

ADA = {"user": "ada-hiking"}
ENDLESS = {"method": "diamond", "samples": 10**8}
SPARE_MEMORY = 1 << 30
BODY = 16 << 20

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="capping another process needs Linux")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    env = {"TOPDOT_THREADS": "1", "TOPDOT_MAX_WAITING": "4"}
    with serving(tmp_path_factory.mktemp("limits"), "--demo", env=env) as running:
        running.http.get("/v1/jobs")
        used = int(Path(f"/proc/{running.process.pid}/statm").read_text().split()[5]) * resource.getpagesize()
        resource.prlimit(running.process.pid, resource.RLIMIT_DATA, (used + SPARE_MEMORY,) * 2)
        yield running


def waiting(server):
    line = next(line for line in server.http.get("/metrics").text.splitlines() if 'waiting{lane="heavy"}' in line)
    return float(line.split()[-1])


@pytest.mark.parametrize(
    ("path", "body", "status", "named"),
    [
        ("models/shop/recommend", lambda: {**ADA, "k": 10_001}, 422, "MAX_K"),
        ("models/shop/pairs", lambda: {"k": 100_001}, 422, "MAX_PAIRS"),
        ("models/shop/recommend", lambda: {**ADA, "offset": 100_001}, 422, "MAX_OFFSET"),
        ("models/shop/recommend/batch", lambda: {"queries": [ADA] * 10_001}, 422, "MAX_BATCH"),
        ("models/shop/recommend/batch", lambda: {"queries": [{**ADA, "k": 101}] * 10_000}, 422, "MAX_BATCH_RESULTS"),
        ("models/shop/recommend", lambda: {**ADA, "exclude": [1] * 1_000_001}, 422, "MAX_IDS"),
        ("models/shop/recommend", lambda: {"history": ["a"] * 1_000_001}, 422, "MAX_IDS"),
        ("models/shop/recommend", lambda: {**ADA, "include": [None] * 2_000_000}, 422, "include"),
        ("models/shop/recommend", lambda: {"vector": [""] * 3_000_000}, 422, "vector"),
        ("models/shop/recommend", lambda: {"max_per": dict.fromkeys(range(10**6), 0)}, 422, "5,000 keys"),
        ("models/shop/changes", lambda: {"items": [dict.fromkeys(range(200_000))]}, 422, "5,000 keys"),
        ("models/shop/recommend", lambda: {**ADA, "where": {"price": {"all": [1] * 10_001}}}, 422, "under all"),
        ("models/shop/pairs", lambda: {"samples": 10**8 + 1}, 422, "MAX_SAMPLES"),
        ("models/shop/pairs", lambda: {"budget": 10**6 + 1}, 422, "MAX_BUDGET"),
        ("models/shop/pairs", lambda: {"time_limit_ms": 10_001}, 422, "MAX_TIME_MS"),
        ("jobs", lambda: {"model": "shop", "kind": "pairs", "request": {"k": 10**7 + 1}}, 422, "MAX_JOB_RESULTS"),
        (
            "jobs",
            lambda: {"model": "shop", "kind": "pairs", "request": {"samples": 10**11 + 1}},
            422,
            "MAX_JOB_SAMPLES",
        ),
        ("models/shop/recommend", lambda: b" " * (BODY + 1), 413, "MAX_BODY_BYTES"),
        ("models/shop/recommend", lambda: iter([b" " * BODY, b" "]), 413, "MAX_BODY_BYTES"),
        ("jobs", lambda: iter([b" " * BODY, b" "]), 413, "MAX_BODY_BYTES"),
        ("models/shop/recommend", lambda: b'{"where": {"a":' + b"[" * 10**6, 422, "recursion"),
        ("jobs", lambda: b'{"request":' * 10**5, 422, "recursion"),
    ],
)
def test_input_just_past_a_limit_is_refused_and_the_next_query_succeeds(server, path, body, status, named):
    content = json.dumps(made) if isinstance(made := body(), dict) else made
    assert named in problem(server.http.post(f"/v1/{path}", content=content), status)["detail"]
    assert server.ask("shop/recommend", **ADA)["results"]


def test_a_compressed_body_is_not_unpacked(server):
    problem(server.http.post("/v1/models/shop/pairs", content=b"x", headers={"Content-Encoding": "gzip"}), 415)


def test_overload_is_shed_while_probes_and_short_queries_answer(server):
    def heavy(number):
        time.sleep(number * 0.025)  # Each takes 250 ms, so this is ten times what one thread sustains.
        return server.http.post("/v1/models/shop/pairs", json=ENDLESS | {"time_limit_ms": 250})

    with ThreadPoolExecutor(60) as pool:
        flood, answered = [pool.submit(heavy, number) for number in range(60)], 0
        while not all(each.done() for each in flood):
            assert server.http.get("/readyz").is_success
            answered += bool(server.ask("shop/recommend", **ADA)["results"])
    shed = [each.result() for each in flood if each.result().status_code != 200]
    assert answered > 1
    assert 0 < len(shed) < 60
    assert {(problem(each, 503)["code"], each.headers["retry-after"]) for each in shed} == {("overloaded", "1")}


def test_a_search_stops_when_its_caller_has_gone(server):
    body = json.dumps(ENDLESS).encode()
    head = b"POST /v1/models/shop/pairs HTTP/1.1\r\nHost: localhost\r\nX-Request-ID: gone\r\nContent-Length: %d\r\n\r\n"
    callers = [socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)) for _ in range(3)]
    for caller in callers:
        caller.sendall(head % len(body) + body)
    eventually(lambda: waiting(server) == 2)
    for caller in callers:
        caller.close()
    # Were the three still running, this one's time would be up before its turn came.
    assert (
        server.ask("shop/pairs", method="diamond", samples=100_000, time_limit_ms=5000)["stats"]["samples"] == 100_000
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_refuses_new_connections_and_lets_requests_finish(demo, workers):
    body = b'{"k": 3}'
    head = b"POST /v1/models/shop/pairs HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(body)
    with serving(demo.data_dir, "--workers", workers) as server:
        port = httpx.URL(server.url).port
        with socket.create_connection(("127.0.0.1", port), timeout=20) as caller:
            caller.sendall(head)
            assert caller.recv(99).startswith(b"HTTP/1.1 100")  # The request runs, and cannot end without its body.
            server.process.terminate()
            eventually(lambda: not listening(port), 10)
            caller.sendall(body)
            assert len(json.loads(caller.makefile("rb").read().partition(b"\r\n\r\n")[2])["results"]) == 3
        server.process.wait(30)


def test_after_sigterm_an_open_connection_still_gets_one_answer(demo):
    with serving(demo.data_dir) as server:
        server.ask("shop/recommend", user="ada-hiking")
        server.process.terminate()
        eventually(lambda: not listening(httpx.URL(server.url).port), 10)
        response = server.http.post("/v1/models/shop/recommend", json={"user": "ada-hiking"})
        assert (response.status_code, response.headers["connection"]) == (200, "close")
