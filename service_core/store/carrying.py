"""Builds a new version with the changes that its files do not know of folded in."""

import uuid
from collections import Counter
from typing import NamedTuple

from service_core.changes.carrying import Cutoffs, carry_report, without_undone_deletes
from service_core.data import GraphData, ModelData, Progress, Report
from service_core.models.kinds import bare_model, indexed
from service_core.models.protocols import Changeable, Model, offers
from service_core.store.log import ChangeLog
from service_core.store.snapshot import Lineage, Snapshot


class Built(NamedTuple):
    model: Model
    lineage: Lineage
    report: Report


def build_version(
    name: str, data: ModelData, log: ChangeLog, since: int, head: int, cutoffs: Cutoffs | None, progress: Progress
) -> Built:
    """Carry the batches after `since` and up to `head`, or with no `cutoffs`, none."""
    model, tally = bare_model(data, progress), Counter[str]()
    lineage = Lineage(uuid.uuid4().hex, head, since if cutoffs else head, cutoffs or Cutoffs())
    tables = model.tables
    if cutoffs and since < head:
        progress("Carrying the changes over")
        tally["not expired revisions"] = max(0, log.head(name).trimmed - since)
        directed = isinstance(data, GraphData) and data.directed
        entries = without_undone_deletes(lambda: log.entries(name, since, head), cutoffs.rows, directed)
        if offers(
            changed := Snapshot(name, "", model, {}, lineage, since).after(entries, head, tally).model, Changeable
        ):
            tables = changed.compacted(progress)
    elif since < head:
        tally["not changes"] = log.backlog(name, since).changes
    report = data.report | {"changes": carry_report(tally)} if tally.total() else data.report
    return Built(indexed(model.kind, tables, progress), lineage, report)
