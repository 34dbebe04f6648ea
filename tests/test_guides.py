"""Runs the guides' commands, and compares each result with the sample that was damaged for it."""

import csv
import runpy

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support import ROOT

GUIDES = ROOT / "docs" / "guides"


def test_the_guides_do_what_they_say(tmp_path):
    guides = runpy.run_path(str(GUIDES / "draw.py"))
    guides["draw"](tmp_path, tmp_path)

    truths = guides["truths"]()
    portrait = truths.pop("portrait.png")
    for name, truth in truths.items():
        before, after = guides["before_and_after"](tmp_path, name)
        assert np.linalg.norm(after - truth.astype(float)) < 0.4 * np.linalg.norm(before - 1.0 * truth), name
    _, removed = guides["before_and_after"](tmp_path, "portrait.png")
    badge = np.s_[171:218, 58:109]
    was_blue, is_blue = ((one[badge][..., 2] > one[badge][..., 0]).mean() for one in (portrait, removed))
    assert is_blue < 0.1 * was_blue

    truth, cloudy = guides["sea"](), xr.load_dataset(tmp_path / "sst.nc").sst.values
    filled = xr.load_dataset(tmp_path / "sst.restored.nc").sst.values
    error = xr.load_dataset(tmp_path / "sst.error.nc").sst_standard_error.values
    np.testing.assert_array_equal(np.isnan(filled), np.isnan(truth))
    clouds = np.isnan(cloudy) & ~np.isnan(truth)
    assert (np.abs(filled - truth) < 2 * error)[clouds].mean() == pytest.approx(0.94, abs=0.055)

    with (tmp_path / "study" / "results.csv").open() as results:
        assert {row["method"] for row in csv.DictReader(results)} == {"smooth", "halrtc"}
    for picture in (GUIDES / "pictures").glob("*.webp"):
        assert Image.open(tmp_path / picture.name).size == Image.open(picture).size
