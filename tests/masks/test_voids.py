"""What is filled and what is left alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, marked_clip, painted, region, traits_of
from scipy import ndimage

from trnnm_cli.core.morphology import covered_by_squares

SCENE = np.random.default_rng(0).uniform(1, 2, (200, 240)).astype(np.float32)
Y, X = np.indices(SCENE.shape)
COLLAR = (abs(X - 120 + 0.2 * (Y - 100)) > 95) | (abs(Y - 100 - 0.2 * (X - 120)) > 75)
SCAN_GAPS = (Y - 0.2 * (X - 120) - 40) % 24 < 4


@given(st.integers(1, 12), st.integers(0, 99))
def test_squares_agree_with_scipys_opening(side, seed):
    mask = np.random.default_rng(seed).random((10, 21)) < 0.97
    assert np.array_equal(covered_by_squares(mask, side), ndimage.binary_opening(mask, np.ones((side, side))))


@pytest.mark.parametrize("spec", ["auto", "nodata"])
@pytest.mark.parametrize("fill", [np.nan, -999])
def test_scan_gaps_are_filled_up_to_the_empty_border(spec, fill):
    picture = painted(SCENE, COLLAR | SCAN_GAPS, fill)
    result = marked(picture, spec, sample_format=traits_of(picture, nodata=-999))
    assert result.excluded[COLLAR].all()
    assert np.array_equal(result.pixels | result.excluded, COLLAR | SCAN_GAPS)
    assert result.pixels[SCAN_GAPS & ~ndimage.binary_dilation(COLLAR)].all()
    assert "left alone" in result.found


def test_a_thin_frame_all_round_is_a_border():
    frame = ~region(SCENE.shape, np.s_[3:-3, 3:-3])
    result = marked(painted(SCENE, frame, np.nan))
    assert np.array_equal(result.excluded, frame)
    assert "nothing was filled" in result.warnings[0]


@pytest.mark.parametrize(
    "hole", [np.s_[:4], np.s_[:, -1], np.s_[:10, :10], np.s_[-30:, 90:120], np.s_[50:114]]
)
def test_modest_holes_are_filled_also_at_the_edge(hole):
    assert np.array_equal(marked(painted(SCENE, hole, np.nan)).pixels, region(SCENE.shape, hole))


def test_a_wide_band_is_void_unless_max_gap_allows_it():
    picture = painted(SCENE, region(SCENE.shape, np.s_[10:12], np.s_[60:140]), np.nan)
    assert np.array_equal(marked(picture).excluded, region(SCENE.shape, np.s_[60:140]))
    assert np.array_equal(marked(picture, max_gap=80).pixels, np.isnan(picture))


def test_max_gap_parts_holes_at_exactly_its_width():
    result = marked(SCENE, "rows:10-14,30-35", max_gap=5)
    assert np.array_equal(result.pixels, region(SCENE.shape, np.s_[10:15]))
    assert np.array_equal(result.excluded, region(SCENE.shape, np.s_[30:36]))


def test_a_round_hole_is_left_alone_whole_and_a_line_through_it_is_filled():
    disc = np.hypot(Y - 100, X - 120) < 30
    result = marked(painted(SCENE, disc | (Y == 90), 0), "value:0", max_gap=20, dilate=1)
    assert result.excluded[disc & (abs(Y - 90) > 12)].all()
    assert result.pixels[89:92, :80].all()


def test_an_empty_band_is_void_in_its_channel_only():
    cube = np.dstack([painted(SCENE, 7, np.nan), SCENE * np.nan])
    result = marked(cube)
    assert np.array_equal(result.missing[..., 0], Y == 7)
    assert not result.missing[..., 1].any()


def test_a_frame_of_nan_is_lost_rather_than_void():
    assert [result.pixels.mean() for result in marked_clip([SCENE, SCENE * np.nan, SCENE])] == [0, 1, 0]


def test_nodata_says_when_there_is_none():
    assert "no nodata" in marked(SCENE, "nodata").warnings[0]


def test_thin_gaps_that_join_wide_holes_are_filled():
    y, x = np.indices((300, 520))
    clouds = (np.hypot(y - 150, x) < 170) | (np.hypot(y - 150, x - 520) < 170)
    gaps = (y - 0.2 * x) % 32 < 5
    result = marked(np.where(gaps | clouds, np.nan, 1.0))
    assert result.pixels[gaps & ~ndimage.binary_dilation(clouds, iterations=2)].mean() > 0.99
    assert result.excluded[ndimage.binary_erosion(clouds, iterations=8)].all()
