"""The models that the service holds."""

from typing import Any

from fastapi import APIRouter

from app.api.answers import Described
from app.api.context import Running
from app.registry import Registry
from service_core.models.factors import FactorsModel
from service_core.store import Snapshot

router = APIRouter(tags=["models"])


class ModelInfo(Described):
    name: str
    kind: str
    version: str
    """The version that answers queries."""
    versions: list[str]
    created: str
    sizes: dict[str, int]
    memory_bytes: int
    """The size of the mapped snapshot. Processes share it, and only the pages that are read are resident."""
    attributes: dict[str, str]
    """The type of each item attribute."""
    report: dict[str, Any]
    """What the import read."""


class ModelList(Described):
    models: list[ModelInfo]
    unavailable: dict[str, str]
    """Why a model's active version cannot be opened."""


@router.get("/v1/models")
def list_models(service: Running) -> ModelList:
    """List the models."""
    registry = service.registry
    models = [model_info(registry, snapshot) for _, snapshot in sorted(registry.snapshots.items())]
    return ModelList(models=models, unavailable=registry.problems)


@router.get("/v1/models/{name}")
def show_model(name: str, service: Running) -> ModelInfo:
    """Describe one model."""
    return model_info(service.registry, service.registry.get(name))


def model_info(registry: Registry, snapshot: Snapshot) -> ModelInfo:
    attributes = snapshot.model.items.attributes if isinstance(snapshot.model, FactorsModel) else {}
    types = {name: attribute.type for name, attribute in attributes.items()}
    return ModelInfo(**snapshot.describe(), versions=registry.store.versions(snapshot.name), attributes=types)
