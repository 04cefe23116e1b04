"""Seeded rows, on disk so that every contender's process gets the same ones."""

import numpy as np
import scipy.linalg
import zarr

CHUNK_ROWS = 20_000
NOISE = 10


def blocks(rows, columns, condition=1.0):
    """A with the given condition number, and b with noise that leaves every coefficient known."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    mixing = np.geomspace(1, 1 / condition, columns)[:, None] * rotation
    x = rng.normal(size=columns)
    for start in range(0, rows, CHUNK_ROWS):
        A = rng.standard_normal((min(CHUNK_ROWS, rows - start), columns))
        A = A if condition == 1 else A @ mixing
        yield A, A @ x + rng.standard_normal(len(A)) * NOISE / condition


def qr_solution(parts):
    """Least squares by LAPACK's Householder QR, a block at a time."""
    R = None
    for A, b in parts:
        X = np.column_stack([A, b])
        R = np.linalg.qr(X if R is None else np.vstack([R, X]), mode="r")
    return scipy.linalg.solve_triangular(R[:-1, :-1], R[:-1, -1])


def save_arrays(folder, rows, columns, condition=1.0):
    """Writes A.npy and b.npy, and gives the QR solution."""
    parts = list(blocks(rows, columns, condition))
    for name, arrays in zip("Ab", zip(*parts, strict=True), strict=True):
        np.save(folder / f"{name}.npy", np.concatenate(arrays))
    return qr_solution(parts)


def load_arrays(folder):
    return np.load(folder / "A.npy"), np.load(folder / "b.npy")


def save_store(path, rows, columns, compressed):
    """Writes a Zarr store, and gives the exact solution."""
    group = zarr.create_group(str(path))
    options = {"dtype": "f8", "compressors": "auto" if compressed else None}
    A = group.create_array("A", shape=(rows, columns), chunks=(CHUNK_ROWS, columns), **options)
    b = group.create_array("b", shape=(rows,), chunks=(CHUNK_ROWS,), **options)

    def written():
        for number, part in enumerate(blocks(rows, columns)):
            A.blocks[number], b.blocks[number] = part
            yield part

    # These columns are nearly orthogonal, so the normal equations are as exact as QR, and quicker.
    G = sum(np.column_stack([A.T @ A, b @ A]) for A, b in written())
    return np.linalg.solve(G[:, :-1], G[:, -1])
