"""The items or the users of a factors model."""

import numpy as np

from service_core.kernels.clock import Deadline
from service_core.kernels.found import Found
from service_core.kernels.goal import Goal
from service_core.kernels.jit import NO_I32
from service_core.kernels.sparse import members
from service_core.models.attributes import AttributeTable
from service_core.models.catalogue import Catalogue, Notes
from service_core.models.eligible import Eligible
from service_core.models.factor_tables import FactorSide
from service_core.models.listing import Lister
from service_core.models.methods import method_of
from service_core.models.queries import ListQuery
from service_core.models.vector_set import VectorSet


class Side(Catalogue):
    """A catalogue whose members have vectors and seen lists."""

    def __init__(self, tables: FactorSide, noun: str, attributes: dict[str, AttributeTable] | None = None) -> None:
        super().__init__(tables.ids, noun, attributes)
        self.set, self.seen_lists = VectorSet(tables.vectors), tables.seen
        self.has_seen = len(tables.seen.start) > 0
        self.lister = Lister(self, self.set.directions)

    def seen(self, row: int) -> np.ndarray:
        """Return the rows of the other side that one of ours has met."""
        return members(self.seen_lists, row) if self.has_seen else NO_I32

    def page(
        self,
        vector: np.ndarray,
        bias: float | None,
        eligible: Eligible,
        query: ListQuery,
        goal: Goal,
        deadline: Deadline,
        notes: Notes,
    ) -> Found:
        """Return the page of our rows that a query asks for, ranked against a vector."""
        method = method_of(query, deadline)

        def search(k: int, eligible: Eligible) -> Found:
            return self.set.search(vector, bias, k, goal, eligible, method)

        return self.lister.page(search, eligible, query, goal, deadline, notes)
