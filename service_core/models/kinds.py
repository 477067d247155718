"""The kinds of model."""

from typing import Any

from service_core.models.data import FactorsData, GraphData, ModelData, Progress, SparseData, TensorData
from service_core.models.factors import FactorsModel
from service_core.models.graph import GraphModel
from service_core.models.sparse import SparseModel
from service_core.models.tensor import TensorModel

Model = FactorsModel | SparseModel | GraphModel | TensorModel

_BY_DATA: dict[type, Any] = {
    FactorsData: FactorsModel,
    SparseData: SparseModel,
    GraphData: GraphModel,
    TensorData: TensorModel,
}
KINDS: dict[str, Any] = {model.kind: model for model in _BY_DATA.values()}


def build_model(data: ModelData, progress: Progress = lambda stage: None) -> Model:
    """Precompute everything that queries on this data need."""
    return _BY_DATA[type(data)].build(data, progress)
