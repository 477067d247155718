"""The question that a tensor model answers. It is also the JSON body of /tuples."""

from pydantic import Field

from service_core.models.queries import Id, Number, Order, Query


class TuplesQuery(Query):
    fixed: dict[str, Id | list[Number]] = Field(default_factory=dict)
    """Maps a mode to an id or a vector. Results name the other modes; with none fixed, all of them."""
    order: Order = "largest"
