"""Who a recommendation is for: a vector, a stored user, a history, or someone unknown."""

from typing import Any, NamedTuple

import numpy as np

from service_core.errors import InvalidInputError, NotFoundError
from service_core.kernels.convert import as_float32, as_vector
from service_core.kernels.found import Found
from service_core.kernels.jit import NO_F64, NO_I32
from service_core.kernels.sparse import values_of
from service_core.models.answers import check_explained
from service_core.models.catalogue import Notes, note_skipped
from service_core.models.factor_tables import FactorTables
from service_core.models.foldin import FoldIn
from service_core.models.queries import Event, RecommendQuery
from service_core.models.side import Side


class Taste(NamedTuple):
    vector: np.ndarray
    bias: float | None  # None in a model without biases
    seen: np.ndarray = NO_I32
    user: int | None = None
    fold_in: FoldIn | None = None  # of `seen`, if the vector came from there


class Tastes:
    """Turns the user of a query into a vector, and that vector's scores into explanations."""

    def __init__(self, tables: FactorTables, items: Side, users: Side | None) -> None:
        self._tables, self._items, self._users = tables, items, users

    def of(self, query: RecommendQuery, notes: Notes) -> Taste | None:
        """Return the query's taste, or None if it is to get the fallback."""
        no_bias = 0.0 if self._tables.biased else None
        if query.vector is not None:
            if query.explain:
                raise InvalidInputError("`explain` splits a score over a history, and a `vector` has none.")
            return Taste(as_vector(query.vector, self._items.set.width, "`vector`"), no_bias)
        user = None if query.user is None else self._user_row(query.user, lenient=query.fallback is not None)
        bias = self._users.set.bias(user) if self._users and user is not None and self._tables.biased else no_bias
        if self._users and user is not None and not query.history:
            if query.explain and not self._users.has_seen:
                raise InvalidInputError("`explain` needs a history. Send one, or import the model with --seen.")
            return Taste(self._users.set.vectors[user], bias, self._users.seen(user), user)
        events = self._known_events(query.history or [], notes)
        if not events:
            if query.fallback and user is None:
                return None
            raise InvalidInputError("`history` names no item of this model.", "unknown_history")
        rows, ratings = self._merged(user, events)
        fold_in = self._fold_in(rows, ratings)
        notes["fold_in"] = self._tables.trainer.kind
        return Taste(as_float32(fold_in.vector(), "The vector of this history"), bias, rows, user, fold_in)

    def explain(self, taste: Taste, found: Found) -> list[dict[str, Any]]:
        """Return for each result the parts that add up to its score, the largest of the history first."""
        check_explained(len(found.keys) * len(taste.seen))
        items = self._items.set
        fold_in = taste.fold_in or self._fold_in(*self._merged(taste.user, []))
        names = self._items.ids.names(taste.seen.tolist())
        explanations = []
        for row, score, parts in zip(found.keys, found.scores, fold_in.parts(items.vectors[found.keys]), strict=True):
            named = {}
            if taste.bias is not None:
                named = {
                    "item_bias": items.bias(row),
                    "user_bias": taste.bias,
                    "global_bias": items.side(True).constant,
                }
            if taste.fold_in is None:  # A trained vector is near its history's fold-in, not equal to it.
                named["residual"] = float(score - parts.sum() - sum(named.values()))
            history = [{"id": names[at], "score": float(parts[at])} for at in np.argsort(-parts, kind="stable")]
            explanations.append({"history": history, **named})
        return explanations

    def _user_row(self, name: str, lenient: bool) -> int | None:
        if self._users:
            return self._users.ids.find(name) if lenient else self._users.ids.row(name)
        if lenient:
            return None
        raise NotFoundError(
            "This model has no users. Send a `vector` or a `history`, or import it with --users.", "unknown_id"
        )

    def _known_events(self, history: list[str | Event], notes: Notes) -> list[tuple[int, float]]:
        named = ((event, 1.0) if isinstance(event, str) else (event.id, event.weight) for event in history)
        events = [(row, weight) for name, weight in named if (row := self._items.ids.find(name)) is not None]
        note_skipped(notes, "history", len(history) - len(events))
        return events

    def _merged(self, user: int | None, events: list[tuple[int, float]]) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct items of stored and fresh events, rising, and their ratings."""
        rows, weights = NO_I32, NO_F64
        if self._users and user is not None and self._users.has_seen:
            rows, weights = self._users.seen(user), values_of(self._users.seen_lists, user)
        rows = np.concatenate([rows, np.array([row for row, _ in events], np.int32)])
        weights = np.concatenate([weights, [weight for _, weight in events]])
        if self._tables.trainer.kind == "spark_explicit":  # A new rating replaces the old; counts add up.
            distinct, latest = np.unique(rows[::-1], return_index=True)
            return distinct, weights[::-1][latest]
        distinct, places = np.unique(rows, return_inverse=True)
        return distinct, np.bincount(places, weights, len(distinct))

    def _fold_in(self, rows: np.ndarray, ratings: np.ndarray) -> FoldIn:
        return FoldIn(self._tables.trainer, self._tables.gram, self._items.set.vectors[rows], ratings)
