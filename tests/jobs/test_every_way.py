"""One input gets one mask and one fill, however it is given."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image
from restore_support import pan
from support import photo

from trnnm_cli import destripe, detect, inpaint, inpaint_file
from trnnm_cli.core import blocks
from trnnm_cli.jobs import lazy

SEAM_TOLERANCE = 0.5
"""The mean difference of the filled samples between blocks and the whole, in levels of 255."""


def damaged_input(seed, is_clip, is_float):
    """A picture of four blocks, or a clip that is longer than a window, with lost rows."""
    random = np.random.default_rng(seed)
    truth = pan(30, (40, 300)) if is_clip else np.array(Image.fromarray(photo()).resize((300, 280)))[None]
    lost = np.zeros(truth.shape, bool)
    lost[:, random.choice(np.arange(4, truth.shape[1] - 4, 4), 3)] = True
    if is_float:  # It goes below zero only late.
        truth = truth - np.linspace(-20, 200, len(truth))[:, None, None, None]
    return np.where(lost, np.nan if is_float else 0, truth.clip(-999 if is_float else 1)), lost


@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.just("smooth"), st.integers(7, 200))
@example(0, False, False, "patch", 50)
@example(1, True, True, "patch", 11)
def test_every_way_gives_one_mask_and_one_fill(tmp_path_factory, seed, is_clip, is_float, method, chunk):
    data, lost = damaged_input(seed, is_clip, is_float)
    data, folder = data.astype("f4" if is_float else "u1"), tmp_path_factory.mktemp("ways")
    np.save(folder / "a.npy", data)
    options = {"method": method, "effort": "fast" if method == "patch" else None}

    def every_way():
        found = detect(data)
        assert_array_equal(found.mask, lost)
        first = np.load(inpaint_file(folder / "a.npy", estimate=False, **options).output)
        assert_array_equal(first[~lost], data[~lost])
        assert_array_equal(inpaint(data, **options).data, first)
        assert_array_equal(inpaint(da.from_array(data, chunk), **options).data.compute(), first)
        if method == "smooth":
            assert_array_equal(inpaint(data, found, **options).data, first)
            labelled = xr.DataArray(data, dims=("time", "y", "x", "band")).transpose("band", "x", "y", "time")
            assert_array_equal(inpaint(labelled, **options).data.transpose("time", "y", "x", "band"), first)
        return first

    whole = every_way()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "WINDOW_BYTES", 1)
        patch.setattr(blocks, "LARGE_PIXELS", 0)
        assert np.abs(every_way() - whole.astype(float))[lost].mean() < SEAM_TOLERANCE


def test_a_lazy_clip_that_is_divided_in_time(monkeypatch):
    clip = pan(90).astype("f4") - np.linspace(0, 300, 90, dtype="f4")[:, None, None, None]
    lost = np.random.default_rng(0).random(clip.shape[:3]) < 0.1
    monkeypatch.setattr(lazy, "PART_BYTES", clip.nbytes // 2)
    options = {"method": "smooth", "frames": "10-70"}
    result = inpaint(da.from_array(clip, 13), da.from_array(lost, 17), **options).data
    assert_array_equal(result.compute(), inpaint(clip, lost, **options).data)


def test_the_python_calls_take_the_mask_options():
    picture, area = photo(size=(64, 96)), np.indices((64, 96))[1] < 50
    options = {"add_mask": ["columns:7"], "protect": "box:0,0,20,20", "within": area, "dilate": 1}
    expected = np.zeros((64, 96), bool)
    expected[9:12], expected[:, 6:9] = True, True
    expected[:20, :20], expected[:, 50:] = False, False
    assert_array_equal(detect(picture, "rows:10", **options).mask.any(axis=2), expected)
    for call in inpaint, destripe:
        result = call(np.where(expected[..., None], 0, picture), "rows:10", effort="fast", **options)
        assert np.abs(result.data[expected] - picture[expected].astype(int)).mean() < 15


def test_a_detection_stands_for_the_search(tmp_path):
    picture = photo(size=(160, 240)).copy()
    picture[64:72] = picture[120:128] = (0, 255, 0)
    Image.fromarray(picture).save(tmp_path / "a.jpg", quality=85)
    image = Image.open(tmp_path / "a.jpg")
    found = detect(image)
    assert found.mask.any() and found.excluded.any()
    assert_array_equal(inpaint(image, found, method="smooth").data, inpaint(image, method="smooth").data)

    dataset = xr.Dataset({"a": (("y", "x"), picture[..., 0]), "b": (("y", "x"), picture[::-1, :, 2])})
    found = detect(dataset)
    assert {entry["variable"] for entry in found.damage} == {"a", "b"}
    xr.testing.assert_identical(*(inpaint(dataset, mask, method="smooth").data for mask in (found, None)))


def test_inpaint_file_reports_progress(tmp_path):
    np.save(tmp_path / "a.npy", photo(size=(64, 96)))
    shares = []
    inpaint_file(tmp_path / "a.npy", mask="rows:9", method="smooth", progress=shares.append)
    assert shares[-1] == 1
