"""Sparse rows with signed values: similar rows, and top pairs."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from service_core.errors import InvalidInputError
from service_core.kernels.clock import NEVER, Deadline
from service_core.kernels.convert import as_sparse, check_same_width
from service_core.kernels.found import Found
from service_core.models.answers import Answer, pair_answer
from service_core.models.catalogue import Catalogue, Notes
from service_core.models.data import Progress, SparseData
from service_core.models.eligible import Eligible
from service_core.models.ids import IdTable, id_table
from service_core.models.listing import Lister
from service_core.models.methods import goal_of, method_of
from service_core.models.pair_search import PairSearch
from service_core.models.queries import ListQuery, PairsQuery, SimilarQuery
from service_core.models.sparse_set import ENTRIES_PER_MICROSECOND, SparseSet, SparseTables


class SparseSide(NamedTuple):
    ids: IdTable
    rows: SparseTables


class SparseModelTables(NamedTuple):
    left: SparseSide
    right: SparseSide | None


class SparseModel:
    kind = "sparse"

    def __init__(self, tables: SparseModelTables) -> None:
        self.tables = tables
        right = tables.right or tables.left
        self.lefts, self.rights = Catalogue(tables.left.ids, "row"), Catalogue(right.ids, "row")
        self._left = tables.right and SparseSet(tables.left.rows)
        self._right = SparseSet(right.rows)
        self._lister = Lister(self.rights, self._right.directions)

    @classmethod
    def build(cls, data: SparseData, progress: Progress) -> "SparseModel":
        progress("Computing the inverted lists and sampling weights")
        if data.right is not None:
            check_same_width(left=data.left, right=data.right)
        sides = []
        for name, matrix, ids in (("left", data.left, data.left_ids), ("right", data.right, data.right_ids)):
            if matrix is not None:
                rows = SparseSet.of(as_sparse(matrix, name))
                rows.walks()
                sides.append(SparseSide(id_table(ids, rows.count), rows.tables))
        return cls(SparseModelTables(sides[0], sides[1] if sides[1:] else None))

    def catalogues(self) -> Mapping[str, Catalogue]:
        return {"row": self.lefts}

    def sizes(self) -> dict[str, int]:
        sides = [self._left, self._right] if self._left else [self._right]
        rows = dict(zip(("left_rows", "right_rows"), (side.count for side in sides), strict=False))
        return rows | {"columns": self._right.width, "entries": sum(len(side.matrix.rows.indices) for side in sides)}

    def work(self, query: SimilarQuery) -> float:
        """Return about the most microseconds that an exact search for one row can take."""
        return len(self._right.matrix.rows.indices) / ENTRIES_PER_MICROSECOND

    def similar(self, query: SimilarQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the rows most like one row of `left`: those of `right`, if the model has one."""
        if query.item is None:
            raise InvalidInputError("A sparse model has no users. Name the row with `item`.")
        notes: Notes = {}
        row = self.lefts.ids.row(query.item)
        found = self.similar_to(row, query.metric, self.rights.eligible(query, notes), query, deadline, notes)
        return Answer(self.rights.hits(found, query.with_attributes), found.exact, found.stats, notes)

    def similar_to(
        self, row: int, metric: str, eligible: Eligible, query: ListQuery, deadline: Deadline, notes: Notes
    ) -> Found:
        """Return the page of eligible rows for one row of `left`."""
        goal, method = goal_of(metric, min_score=query.min_score), method_of(query, deadline)

        def search(k: int, eligible: Eligible) -> Found:
            return self._right.search(self._left, row, k, goal, eligible, method)

        return self._lister.page(search, eligible, query, goal, deadline, notes)

    def pairs(self, query: PairsQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the best pairs of rows that share a column."""
        return pair_answer(self.pair_search(query).page(query, deadline), self.lefts, self.rights)

    def pair_search(self, query: PairsQuery) -> PairSearch:
        if query.between or query.exclude_seen:
            field = "between" if query.between else "exclude_seen"
            raise InvalidInputError(f"`{field}` does not apply to a sparse model. Leave it out.")
        goal = goal_of(query.metric, query.order, query.min_score)
        return PairSearch(self.lefts, self.rights, goal, partial(self._right.pairs, self._left))
