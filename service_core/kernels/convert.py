"""Turns callers' arrays into the exact types that kernels take, refusing what they could not score."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from service_core.errors import InvalidInputError
from service_core.kernels.jit import F32, F64, I32, I64, NO_F32, NO_F64, NO_I32, OutF64, entry, u32, u64
from service_core.kernels.sparse import Lists, Sparse, length, value_at

FLOAT32 = np.dtype(np.float32)
MAX_ROWS = 2**31 - 1
MAX_DIMENSIONS = 2**20


def as_float32(values: Any, name: str, copy: bool = False) -> np.ndarray:
    """Return real, finite numbers as a contiguous float32 array."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidInputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind not in "biuf":
        raise InvalidInputError(f"{name} must hold real numbers, not {array.dtype}.")
    if copy or array.dtype is not FLOAT32 or not (array.flags.c_contiguous and array.flags.aligned):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32, order="C")
    if not _all_finite(array.reshape(-1)):
        raise InvalidInputError(f"{name} holds NaN, infinity or a value beyond float32 (3.4e38).")
    return array


def as_matrix(values: Any, name: str, copy: bool = False) -> np.ndarray:
    """Return one vector a row, in float32."""
    matrix = as_float32(values, name, copy)
    if matrix.ndim != 2 or not matrix.size:
        raise InvalidInputError(f"{name} must be a matrix with one vector a row, not of shape {matrix.shape}.")
    if len(matrix) > MAX_ROWS or matrix.shape[1] > MAX_DIMENSIONS:
        raise InvalidInputError(f"{name} may have {MAX_ROWS:,} rows of {MAX_DIMENSIONS:,} values at most.")
    return matrix


def is_vector(values: Any, width: int) -> bool:
    """Tell whether a kernel can read something as a vector as it is. It may still not be finite."""
    return (
        type(values) is np.ndarray
        and values.dtype is FLOAT32
        and values.shape == (width,)
        and values.flags.c_contiguous
    )


def as_vector(values: Any, width: int, name: str) -> np.ndarray:
    """Return a float32 vector of the given length."""
    vector = as_float32(values, name)
    if vector.shape != (width,):
        found = f"{len(vector)} values" if vector.ndim == 1 else f"shape {vector.shape}"
        raise InvalidInputError(f"{name} has {found}, but the vectors searched have {width}.")
    return vector


def check_same_width(**matrices: Any) -> None:
    """Refuse matrices, given by name, whose rows differ in length."""
    if len({matrix.shape[-1] for matrix in matrices.values()}) > 1:
        widths = " but ".join(f"{name} has {matrix.shape[-1]}" for name, matrix in matrices.items())
        raise InvalidInputError(f"The numbers of columns differ: {widths}. Vectors are rows; transpose if need be.")


def as_sparse(matrix: Any, name: str, by_columns: bool = True) -> Sparse:
    """Return any scipy matrix with repeats summed and zeros dropped. The caller's arrays are not changed.

    Without `by_columns`, the column lists are left empty; a search for top dot products needs none.
    """
    if matrix.ndim != 2 or not 0 < min(matrix.shape) <= max(matrix.shape) <= MAX_ROWS:
        raise InvalidInputError(f"{name} must have from 1 to {MAX_ROWS:,} rows and columns, not {matrix.shape}.")
    matrix = csr_array(matrix)
    rows = Lists(matrix.indptr.astype(np.int64), np.ascontiguousarray(matrix.indices, np.int32))
    rising = _order_of(rows.start, rows.indices, matrix.shape[1])
    if rising < 0:
        raise InvalidInputError(f"{name} has indices outside its shape {matrix.shape}.")
    if not rising or not (matrix.data == 1).all():
        data = as_float32(matrix.data, name)
        if not rising or not data.all():
            matrix = csr_array((matrix.data.astype(np.float64), rows.indices.copy(), rows.start), matrix.shape)
            matrix.sum_duplicates()
            matrix.data = as_float32(matrix.data, name)
            matrix.eliminate_zeros()
            return as_sparse(matrix, name, by_columns)
        rows = rows._replace(values=data)
    columns = Lists(np.zeros(matrix.shape[1] + 1, np.int64), NO_I32)
    if by_columns:
        data = rows.values if rows.values.size else np.ones(len(rows.indices), np.int8)
        flipped = csr_array((data, rows.indices, matrix.indptr), matrix.shape).tocsc()
        values = flipped.data if rows.values.size else NO_F32
        columns = Lists(flipped.indptr.astype(np.int64), flipped.indices.astype(np.int32, copy=False), values)
    return Sparse(rows, columns, row_squares(rows))


def row_squares(rows: Lists, weights: np.ndarray = NO_F64) -> np.ndarray:
    """Return each row's dot product with itself, added in the order that scoring uses."""
    squares = np.empty(len(rows.start) - 1)
    _squares(rows, weights, squares)
    return squares


@entry
def _all_finite(values: F32) -> bool:
    finite = True
    for at in range(values.size):
        finite &= abs(values[at]) < np.inf
    return finite


@entry
def _squares(rows: Lists, weights: F64, squares: OutF64) -> None:
    for row in range(squares.size):
        total = 0.0
        if rows.values.size or weights.size:
            for at in range(rows.start[row], rows.start[row + 1]):
                weight = weights[rows.indices[at]] if weights.size else 1.0
                total += value_at(rows, at) * value_at(rows, at) * weight
        else:
            total += length(rows, row)
        squares[row] = total


@entry
def _order_of(start: I64, indices: I32, width: int) -> int:
    """Return 1 if the indices of every row rise, 0 if not, and -1 if one is out of range."""
    falls, highest = 0, u32(0)
    for at in range(indices.size):
        highest = max(highest, u32(indices[at]))
    if highest >= width:
        return -1
    for at in range(1, indices.size):
        falls += indices[u64(at)] <= indices[u64(at - 1)]
    # A fall is in order only where a new row begins.
    for row in range(start.size - 1):
        first = start[row]
        if not 0 <= first <= start[row + 1] <= indices.size:
            return -1
        if 0 < first < start[row + 1]:
            falls -= indices[first] <= indices[first - 1]
    return 1 if falls == 0 else 0
