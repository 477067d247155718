"""The best tuples of a tensor, as one shard."""

import pyarrow as pa

from app.jobs.tables import GROUP_ROWS, names, read_part, write_part
from app.jobs.work import Facts, Work, trial_of
from service_core.kernels.clock import Deadline


class TopTuples(Work):
    def plan(self) -> int:
        self.model.search(trial_of(self.query), Deadline.after(0))
        return 1

    def run_shard(self, number: int) -> None:
        found = self.model.search(self.query, self.deadline)
        self.check()
        columns = {str(place): rows for place, rows in enumerate(found.keys.T)} | {"score": found.scores}
        write_part(self.folder, self.part(number), pa.table(columns), {"exact": found.exact, "stats": found.stats})

    def finish(self) -> Facts:
        (part, facts), modes = read_part(self.part(0)), self.model.free_modes(self.query)

        def table(first: int) -> pa.Table:
            *rows, scores = part.slice(first, GROUP_ROWS).columns
            ids = [names(self.model.modes[mode].table, each.to_numpy()) for mode, each in zip(modes, rows, strict=True)]
            return pa.table({"ids": pa.StructArray.from_arrays(ids, modes), "score": scores})

        return self.publish(map(table, range(0, max(1, len(part)), GROUP_ROWS))) | facts
