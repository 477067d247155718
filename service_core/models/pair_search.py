"""A query for pairs, checked against a model and ready to run whole or shard by shard."""

from collections.abc import Callable
from typing import NamedTuple

from service_core.kernels.clock import Deadline
from service_core.kernels.found import Found
from service_core.kernels.goal import Goal
from service_core.models.answers import skip
from service_core.models.catalogue import Catalogue
from service_core.models.methods import Method, method_of
from service_core.models.queries import Query


class PairSearch(NamedTuple):
    left: Catalogue
    right: Catalogue
    goal: Goal
    find: Callable[[int, Goal, Method], Found]  # returns the k best

    def page(self, query: Query, deadline: Deadline) -> Found:
        """Return the pairs that a query asks for."""
        return skip(self.find(query.offset + query.k, self.goal, method_of(query, deadline)), query.offset)
