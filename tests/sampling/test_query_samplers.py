"""The samplers for one query: random ones against their formulas, the others against plain references."""

import math
import tracemalloc

import numpy as np
import pytest

from service_core import VectorIndex
from service_core.sampling import wedge
from service_core.sampling.ordered import ordered_columns
from service_core.sampling.request import Request, ThreadScratch
from service_core.search.sampled import ROW_METHODS
from tests.oracle import vectors
from tests.sampling.test_walk_votes import LIMIT, matrix, walks

cases = pytest.mark.parametrize(
    ("values", "sparse"), [("signed", False), ("signed", True), ("non-negative", False), ("binary", True)]
)


def setting(values, sparse):
    """Return a matrix, a signed query, and a function from a method and its settings to every row's vote."""
    rows, query = matrix(1, 40, values, sparse), matrix(2, 1, "signed", sparse=False)[0]
    tables, columns = walks(rows, sparse), np.flatnonzero(query).astype(np.int32)
    request = Request(columns, query[columns], tables, lambda: ordered_columns(tables), ThreadScratch(len(rows)))

    def votes(method, **settings):
        cast, totals = ROW_METHODS[method].vote(request._replace(**settings)), np.zeros(len(rows))
        totals[cast.keys] = cast.totals
        return totals

    return rows.astype(float), query.astype(float), votes


def plain_dwedge(rows, query, samples):
    votes, norms = np.zeros(len(rows)), np.abs(rows).sum(axis=0)
    for column, share in enumerate(np.abs(query) * norms / (np.abs(query) @ norms) * samples):
        spent = 0
        for row in np.argsort(-np.abs(rows[:, column]), kind="stable"):
            if spent < share:
                count = math.ceil(share * abs(rows[row, column]) / norms[column])
                votes[row] += np.sign(query[column] * rows[row, column]) * count
                spent += count
    return votes


@cases
@pytest.mark.parametrize("samples", [1, 50, 999])
def test_dwedge_equals_its_definition(values, sparse, samples):
    rows, query, votes = setting(values, sparse)
    assert votes("dwedge", samples=samples).tolist() == plain_dwedge(rows, query, samples).tolist()


@pytest.mark.parametrize(("values", "sparse"), [("signed", False), ("signed", True), ("non-negative", False)])
@pytest.mark.parametrize("budget", [1, 7, 100])
def test_greedy_picks_the_eligible_rows_with_the_largest_single_product(values, sparse, budget):
    rows, query, votes = setting(values, sparse)
    products = np.where((query != 0) & ((rows != 0) | (not sparse)), rows * query, -np.inf).max(axis=1)
    allowed, excluded = np.arange(40) % 5 != 0, np.arange(0, 40, 3, dtype=np.int32)
    products[~allowed] = products[excluded] = -np.inf
    expected = np.where((products >= np.sort(products)[::-1][:budget][-1]) & np.isfinite(products), products, 0)
    assert votes("greedy", budget=budget, allowed=allowed, excluded=excluded).tolist() == expected.tolist()


@cases
@pytest.mark.parametrize("method", ["wedge", "basic", "ddiamond", "diamond"])
def test_random_votes_average_their_formula(values, sparse, method):
    rows, query, votes = setting(values, sparse)
    scores, weight, norm, samples = rows @ query, np.abs(query) @ np.abs(rows).sum(axis=0), np.abs(query).sum(), 301
    expected = {
        "wedge": samples * scores / weight,
        "basic": samples * scores / norm,
        "ddiamond": plain_dwedge(rows, query, samples) * scores / norm,
        "diamond": samples * scores**2 / (weight * norm),
    }[method]
    runs = np.array([votes(method, samples=samples, seed=seed) for seed in range(400)])
    errors = runs.std(axis=0, ddof=1) / len(runs) ** 0.5 + 1e-9
    assert (np.abs(runs.mean(axis=0) - expected) / errors).max() < LIMIT
    assert (np.abs(runs.mean(axis=0) - 1.2 * expected) / errors).max() > LIMIT


def test_cached_draws_change_no_answer(monkeypatch):
    *_, fresh = setting("signed", False)
    expected = fresh("wedge", samples=5000, seed=3).tolist()
    monkeypatch.setattr(wedge, "CACHED_DRAWS", 7 * 500)
    monkeypatch.setattr(wedge, "ROUND", 999)
    *_, used = setting("signed", False)
    for samples, seed in ((9000, 4), (100, 3), (20_000, 3)):
        used("wedge", samples=samples, seed=seed)
    assert used("wedge", samples=5000, seed=3).tolist() == expected


@pytest.mark.parametrize("method", ["diamond", "wedge", "dwedge", "ddiamond", "greedy"])
def test_a_query_allocates_nothing_as_long_as_the_catalogue(method):
    items = vectors(0, 100_000, 3, "signed")
    index = VectorIndex(items)
    index.search(items[0], method=method, samples=100)
    tracemalloc.start()
    index.search(items[1], method=method, samples=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(items) // 2


@pytest.mark.parametrize("method", ROW_METHODS)
def test_a_time_limit_gives_a_full_list_from_fewer_samples(method):
    items = vectors(0, 3000, 20, "signed")
    hits = VectorIndex(items).search(items[0], method=method, samples=10**10, budget=3000, time_limit_ms=1e-6)
    assert len(hits.rows) == 10
    assert hits.stats["scored"] < 3000 if method == "greedy" else hits.stats["samples"] < 10**10


@pytest.mark.parametrize("method", ["diamond", "wedge"])
def test_a_pilot_chooses_the_samples_that_the_bound_asks_for(method):
    items = vectors(0, 500, 8, "binary")
    query, index = np.ones(8), VectorIndex(items)
    hits = index.search(query, 3, method=method)
    threshold, weight = np.sort(items.sum(axis=1))[-3], items.sum()
    needed = {
        "diamond": 12 * 8 * weight * math.log(2 * 500 / 0.05) / threshold**2,
        "wedge": 3 * weight * math.log(500) / (threshold**0.5 - (threshold / 4) ** 0.5) ** 2,
    }[method]
    assert hits.stats["guarantee"] == {"applies": True, "met": True, "samples_needed": math.ceil(needed)}
    assert hits.stats["samples"] == math.ceil(needed)
    assert index.search(query, 3, method=method, samples=hits.stats["samples"]).rows.tolist() == hits.rows.tolist()
    assert not index.search(query, 3, method=method, time_limit_ms=1e-6).stats["guarantee"]["met"]
    assert not index.search(query * [1, 1, 1, 1, 1, 1, 1, -1], method=method).stats["guarantee"]["applies"]
