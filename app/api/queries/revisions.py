"""Gets a query the revision that it is promised."""

import asyncio
import math
import time
from typing import Any

from app.api.http.problems import HttpError
from app.serving.registry import Registry
from app.settings import Settings
from service_core.kernels.lazy import WouldBlockError
from service_core.schema.queries import Batch, Query, Reading
from service_core.store import Snapshot

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.002, 0.05


async def latest(registry: Registry, name: str) -> Snapshot:
    try:
        return registry.get(name)
    except WouldBlockError:
        return await asyncio.to_thread(registry.get, name)


def wanted_revision(body: Reading) -> int:
    """A batch has one revision, so it waits for the highest that any of its queries names."""
    if not isinstance(body, Batch):
        return body.min_revision
    named = (each.get("min_revision") for each in body.queries if type(each) is dict)
    return max([body.min_revision, *(each for each in named if type(each) is int and each < 2**63)])


def _time_limit(body: Reading) -> float:
    """A batch waits as long as the most patient of its queries."""
    if not isinstance(body, Batch):
        return (isinstance(body, Query) and body.time_limit_ms) or math.inf
    limits: list[Any] = [each.get("time_limit_ms") if type(each) is dict else None for each in body.queries]
    return max((each if type(each) in (int, float) and each > 0 else math.inf for each in limits), default=math.inf)


async def wait_for(registry: Registry, name: str, body: Reading, settings: Settings) -> Snapshot:
    limit = min(_time_limit(body), settings.max_time_ms)
    stop, pause, wanted = time.monotonic() + limit / 1000, FIRST_PAUSE_SECONDS, wanted_revision(body)
    while (snapshot := await latest(registry, name)).revision < wanted:
        if (left := stop - time.monotonic()) <= 0:
            message = f"{name!r} is at revision {snapshot.revision}, and did not reach {wanted} within {limit:g} ms."
            raise HttpError(503, "revision_not_reached", message)
        registry.hurry()
        await asyncio.sleep(min(pause, left))
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
    return snapshot
