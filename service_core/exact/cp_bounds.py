"""Bounds on the tuples of a CP tensor that continue a prefix with each row of the next mode."""

import math
from typing import NamedTuple

import numpy as np

from service_core.exact.tuple_index import TupleIndex, peaks_of
from service_core.kernels.goal import SLACK
from service_core.kernels.jit import OutF64, inline, kernel
from service_core.kernels.tensor import Grid, Question, Tensor


class Outlook(NamedTuple):
    """For each level and component, what the free modes after that level can multiply a term by."""

    lows: Grid
    highs: Grid
    spreads: Grid  # the last mode's scale times its longest norm, times the largest magnitudes of those between
    squares: OutF64  # scratch, a number a row


NO_OUTLOOK = Outlook(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


def outlook_for(tensor: Tensor, index: TupleIndex, question: Question) -> Outlook:
    free = question.free
    lows, highs, spreads = np.ones((3, len(free), len(question.weights)))
    spread = index.scales[free[-1]] * index.norms[tensor.start[free[-1]]]
    for level in range(len(free) - 1, 0, -1):
        low, high = index.lows[free[level]], index.highs[free[level]]
        corners = np.array([low * lows[level], low * highs[level], high * lows[level], high * highs[level]])
        lows[level - 1], highs[level - 1], spreads[level - 1] = corners.min(axis=0), corners.max(axis=0), spread
        spread = spread * peaks_of(index, free[level - 1])
    return Outlook(lows, highs, spreads, np.empty(len(tensor.vectors)))


@kernel
def bound_cp(
    index: TupleIndex,
    outlook: Outlook,
    level: int,
    mode: int,
    first: int,
    terms: np.ndarray,
    magnitude: bool,
    threshold: float,
    bounds: np.ndarray,
) -> int:
    """Bound the mode's rows, whose places begin at `first`. Return how many: the rest are under the threshold.

    With p the prefix's terms, x a row and y the product of the later modes' rows, sum(p x y) is at most

    - norm(x / scales) norm(p max|y| scales), which falls with the place and so ends the list;
    - the sum over components of the larger of p x min(y) and p x max(y);
    - norm(p x spreads), by Cauchy-Schwarz against the last mode.

    `reach` is at least sum|p x y|, so a small share of it covers rounding.
    """
    lows, highs, reach, square = outlook.lows[level], outlook.highs[level], 0.0, 0.0
    for column in range(terms.size):
        reach += _most(terms, lows, highs, column) * max(index.highs[mode, column], -index.lows[mode, column])
    unit = reach if reach > 0 else 1.0  # Squares are taken in this unit, so that they stay in range.
    for column in range(terms.size):
        square += (_most(terms, lows, highs, column) * index.scales[mode, column] / unit) ** 2
    length, slack, count = math.sqrt(square) * unit, SLACK * reach, 0
    squares, norms = outlook.squares, index.norms[first:]
    while count < bounds.size and norms[count] * length + slack >= threshold:
        bounds[count], squares[count] = 0.0, 0.0
        count += 1

    last = level == len(outlook.lows) - 1
    for column in range(terms.size):
        values, term = index.columns[column][first:], terms[column]
        if term == 0 or index.scales[mode, column] == 0:
            continue
        if last:
            add_multiple(term, values, bounds[:count])
            continue
        one, other = term * lows[column], term * highs[column]
        if magnitude:
            one = max(abs(one), abs(other))
            other = -one
        spread = term * outlook.spreads[level, column] / unit
        for place in range(count):
            value = np.float64(values[place])
            bounds[place] += max(one * value, other * value)
            squares[place] += (spread * value) ** 2
    for place in range(count):
        own = abs(bounds[place]) if magnitude else bounds[place]
        bounds[place] = slack + (own if last else min(own, math.sqrt(squares[place]) * unit))
    return count


@inline
def add_multiple(factor: float, values: np.ndarray, sums: np.ndarray) -> None:
    for place in range(sums.size):
        sums[place] += factor * values[place]


@inline
def _most(terms: np.ndarray, lows: np.ndarray, highs: np.ndarray, column: int) -> float:
    return abs(terms[column]) * max(highs[column], -lows[column])
