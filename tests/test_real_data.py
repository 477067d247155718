"""Real files in through the command line, answers out over HTTP, against brute force and other libraries."""

import gzip

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from implicit.cpu.als import AlternatingLeastSquares
from implicit.cpu.bpr import BayesianPersonalizedRanking
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

from app.cli.main import cli
from benchmarks import datasets as public
from tests.oracle import check, link_scores, true_scores
from tests.server import eventually, serving

KNOWN = {"Slashdot": (1447, 108), "GitHub": (2411, 113), "cnr-2000": (18235, 947)}


@pytest.fixture(scope="module")
def server(datasets, tmp_path_factory):
    with serving(tmp_path_factory.mktemp("real")) as running:
        yield running


def publish(server, kind, name, *arguments):
    if server.http.get(f"/v1/models/{name}").status_code == 404:
        done = CliRunner().invoke(
            cli, list(map(str, ["import", kind, name, *arguments, "--data-dir", server.data_dir]))
        )
        assert done.exit_code == 0, done.output
        eventually(lambda: server.http.get(f"/v1/models/{name}").is_success)


def found(answer, **sides):
    """Return the rows and scores of an answer; `sides` maps each field to its rows by id."""
    results = answer["results"]
    places = tuple(np.array([rows[each[side]] for each in results], int) for side, rows in sides.items())
    return places, [each["score"] for each in results]


def rows_by_id(ids):
    return {str(name): row for row, name in enumerate(ids)}


def best_products(left, right, floor, within=False):
    """Return (score, left row, right row) of every product of at least `floor`, best first.

    Rows too short to reach it, by Cauchy-Schwarz, are not multiplied.
    """
    left_norms, right_norms = (np.linalg.norm(side.astype(float), axis=1) for side in (left, right))
    products = []
    for rows in np.array_split(np.argsort(-left_norms), len(left) // 200 + 1):
        others = np.flatnonzero(right_norms * left_norms[rows[0]] >= floor)
        scores = left[rows].astype(float) @ right[others].T.astype(float)
        products += [(scores[a, b], rows[a], others[b]) for a, b in zip(*np.nonzero(scores >= floor), strict=True)]
    return sorted((each for each in products if not within or each[1] < each[2]), key=lambda each: -each[0])


def test_a_spark_model(server, datasets):
    publish(server, "factors", "music", "--from", datasets / "spark-als-music")
    sides = {side: public.spark_side(datasets, side) for side in ("user", "item")}
    (user_ids, users), (item_ids, items) = sides.values()
    item_rows = rows_by_id(item_ids)
    for row in range(0, len(users), 3500):
        answer = server.ask("music/recommend", user=int(user_ids[row]))
        truth = [part[0] for part in true_scores(users[[row]], items)]
        check(found(answer, id=item_rows), truth, np.ones(len(items), bool), 10)
    for between in ("user-item", "item-item", "user-user"):
        (left_ids, left), (right_ids, right) = (sides[side] for side in between.split("-"))
        results = server.ask("music/pairs", k=100, between=between)["results"]
        expected = best_products(left, right, results[-1]["score"] * (1 - 1e-9), left is right)[:100]
        assert results == [
            {"left": str(left_ids[a]), "right": str(right_ids[b]), "score": pytest.approx(score, rel=1e-12)}
            for score, a, b in expected
        ]


def test_ratings_give_the_predictions_of_a_truncated_svd(server, datasets):
    path = datasets / "movietweetings" / "ratings.dat.gz"
    publish(server, "ratings", "movies", path, "--rank", 16)
    with gzip.open(path, "rt") as lines:
        users, films, ratings, _ = zip(*(line.split("::") for line in lines), strict=True)
    (user_ids, user_rows), (film_ids, film_rows) = (np.unique(ids, return_inverse=True) for ids in (users, films))
    matrix = sp.csr_array((np.array(ratings, float), (user_rows, film_rows)))
    basis = svds(matrix, 16, rng=0)[2]
    tastes, rows = matrix @ basis.T, rows_by_id(film_ids)
    for user in range(0, len(user_ids), 200):
        scores = tastes[user] @ basis
        scores[film_rows[user_rows == user]] = -np.inf
        (places,), served = found(server.ask("movies/recommend", user=str(user_ids[user])), id=rows)
        assert served == pytest.approx(scores[places], abs=1e-3)
        assert served == pytest.approx(np.sort(scores)[::-1][:10], abs=1e-3)
    served = [pair["score"] for pair in server.ask("movies/pairs", k=100)["results"]]
    assert served == pytest.approx(
        [each[0] for each in best_products(tastes, basis.T, served[-1] - 0.01)[:100]], abs=1e-3
    )


@pytest.mark.parametrize("name", KNOWN)
def test_a_graph(server, datasets, name):
    publish(server, "graph", name, datasets / "graphs" / public.GRAPH_FILES[name])
    ids, adjacency = public.graph(datasets, name)
    rows = rows_by_id(ids)

    for path in ("pairs", "links/top"):
        answer = server.ask(f"{name}/{path}", k=1000)
        (lefts, rights), scores = found(answer, left=rows, right=rows)
        hubs = np.flatnonzero(adjacency.sum(axis=1) >= scores[-1])  # No other node has that many neighbours.
        counts = sp.triu(adjacency[hubs] @ adjacency[hubs].T, 1, "csr")
        counts = (counts if path == "pairs" else counts - counts * adjacency[hubs][:, hubs]).tocoo()
        best = np.lexsort((counts.col, counts.row, -counts.data))[:1000]
        assert np.array_equal(
            [lefts, rights, scores], [hubs[counts.row[best]], hubs[counts.col[best]], counts.data[best]]
        )
        if path == "pairs":
            assert (scores[0], scores[-1]) == KNOWN[name]
            sampled = server.ask(f"{name}/pairs", k=100, method="diamond", samples=10**6, budget=10**4)["results"]
            assert sampled[:10] == answer["results"][:10]
            assert sum(pair in answer["results"][:100] for pair in sampled) >= 95

    for node in [*range(0, len(ids), len(ids) // 30), hubs[0]]:
        counts = (adjacency[[node]] @ adjacency).toarray()[0].astype(float)
        eligible = (counts > 0) & (adjacency[[node]].toarray()[0] == 0) & (np.arange(len(ids)) != node)
        check(found(server.ask(f"{name}/links", node=int(ids[node])), id=rows), (counts, 0 * counts), eligible, 10)


@pytest.mark.parametrize("score", ["common_neighbors", "adamic_adar", "resource_allocation", "jaccard"])
def test_link_scores_equal_networkx(server, datasets, tmp_path, score):
    publish(server, "graph", "GitHub", datasets / "graphs" / public.GRAPH_FILES["GitHub"])
    ids, adjacency = public.graph(datasets, "GitHub")
    graph = nx.from_scipy_sparse_array(adjacency)
    scorer = {
        "common_neighbors": lambda graph, pairs: ((a, b, len(nx.common_neighbors(graph, a, b))) for a, b in pairs),
        "adamic_adar": nx.adamic_adar_index,
        "resource_allocation": nx.resource_allocation_index,
        "jaccard": nx.jaccard_coefficient,
    }[score]
    for node in np.random.default_rng(0).choice(len(ids), 6).tolist():
        scores = np.zeros(len(ids))
        candidates = {far for near in graph[node] for far in graph[near]} - {node, *graph[node]}
        for _, other, value in scorer(graph, [(node, other) for other in candidates]):
            scores[other] = value
        answer = server.ask("GitHub/links", node=int(ids[node]), k=50, score=score)
        check(found(answer, id=rows_by_id(ids)), (scores, 1e-12 * scores), scores > 0, 50)

    part = adjacency[:2500, :2500].toarray() > 0
    np.savetxt(tmp_path / "part.txt", np.argwhere(part), "%d")
    publish(server, "graph", "part", tmp_path / "part.txt")
    scores, rows = link_scores(part, score), rows_by_id(range(2500))
    answer = server.ask("part/links/top", k=500, score=score)
    check(found(answer, left=rows, right=rows), (scores, 1e-12 * scores), np.triu((scores > 0) & ~part, 1), 500)


@pytest.mark.parametrize("order", ["largest", "magnitude"])
@pytest.mark.parametrize("file", ["add32.mtx.gz", "Maragal_6.npz"])
def test_a_signed_matrix(server, datasets, file, order):
    path = datasets / "matrices" / file
    publish(server, "sparse", file, "--left", path)
    matrix = sp.csr_array(sp.load_npz(path) if file.endswith("npz") else scipy.io.mmread(path, spmatrix=False))
    matrix = matrix.astype(np.float32).astype(float)
    product = sp.triu(matrix @ matrix.T, 1, "csr")
    rows, rank = rows_by_id(range(matrix.shape[0])), np.abs if order == "magnitude" else np.asarray
    places, scores = found(server.ask(f"{file}/pairs", k=1000, order=order), left=rows, right=rows)
    assert len(set(zip(*places, strict=True))) == 1000
    assert scores == pytest.approx(product[places], rel=1e-9, abs=0)
    assert rank(scores) == pytest.approx(np.sort(rank(product.data))[::-1][:1000], rel=1e-9, abs=0)


@pytest.fixture(scope="module", params=["als", "bpr"])
def trained(request, server, datasets, tmp_path_factory):
    """A model that implicit trained and saved, imported with its interactions."""
    seen, folder = public.gowalla(datasets), tmp_path_factory.mktemp(request.param)
    with threadpool_limits(1, "blas"):
        if request.param == "als":
            model = AlternatingLeastSquares(64, regularization=0.05, alpha=10, iterations=3, random_state=0)
        else:
            model = BayesianPersonalizedRanking(63, learning_rate=0.05, iterations=10, random_state=0)
        model.fit(seen, show_progress=False)
    model.save(folder / "model.npz")
    files = [flag for path in (datasets / "gowalla").glob("*.gz") for flag in ("--seen", path)]
    publish(server, "factors", request.param, "--from", folder / "model.npz", *files)
    return request.param, model, seen


def same_up_to_ties(results, ids, scores, tolerance=1e-4):
    assert [hit["score"] for hit in results] == pytest.approx(scores, abs=tolerance)
    clear = {str(name) for name, score in zip(ids, scores, strict=True) if score > scores[-1] + 2 * tolerance}
    assert clear <= {hit["id"] for hit in results}


def test_answers_equal_implicits(server, trained):
    name, model, seen = trained
    rows = np.random.default_rng(0).choice(seen.shape[0], 1000, replace=False)
    answers = server.ask(f"{name}/recommend/batch", queries=[{"user": row} for row in rows.tolist()])["answers"]
    for answer, *theirs in zip(answers, *model.recommend(rows, seen[rows]), strict=True):
        same_up_to_ties(answer["results"], *theirs)
    for row, ids, scores in zip(rows.tolist(), *model.similar_items(rows, N=11), strict=True):
        same_up_to_ties(
            server.ask(f"{name}/similar", item=row)["results"], ids[ids != row][:10], scores[ids != row][:10]
        )


@pytest.mark.parametrize("trained", ["als"], indirect=True)
def test_fold_in_and_explanations_equal_implicits(server, trained):
    _, model, seen = trained
    rng = np.random.default_rng(1)
    for user in rng.choice(seen.shape[0], 200, replace=False):
        events = seen[[user]]
        events.data = rng.integers(1, 4, events.nnz).astype(np.float32)
        history = [
            {"id": int(item), "weight": float(weight)} for item, weight in zip(events.indices, events.data, strict=True)
        ]
        results = server.ask("als/recommend", history=history, explain=True, k=5)["results"]
        scores = model.item_factors @ model.recalculate_user(0, events)
        scores[events.indices] = -np.inf
        best = np.argsort(-scores)[:5]
        same_up_to_ties(results, best, scores[best], 1e-3)
        total, parts, _ = model.explain(0, events, int(results[0]["id"]), N=events.nnz)
        assert results[0]["score"] == pytest.approx(total, abs=1e-3)
        ours = {part["id"]: part["score"] for part in results[0]["explanation"]["history"]}
        assert ours == pytest.approx({str(item): part for item, part in parts}, abs=1e-3)
