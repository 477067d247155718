import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from tests.server import eventually, problem, serving

LIMIT = 1 << 20
ITEMS = b"id,a,b\nx,1.5,0.5\ny,0.5,2.5\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    env = {"TOPDOT_MAX_UPLOAD_BYTES": str(LIMIT)}
    with serving(tmp_path_factory.mktemp("uploads") / "data", env=env, worker=True) as running:
        yield running


def upload(server, name, files, **options):
    response = server.http.put(f"/v1/models/{name}", files=files, data=options)
    assert response.status_code == 202, response.text
    job = eventually(lambda: (job := server.http.get(response.headers["location"]).json())["finished"] and job, 60)
    return job


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def test_upload_roll_back_and_delete(server):
    def best():
        answer = server.ask("m/recommend", vector=[1, 1], k=1)
        return answer["version"], answer["results"][0]["score"]

    upload(server, "m", {"items": ("items.csv.gz", gzip.compress(ITEMS))})
    upload(server, "m", {"items": ("items.csv", ITEMS)}, **{"global-bias": "10", "format.items.separator": ","})
    assert best() == ("2", 13)
    failed = upload(server, "m", {"items": ("items.csv", ITEMS + b"z,1.5\n")})
    assert (failed["state"], best()) == ("failed", ("2", 13))
    assert failed["error"].startswith("items.csv, line 4")
    assert server.http.put("/v1/models/m/active", json={"version": "1"}).json()["versions"] == ["1", "2"]
    assert best() == ("1", 3)
    problem(server.http.put("/v1/models/m/active", json={"version": "9"}), 404)
    assert upload(server, "m", {"items": ("items.csv", ITEMS)}, activate="false")["version"] == "3"
    assert best() == ("1", 3)
    for options in ({"activate": "no!"}, {"no-activate": "true"}):
        refused = server.http.put("/v1/models/m", files={"items": ("items.csv", ITEMS)}, data=options)
        assert "`activate`" in problem(refused, 422)["detail"]
    assert server.http.delete("/v1/models/m").status_code == 204
    problem(server.http.delete("/v1/models/m"), 404)


def test_other_kinds_several_files_and_a_folder(server):
    upload(server, "g", {"file": ("e.txt", b"1 2\n2 3\n")}, kind="graph")
    assert server.ask("g/links", node=1)["results"] == [{"id": "3", "score": 1}]
    upload(
        server,
        "r",
        [("files", ("r.csv", b"1,1,5\n1,2,3\n")), ("files", ("r.csv", b"2,2,4\n"))],
        kind="ratings",
        rank="1",
    )
    assert server.http.get("/v1/models/r").json()["sizes"]["seen"] == 3
    parts = [
        ("from", (f"als/{side}Factors/part-0.parquet", parquet(id=[7], features=[[2.0]]))) for side in ("user", "item")
    ]
    assert upload(server, "s", parts)["error"] is None
    assert server.ask("s/recommend", user=7)["results"] == [{"id": "7", "score": 4}]


def test_a_folder_of_parts_with_codes_for_none(server):
    parts = [
        ("files", (f"log/user={user}/0.parquet", parquet(item=["a", "b", None], rating=[4, rating, 1])))
        for user, rating in (("ann", -1), ("bob", 2))
    ]
    job = upload(server, "p", parts, kind="ratings", rank="1", missing="-1", **{"skip-incomplete": "true"})
    assert job["error"] is None
    assert server.http.get("/v1/models/p").json()["sizes"]["seen"] == 3


def test_names_cannot_leave_the_data_folder_or_name_a_path(server):
    outside = server.data_dir.parent
    (own := outside / "own.csv").write_bytes(ITEMS)
    for name in ("../" * 4 + "escaped.csv", str(outside / "escaped.csv"), "..", "~"):
        assert upload(server, "n", {"items": (name, ITEMS)})["state"] == "succeeded"
    upload(server, "n", {"from": ("../" * 4 + "escaped.csv", ITEMS)})
    for path in (str(own), "from", "../x"):
        response = server.http.put("/v1/models/n", files={"items": ("i.csv", ITEMS)}, data={"users": path})
        assert "uploaded file" in problem(response, 422)["detail"]
    problem(server.http.put("/v1/models/%2E%2E", files={"items": ITEMS}), 422)
    assert sorted(path.name for path in outside.iterdir()) == ["data", "own.csv"]


ZEROS = written(lambda file: np.savez_compressed(file, items=np.zeros((LIMIT // 8 + 1, 1))))


@pytest.mark.parametrize(
    "content",
    [
        bytes(LIMIT + 1),
        gzip.compress(bytes(LIMIT + 1)),
        ZEROS,
        gzip.compress(ZEROS),
        parquet(a=np.zeros(LIMIT // 4 + 1)),
        bz2.compress(bytes(LIMIT + 1)),
        lzma.compress(parquet(a=np.zeros(LIMIT // 4 + 1))),
        pa.compress(bytes(LIMIT + 1), "zstd", asbytes=True),
        zipped("a.csv.gz", gzip.compress(bytes(LIMIT + 1))),
        written(lambda file: feather.write_feather(pa.table({"a": ["0" * LIMIT]}), file, compression="zstd")),
        parquet(v=[{"type": 0, "size": 20_000, "indices": [0], "values": [1.0]}] * 20),
    ],
    ids=[
        "plain",
        "gzip",
        "npz",
        "npz in gzip",
        "parquet",
        "bz2",
        "parquet in xz",
        "zstd",
        "gzip in zip",
        "feather",
        "sparse",
    ],
)
def test_an_upload_past_the_limit_is_refused_and_leaves_nothing(server, content):
    response = server.http.put("/v1/models/big", files={"items": ("items", content)})
    assert "TOPDOT_MAX_UPLOAD_BYTES" in problem(response, 413)["detail"]
    assert not list((server.data_dir / "staging").glob("*"))


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"json": {"items": "x"}}, "multipart"),
        ({"files": {"itms": ITEMS}}, "Use items"),
        ({"files": {"items": ITEMS}, "data": {"kind": "cube"}}, "factors, ratings"),
        ({"content": b"--b\r\n\r\nx", "headers": {"content-type": "multipart/form-data; boundary=b"}}, "ends before"),
        ({"content": b"nonsense", "headers": {"content-type": "multipart/form-data; boundary=b"}}, "multipart|ends"),
    ],
)
def test_a_malformed_upload_names_its_fault(server, request_, cause):
    assert re.search(cause, problem(server.http.put("/v1/models/bad", **request_), 422)["detail"])
