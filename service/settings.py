"""The server's settings: each is an option of `rowfit serve`, a ROWFIT_* variable, or both."""

from __future__ import annotations

import ipaddress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import NoDecode

from rowfit.engine.limits import Limits


@lru_cache(64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class ServerSettings(Limits):
    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    data_dir: Path = Path("rowfit-data")
    source_root: Annotated[tuple[str, ...], NoDecode] = ()
    scheduler: str | None = None
    api_key: SecretStr | None = None
    read_key: SecretStr | None = None
    body_timeout: float = Field(default=60, gt=0)
    drain_seconds: int = Field(default=30, ge=1)

    @field_validator("source_root", mode="before")
    @classmethod
    def _split(cls, given: object) -> object:
        if isinstance(given, str):
            return [root.strip() for root in given.split(",") if root.strip()]
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.api_key is None and not is_loopback(self.host):
            raise ValueError(f"serving on {self.host} opens it to others; set ROWFIT_API_KEY first")
        if self.read_key is not None and self.api_key in (None, self.read_key):
            raise ValueError("ROWFIT_READ_KEY needs a different ROWFIT_API_KEY beside it")
        return self
