import os
import socket

import pytest

from tests.server import eventually, problem, serving, topdot

READ, ADMIN = "read-secret-2", "admin-secret"


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    env = {"TOPDOT_READ_KEYS": f"read-secret-1, {READ}", "TOPDOT_ADMIN_KEYS": ADMIN}
    with serving(tmp_path_factory.mktemp("locked"), "--demo", env=env) as server:
        yield server


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_every_route_wants_the_right_key(locked):
    walked = 0
    for template, operations in locked.http.get("/openapi.json").json()["paths"].items():
        for method in operations:
            path = template.format(name="absent", id="0" * 32)
            none, wrong, reader, admin = (
                locked.http.request(method, path, headers=headers)
                for headers in ({}, bearer(READ[:-1]), bearer(READ), bearer(ADMIN))
            )
            if path in ("/livez", "/readyz"):
                assert {each.status_code for each in (none, wrong, reader, admin)} == {200}
                continue
            for refused in (none, wrong):
                problem(refused, 401)
                assert refused.headers["www-authenticate"] == "Bearer"
            if path.startswith("/v1/jobs") or method in ("put", "delete"):
                problem(reader, 403)
            else:
                assert reader.status_code == admin.status_code
            assert admin.status_code in (200, 404, 422), (method, path)
            walked += 1
    assert walked >= 27


def test_a_key_is_checked_before_the_body_is_read(locked):
    with socket.create_connection(("127.0.0.1", int(locked.url.rpartition(":")[2])), timeout=10) as connection:
        connection.sendall(b"PUT /v1/models/x HTTP/1.1\r\nHost: a\r\nContent-Length: 999999999999\r\n\r\n")
        assert connection.recv(99).startswith(b"HTTP/1.1 401")


def test_keys_are_never_logged_and_open_pages_hold_no_ids(locked):
    locked.http.get(f"/v1/models?key={READ}", headers=bearer(ADMIN) | {"X-Request-ID": "last-one"})
    eventually(lambda: "last-one" in locked.log.read_text())
    assert "secret" not in locked.log.read_text()
    assert "ada-hiking" not in locked.http.get("/openapi.json").text
    assert locked.http.get("/").is_success


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "evil.example"}, "foreign_host"),
        ({"Host": "localhost.evil.example:8000"}, "foreign_host"),
        ({"Host": "127.0.0.1.evil.example"}, "foreign_host"),
        ({"Origin": "http://evil.example"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Host": "localhost:8000", "Origin": "http://localhost:3000"}, "foreign_origin"),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, None),
        ({"Host": "[::1]:8000"}, None),
    ],
)
def test_without_keys_only_this_machines_own_pages_may_call(demo, headers, code):
    assert demo.http.get("/v1/models", headers=headers).json().get("code") == code
    assert demo.http.get("/readyz", headers=headers).is_success


@pytest.mark.parametrize(
    ("env", "cause"), [({}, "TOPDOT_ALLOW_ANONYMOUS"), ({"TOPDOT_READ_KEYS": " , "}, "holds no key")]
)
def test_without_keys_it_does_not_listen_beyond_loopback(tmp_path, env, cause):
    done = topdot("serve", "--host", "0.0.0.0", "--data-dir", tmp_path, check=False, env=os.environ | env)
    assert done.returncode == 1
    assert cause in done.stderr
