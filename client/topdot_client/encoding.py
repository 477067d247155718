"""Arguments as JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic_core import PydanticSerializationError, to_json

from topdot_client.arguments import Changes
from topdot_client.errors import TopdotError


def encode(value: object) -> bytes:
    try:
        return to_json(value, fallback=_plain)
    except (PydanticSerializationError, TypeError) as error:
        raise TopdotError(f"An argument cannot be sent as JSON: {error}", "invalid_request") from None


def _plain(value: Any) -> Any:
    """Arrays are known by their methods, so that numpy need not be installed."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":  # `tolist` gives nanoseconds as bare numbers.
        return value.astype("datetime64[us]").tolist() if "[D]" not in str(value.dtype) else value.tolist()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable) and not hasattr(value, "columns"):  # A table would yield its columns' names.
        return list(value)
    raise TypeError(f"it is a {type(value).__name__}")


def with_whole_nodes(changes: Changes) -> Changes:
    """An array of weighted edges has floats for its nodes too. Turn those that are exact back into integers."""
    edges: Any = changes.get("edges")
    if getattr(getattr(edges, "dtype", None), "kind", None) != "f" or edges.shape[1:] != (3,):
        return changes
    largest = 2 ** {2: 11, 4: 24}.get(edges.itemsize, 53)
    rows = [[*(int(n) if n % 1 == 0 and abs(n) < largest else n for n in row[:2]), row[2]] for row in edges.tolist()]
    return {**changes, "edges": rows}
