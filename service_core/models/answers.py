"""What a model says in reply to a query."""

from typing import Any, NamedTuple

from service_core.errors import InvalidInputError
from service_core.kernels.clock import Deadline
from service_core.kernels.found import Found
from service_core.kernels.topk import split_keys
from service_core.models.catalogue import Catalogue, Notes

MAX_EXPLAINED = 1_000_000
"""The most parts that the explanations of one answer may have between them."""


class Answer(NamedTuple):
    """Results as JSON values, best first."""

    results: list[dict[str, Any]]
    exact: bool
    stats: dict[str, Any]
    notes: Notes


def skip(found: Found, offset: int) -> Found:
    """Drop the results before a page."""
    return found._replace(keys=found.keys[offset:], scores=found.scores[offset:]) if offset else found


def pair_answer(found: Found, left: Catalogue, right: Catalogue, with_attributes: bool = False) -> Answer:
    """Name the two sides of each pair."""
    lefts, rights = (rows.tolist() for rows in split_keys(found.keys))
    named = zip(left.ids.names(lefts), right.ids.names(rights), found.scores.tolist(), strict=True)
    results: list[dict[str, Any]] = [{"left": one, "right": other, "score": score} for one, other, score in named]
    for field, side, rows in (("left_attributes", left, lefts), ("right_attributes", right, rights)):
        if with_attributes and side.attributes:
            for result, row in zip(results, rows, strict=True):
                result[field] = side.attributes_of(row)
    return Answer(results, found.exact, found.stats, {})


def check_time_left(deadline: Deadline) -> None:
    """Refuse to begin another query of a batch whose time is up."""
    if deadline.passed():
        message = "The batch's time ran out before this query began. Send fewer queries at once."
        raise InvalidInputError(message, "limit_exceeded")


def check_explained(parts: int) -> None:
    """Refuse explanations that would swamp an answer."""
    if parts > MAX_EXPLAINED:
        message = f"These explanations would have {parts:,} parts, past the limit of {MAX_EXPLAINED:,}. Lower k."
        raise InvalidInputError(message, "limit_exceeded")
