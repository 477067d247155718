"""One model of a service: its queries, its changes and its versions."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Generic, TypeVar, Unpack

from pydantic import BaseModel

from topdot_client import arguments
from topdot_client.answers import (
    Applied,
    BatchAnswer,
    Hit,
    JobInfo,
    Lookup,
    Matches,
    ModelInfo,
    Pair,
    QueryAnswer,
    Scores,
    Tuple,
)
from topdot_client.arguments import Array, Id
from topdot_client.connection import SLOW, Connection, keyed, parsed, path_of
from topdot_client.encoding import encode, with_whole_nodes
from topdot_client.errors import TopdotError
from topdot_client.jobs import AsyncJob, Job
from topdot_client.progress import Progress, reporting
from topdot_client.splitting import Entry, body_of, change_entries, groups, in_halves, query_entries
from topdot_client.steps import Awaiting, Blocking, Steps, call
from topdot_client.uploads import Form

A = TypeVar("A", bound=BaseModel)
B = TypeVar("B", bound=BatchAnswer[Any])
J = TypeVar("J")

QUERIES_AT_ONCE, CHANGES_AT_ONCE = 1000, 10_000

_Hits, _Pairs, _Tuples = QueryAnswer[Hit], QueryAnswer[Pair], QueryAnswer[Tuple]


class _Model(Generic[J]):
    def __init__(self, connection: Connection, name: str, job: Callable[[Connection, JobInfo], J]) -> None:
        self._connection, self._path, self._job, self.name = connection, path_of("models", name), job, name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"

    @call
    def recommend(self, **query: Unpack[arguments.RecommendQuery]) -> Steps[QueryAnswer[Hit]]:
        """Return a user's best items."""
        return self._ask(_Hits, "recommend", query)

    @call
    def recommend_many(
        self, queries: Iterable[arguments.RecommendQuery], *, batch_size: int = QUERIES_AT_ONCE
    ) -> Steps[BatchAnswer[Hit]]:
        """Return an answer or a failure for each of any number of queries, in order."""
        return self._ask_many(BatchAnswer[Hit], "recommend/batch", queries, batch_size)

    @call
    def similar(self, **query: Unpack[arguments.SimilarQuery]) -> Steps[QueryAnswer[Hit]]:
        """Return the most similar items, users or rows."""
        return self._ask(_Hits, "similar", query)

    @call
    def audience(self, **query: Unpack[arguments.AudienceQuery]) -> Steps[QueryAnswer[Hit]]:
        """Return the users who would like an item most."""
        return self._ask(_Hits, "audience", query)

    @call
    def pairs(self, **query: Unpack[arguments.PairsQuery]) -> Steps[QueryAnswer[Pair]]:
        """Return the best pairs of the whole model."""
        return self._ask(_Pairs, "pairs", query)

    @call
    def links(self, **query: Unpack[arguments.LinksQuery]) -> Steps[QueryAnswer[Hit]]:
        """Return a node's likeliest missing links."""
        return self._ask(_Hits, "links", query)

    @call
    def top_links(self, **query: Unpack[arguments.TopLinksQuery]) -> Steps[QueryAnswer[Pair]]:
        """Return the graph's likeliest missing links."""
        return self._ask(_Pairs, "links/top", query)

    @call
    def tuples(self, **query: Unpack[arguments.TuplesQuery]) -> Steps[QueryAnswer[Tuple]]:
        """Return a tensor's best tuples."""
        return self._ask(_Tuples, "tuples", query)

    @call
    def tuples_many(
        self, queries: Iterable[arguments.TuplesQuery], *, batch_size: int = QUERIES_AT_ONCE
    ) -> Steps[BatchAnswer[Tuple]]:
        """As `recommend_many`, for tuples."""
        return self._ask_many(BatchAnswer[Tuple], "tuples/batch", queries, batch_size)

    @call
    def score(self, pairs: Iterable[Sequence[Id]] | Array, **query: Unpack[arguments.ScoreQuery]) -> Steps[Scores]:
        """Return the scores of pairs of a user and an item, or of two nodes."""
        return self._ask(Scores, "score", {"pairs": pairs, **query})

    @call
    def lookup(self, **query: Unpack[arguments.LookupQuery]) -> Steps[Lookup]:
        """Return the vectors and attributes of some items and users."""
        return self._ask(Lookup, "lookup", query)

    @call
    def change(self, *, idempotency_key: str | None = None, **changes: Unpack[arguments.Changes]) -> Steps[Applied]:
        """Apply one batch, whole or not at all. This client's later queries and jobs see it, on any replica."""
        return self._change(encode(with_whole_nodes(changes)), idempotency_key)

    @call
    def change_many(
        self,
        *,
        batch_size: int = CHANGES_AT_ONCE,
        idempotency_key: str | None = None,
        progress: Progress = False,
        **changes: Unpack[arguments.Changes],
    ) -> Steps[Applied]:
        """Apply any number of changes, in the order of one batch but as several. After an error, the earlier ones stay.

        A repeat with the same arguments and `idempotency_key` passes over the batches that were applied.
        """
        key, done, revision, skipped = idempotency_key or uuid.uuid4().hex, 0, 0, Counter[str]()

        def send(group: list[Entry], label: str) -> Steps[None]:
            nonlocal done, revision
            applied = yield from self._change(body_of(group), f"{key}-{label}")
            skipped.update(applied.skipped)
            report(done := done + len(group), None)
            revision = max(revision, applied.revision)

        with reporting(progress, "changes") as report:
            try:
                for number, group in enumerate(groups(change_entries(with_whole_nodes(changes)), batch_size)):
                    yield from in_halves(group, send, str(number))
            except TopdotError as error:
                detail = f"{error.detail} Earlier batches applied {done:,} changes."
                raise TopdotError(detail, error.code, error.status, error.request_id) from error.__cause__
        return Applied(revision=revision, skipped=dict(skipped) or None)

    @call
    def info(self) -> Steps[ModelInfo]:
        """Describe the model."""
        return self._connection.get(ModelInfo, self._path)

    @call
    def search_ids(self, q: str = "", *, of: str | None = None, limit: int | None = None) -> Steps[Matches]:
        """Find the ids that contain some text, or whose text attributes do."""
        return self._connection.get(Matches, f"{self._path}/ids", q=q, of=of, limit=limit)

    @call
    def upload(
        self, kind: str = "factors", *, idempotency_key: str | None = None, progress: Progress = False, **options: Any
    ) -> Steps[J]:
        """Send files, and return the job that publishes them as a new version.

        The options are those of `topdot import`, with `from_` for `--from`. A file is a path, a folder, a binary
        file, bytes or an array.
        """
        with reporting(progress, "upload") as report, ExitStack() as cleanup:
            parts, headers = Form({"kind": kind, **options}, report, cleanup).parts, keyed(idempotency_key)
            response = yield from self._connection.send("PUT", self._path, files=parts, headers=headers, timeout=SLOW)
        return self._job(self._connection, parsed(JobInfo, response))

    @call
    def activate(self, version: Id) -> Steps[ModelInfo]:
        """Serve a stored version."""
        body = encode({"version": version})
        return parsed(
            ModelInfo, (yield from self._connection.send("PUT", f"{self._path}/active", content=body, timeout=SLOW))
        )

    @call
    def delete(self) -> Steps[None]:
        """Remove the model with all its versions and changes."""
        yield from self._connection.send("DELETE", self._path, timeout=SLOW)

    def _ask(self, answer: type[A], route: str, query: Mapping[str, Any]) -> Steps[A]:
        body = self._connection.after_own_changes(self.name, query)
        return self._connection.post(answer, f"{self._path}/{route}", body)

    def _ask_many(self, answer: type[B], route: str, queries: Iterable[Mapping[str, Any]], most: int) -> Steps[B]:
        shared = {name: encode(each) for name, each in self._connection.after_own_changes(self.name, {}).items()}

        def send(group: list[Entry], _: str) -> Steps[B]:
            return self._connection.post(answer, f"{self._path}/{route}", body_of(group, queries=b"[]", **shared))

        parts: list[B] = []
        for group in groups(query_entries(queries), most):
            parts += yield from in_halves(group, send, "")
        oldest = min(parts, key=lambda part: part.revision)
        return oldest.model_copy(update={"answers": [each for part in parts for each in part.answers]})

    def _change(self, body: bytes, key: str | None) -> Steps[Applied]:
        applied = yield from self._connection.post(Applied, f"{self._path}/changes", body, keyed(key))
        self._connection.note_revision(self.name, applied.revision)
        return applied


class Model(_Model[Job], Blocking):
    """Get one from `Client.model`."""


class AsyncModel(_Model[AsyncJob], Awaiting):
    """Get one from `AsyncClient.model`."""
