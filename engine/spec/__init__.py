"""The model spec: what to fit, with which solver, and when to stop."""

from rowfit.engine.spec.fields import Stop
from rowfit.engine.spec.model_spec import ModelSpec
from rowfit.engine.spec.parsing import (
    NAME_PATTERN,
    check_model_name,
    explain,
    for_any_release,
    parse_spec,
)

__all__ = [
    "NAME_PATTERN",
    "ModelSpec",
    "Stop",
    "check_model_name",
    "explain",
    "for_any_release",
    "parse_spec",
]
