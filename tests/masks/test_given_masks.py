"""Simulated masks, listed lines, values and transparency."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, marked_clip, painted, region, traits_of
from scipy import ndimage
from support import photo

from trnnm_cli.core.frames import SampleFormat
from trnnm_cli.errors import InputError

BLANK = np.zeros((100, 140, 3), np.uint8)
VIDEO = SampleFormat("yuv", value_range=(0, 255))


@given(st.floats(0, 0.95), st.integers(1, 200), st.integers(0, 99))
def test_stripes_take_the_exact_share_of_whole_lines(rate, width, seed):
    rows = marked(BLANK, "stripes", missing_rate=rate, stripe_width=width, seed=seed).pixels
    assert rows.all(axis=1).sum() == rows.any(axis=1).sum() == round(rate * 100)


def test_stripes_have_the_width_asked_for():
    columns = marked(BLANK, "stripes", stripes="columns", missing_rate=0.2, stripe_width=7).pixels[0]
    lengths = np.bincount(ndimage.label(columns)[0])[1:]
    assert lengths.sum() == 28
    assert not (lengths % 7).any()


@pytest.mark.parametrize("rate", [0.05, 0.3, 0.6, 0.9])
def test_both_directions_reach_the_rate_together(rate):
    mask = marked(BLANK, "stripes", stripes="both", missing_rate=rate).pixels
    assert mask.mean() == pytest.approx(rate, abs=0.5 / 140)
    assert mask.all(axis=0).mean() == pytest.approx(mask.all(axis=1).mean(), abs=0.025)


def test_pixels_take_the_exact_share():
    assert marked(BLANK, "pixels", missing_rate=0.7).pixels.sum() == 9800


@pytest.mark.parametrize("spec", ["stripes", "pixels"])
def test_draws_follow_the_seed_and_change_with_the_frame_unless_static(spec):
    def draw(**options):
        return [result.pixels.tobytes() for result in marked_clip([BLANK] * 3, spec, **options)]

    assert draw(seed=1) == draw(seed=1)
    assert len({*draw(seed=0), *draw(seed=1)}) == 6
    assert len(set(draw(static=True))) == 1


def test_simulation_spares_samples_without_a_truth():
    picture = painted(np.ones((20, 20), np.float32), np.s_[:, :5], np.nan)
    result = marked(picture, "stripes")
    assert np.array_equal(result.excluded, np.isnan(picture))
    assert result.pixels.sum() == 6 * 15


def test_listed_lines_include_both_ends():
    assert np.array_equal(marked(BLANK, "rows:10-12,99").pixels, region(BLANK.shape, np.s_[10:13], 99))
    assert np.array_equal(marked(BLANK, "columns:0").pixels, region(BLANK.shape, np.s_[:, 0]))


def test_a_line_past_the_end_is_an_error():
    with pytest.raises(InputError, match=r"column 140.* 140 columns.* 0 to 139"):
        marked(BLANK, "columns:3,130-140")


def test_nodata_outside_a_given_mask_is_void():
    picture = painted(np.ones((9, 9), np.int16), np.s_[:, 0], -999)
    result = marked(picture, "rows:4", sample_format=traits_of(picture, nodata=-999))
    assert np.array_equal(result.excluded, (picture == -999) & ~region(picture.shape, 4))


@pytest.mark.parametrize(("spec", "colour"), [("value:255,0,255", (255, 0, 255)), ("value:1", (1, 1, 1))])
def test_value_matches_whole_pixels(spec, colour):
    picture = painted(BLANK, np.s_[3, 4:9], colour)
    picture[7, :, 0] = colour[0]
    result = marked(picture, spec)
    assert np.array_equal(result.pixels, region(BLANK.shape, np.s_[3, 4:9]))
    assert result.found == "Found 5 matching pixels."


@pytest.mark.parametrize("text", ["0.1", "-3.4028234663852886e+38", "nan"])
def test_value_is_compared_as_the_file_stores_it(text):
    picture = painted(np.ones((4, 4), np.float32), 2, float(text))
    assert np.array_equal(marked(picture, f"value:{text}").pixels, region(picture.shape, 2))


@pytest.mark.parametrize("spec", ["value:256", "value:-1", "value:0.5", "value:1e300"])
def test_a_value_that_cannot_occur_matches_nothing(spec):
    result = marked(BLANK, spec)
    assert not result.pixels.any()
    assert "marks nothing" in result.warnings[0]


def test_value_needs_one_number_or_one_per_channel():
    with pytest.raises(InputError, match=r"2 numbers.* 3 colour channels"):
        marked(BLANK, "value:1,2")


def test_alpha_holes_become_opaque_in_a_copy():
    picture = np.dstack([photo(size=(20, 20)), np.full((20, 20), 200, np.uint8)])
    picture[5:8, 5:8, 3] = 0
    result = marked(picture, "alpha")
    hole = region(picture.shape, np.s_[5:8, 5:8])
    assert np.array_equal(result.missing, hole[..., None] & [True, True, True, False])
    assert np.array_equal(result.frame[0][..., 3], np.where(hole, 255, 200))
    assert picture[6, 6, 3] == 0


def test_alpha_needs_transparency():
    with pytest.raises(InputError, match="transparency"):
        marked(BLANK, "alpha")


@given(st.integers(0, 30), st.integers(0, 99))
def test_dilation_agrees_with_scipy(pixels, seed):
    holes = np.random.default_rng(seed).random((17, 23)) < 0.02
    grown = marked(holes.astype(np.uint8), "value:1", dilate=pixels).pixels
    assert np.array_equal(grown, ndimage.maximum_filter(holes, 2 * pixels + 1, mode="constant"))


@pytest.mark.parametrize("factors", [(2, 2), (1, 2), (1, 4), (4, 4)])
@pytest.mark.parametrize("spec", ["pixels", "stripes", "columns:64"])
def test_a_chroma_sample_is_missing_if_any_of_its_pixels_is(spec, factors):
    chroma = np.zeros((-(-47 // factors[0]), -(-65 // factors[1]), 2), np.uint8)
    result = marked((np.zeros((47, 65, 1), np.uint8), chroma), spec, sample_format=VIDEO)
    expected = np.zeros(chroma.shape[:2], bool)
    for row, column in np.argwhere(result.pixels):
        expected[row // factors[0], column // factors[1]] = True
    assert np.array_equal(result.chroma[..., 0], expected)


def test_video_values_are_luma_or_all_three_channels():
    luma = painted(np.full((8, 8, 1), 90, np.uint8), np.s_[2:4], 16)
    chroma = painted(np.full((4, 4, 2), 128, np.uint8), np.s_[:, 2:], 60)
    assert marked((luma, chroma), "value:16", sample_format=VIDEO).pixels.sum() == 16
    assert marked((luma, chroma), "value:16,128,128", sample_format=VIDEO).pixels.sum() == 8
    assert "usually 16" in marked((luma, chroma), "value:0", sample_format=VIDEO).warnings[0]
