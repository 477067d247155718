"""The weights and cumulative sums that random walks over a matrix draw from.

Diamond's weight of entry (i, k) is abs(l_ik) |l_i| |R_k|. Only the last factor involves the other matrix,
and it is the same down a column, so one table per matrix serves any pairing.
"""

from typing import NamedTuple

import numpy as np

from service_core.kernels.draws import cumulative
from service_core.kernels.jit import F64, NO_I32, U32, OutF64, OutI64, OutU32, entry, inline, u64
from service_core.kernels.sparse import Lists, Sparse, value_at


class Walks(NamedTuple):
    """A dense matrix has no `indices`. A binary one has no values, and no sums for its uniform draws."""

    rows: Lists
    columns: Lists
    dense: bool
    signed: bool
    largest: float  # magnitude of an entry
    row_sums: U32  # along each row, of abs(l_ik)
    column_sums: U32  # down each column, of abs(l_ik)
    weight_sums: U32  # down each column, of abs(l_ik) |l_i|
    column_norms: F64  # the totals of column_sums
    column_weights: F64  # the totals of weight_sums


def dense_walks(vectors: np.ndarray) -> Walks:
    """Return the tables of a float32 matrix, whose values they share."""
    count, width = vectors.shape
    rows = Lists(np.arange(count + 1) * width, NO_I32, vectors.reshape(-1))
    return _tables(rows, Lists(np.arange(width + 1) * count, NO_I32), dense=True)


def sparse_walks(matrix: Sparse) -> Walks:
    """Return the tables of a sparse matrix, whose lists they share."""
    return _tables(matrix.rows, matrix.columns, dense=False)


@inline
def index_at(walks: Walks, lists: Lists, first: int, at: int) -> int:
    """Return the index of entry `at` of a list that begins at `first`."""
    return at - first if walks.dense else lists.indices[u64(at)]


def _tables(rows: Lists, columns: Lists, dense: bool) -> Walks:
    width, weighted = len(columns.start) - 1, len(rows.values)
    row_sums, column_sums = np.empty(weighted, np.uint32), np.empty(weighted, np.uint32)
    weight_sums = np.empty(rows.start[-1], np.uint32)
    totals, running = np.zeros(2 * width), np.zeros(2 * width)
    _accumulate(rows, dense, columns.start[:-1].copy(), totals, running, row_sums, column_sums, weight_sums)
    lowest, highest = (float(rows.values.min()), float(rows.values.max())) if weighted else (1.0, 1.0)
    return Walks(
        rows,
        columns,
        dense,
        lowest < 0,
        max(highest, -lowest),
        row_sums,
        column_sums,
        weight_sums,
        totals[:width],
        totals[width:],
    )


@entry
def _accumulate(
    rows: Lists,
    dense: bool,
    cursors: OutI64,
    totals: OutF64,
    running: OutF64,
    row_sums: OutU32,
    column_sums: OutU32,
    weight_sums: OutU32,
) -> None:
    """Go through the rows twice with the same additions: for the columns' totals, then for the shares."""
    width = cursors.size
    for writing in range(2):
        sums = running if writing else totals
        for row in range(rows.start.size - 1):
            first, stop = rows.start[row], rows.start[row + 1]
            norm, so_far = 0.0, 0.0
            for at in range(first, stop):
                norm += abs(value_at(rows, at))
            for at in range(first, stop):
                value = value_at(rows, at)
                column = at - first if dense else rows.indices[at]
                so_far += abs(value)
                sums[column] += abs(value)
                sums[width + column] += abs(value) * norm
                if writing:
                    place = cursors[column]
                    cursors[column] += 1
                    weight_sums[place] = cumulative(sums[width + column], totals[width + column], value < 0)
                    if row_sums.size:
                        row_sums[at] = cumulative(so_far, norm, value < 0)
                        column_sums[place] = cumulative(sums[column], totals[column], value < 0)
