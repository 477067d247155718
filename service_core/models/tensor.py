"""A tensor of CP factors, or an outfit model: the best tuples of its free modes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from service_core.errors import InvalidInputError, TopdotError
from service_core.exact.tuple_index import TupleIndex, index_tuples, peaks_of
from service_core.exact.tuples import search_tuples
from service_core.kernels.clock import NEVER, Deadline
from service_core.kernels.found import Found
from service_core.kernels.tensor import Question, Tensor, rows_of, stack_modes
from service_core.models.answers import Answer, check_time_left, skip
from service_core.models.catalogue import Catalogue
from service_core.models.data import Progress, TensorData
from service_core.models.ids import IdTable, id_table, quoted
from service_core.models.methods import goal_of, method_of
from service_core.models.sampled import WALK_METHODS
from service_core.models.sampled_tuples import sample_tuples
from service_core.models.tuples_query import TuplesQuery
from service_core.sampling.subwalks import POOL_BYTES, Pool, TensorWalks, tensor_walks

MAX_PRODUCT = 1e280
"""Leaves room in a float64 for sums of components and of votes."""


class TensorTables(NamedTuple):
    modes: dict[str, IdTable]
    tensor: Tensor
    search: TupleIndex
    walks: TensorWalks


class TensorModel:
    kind = "tensor"

    def __init__(self, tables: TensorTables) -> None:
        self.tables = tables
        self._catalogues = {name: Catalogue(table, name) for name, table in tables.modes.items()}
        self.modes = {name: catalogue.ids for name, catalogue in self._catalogues.items()}

    @classmethod
    def build(cls, data: TensorData, progress: Progress) -> "TensorModel":
        tensor = stack_modes(list(data.modes.values()), data.weights, data.pairwise)
        ids = {name: id_table(data.ids.get(name), len(vectors)) for name, vectors in data.modes.items()}
        progress("Building the search index")
        index = index_tuples(tensor)
        progress("Computing the sampling weights")
        return cls(TensorTables(ids, tensor, index, tensor_walks(tensor)))

    def catalogues(self) -> Mapping[str, Catalogue]:
        return self._catalogues

    def sizes(self) -> dict[str, int]:
        tensor = self.tables.tensor
        rows = {f"{name} rows": ids.size for name, ids in self.modes.items()}
        return rows | {"dimensions": tensor.block or len(tensor.weights)}

    def tuples(self, query: TuplesQuery, deadline: Deadline = NEVER) -> Answer:
        """Return the best tuples of the modes that are not fixed."""
        return self._answer(query, self.search(query, deadline))

    def tuples_many(self, queries: Sequence[TuplesQuery], deadline: Deadline = NEVER) -> list[Answer | TopdotError]:
        """Return each query's answer or error. Sampled queries with the same seed share their sub-walks."""
        pool = Pool(self.tables.walks, POOL_BYTES)
        answers: list[Answer | TopdotError] = []
        for query in queries:
            try:
                check_time_left(deadline)
                answers.append(self._answer(query, self.search(query, deadline.within(query.time_limit_ms), pool)))
            except TopdotError as error:
                answers.append(error)
        return answers

    def search(self, query: TuplesQuery, deadline: Deadline = NEVER, pool: Pool | None = None) -> Found:
        """Return what `tuples` would as arrays: the keys are a table of rows, a column for each of `free_modes`."""
        method, goal = method_of(query, deadline), goal_of("dot", query.order, query.min_score)
        method.require(WALK_METHODS, "tuples")
        _, tensor, index, walks = self.tables
        question, k = self.question(query), query.offset + query.k
        if method.name == "exact":
            found = search_tuples(tensor, index, question, k, goal, deadline)
        else:
            found = sample_tuples(tensor, index, pool or Pool(walks), question, k, goal, method)
        return skip(found, query.offset)

    def free_modes(self, query: TuplesQuery) -> list[str]:
        """Return the modes that a query's results name, at least one."""
        known = ", ".join(self.modes)
        for name in query.fixed:
            if name not in self.modes:
                raise InvalidInputError(f"This model has no mode {quoted(name)}. Its modes are: {known}.")
        if len(query.fixed) == len(self.modes):
            raise InvalidInputError(f"Every mode is fixed, so there is nothing to search. Leave out one of: {known}.")
        return [name for name in self.modes if name not in query.fixed]

    def question(self, query: TuplesQuery) -> Question:
        """Multiply a query's fixed modes into the weights."""
        _, tensor, index, _ = self.tables
        names = list(self.modes)
        free, weights = np.array([names.index(name) for name in self.free_modes(query)]), tensor.weights.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            for mode, name in enumerate(names):
                if name in query.fixed:
                    weights[tensor.components[mode]] *= self._vector(mode, name, query.fixed[name])
            factors = np.vstack([np.abs(weights), peaks_of(index, free)])
            if not np.maximum(factors, 1).prod(axis=0).max() <= MAX_PRODUCT:
                message = f"A product over the modes could pass the limit of {MAX_PRODUCT:g}. Scale the vectors down."
                raise InvalidInputError(message, "limit_exceeded")
        return Question(weights, free)

    def trial_queries(self, count: int, k: int) -> list[TuplesQuery]:
        """Return up to `count` typical queries, always the same: each fixes a row of the first mode."""
        name, ids = next(iter(self.modes.items()))
        rows = np.random.default_rng(0).choice(ids.size, min(count, ids.size), replace=False)
        return [TuplesQuery(fixed={name: one}, k=k) for one in ids.names(rows.tolist())]

    def _vector(self, mode: int, name: str, given: str | list[float]) -> np.ndarray:
        vectors = rows_of(self.tables.tensor, mode)
        if isinstance(given, str):
            return vectors[self.modes[name].row(given)]
        if len(given) != vectors.shape[1]:
            raise InvalidInputError(
                f"The vector for {quoted(name)} has {len(given):,} values, but this model's have {vectors.shape[1]:,}."
            )
        return np.array(given, np.float32)

    def _answer(self, query: TuplesQuery, found: Found) -> Answer:
        free = self.free_modes(query)
        columns = [self.modes[name].names(rows) for name, rows in zip(free, found.keys.T.tolist(), strict=True)]
        results = [
            {"ids": dict(zip(free, ids, strict=True)), "score": score}
            for score, *ids in zip(found.scores.tolist(), *columns, strict=True)
        ]
        return Answer(results, found.exact, found.stats, {})
