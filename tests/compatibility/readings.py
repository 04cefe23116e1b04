"""Sources that release 0.1 read otherwise than today's does. Each function writes one."""

import numpy as np
import pandas as pd
import xarray as xr

ROWS = np.arange(120)
BASE = pd.DataFrame({"x": ROWS * 7 % 11, "y": ROWS * 0.25 + ROWS % 5})


def _parquet(values, **spec):
    def write(folder):
        BASE.assign(v=values).to_parquet(folder / "t.parquet")
        return folder / "t.parquet", spec

    return write


def _index(folder):
    BASE.to_csv(folder / "t.csv")
    return folder / "t.csv", {}


def _folders(folder):
    for key in "ab":
        (folder / f"t/k={key}").mkdir(parents=True)
        BASE.to_csv(folder / f"t/k={key}/0.csv", index=False)
    return folder / "t", {}


def _zarr(values):
    def write(folder):
        rows = xr.Dataset({"v": ("row", values), "y": ("row", BASE.y.to_numpy())})
        rows.to_zarr(folder / "t.zarr", consolidated=False)
        return folder / "t.zarr", {}

    return write


DAYS = pd.date_range("2021-01-01", periods=60).repeat(2)
READINGS = {
    "index": _index,
    "folders": _folders,
    "na": _parquet(["EU", "NA", "US"] * 40),
    "padded": _parquet(["007", "012", "120"] * 40),
    "versions": _parquet(["2.50", "3.1", "3.10"] * 40, categorical=["v"]),
    "units": _parquet(["1 kg", "2 kg", "4 kg"] * 40),
    "dates": _parquet(DAYS),
    "durations": _parquet(pd.to_timedelta(ROWS % 3, unit="h").as_unit("us")),
    "booleans": _parquet(ROWS % 7 < 3, target="v", loss="logistic"),
    "zarr-times": _zarr(DAYS.to_numpy()),
    "zarr-durations": _zarr(pd.to_timedelta(ROWS % 9, unit="h").to_numpy()),
}
