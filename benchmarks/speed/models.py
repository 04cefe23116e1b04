"""Claim counts against glum, and panels against pyfixest and hdfe-stream."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.harness import Result, Target, distance_from, race, timed
from benchmarks.speed.tables import design, ours, save_copies

NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
FACTORS = ["Area", "VehBrand", "VehGas", "Region"]
PANEL = "y ~ x1 + x2 | worker + firm + year"


def with_glum(path, warm_up):
    import pandas as pd
    from glum import GeneralizedLinearRegressor

    def fit(path):
        frame = pd.read_parquet(path, columns=["ClaimNb", "Exposure", *NUMBERS, *FACTORS])
        X = frame[NUMBERS + FACTORS].astype(dict.fromkeys(FACTORS, "category"))
        options = {"drop_first": True, "gradient_tol": 1e-8, "scale_predictors": True}
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, **options)
        model.fit(X, frame.ClaimNb, offset=np.log(frame.Exposure))
        return np.append(model.intercept_, model.coef_)

    fit(warm_up)
    return timed(partial(fit, path))


def claim_counts(folder):
    """It needs the folder of public data."""
    import pandas as pd
    import pyarrow as pa

    source = Path(os.environ.get("ROWFIT_TEST_DATA", ""), "models/freMTPL2freq.parquet")
    if not source.exists():
        return
    frame = pd.read_parquet(source).astype(dict.fromkeys(FACTORS, str))
    table = pa.Table.from_pandas(frame)
    small = save_copies(table[::20], folder / "small.parquet", 1)
    paths = {n: save_copies(table, folder / f"{n}.parquet", n) for n in (1, 3, 30)}
    spec = {"target": "ClaimNb", "features": NUMBERS + FACTORS, "offset": "log(Exposure)"}
    fits = {n: partial(ours, path, small, loss="poisson", **spec) for n, path in paths.items()}
    A, counts = design(frame, NUMBERS, FACTORS), frame.ClaimNb.to_numpy(float)

    def deviance(x):
        scores = A @ x + np.log(frame.Exposure.to_numpy())
        return 2 * float(np.mean(np.exp(scores) - counts * scores))

    one = race({"rowfit": fits[1], "glum": partial(with_glum, paths[1], small)}, deviance)
    many = race({f"rowfit, × {n}": fits[n] for n in (3, 30)}, deviance)
    least = min(row.error for row in (one | many).values())
    for row in (one | many).values():
        row.error -= least
    ratio = Target("time over glum", one["rowfit"].seconds / one["glum"].seconds, 1, True)
    yield Result("Claims, Poisson (error: excess mean deviance)", len(frame), one, [ratio])
    three, thirty = many.values()
    three.more["rows"] = 3 * len(frame)
    ratio = Target("memory", thirty.peak_bytes / three.peak_bytes, 1.1, True)
    yield Result("Ten times the claims", 30 * len(frame), many, [ratio])


def save_panel(path, rows, hard):
    """Workers over ten years, and a firm for each 23 of them: at random, or by row number."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, row, firms = np.random.default_rng(0), np.arange(rows), round(rows / 230)
    ids = {"worker": row // 10, "year": row % 10}
    ids["firm"] = row % firms if hard else rng.integers(firms, size=rows)
    effects = sum(rng.normal(size=own.max() + 1)[own] for own in ids.values())
    x1 = rng.normal(size=rows) + effects / 4
    y = x1 + 0.05 * x1**2 + effects + rng.normal(size=rows)
    pq.write_table(pa.table(ids | {"x1": x1, "x2": x1**2, "y": y}), path)
    return path


def with_pyfixest(path, warm_up, lsmr):
    """Its default method is the quicker on an easy panel, and LSMR on a hard one."""
    import pandas as pd
    import pyfixest

    options = {"lean": True, "copy_data": False, "store_data": False, "vcov": "iid"}
    options |= {"demeaner": pyfixest.LsmrDemeaner()} if lsmr else {}

    def fit(path):
        return pyfixest.feols(PANEL, pd.read_parquet(path), **options).coef().to_numpy()

    warnings.simplefilter("ignore")
    fit(warm_up)
    return timed(partial(fit, path))


def with_hdfe_stream(path, warm_up):
    from hdfe_stream import feols_stream

    def fit(path):
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            return list(feols_stream(PANEL, path, scratch, verbose=False).coef().values())

    fit(warm_up)
    return timed(partial(fit, path))


def panels(folder):
    for title, rows, hard in (("Easy panel", 10_000_000, False), ("Hard panel", 1_000_000, True)):
        paths = [save_panel(folder / f"{n}.parquet", n, hard) for n in (rows, 20_000)]
        entries = {
            "rowfit": partial(ours, *paths, formula=PANEL),
            "pyfixest": partial(with_pyfixest, *paths, lsmr=hard),
            "hdfe-stream": partial(with_hdfe_stream, *paths),
        }
        found = race(entries, distance_from(entries["rowfit"]().x))
        own, *peers = found.values()
        own.error = None
        fastest = min(peer.seconds for peer in peers)
        targets = [Target("time over the fastest peer", own.seconds / fastest, 1, True)]
        if not hard:
            share = own.peak_bytes / found["pyfixest"].peak_bytes
            targets.append(Target("share of pyfixest's memory", share, 0.25, True))
        yield Result(f"{title} (error: from rowfit's slopes)", rows, found, targets)
