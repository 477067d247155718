"""A batch as the log keeps it: JSON with these keys, each left out if its list is empty.

items, users          {id, vector, bias, attributes, like}; a vector is little-endian float32 in base64
events                [user, item, weight]
edges                 [node, node], and perhaps a weight
delete_items, delete_users, delete_nodes    ids
delete_events, delete_edges                 pairs of ids
"""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from struct import pack
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError
from pydantic_core import to_json

from service_core.errors import InvalidInputError
from service_core.schema.changes import MAX_ID_LENGTH, Changes
from service_core.schema.faults import invalid

Batch = dict[str, list[Any]]


class Entry(NamedTuple):
    """One batch in a model's log."""

    revision: int
    made: float  # seconds since 1970
    origin: str  # names the import that was active, whose space the vectors are in
    batch: Batch


def read_batch(text: bytes, parse: Callable[[bytes], Changes] = Changes.model_validate_json) -> Batch:
    """Return the batch in a caller's JSON, or refuse it."""
    try:
        return batch_of(parse(text))
    except ValidationError as error:
        raise invalid(error.errors(include_url=False, include_input=False), list(Changes.model_fields)) from None


def batch_of(changes: Changes) -> Batch:
    deletes = changes.delete
    batch: Batch = {
        "items": list(map(_upsert, changes.items)),
        "users": list(map(_upsert, changes.users)),
        "events": [[event["user"], event["item"], event.get("weight", 1.0)] for event in changes.events],
        "edges": changes.edges,
        "delete_items": deletes.items,
        "delete_users": deletes.users,
        "delete_nodes": deletes.nodes,
        "delete_events": [[event["user"], event["item"]] for event in deletes.events],
        "delete_edges": deletes.edges,
    }
    for field, entries in batch.items():
        for at, entry in enumerate(entries):
            for name in (entry,) if type(entry) is str else entry[:2] if type(entry) is list else (entry["id"],):
                if not 0 < len(name) <= MAX_ID_LENGTH:
                    raise bad_entry(field.replace("_", "."), at, f"an id has from 1 to {MAX_ID_LENGTH:,} characters")
    return {field: entries for field, entries in batch.items() if entries}


def size_of(batch: Batch) -> int:
    return sum(map(len, batch.values()))


def digest_of(batch: Batch) -> str:
    """It does not depend on the order of the attributes, which some clients do not keep from one try to the next."""

    def in_order(upsert: Mapping[str, Any]) -> Mapping[str, Any]:
        return (
            {**upsert, "attributes": dict(sorted(upsert["attributes"].items()))} if "attributes" in upsert else upsert
        )

    upserts = {field: list(map(in_order, batch[field])) for field in ("items", "users") if field in batch}
    return hashlib.sha256(to_json(batch | upserts)).hexdigest()


def vector_of(text: str) -> np.ndarray:
    return np.frombuffer(b64decode(text), "<f4")


def bad_entry(field: str, at: int, cause: str) -> InvalidInputError:
    return InvalidInputError(f"{field}.{at}: {cause}. Nothing of this batch was applied.", "invalid_change")


def _upsert(given: Mapping[str, Any]) -> Mapping[str, Any]:
    if (vector := given.get("vector")) is None:
        return given
    return {**given, "vector": b64encode(pack(f"<{len(vector)}f", *vector)).decode()}
