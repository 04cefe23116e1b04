"""Seeded problems, stores, and references that owe nothing to rowfit."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr


def public_data(name):
    if not (folder := os.environ.get("ROWFIT_TEST_DATA")):
        pytest.skip("ROWFIT_TEST_DATA does not name the folder of public data")
    return Path(folder, name)


def problem(rows=400, columns=4, noise=0.5, seed=0):
    """A and b, where the true coefficients are 1, 2, 3, …"""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    return A, A @ np.arange(1.0, columns + 1) + noise * rng.normal(size=rows)


def lstsq(A, b):
    return np.linalg.lstsq(A, b)[0]


def with_ones(A):
    return np.column_stack([np.ones(len(A)), A])


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected)


def write_store(path, A, b, rows=100, zarr_format=3, **options):
    group = zarr.create_group(str(path), zarr_format=zarr_format)
    group.create_array("A", data=A, **{"chunks": (rows, A.shape[1]), **options})
    group.create_array("b", data=b, chunks=(rows, *b.shape[1:]))
    return path
