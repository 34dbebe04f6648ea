"""Every filled sample gets a standard error that describes its real error."""

import dask.array as da
import numpy as np
import pytest
import rasterio
from astropy.io import fits
from numpy.testing import assert_array_equal
from restore_support import glide, rows
from support import photo

from trnnm_cli import UsageError, inpaint, inpaint_file
from trnnm_cli.core import blocks

PICTURE = photo(size=(128, 160))
HOLE = np.pad(np.ones((40, 50), bool), ((40, 48), (50, 60)))
CASES = {
    "rows": (PICTURE, rows(PICTURE.shape[:2]), {}),
    "a hole": (PICTURE, HOLE, {}),
    "the ring": (PICTURE[:64, :64], rows((64, 64)), {"method": "trnnm"}),
    "bands": (PICTURE * [1e-3, 1, 1e3], np.random.default_rng(0).random(PICTURE.shape) < 0.3, {}),
    "a clip": (glide(6, (0.5, 1.5)), rows((6, 64, 96), 0.5), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_most_errors_lie_within_two_standard_errors_and_large_ones_are_told(name):
    truth, missing, options = CASES[name]
    result = inpaint(truth, missing, uncertainty=True, **(options or {"effort": "fast"}))
    missing = np.broadcast_to(missing if missing.ndim == truth.ndim else missing[..., None], truth.shape)
    assert_array_equal(result.uncertainty > 0, missing)
    errors, standard = np.abs(result.data - truth.astype(float))[missing], result.uncertainty[missing]
    assert 0.8 < np.mean(errors <= 2 * standard) < 0.998
    low, high = np.array_split(errors[np.argsort(standard)], 2)
    assert high.mean() > 1.3 * low.mean()


def test_asking_changes_no_sample_and_every_way_agrees(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 1)
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    data = np.tile(PICTURE, (1, 2, 1)).transpose(2, 0, 1)
    np.save(tmp_path / "a.npy", data)
    options = {"axes": "CYX", "method": "smooth"}
    done = inpaint_file(tmp_path / "a.npy", mask="rows:20,70", uncertainty=tmp_path / "e.npy", **options)
    assert_array_equal(np.load(done.output), inpaint(data, "rows:20,70", **options).data)
    for given in data, da.from_array(data, 50):
        errors = inpaint(given, "rows:20,70", uncertainty=True, **options).uncertainty
        assert type(errors) is type(given) and errors.dtype == np.float32
        assert_array_equal(errors, np.load(tmp_path / "e.npy"))


def test_the_errors_keep_their_place_on_the_map_and_in_the_sky(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    place = {"crs": rasterio.CRS.from_epsg(32633), "transform": rasterio.Affine(30, 0, 900, 0, -30, 60)}
    with rasterio.open("a.tif", "w", "GTiff", 160, 128, 3, dtype="uint8", **place) as file:
        file.write(PICTURE.transpose(2, 0, 1))
    inpaint_file("a.tif", mask="rows:9", method="smooth", uncertainty="errors/")
    with rasterio.open("errors/a.uncertainty.tif") as file:
        assert {"crs": file.crs, "transform": file.transform} == place
        assert np.flatnonzero(file.read().all((0, 2))).tolist() == [9]
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 202.5, "BUNIT": "adu"}
    fits.writeto("a.fits", PICTURE[..., 0].astype("u2"), fits.Header(cards))
    inpaint_file("a.fits", mask="rows:9", method="smooth", uncertainty="e.fits")
    errors, header = fits.getdata("e.fits", header=True)
    assert {key: header[key] for key in cards} == cards and np.flatnonzero(errors.any(1)).tolist() == [9]


@pytest.mark.parametrize("name", ["e.png", "e.mkv", "e", "-", "a.npy"])
def test_a_place_that_cannot_hold_the_errors_is_refused_before_any_work(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", PICTURE)
    with pytest.raises(UsageError):
        inpaint_file("a.npy", mask="rows:9", uncertainty=name, progress=pytest.fail)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


def test_hot_pixels_do_not_upset_the_estimate():
    plain = photo(size=(96, 96))[..., 1].astype("u2")
    hot, missing = plain.copy(), np.indices(plain.shape)[1] % 12 == 5
    hot[[7, 30, 51, 70, 88], [10, 21, 44, 62, 80]] = 60000
    one, other = (inpaint(each, missing, estimate=True, method="smooth") for each in (plain, hot))
    assert other.estimated_rmse == pytest.approx(one.estimated_rmse, rel=0.5)
