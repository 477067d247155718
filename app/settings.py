"""The service's settings. Each is read from the variable TOPDOT_ plus its name in capitals."""

import os
from pathlib import Path

from pydantic import Field, PositiveFloat, PositiveInt, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from service_core.errors import InvalidInputError
from service_core.store.versions import KEPT_VERSIONS, Store

DEFAULT_DATA_DIR = Path("topdot-data")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TOPDOT_", env_ignore_empty=True, frozen=True)

    data_dir: Path = DEFAULT_DATA_DIR
    keep_versions: PositiveInt = KEPT_VERSIONS
    threads: PositiveInt = Field(default_factory=usable_cores)

    max_k: PositiveInt = 10_000
    max_pairs: PositiveInt = 100_000
    max_offset: PositiveInt = 100_000
    max_batch: PositiveInt = 10_000
    max_batch_results: PositiveInt = 1_000_000
    max_ids: PositiveInt = 1_000_000
    max_samples: PositiveInt = 10**8
    max_budget: PositiveInt = 1_000_000
    max_time_ms: PositiveFloat = 10_000
    max_body_bytes: PositiveInt = 16 << 20
    max_waiting: PositiveInt = 64

    def store(self) -> Store:
        return Store(self.data_dir, self.keep_versions)


def load_settings(data_dir: Path | None = None) -> Settings:
    """Return the settings of the environment, or one clear error."""
    try:
        return Settings() if data_dir is None else Settings(data_dir=data_dir)
    except ValidationError as error:
        first = error.errors()[0]
        raise InvalidInputError(f"TOPDOT_{str(first['loc'][0]).upper()}: {first['msg']}.") from None
