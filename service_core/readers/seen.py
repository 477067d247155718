"""Read what each user has seen, over the ids of a model that already exists."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from service_core.readers.entries import Entries, read_entries
from service_core.readers.entry_columns import RATINGS
from service_core.readers.files import open_file
from service_core.readers.ids import as_text
from service_core.readers.matching import match_ids
from service_core.readers.messages import a_few, count
from service_core.readers.repeats import gather
from service_core.readers.sources import FactorsSource
from service_core.readers.workspace import Workspace


def read_seen(source: FactorsSource, workspace: Workspace, users: Sequence[str], items: Sequence[str]) -> csr_array:
    files, parts = [], []
    for path in source.seen:
        files.append(open_file(workspace, "seen", path))
        entries = read_entries(files[-1], RATINGS, source.adjacency)
        parts.append((_by_position if entries.is_matrix else _by_id)(entries, users, items))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return gather(files, (rows, columns, values), (users, items), source.repeats)


def _by_position(entries: Entries, users: Sequence[str], items: Sequence[str]) -> tuple[np.ndarray, ...]:
    rows, columns = entries.shape
    if (rows, columns) != (len(users), len(items)):
        cure = "Transpose it." if (columns, rows) == (len(users), len(items)) else "Save it with that shape."
        raise entries.file.error(
            f"the matrix is {rows:,} x {columns:,}, but the model has {len(users):,} users x "
            f"{len(items):,} items. {cure}"
        )
    return entries.rows.codes, entries.columns.codes, entries.values_or_ones()


def _by_id(entries: Entries, users: Sequence[str], items: Sequence[str]) -> tuple[np.ndarray, ...]:
    matched = []
    for (codes, own), known, noun in (entries.rows, users, "user"), (entries.columns, items, "item"):
        ids = as_text(own)
        rows = match_ids(entries.file, ids, known, noun)
        matched.append(rows[codes])
        if len(unknown := np.flatnonzero(rows < 0)):
            skipped = count(int((matched[-1] < 0).sum()), "row")
            entries.file.note(
                f"skipped {skipped} with {count(len(unknown), f'unknown {noun}')}: "
                f"{a_few(ids[position] for position in unknown)}."
            )
    keep = (matched[0] >= 0) & (matched[1] >= 0)
    return matched[0][keep], matched[1][keep], entries.values_or_ones()[keep]
