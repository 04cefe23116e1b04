"""The specs and rows behind every release's fixtures, shared by their writers and their tests.

The fixtures are never regenerated, so nothing here may change what it gives. Random numbers come
from `RandomState`, whose stream numpy has frozen.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import rowfit

FIXTURES = Path(__file__).parents[1] / "fixtures" / "4e1b23d"


def table(rows, seed, gaps=False):
    """Odd seeds have a further town, which sorts first and so becomes the reference."""
    rng = np.random.RandomState(seed)
    u, v, noise = rng.uniform(size=(3, rows)).round(4)
    town, shop = rng.randint(3 + seed % 2, size=rows), rng.randint(35, size=rows)
    frame = pd.DataFrame(
        {
            "u": u,
            "v": v,
            "town": np.array(["York", "Leeds", "Hull", "Bath"])[town],
            "shop": [f"s{number}" for number in shop],
            "w": rng.randint(1, 9, size=rows) / 4,
            "y": (1 + 2 * u - 3 * v + town / 2 + shop / 70 + (noise - 0.5) * (1 + u)).round(4),
            "z": (u * v - town + rng.uniform(size=rows)).round(4),
            "kind": np.where(u - v + rng.logistic(size=rows) / 2 > 0, "house", "flat"),
            "grade": np.digitize(u + v + noise, [1.2, 1.8]) + 1,
            "side": np.where(u > v, "right", "left"),
        }
    )
    if gaps:
        frame.loc[1::7, "u"] = frame.loc[1::14, "y"] = np.nan
    return frame


def matrix(rows, seed, columns=4, targets=1, density=1.0):
    rng = np.random.RandomState(seed)
    A = rng.uniform(-1, 1, (rows, columns)).round(4) * (rng.uniform(size=(rows, columns)) < density)
    B = np.column_stack(
        [
            (A * np.arange(1.0 + j, columns + 1 + j)).sum(axis=1) + rng.uniform(-1, 1, rows)
            for j in range(targets)
        ]
    ).round(4)
    return A, B[:, 0] if targets == 1 else B, rng.randint(1, 9, size=rows) / 4


@dataclass(frozen=True)
class Case:
    """A model that learned `rows(FIRST)` before it was stored."""

    spec: dict
    form: str = "table"
    fitted: bool = False
    """Whether it came from `fit`, rather than `update`."""
    exact: bool = False
    """Whether it is weighted least squares, and so has an independent reference."""
    count: int = 120

    @property
    def is_table(self):
        return "target" in self.spec or "formula" in self.spec

    def arrays(self, seed):
        """A matrix model's dense A, b and weights."""
        columns = {"wide": 34, "libsvm": 4 + 2 * (seed % 2)}.get(self.form, 4)
        density = 0.5 if self.form in ("sparse", "libsvm") else 1
        A, b, weights = matrix(self.count, seed, columns, 1 + (self.form == "targets"), density)
        b = np.where(b + 4 * (weights - 1) > 0, 1, -1) if self.form == "labels" else b
        return A, b, weights if self.form in ("weighted", "sparse") else None

    def rows(self, seed, folder):
        """What `fit` and `update` take."""
        if self.is_table:
            frame = table(self.count, seed, gaps=self.form == "gaps")
            if self.form != "csv":
                return frame
            path = folder / f"rows-{seed}.csv"
            frame.to_csv(path, sep=";", decimal=",", index=False)
            return path
        A, b, weights = self.arrays(seed)
        if self.form != "libsvm":
            return sparse.csr_array(A) if self.form == "sparse" else A, b, weights
        path = folder / f"rows-{seed}.libsvm"
        pairs = (" ".join(f"{j + 1}:{a}" for j, a in enumerate(row) if a) for row in A)
        path.write_text("".join(f"{y} {text}\n" for y, text in zip(b, pairs, strict=True)))
        return path

    def queries(self, model):
        """Three rows to predict, as wide as `model` has become."""
        if self.form == "libsvm":
            return matrix(3, 4, len(model.estimate().names) - 1)[0]
        return table(3, 4) if self.is_table else self.arrays(4)[0][:3]

    def first_model(self, folder):
        if not self.count:
            return rowfit.Model(**self.spec)
        if self.fitted:
            return rowfit.fit(self.rows(FIRST, folder), **self.spec)
        return rowfit.Model(**self.spec).update(self.rows(FIRST, folder))


FIRST, LATER = 0, 1

Y = {"target": "y", "features": ["u", "v", "town"]}
KIND = {"target": "kind", "features": ["u", "v", "town"], "loss": "logistic"}
GRADE = {"target": "grade", "features": ["u", "v"], "categorical": ["grade"]}
SIDE = {"target": "side", "features": ["u", "v"]}
CLUSTERED = Y | {"covariance": "cluster", "cluster": "shop"}
_SCB = {"name": "scb", "measurements": 8, "levels": 2, "center": 0.5}
_TREE = {"levels": 1, "groups": [1, {"levels": 2, "groups": [2, 3], "balanced": True}]}
_SLBFGS = {"name": "slbfgs", "batch_size": 7, "hessian_batch_size": 20, "update_every": 2}
_HAAR = {"name": "haar", "resolution": [1, 2], "low": 0, "high": [1, 1]}


def _sketched(name, sketch, **options):
    solver = {"name": name, "sketch": sketch, "batch_size": 7, **options}
    return Case({"solver": solver, "stop": {"max_epochs": 2}}, "dense", fitted=True)


def _by_passes(name, form="dense", spec=None, **options):
    given = {"solver": {"name": name, **options}, "stop": {"max_epochs": 6}}
    return Case(given | (spec or {}), form, fitted=True)


MODELS = {
    "matrix": Case({}, "dense", exact=True),
    "matrix-intercept": Case({"intercept": True}, "dense", fitted=True, exact=True),
    "matrix-sparse": Case({}, "sparse", exact=True),
    "matrix-libsvm": Case({"intercept": True}, "libsvm", fitted=True, exact=True),
    "matrix-weighted": Case({}, "weighted", exact=True),
    "matrix-targets": Case({}, "targets", exact=True),
    "matrix-logistic": Case({"loss": "logistic", "ridge": 0.5}, "labels"),
    "weighted": Case(Y | {"weight": "w"}, exact=True),
    "targets": Case(Y | {"target": ["y", "z"]}, exact=True),
    "gaps": Case(Y, "gaps", exact=True),
    "no-intercept": Case(Y | {"intercept": False, "on_missing": "reject"}, exact=True),
    "exclude": Case(
        {"target": "y", "exclude": ["shop", "w", "z", "kind", "side"], "categorical": ["grade"]},
        exact=True,
    ),
    "read-options": Case(
        Y | {"read": {"delimiter": ";", "decimal": ",", "missing": ["?", -200]}, "max_levels": 9},
        "csv",
        exact=True,
    ),
    "ridge": Case(Y | {"ridge": 2.0}, exact=True),
    "forgetting": Case(Y | {"forgetting": 0.98, "weight": "w"}, exact=True),
    "hc1": Case(Y | {"covariance": "hc1", "weight": "w"}, exact=True),
    "hc1-two-passes": Case({"covariance": "hc1"}, "wide", fitted=True, exact=True),
    "cluster": Case(CLUSTERED | {"weight": "w"}, exact=True),
    "haar": Case(Y | {"feature_map": _HAAR}, exact=True),
    "polynomial": Case(Y | {"feature_map": "polynomial"}, exact=True),
    "powers": Case(
        {"feature_map": {"name": "polynomial", "degree": 3, "interactions": False}},
        "dense",
        exact=True,
    ),
    "elm": Case({"feature_map": {"name": "elm", "nodes": 3}, "seed": 5}, "dense"),
    "one-against-all": Case(GRADE),
    "three-rows": Case(Y, count=3),
    "stop-trace": Case(Y | {"stop": {"trace": 0.5, "relative_error": 0.001}}, exact=True),
    "stop-max-rows": Case(Y | {"stop": {"max_rows": 50}}, fitted=True),
    "stop-in-a-file": Case(Y | {"stop": {"relative_error": 0.5}}, "csv", fitted=True, exact=True),
    "stop-tolerance": Case({"stop": {"tolerance": 1e-9}}, "sparse", exact=True),
    "ksgd-prior": Case({"solver": {"prior_variance": 0.1, "x0": [1, 2, 3, 4]}}, "dense"),
    "ksgd-constant": Case({"solver": {"gamma2": 0.5}}, "targets"),
    "ksgd-harmonic": Case({"solver": {"gamma2": "1/k"}}, "weighted"),
    "ksgd-adaptive": Case(
        {"solver": {"gamma2": "adaptive", "threshold": 1.0, "start_trace": 2.0}}, "dense"
    ),
    "logistic-stream": Case(KIND | {"weight": "w", "solver": {"trace_shrink": 1.5}}),
    "logistic-fitted": Case(KIND, fitted=True),
    "logistic-separated": Case(SIDE | {"loss": "logistic"}, fitted=True),
    "multinomial-stream": Case(GRADE | {"loss": "multinomial", "ridge": 1.0}),
    "multinomial-fitted": Case(GRADE | {"loss": "multinomial"}, fitted=True),
    "sqn": Case(Y | {"solver": "sqn"}, exact=True),
    "sqn-lambda1": Case({"solver": {"name": "sqn", "lambda1": 0.5, "batch_size": 7}}, "dense"),
    "sqn-pending": Case(
        {"solver": {"name": "sqn", "lambda2": 1e-6, "max_eigenvalue": 50.0, "batch_size": 7}},
        "sparse",
    ),
    "sqn-sketch": _sketched("sqn", "sparse_rademacher"),
    "sqn-sketch-steps": _sketched("sqn", "block_kaczmarz", lambda2=1e-6),
    "newton-pending": Case({"solver": {"name": "newton", "batch_size": 7}}, "weighted"),
    "newton-sketch": _sketched("newton", "sparse_random", nonzeros=2.5),
    "sgd-pending": Case({"solver": {"name": "sgd", "step_size": 0.5}}, "sparse"),
    "sgd-logistic": Case(KIND | {"solver": {"name": "sgd", "batch_size": 7}}),
    "sgd-sketch": _sketched("sgd", "kaczmarz"),
    "slbfgs-epochs": Case({"solver": _SLBFGS, "stop": {"max_epochs": 3}}, "sparse", fitted=True),
    "slbfgs-multinomial": Case(GRADE | {"solver": _SLBFGS, "loss": "multinomial"}),
    "kaczmarz": _by_passes("kaczmarz", sampling="max_distance", block_size=2),
    "coordinate": _by_passes("coordinate", "sparse", {"ridge": 1.0}, accelerated=True),
    "bfgs": _by_passes("bfgs", "targets", accelerated=True),
    "bfgs-logistic": _by_passes("bfgs", "table", KIND),
    "homotopy": Case(SIDE | {"solver": {"name": "homotopy", "stages": 2}}, fitted=True),
    "homotopy-batches": Case(
        SIDE | {"solver": {"name": "homotopy", "stages": 1, "batch_size": 7}}, fitted=True
    ),
    "scb": Case(SIDE | {"solver": _SCB}),
    "scb-tree": Case(GRADE | {"solver": _SCB | {"tree": _TREE}}),
    "scb-applications": Case(
        GRADE | {"solver": _SCB | {"applications": 2, "by_level": True}}, fitted=True
    ),
}
EMPTY = {"empty-table": "weighted", "empty-matrix": "matrix", "empty-logistic": "logistic-stream"}
"""Models stored before their first row, and the case whose spec each has."""


def features_and_labels(kind, seed):
    """Rows for scikit-learn: `kind` names the columns of `table` to predict."""
    frame = table(120, seed)
    return frame[["u", "v"]], frame[kind].to_numpy()


ESTIMATORS = {
    "regressor": ("Regressor", {"ridge": 0.5}, "y"),
    "regressor-targets": ("Regressor", {"fit_intercept": False, "solver": "sqn"}, ["y", "z"]),
    "classifier": ("Classifier", {"ridge": 2.0, "seed": 3}, "kind"),
    "classifier-three": ("Classifier", {"stop": {"max_rows": 1000}}, "grade"),
}

JOURNALS = {
    "dense": Case({"intercept": True}, "dense", exact=True),
    "sparse": Case({}, "sparse", exact=True),
    "targets": Case({}, "targets", exact=True),
    "weighted": Case(Y | {"weight": "w"}, exact=True),
    "clustered": Case(CLUSTERED, exact=True),
    "gaps": Case(Y, "gaps", exact=True),
    "sgd": Case(KIND | {"solver": {"name": "sgd", "batch_size": 7}}),
}
"""Served models. Each took `rows(FIRST)`, then the `TAIL` of `rows(LATER)` in small requests."""
TAIL = (slice(0, 1), slice(1, 2), slice(2, 4))
REST = slice(4, None)


def body(case, seed, rows=slice(None)):
    """A JSON request for some of a case's rows."""
    if case.is_table:
        return f'{{"records": {case.rows(seed, None)[rows].to_json(orient="records")}}}'
    A, b, weights = case.arrays(seed)
    A, document = A[rows], {"b": b[rows].tolist()}
    if weights is not None:
        document["weights"] = weights[rows].tolist()
    if case.form != "sparse":
        return json.dumps(document | {"A": A.tolist()})
    A = sparse.csr_array(A)
    parts = {part: getattr(A, part).tolist() for part in ("data", "indices", "indptr")}
    return json.dumps(document | {"A": parts | {"shape": A.shape}})


# A file's fingerprint holds its absolute path, size and time. On Linux this path names the file in
# the server's working folder, so it stays the same wherever the test puts that folder.
UNMOVED_CSV = "/proc/self/cwd/rows.csv"
_WRITTEN_NS = 1_700_000_000 * 10**9
_CSV = {"target": "y", "features": ["u", "v", "town"]}
_SGD = {"name": "sgd", "batch_size": 64}

JOBS = {
    "csv": (_CSV, UNMOVED_CSV, "running"),
    "zarr": ({"intercept": True}, "large.zarr", "queued"),
    "stop-rule": ({"stop": {"trace": 2e-5}}, "large.zarr", "queued"),
    "logistic": ({"loss": "logistic", "intercept": True}, "labels.zarr", "queued"),
    "epochs": ({"solver": _SGD, "stop": {"max_epochs": 8}}, "small.zarr", "queued"),
    "bfgs": ({"solver": "bfgs", "loss": "logistic", "intercept": True}, "labels.zarr", "queued"),
    "unstarted": ({}, "small.zarr", "queued"),
    "failed": ({}, "large.zarr", "failed"),
    "cancelled": ({"solver": _SGD, "stop": {"max_epochs": 8}}, "small.zarr", "cancelled"),
    "moved-csv": (_CSV, "rows.csv", "failed"),
    "succeeded": ({}, "small.zarr", "succeeded"),
}
"""Each job's spec and source, and its state when the server was killed."""


def source_rows(name):
    """A frame, or A and b. The CSV file and `large.zarr` each take a job more than one task."""
    if name.endswith(".csv"):
        return table(60_000, FIRST)[["u", "v", "town", "y"]]
    rows = {"large.zarr": 1_000_000, "labels.zarr": 60_000, "small.zarr": 2_000}[name]
    rng = np.random.RandomState(rows)
    A = rng.randint(-64, 65, (rows, 4), np.int16) / 64
    b = A @ [1, -2, 0.5, 0.25] + rng.randint(-128, 129, rows, np.int16) / 64
    return A, (b > 0.25) * 1.0 if name == "labels.zarr" else b


def write_sources(folder):
    for name in ("large.zarr", "labels.zarr", "small.zarr"):
        write_zarr(folder / name, *source_rows(name))
    write_csv(folder / "rows.csv", source_rows("rows.csv"))


def write_zarr(path, A, b):
    """Written without zarr, whose releases differ in the metadata that a fingerprint holds."""
    path.mkdir(exist_ok=True)
    (path / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    chunks = 100 if path.name == "large.zarr" else 10
    for name, array in (("A", A), ("b", b)):
        (path / name).mkdir(exist_ok=True)
        grid = {"chunk_shape": [len(A) // chunks, *array.shape[1:]]}
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": array.shape,
            "data_type": "float32",
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0.0,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        }
        (path / name / "zarr.json").write_text(json.dumps(metadata))
        for number, chunk in enumerate(np.split(array.astype("<f4"), chunks)):
            chunk.tofile(path / name / (f"c.{number}" + ".0" * (array.ndim - 1)))
    for file in path.rglob("*"):  # a job knows its store by these times too
        backdate(file)


def write_csv(path, frame):
    """An unused column makes the file several blocks long, with few rows to parse."""
    rows = zip(*(frame[name].tolist() for name in ("u", "v", "town", "y")), strict=True)
    lines = (f"{u:.4f},{v:.4f},{town},{y:.4f},{'x' * 150}\n" for u, v, town, y in rows)
    path.write_bytes(("u,v,town,y,note\n" + "".join(lines)).encode())
    backdate(path)


def backdate(path):
    os.utime(path, ns=(_WRITTEN_NS, _WRITTEN_NS))


def observed(model, case):
    """What a user sees of a local or remote model, as JSON."""
    seen = {"summary": model.summary().to_dict(), "history": model.history()}
    if seen["summary"]["rows"] > 3:
        seen["predictions"] = model.predict(case.queries(model)).tolist()
    return seen
