"""Nesterov acceleration of sketch-and-project (Gower, Hanzely, Richtárik and Stich 2018).

y = αv + (1 − α)x,  x⁺ = project(y),  v⁺ = βv + (1 − β)y − γ(y − x⁺)
"""

from __future__ import annotations

import math
from typing import Self

from pydantic import Field, model_validator

from rowfit.solvers.protocol import Solver


def momentum(mu: float, nu: float) -> tuple[float, float, float]:
    """Return the acceleration weights α, β and γ.

    μ is capped at 1/ν. Its true value is never larger, and at the cap acceleration gains nothing.
    """
    mu = min(mu, 1 / nu)
    gamma = 1 / math.sqrt(mu * nu)
    return 1 / (1 + gamma * nu), 1 - math.sqrt(mu / nu), gamma


def guessed_mu(nu: float) -> float:
    """Return the paper's default μ, for when the smallest eigenvalue is not known."""
    return 1 / (100 * nu)


class Accelerable(Solver):
    accelerated: bool = Field(False, strict=True, description="Use Nesterov's acceleration.")
    mu: float | None = Field(
        None, ge=1e-30, le=1, strict=True, description="Acceleration's μ. Default: chosen for you."
    )
    nu: float | None = Field(
        None, ge=1, le=1e30, strict=True, description="Acceleration's ν. Default: chosen for you."
    )

    @model_validator(mode="after")
    def _check_acceleration(self) -> Self:
        if not self.accelerated and (self.mu or self.nu):
            raise ValueError("mu and nu apply only with accelerated")
        if (self.mu or 0) * (self.nu or 0) > 1 + 1e-12:
            raise ValueError("mu times nu cannot be above 1")
        return self
