"""Requests that work on a given model."""

from typing import Any

from service_core.models.factors import FactorsModel
from service_core.models.graph import GraphModel
from service_core.models.kinds import Model
from service_core.models.tensor import TensorModel


def example_requests(model: Model) -> dict[str, dict[str, Any]]:
    """Return a body for each query route that the model can answer."""
    if isinstance(model, GraphModel):
        return {"links": {"node": model.nodes.ids.name(0), "k": 3}, "links/top": {"k": 3}, "pairs": {"k": 3}}
    if isinstance(model, TensorModel):
        name, ids = next(iter(model.modes.items()))
        query = {"fixed": {name: ids.name(0)}, "k": 3}
        return {"tuples": query, "tuples/batch": {"queries": [query]}}
    if not isinstance(model, FactorsModel):
        return {"similar": {"item": model.lefts.ids.name(0), "k": 3}, "pairs": {"k": 3}}
    item = {"item": model.items.ids.name(0), "k": 3}
    user = {"user": model.users.ids.name(0), "k": 3} if model.users else {"history": [item["item"]], "k": 3}
    requests: dict[str, Any] = {
        "recommend": user,
        "recommend/batch": {"queries": [user]},
        "similar": item,
        "pairs": {"k": 3},
    }
    return requests | ({"audience": item} if model.users else {})
