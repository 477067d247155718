"""Probes. A process accepts connections only once its kernels and models are loaded."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel

router = APIRouter(tags=["health"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get("/livez")
async def live() -> Health:
    """Tell that the process is running."""
    return Health()


@router.get("/readyz")
async def ready() -> Health:
    """Tell that the models are mapped and the kernels loaded."""
    return Health()
