"""A list for every user, item or node. A shard is a stretch of these sources."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from app.jobs.tables import names, read_part, write_part
from app.jobs.work import Facts, Work, trial_of
from service_core.exact.shards import Shard
from service_core.kernels.clock import Deadline
from service_core.models.every import EveryList, every_list

BATCHED_SOURCES, SINGLE_SOURCES, SHARD_ROWS = 4096, 1024, 1 << 19
"""The most that a shard holds: enough to outweigh writing its part, and little to lose in a crash."""

SHARDS_PER_SLOT = 4
"""Slots stand idle at the end of a wave, so a wave gives each several shards."""


class AllLists(Work):
    @cached_property
    def lists(self) -> EveryList:
        return every_list(self.model, self.query)

    def plan(self) -> int:
        lists = self.lists
        if not lists.batched:  # Only a search tells whether the method and the caps apply.
            every_list(self.model, trial_of(self.query)).search(lists.rows[:1], Deadline.after(0))
        depth = min(self.query.offset + self.query.k, lists.targets.size)
        sources = min(BATCHED_SOURCES if lists.batched else SINGLE_SOURCES, math.ceil(SHARD_ROWS / depth))
        return math.ceil(len(lists.rows) / sources)

    def wave(self, done: int, slots: int) -> int:
        return SHARDS_PER_SLOT * slots

    def run_shard(self, number: int) -> None:
        rows = self.lists.rows[slice(*Shard(number, self.spec.shards).span(len(self.lists.rows)))]
        found = self.lists.search(rows, self.deadline)
        self.check()
        ranks = np.arange(len(found.keys)) - np.repeat(found.sizes.cumsum() - found.sizes, found.sizes)
        columns = {
            "source": np.repeat(rows, found.sizes),
            "rank": (ranks + self.query.offset + 1).astype(np.int32),
            "id": found.keys.astype(np.int32),
            "score": found.scores,
        }
        write_part(self.folder, self.part(number), pa.table(columns), {"scored": found.scored})

    def finish(self) -> Facts:
        stats = {"scored": 0}

        def tables() -> Iterator[pa.Table]:
            for number in range(self.spec.shards):
                table, facts = read_part(self.part(number))
                stats["scored"] += facts["scored"]
                for place, name, side in ((0, "source", self.lists.sources), (2, "id", self.lists.targets)):
                    table = table.set_column(place, name, names(side.ids.table, table[name].to_numpy()))
                yield table

        exact = self.query.method == "exact" and not getattr(self.query, "diversity", 0)
        return self.publish(tables()) | {"exact": exact, "stats": stats}
