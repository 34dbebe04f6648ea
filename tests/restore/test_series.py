"""Time series are filled from their other dates, with no options."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import ndimage

from trnnm_cli import inpaint, inpaint_file
from trnnm_cli.restore import restorer

Y, X = np.indices((48, 80))
LAND = (Y + X < 25) | (np.hypot(Y - 30, X - 60) < 2.5)
QUICK = {"method": "smooth"}


def field(seed, width):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=Y.shape), width)
    return values / values.std()


def sea(days):
    """A fixed pattern, one that comes with the seasons, and a little weather."""
    season = np.sin(2 * np.pi * np.array(days) / 365.25)[:, None, None]
    weather = np.stack([field(100 + index, 4) for index in range(len(days))])
    return 290 + field(0, 1.5) + season * (3 + field(1, 2)) + 0.1 * weather


def clouds(count):
    return np.stack([field(200 + index, 6) > 0.5 for index in range(count)])


def series(values, days):
    times = np.datetime64("2020-01-01", "ns") + np.array(days) * np.timedelta64(1, "D")
    coordinates = {"time": times, "lat": 50 - Y[:, 0] / 4, "lon": X[0] / 4}
    return xr.DataArray(values.astype("f4"), coordinates, ("time", "lat", "lon"), "sst", {"units": "K"})


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("count", [24, 25])
def test_clouds_are_filled_and_land_is_not(count):
    days = 30 * np.arange(count)
    truth, hidden = sea(days), clouds(count) & ~LAND
    result = inpaint(
        series(np.where(hidden | LAND, np.nan, truth), days), estimate=True, uncertainty=True, **QUICK
    )
    errors, standard = (result.data.values - truth)[hidden], result.uncertainty.values
    assert_array_equal(result.data.isnull(), np.broadcast_to(LAND, truth.shape))
    assert rms(errors) < 0.15  # The weather alone, which no other date shows, is 0.1.
    assert 0.5 < result.estimated_rmse / rms(errors) < 2
    assert 0.85 < np.mean(np.abs(errors) < 2 * standard[hidden]) < 0.998
    assert_array_equal(standard > 0, hidden)
    assert_array_equal(np.isnan(standard), result.data.isnull())


@pytest.mark.parametrize("line", [Y == 20, (X == 40) | (Y == 40), np.abs(Y - 0.3 * X - 15) < 1])
def test_a_sensors_line_is_filled_though_no_date_observes_it(line):
    days, hidden = 30 * np.arange(8), clouds(8) & (np.arange(8) > 0)[:, None, None]
    left = inpaint(series(np.where(hidden | LAND | line, np.nan, sea(days)), days), **QUICK).data.isnull()
    assert not left.values[:, ~ndimage.binary_dilation(LAND, iterations=3)].any()
    assert left.values[:, LAND & ~ndimage.binary_dilation(line, iterations=2)].all()


def test_land_stays_empty_in_a_series_without_clouds():
    result = inpaint(series(np.where(LAND, np.nan, sea([0, 1, 2])), [0, 1, 2]), **QUICK)
    assert_array_equal(result.data.isnull()[0], LAND)
    assert "no date observes" in result.warnings[0]


def test_a_single_observed_date_is_held_with_a_warning():
    values = sea([0, 1, 2])
    values[1:] = np.nan
    result = inpaint(series(values, [0, 1, 2]), **QUICK)
    assert rms(result.data.values[2] - values[0]) < 0.1 and "extrapolated" in result.warnings[0]


def test_max_gap_leaves_wide_clouds():
    values = sea([0, 1, 2])
    values[1, 5:35, 5:35] = values[2, 5:10, 5:60] = np.nan
    left = inpaint(series(values, [0, 1, 2]), max_gap=20, **QUICK).data.isnull()
    assert left.sum(("lat", "lon")).values.tolist() == [0, 900, 0]


def test_an_empty_date_follows_the_dates_in_the_file_names(tmp_path):
    (tmp_path / "dates").mkdir()
    for day in 1, 5, 9, 10, 28, 31:
        values = (field(0, 2) + day + (np.nan if day == 10 else 0)).astype("f4")
        tifffile.imwrite(tmp_path / "dates" / f"sst_2020-03-{day:02}.tif", values)
    done = inpaint_file(tmp_path / "dates", sequence=True, **QUICK)
    assert rms(tifffile.imread(done.output / "sst_2020-03-10.tif") - field(0, 2) - 10) < 0.5
    assert done.report["warnings"] == []


def test_seasons_inform_each_other_and_extrapolation_is_named():
    days = 61 * np.arange(24)
    truth = sea(days)
    values = np.where(np.isin(np.arange(24), [13, 14, 23])[:, None, None], np.nan, truth)
    result = inpaint(series(values, days), **QUICK)
    assert rms(result.data.values[13:15] - truth[13:15]) < 0.5  # The seasons swing by 3.
    assert ["extrapolated" in warning for warning in result.warnings] == [True]


def test_a_long_series_goes_in_windows(monkeypatch):
    days = 30 * np.arange(30)
    truth, hidden = sea(days), clouds(30)
    monkeypatch.setattr(restorer, "MOST_DATES", 16)
    assert (
        rms((inpaint(series(np.where(hidden, np.nan, truth), days), **QUICK).data.values - truth)[hidden])
        < 0.25
    )


def test_a_netcdf_file_gets_its_errors_with_coordinates_and_flags(tmp_path):
    days = 30 * np.arange(6)
    hidden = clouds(6) & ~clouds(6).all(0) & ~LAND
    given = series(np.where(hidden | LAND, np.nan, sea(days)), days).transpose("lat", "time", "lon")
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 290, "_FillValue": -32768}
    reports = []
    for name, encoding in ("plain", {}), ("packed", packing):
        given.to_netcdf(tmp_path / f"{name}.nc", encoding={"sst": encoding})
        done = inpaint_file(tmp_path / f"{name}.nc", uncertainty=tmp_path / f"{name}.error.nc", **QUICK)
        reports.append([done.report[key] for key in ("estimated_rse", "estimated_rmse")])
        errors = xr.load_dataset(tmp_path / f"{name}.error.nc")
        expected = inpaint(given, uncertainty=True, **QUICK).uncertainty
        xr.testing.assert_allclose(errors.sst_standard_error, expected, rtol=0.05, atol=0.002)
        assert errors.sst_standard_error.units == done.report["units"] == "K"
        assert_array_equal(errors.sst_flag.transpose("time", ...), hidden + 2 * LAND)
    assert reports[0] == pytest.approx(reports[1], rel=0.02)
