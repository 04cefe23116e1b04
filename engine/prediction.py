"""Predict from new rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch
from rowfit.core.errors import ConflictError
from rowfit.engine.encode import encode_features
from rowfit.engine.estimate import per_target
from rowfit.engine.model import Model
from rowfit.storage.source import Piece


def predict(model: Model, pieces: Iterable[Piece]) -> dict[str, NDArray[Any]]:
    """`predictions`, one per row; NaN where a row has a gap that `on_missing` lets pass."""
    if (layout := model.layout) is None:
        raise ConflictError("the model has no rows yet, so it cannot predict")
    parts = [np.empty((0, layout.targets))]
    for piece in pieces:
        block, complete = encode_features(model.spec, layout, piece)
        parts.append(values := np.full((len(piece), layout.targets), np.nan))
        if block.layout is not None and isinstance(block.content, Batch):
            replace(layout, ragged=False).union(block.layout, model.spec.max_levels)
            batches = layout.design(block.content, block.layout)
            x, intercept = model.solution.x, model.spec.intercept
            values[complete] = np.vstack([rows.times(x, intercept) for rows in batches])
    return {"predictions": per_target(np.vstack(parts))}


def as_columns(model: Model, results: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """`predict`'s results as the columns of a table."""
    columns = {}
    for key, values in results.items():
        name = "prediction" if key == "predictions" else key
        if values.ndim == 1:
            columns[name] = values
        else:
            labels = (f"{name}[{target}]" for target in model.target_names())
            columns.update(zip(labels, values.T, strict=True))
    return columns
