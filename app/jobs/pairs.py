"""The best pairs of a whole model. Each wave of shards starts from the threshold that the earlier ones reached."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from app.jobs.journal import FileJournal
from app.jobs.tables import GROUP_ROWS, names, read_part, write_part
from app.jobs.work import Facts, Work
from service_core.exact.shards import Shard
from service_core.kernels.clock import Deadline
from service_core.kernels.found import best_of
from service_core.kernels.goal import EUCLIDEAN
from service_core.kernels.jit import NO_F64, NO_I64
from service_core.kernels.topk import split_keys
from service_core.models.methods import Method, method_of
from service_core.models.pair_search import PairSearch

ROWS_PER_SHARD, MOST_SHARDS = 2048, 256
"""Every shard sorts all rows again, so more shards would cost time."""

REWRITTEN_PAIRS, SHARDS_AT_ANY_K = 1 << 25, 16
"""Every wave rewrites the k best pairs, so a large k gets fewer shards."""


class Checkpoint(NamedTuple):
    """The best pairs of the shards that are done."""

    keys: np.ndarray
    scores: np.ndarray
    done: int
    floor: float
    stats: dict[str, Any]


class TopPairs(Work):
    @cached_property
    def search(self) -> PairSearch:
        return self.model.pair_search(self.query)

    def plan(self) -> int:
        search = self.search
        if self.query.method == "exact":
            affordable = max(SHARDS_AT_ANY_K, REWRITTEN_PAIRS // (self.query.offset + self.query.k))
            return min(MOST_SHARDS, affordable, math.ceil(search.left.size / ROWS_PER_SHARD))
        trial = Method(self.query.method, self.query.samples or 1, 1, deadline=Deadline.after(0))  # Does it apply?
        search.find(1, search.goal, trial)
        return 1  # A sampler's votes depend on all the draws before them.

    def wave(self, done: int, slots: int) -> int:
        # Early shards have a poor threshold, and would all do the work that one of them makes needless.
        return min(slots, max(1, done))

    def run_shard(self, number: int) -> None:
        shard = Shard(number, self.spec.shards, self._checkpoint().floor)
        method = method_of(self.query, self.deadline)._replace(shard=shard)
        if method.samples:
            method = method._replace(journal=FileJournal(self.folder, method.samples))
        found = self.search.find(self.query.offset + self.query.k, self.search.goal, method)
        self.check()
        write_part(self.folder, self.part(number), pa.table({"key": found.keys, "score": found.scores}), found.stats)

    def absorb(self, shards: range) -> int:
        best = self._checkpoint()
        if best.done < shards.stop:
            for number in range(best.done, shards.stop):
                best = self._merged(best, number) if best.done == number else best
            facts = {"done": best.done, "floor": best.floor, "stats": best.stats}
            write_part(
                self.folder, self.folder.work / "best", pa.table({"key": best.keys, "score": best.scores}), facts
            )
        for number in shards:
            self.part(number).unlink(missing_ok=True)
        return best.done

    def finish(self) -> Facts:
        best, (left, right, *_) = self._checkpoint(), self.search

        def table(first: int) -> pa.Table:
            lefts, rights = split_keys(best.keys[first : first + GROUP_ROWS])
            scores = best.scores[first : first + GROUP_ROWS]
            return pa.table(
                {"left": names(left.ids.table, lefts), "right": names(right.ids.table, rights), "score": scores}
            )

        offset = self.query.offset
        facts = self.publish(map(table, range(offset, max(len(best.keys), offset + 1), GROUP_ROWS)))
        return facts | {"exact": self.query.method == "exact", "stats": best.stats}

    def _checkpoint(self) -> Checkpoint:
        if not (path := self.folder.work / "best").exists():
            return Checkpoint(NO_I64, NO_F64, 0, -math.inf, {"scored": 0})
        table, facts = read_part(path)
        return Checkpoint(table["key"].to_numpy(), table["score"].to_numpy(), **facts)

    def _merged(self, best: Checkpoint, number: int) -> Checkpoint:
        self.check()
        table, stats = read_part(self.part(number))
        keys, scores, depth, goal = best.keys, best.scores, self.query.offset + self.query.k, self.search.goal
        if not len(keys):
            keys, scores = table["key"].to_numpy(), table["score"].to_numpy()
        elif len(table):
            keys, scores = best_of(
                np.r_[keys, table["key"].to_numpy()], np.r_[scores, table["score"].to_numpy()], depth, goal
            )
        floor = max(best.floor, stats.pop("floor", -math.inf))
        if len(keys) == depth:
            last = float(scores[-1])
            floor = max(floor, -last if goal.metric == EUCLIDEAN else abs(last) if goal.magnitude else last)
        rest = stats.pop("rest", -math.inf)
        done = self.spec.shards if rest < floor or rest == -math.inf else number + 1
        return Checkpoint(keys, scores, done, floor, stats | {"scored": best.stats["scored"] + stats["scored"]})


class TopLinks(TopPairs):
    @cached_property
    def search(self) -> PairSearch:
        return self.model.link_search(self.query)
