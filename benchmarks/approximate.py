"""One query against approximate libraries, each at its fastest setting that reaches a recall of 0.95."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import faiss
import numpy as np
import scann
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.timing import Row, Truth, built, each, race
from benchmarks.vectors import chosen
from service_core import VectorIndex

QUERIES, RECALL = 500, 0.95
EFFORTS = [*range(1, 10), *range(10, 32, 2), *range(32, 64, 4), 64, 80, 96, 128, 192, 256, 384, 512]

Search = Callable[[np.ndarray], np.ndarray]


class Ladder(NamedTuple):
    """One built index, and its settings from the cheapest up."""

    cost: str
    settings: list[tuple[str, Search]]


def scann_ladders(items: np.ndarray) -> Iterator[Ladder]:
    for leaves in (int(len(items) ** 0.5) // 2, int(len(items) ** 0.5) * 2):
        for hashed in (True, False):
            builder = scann.scann_ops_pybind.builder(items, 10, "dot_product").tree(
                leaves, 8, training_sample_size=50_000
            )
            if hashed:
                builder = builder.score_ah(2, anisotropic_quantization_threshold=0.2).reorder(40)
            else:
                builder = builder.score_brute_force(quantize=True).reorder(20)
            index, cost = built(builder.build)

            def search(query: np.ndarray, visited: int, reordered: int, index: Any = index) -> np.ndarray:
                return index.search(query, leaves_to_search=visited, pre_reorder_num_neighbors=reordered)[0]

            for reordered in (20, 30, 40, 60, 80, 120, 160, 240, 320) if hashed else (12, 20):
                label = f"{'AH' if hashed else 'int8'}, {{}} of {leaves} leaves, reorder {reordered}"
                steps = [visited for visited in EFFORTS if visited <= leaves]
                yield Ladder(cost, [(label.format(n), partial(search, visited=n, reordered=reordered)) for n in steps])


def hnsw_ladders(items: np.ndarray) -> Iterator[Ladder]:
    for links in (16, 32):
        index = faiss.IndexHNSWFlat(items.shape[1], links, faiss.METRIC_INNER_PRODUCT)
        index.hnsw.efConstruction = 100
        with threadpool_limits(2):
            _, cost = built(partial(index.add, items))

        def search(query: np.ndarray, settings: Any, index: Any = index) -> np.ndarray:
            return index.search(query[None], 10, params=settings)[1][0]

        steps = [(f"M {links}, ef {n}", faiss.SearchParametersHNSW(efSearch=n)) for n in EFFORTS if n >= 8]
        yield Ladder(cost, [(label, partial(search, settings=each)) for label, each in steps])


def finalists(ladders: Iterator[Ladder], queries: np.ndarray, truth: Truth) -> dict[str, Search]:
    """Return the first setting of each ladder that reaches the recall, or if none does, the one that comes closest."""
    passing, closest = {}, (0.0, {})
    for ladder in ladders:
        for label, search in ladder.settings:
            recall = truth.recall(each(search, queries)())
            setting = {f"{label}; {ladder.cost}": search}
            closest = max(closest, (recall, setting), key=lambda pair: pair[0])
            if recall >= RECALL:
                passing |= setting
                break
    return passing or closest[1]


def one_query() -> Iterator[Row]:
    for name, factors in datasets.factor_sets():
        yield from _rows(name, factors)


def _rows(name: str, factors: datasets.Factors) -> Iterator[Row]:
    queries = factors.users[chosen(len(factors.users), QUERIES)]
    ours, cost = built(partial(VectorIndex, factors.items))
    work = f"One query, top 10; {cost}"
    truth = Truth(queries.astype(float) @ factors.items.T, 10)
    for peer, ladders in (("ScaNN", scann_ladders), ("Faiss HNSW", hnsw_ladders)):
        searches = finalists(ladders(factors.items), queries, truth)
        heats = race({label: each(search, queries) for label, search in searches.items()}, repeats=3)
        label = min(heats, key=lambda label: heats[label].seconds)
        runners = {
            "ours": each(lambda query: ours.search(query, 10).rows, queries),
            label: each(searches[label], queries),
        }
        mine, theirs = race(runners, repeats=15, per=len(queries)).values()
        recalls = truth.recall(mine.result), truth.recall(theirs.result)
        yield Row(work, name, mine.seconds, recalls[0], f"{peer} ({label})", theirs.seconds, recalls[1])
