"""The base of all options that a user writes, and the kinds of number that they take."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

# Bounded so that products and quotients of settings stay finite.
Positive = Annotated[float, Field(ge=1e-100, le=1e100, strict=True)]
NonNegative = Annotated[float, Field(ge=0, le=1e100, strict=True)]
StartingPoint = Annotated[
    tuple[Annotated[float, Field(ge=-1e100, le=1e100, strict=True)], ...] | None,
    Field(description="The starting x, one value per coefficient. Default: zeros."),
]


class Settings(BaseModel):
    """Frozen options in which an unknown field is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
