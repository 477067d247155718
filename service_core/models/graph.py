"""An undirected graph: likely missing links, and pairs by common neighbours."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from service_core.errors import InvalidInputError
from service_core.kernels.clock import NEVER, Deadline
from service_core.kernels.convert import as_sparse
from service_core.kernels.found import Found
from service_core.kernels.goal import DOT, JACCARD, Goal, goal_for
from service_core.kernels.sparse import NO_LISTS, Sparse, members
from service_core.kernels.topk import split_keys
from service_core.models.answers import Answer, check_explained, pair_answer, skip
from service_core.models.catalogue import Catalogue, Notes
from service_core.models.data import GraphData, Progress
from service_core.models.eligible import Eligible
from service_core.models.ids import IdTable, id_table
from service_core.models.methods import goal_of, method_of
from service_core.models.pair_search import PairSearch
from service_core.models.queries import LinksQuery, PairsQuery, TopLinksQuery
from service_core.models.sampled import WALK_METHODS
from service_core.models.sparse_set import ENTRIES_PER_MICROSECOND, UNWEIGHTED, SparseSet, SparseTables, Weights

WEIGHTED_SCORES = ("adamic_adar", "resource_allocation")


class GraphTables(NamedTuple):
    ids: IdTable
    adjacency: SparseTables
    paths: np.ndarray  # from each node, the number of paths of two edges


class GraphModel:
    kind = "graph"

    def __init__(self, tables: GraphTables) -> None:
        self.tables = tables
        self.nodes = Catalogue(tables.ids, "node")
        self._set = SparseSet(tables.adjacency)
        self._edges = self._set.matrix.rows

    @classmethod
    def build(cls, data: GraphData, progress: Progress) -> "GraphModel":
        progress("Computing the sampling weights")
        given = data.adjacency
        pattern = csr_array((np.ones(given.nnz, np.int8), given.indices, given.indptr), given.shape)
        edges, _, degrees = as_sparse(pattern, "The graph", by_columns=False)
        adjacency = SparseSet.of(Sparse(edges, edges, degrees))
        # For a binary symmetric matrix, a column's weight is the sum of its neighbours' degrees.
        paths = adjacency.walks().column_weights
        return cls(GraphTables(id_table(data.ids, adjacency.count), adjacency.tables, paths))

    def catalogues(self) -> Mapping[str, Catalogue]:
        return {"node": self.nodes}

    def sizes(self) -> dict[str, int]:
        return {"nodes": self.nodes.size, "edges": len(self._edges.indices) // 2}

    def work(self, query: LinksQuery) -> float:
        """Return about the most microseconds that an exact search for one node can take."""
        node = self.nodes.ids.find(query.node)
        weighing = 0 if query.score not in WEIGHTED_SCORES or "_weights" in vars(self) else self.nodes.size
        return 0 if node is None else (self.tables.paths[node] + weighing) / ENTRIES_PER_MICROSECOND

    def links(self, query: LinksQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the nodes that one node is likeliest to gain an edge to."""
        notes: Notes = {}
        node = self.nodes.ids.row(query.node)
        found = self.links_of(node, self.nodes.excluding(query.exclude, notes), query, deadline)
        results = self.nodes.hits(found)
        if query.explain:
            self._explain(results, np.full(len(results), node), found.keys)
        return Answer(results, found.exact, found.stats, notes)

    def links_of(self, node: int, eligible: Eligible, query: TopLinksQuery, deadline: Deadline) -> Found:
        """Return the page of eligible nodes for the node in one row."""
        eligible = eligible.without(members(self._edges, node))
        goal, weights = self._scoring(query)
        method = method_of(query, deadline)
        method.require(() if goal.metric == JACCARD else WALK_METHODS, f"links by {query.score}")
        found = self._set.search(None, node, query.offset + query.k, goal, eligible, method, weights)
        return skip(found, query.offset)

    def top_links(self, query: TopLinksQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the likeliest missing edges of the whole graph."""
        found = self.link_search(query).page(query, deadline)
        answer = pair_answer(found, self.nodes, self.nodes)
        if query.explain:
            self._explain(answer.results, *split_keys(found.keys))
        return answer

    def link_search(self, query: TopLinksQuery) -> PairSearch:
        goal, weights = self._scoring(query)
        find = partial(self._set.pairs, None, excluded=self._edges, weights=weights)
        return PairSearch(self.nodes, self.nodes, goal, find)

    def pairs(self, query: PairsQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the pairs of nodes whose neighbours agree most, joined or not."""
        return pair_answer(self.pair_search(query).page(query, deadline), self.nodes, self.nodes)

    def pair_search(self, query: PairsQuery) -> PairSearch:
        if query.between:
            raise InvalidInputError("`between` applies to factors. A graph pairs its nodes; leave it out.")
        find = partial(self._set.pairs, None, excluded=self._edges if query.exclude_seen else NO_LISTS)
        return PairSearch(self.nodes, self.nodes, goal_of(query.metric, query.order, query.min_score), find)

    def _scoring(self, query: TopLinksQuery) -> tuple[Goal, Weights]:
        goal = goal_for(JACCARD if query.score == "jaccard" else DOT, min_score=query.min_score)
        return goal, self._weights[query.score] if query.score in WEIGHTED_SCORES else UNWEIGHTED

    @cached_property
    def _weights(self) -> dict[str, Weights]:
        degrees = self._set.matrix.squares
        # A node of degree 1 is nobody's common neighbour, and weight 0 keeps it out of the bounds.
        common, safe = degrees > 1, np.maximum(degrees, 2)
        values = {"adamic_adar": common / np.log(safe), "resource_allocation": common / safe}
        return {name: Weights(name, weights) for name, weights in values.items()}

    def _explain(self, results: list[dict[str, Any]], lefts: np.ndarray, rights: np.ndarray) -> None:
        parts = 0
        for result, left, right in zip(results, lefts.tolist(), rights.tolist(), strict=True):
            common = np.intersect1d(members(self._edges, left), members(self._edges, right), assume_unique=True)
            check_explained(parts := parts + len(common))
            result["explanation"] = {"common_neighbors": self.nodes.ids.names(common.tolist())}
