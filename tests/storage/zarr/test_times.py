"""Times, durations and unsigned integers in stores that xarray wrote, against xarray itself."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rowfit
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.sources import open_stored
from rowfit.engine.spec import ModelSpec
from rowfit.engine.tasks.convert import convert
from rowfit.storage.locations.access import Access
from support.doors import assert_warns, by_every_door

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
TIMES = pd.Series(pd.date_range("2021-01-01", periods=40, freq="2D", unit="ns")).mask(
    lambda t: t.index == 3
)
Y = np.arange(40) * 0.5 + np.arange(40) % 3


def store(path, values, zarr_format=3, attributes=None, **encoding):
    rows = xr.Dataset({"t": ("row", values, attributes), "y": ("row", Y[: len(values)])})
    rows.to_zarr(path, encoding={"t": encoding}, zarr_format=zarr_format, consolidated=False)
    return path


def read(path):
    (table,) = open_stored(str(path), Reading(ModelSpec(target="y")), Access()).batches()
    return table.column("t").values


def days(times):
    return (np.asarray(times) - np.datetime64(0, "s")) / np.timedelta64(1, "D")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"units": "hours since 1999-12-31 06:30:00"},
        {"units": "nanoseconds since 1970-01-01"},
        {"units": "seconds since 2021-01-01T00:00:00+02:00", "dtype": "f8"},
        {"units": "days since 2000-01-01", "dtype": "i4", "_FillValue": -1},
    ],
)
def test_times_are_the_days_that_xarray_decodes(tmp_path, encoding, zarr_format):
    path = store(tmp_path / "s", TIMES.to_numpy(), zarr_format, **encoding)
    decoded = xr.open_zarr(path, consolidated=False).t
    np.testing.assert_allclose(read(path), days(decoded), rtol=0, atol=1e-9)
    assert np.isnan(read(path)).sum() == 1


@pytest.mark.parametrize("calendar", ["standard", "julian", "noleap", "all_leap", "360_day"])
@pytest.mark.parametrize("origin", ["1-1-1 00:00:0.0", "1580-02-28", "1900-03-01", "2004-3-1 12"])
def test_every_calendar_agrees_with_cftime(tmp_path, calendar, origin):
    said, hours = {"units": f"hours since {origin}", "calendar": calendar}, np.array([0, 36, 1e6])
    dates = cftime.num2date(hours, f"hours since {origin.replace(' 12', ' 12:00')}", calendar)
    expected = cftime.date2num(dates, "days since 1970-01-01", calendar) + 13 * (
        calendar == "julian"
    )
    np.testing.assert_allclose(read(store(tmp_path / "s", hours, 3, said)), expected, atol=1e-8)


def test_a_model_predicts_alike_from_any_unit_and_from_a_frame(server, tmp_path):
    first = store(tmp_path / "a.zarr", TIMES.to_numpy(), units="days since 2021-01-01")
    other = store(tmp_path / "b.zarr", TIMES.to_numpy(), units="hours since 1990-01-01")
    found, known = by_every_door(server, first, target="y"), TIMES.notna()
    line = np.polyfit(days(TIMES[known]), Y[known], 1)
    assert (found.rows, *found.coefficients) == pytest.approx((39, *line[::-1]))
    assert_warns(found)
    convert(str(other), tmp_path / "c.zarr", None, ["t"], {}, lambda *_: None)
    model = rowfit.fit(first, target="y")
    for rows in (other, tmp_path / "c.zarr", {"t": TIMES}):
        np.testing.assert_allclose(model.predict(rows), np.polyval(line, days(TIMES)), atol=1e-8)
    for said in (
        {"units": "months since 2021-01-01"},
        {"units": "days since 2021", "calendar": "noleap"},
    ):
        with pytest.raises(rowfit.DataError, match='"t" has held dates'):
            model.predict(store(tmp_path / str(len(said)), np.arange(3), 3, said))


@pytest.mark.parametrize("units", ["hours", "seconds"])
def test_durations_are_seconds(tmp_path, units):
    spans = (TIMES - TIMES[0]).to_numpy()
    path = store(tmp_path / "s", spans, units=units)
    np.testing.assert_allclose(read(path), spans / np.timedelta64(1, "s"))


@pytest.mark.parametrize(
    ("dtype", "said"),
    [
        ("i1", {"_Unsigned": "true"}),
        ("i2", {"_Unsigned": "true", "missing_value": -1, "scale_factor": 0.5}),
        ("u1", {"_Unsigned": "false"}),
    ],
)
def test_unsigned_is_honoured_as_xarray_does(tmp_path, dtype, said):
    path = store(tmp_path / "s", np.array([1, -100, -2, 7]).astype(dtype), 3, said)
    np.testing.assert_allclose(read(path), xr.open_zarr(path, consolidated=False).t)


def test_a_coordinate_that_is_left_out_is_named(tmp_path):
    rows = xr.Dataset(
        {"x": ("t", np.arange(40) % 5), "y": ("t", Y)}, {"t": TIMES.ffill().to_numpy()}
    )
    rows.to_zarr(tmp_path / "s", consolidated=False)
    assert_warns(rowfit.fit(tmp_path / "s", target="y").estimate(), '"t"', "features")
    assert_warns(rowfit.fit(tmp_path / "s", target="y", exclude=["t"]).estimate())
    assert (
        rowfit.fit(tmp_path / "s", target="y", features=["t"]).estimate().units["t"][:4] == "days"
    )
