"""Models as plain dictionaries that follow docs/changes.md. Factors fold in as an SVD does, so all sums are exact."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from service_core.data import AttributeData, FactorsData, GraphData, Trainer

WIDTH = 4
KINDS = {"price": "number", "brand": "text", "tags": "text", "sale": "boolean"}


class RefusedError(Exception):
    pass


@dataclass
class Row:
    vector: np.ndarray
    bias: float = 0.0
    attributes: dict = field(default_factory=dict)
    imported: bool = False
    trained: np.ndarray | None = None
    stored: dict = field(default_factory=dict)
    fresh: dict = field(default_factory=dict)


@dataclass
class Rules:
    """How a batch relates to the version that it is applied to."""

    strict: bool = False
    own: bool = True
    late: bool = True  # made after the version's files

    def refuse(self):
        if self.strict:
            raise RefusedError


@dataclass
class Factors:
    items: dict
    users: dict
    retired: dict = field(default_factory=dict)

    def apply(self, batch, rules):
        """Change the model, and return the batch without what it skipped."""
        deletes = batch.get("delete", {})
        for name in deletes.get("items", ()):
            if (item := self.items.pop(name, None)) and item.imported:
                self.retired[name] = item
            for user in self.users.values():
                user.stored.pop(name, None), user.fresh.pop(name, None)
        for change in batch.get("items", ()):
            self._upsert_item(change, rules)
        for name in deletes.get("users", ()):
            self.users.pop(name, None)
        for event in deletes.get("events", ()):
            if (user := self.users.get(event["user"])) and event["item"] in user.stored | user.fresh:
                user.stored.pop(event["item"], None), user.fresh.pop(event["item"], None)
                self._fold(user)
        for change in batch.get("users", ()):
            self._upsert_user(change, rules)
        events = [event for event in batch.get("events", ()) if event["item"] in self.items]
        for event in events:
            if rules.late or event["item"] not in self.users.get(event["user"], Row(None)).stored:
                user = self.users.setdefault(event["user"], Row(None))
                user.fresh[event["item"]] = user.fresh.get(event["item"], 0) + event.get("weight", 1)
                self._fold(user)
        return batch | {"events": events}

    def _upsert_item(self, change, rules):
        name = change["id"]
        old = self.items.get(name) or self.retired.get(name)
        vector, bias = (change.get("vector"), change.get("bias")) if rules.own else (None, None)
        if "like" in change and (rules.own or not (old and old.imported)):
            others = [self.items[each] for each in change["like"] if each in self.items]
            if not others or (rules.strict and len(others) < len(change["like"])):
                return rules.refuse()
            vector = np.mean([each.vector for each in others], axis=0)
            bias = np.mean([each.bias for each in others]) if bias is None else bias
        if name not in self.items:
            if vector is not None:
                old = Row(vector, imported=bool(old))
            elif not old or (len(change) > 1 and "vector" not in change and "like" not in change):
                return rules.refuse()
            self.retired.pop(name, None)
        self.items[name] = old
        old.vector, old.bias = np.array(old.vector if vector is None else vector), old.bias if bias is None else bias
        if rules.late or not old.imported:
            old.attributes |= change.get("attributes", {})
        return None

    def _upsert_user(self, change, rules):
        vector, bias = (change.get("vector"), change.get("bias")) if rules.own else (None, None)
        if change["id"] not in self.users and vector is None:
            return rules.refuse()
        user = self.users.setdefault(change["id"], Row(None))
        if vector is not None:
            user.vector = user.trained = np.array(vector)
            user.stored, user.fresh = _added(user.stored, user.fresh), {}
        user.bias = user.bias if bias is None else bias
        if rules.late:
            user.attributes |= change.get("attributes", {})
        return None

    def _fold(self, user):
        start = user.trained if user.trained is not None and not (user.stored and user.fresh) else np.zeros(WIDTH)
        events = _added(user.stored, user.fresh) if user.fresh else {}
        user.vector = start + sum(weight * self.items[name].vector for name, weight in events.items())

    def data(self):
        items, users, rows = self.items.values(), self.users.values(), {name: at for at, name in enumerate(self.items)}
        seen = np.zeros((len(users), len(items)))
        for at, user in enumerate(users):
            for name, weight in _added(user.stored, user.fresh).items():
                seen[at, rows[name]] = weight
        vectors = [np.array([each.vector for each in side], np.float32) for side in (items, users)]
        biases = [np.array([each.bias for each in side], np.float32) for side in (items, users)]
        return FactorsData(
            *vectors,
            list(self.items),
            list(self.users),
            *biases,
            1.0,
            csr_array(seen),
            _attributes(items),
            Trainer("svd"),
            {},
            _attributes(users),
        )


@dataclass
class Graph:
    neighbours: dict

    def apply(self, batch, rules):
        deletes = batch.get("delete", {})
        for node in deletes.get("nodes", ()):
            for other in self.neighbours.pop(node, ()):
                self.neighbours[other].remove(node)
        for one, other in deletes.get("edges", ()):
            self.neighbours.get(one, set()).discard(other)
            self.neighbours.get(other, set()).discard(one)
        edges = [edge for edge in batch.get("edges", ()) if edge[0] != edge[1]]
        for one, other in edges if rules.late else ():
            self.neighbours.setdefault(one, set()).add(other)
            self.neighbours.setdefault(other, set()).add(one)
        return batch | {"edges": edges}

    def data(self):
        joined = [[other in own for other in self.neighbours] for own in self.neighbours.values()]
        return GraphData(csr_array(np.array(joined)), list(self.neighbours))


@dataclass
class Version:
    model: Factors | Graph
    cutoff: int  # the files know of so many batches
    applied: int
    since: int


class Plain:
    """A model's versions and its log."""

    def __init__(self):
        self.log, self.versions, self.active = [], {}, None

    @property
    def model(self):
        return self.versions[self.active].model

    def write(self, batch):
        changed, version = deepcopy(self.model), self.versions[self.active]
        self.log.append((self.active, changed.apply(batch, Rules(strict=True))))
        version.model, version.applied = changed, len(self.log)

    def publish(self, number, model, cutoff):
        """With no cutoff, it starts afresh."""
        since = len(self.log) if cutoff is None else self.versions[self.active].since
        self.versions[number], self.active = Version(model, cutoff or 0, len(self.log), since), number
        for at in range(since, len(self.log)):
            batch = self.log[at][1]
            known = [_brought_back(later) for _, later in self.log[at:cutoff]]
            deletes = {
                kind: [
                    each for each in listed if kind == "events" or not any((kind, _key(each)) in one for one in known)
                ]
                for kind, listed in batch.get("delete", {}).items()
            }
            gone = {name for _, later in self.log[at + 1 :] for name in later["delete"].get("users", ())}
            users = [each for each in batch.get("users", ()) if each["id"] not in gone]
            returns = list(_returns([later for _, later in self.log[at + 1 : cutoff]]))
            events = [each for each in batch.get("events", ()) if each["user"] not in gone]
            events = [each for each in events if all(item["id"] != each["item"] for item in returns)]
            remade = {item["id"] for item in returns if item.keys() & {"vector", "like"}}
            items = [each | {"attributes": {}} if each["id"] in remade else each for each in batch.get("items", ())]
            deletes["events"] = [each for each in deletes.get("events", ()) if each["user"] not in gone]
            model.apply(
                batch | {"delete": deletes, "items": items, "users": users, "events": events},
                Rules(own=False, late=at >= cutoff),
            )

    def activate(self, number):
        version, self.active = self.versions[number], number
        for _, batch in self.log[version.applied :]:
            version.model.apply(batch, Rules(own=False))
        version.applied = len(self.log)


def _returns(batches):
    """Yield the first upsert after each delete of an item."""
    for at, batch in enumerate(batches):
        for name in batch["delete"].get("items", ()):
            yield from [item for later in batches[at:] for item in later.get("items", ()) if item["id"] == name][:1]


def _brought_back(batch):
    found = {(kind, each["id"]) for kind in ("items", "users") for each in batch.get(kind, ())}
    found |= {("users", event["user"]) for event in batch.get("events", ())}
    found |= {("nodes", node) for edge in batch.get("edges", ()) for node in edge}
    return found | {("edges", _key(edge)) for edge in batch.get("edges", ())}


def _key(entry):
    return entry if isinstance(entry, str) else frozenset(entry)


def _added(one, other):
    return {name: one.get(name, 0) + other.get(name, 0) for name in one | other}


def _attributes(rows):
    columns = {}
    for name, kind in KINDS.items():
        lists = [each.attributes.get(name) for each in rows]
        lists = [each if isinstance(each, list) else [] if each is None else [each] for each in lists]
        owners = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        columns[name] = AttributeData(kind, owners, [value for each in lists for value in each], name == "tags")
    return columns
