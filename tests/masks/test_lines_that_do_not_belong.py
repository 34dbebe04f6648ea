"""`auto` on damage that is not flat, and on what is pasted in on purpose."""

import json

import numpy as np
import pytest
from masks_support import marked, marked_clip, painted, precision_and_recall, region, through_jpeg, traits_of
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data
from support import photo, trnnm

from trnnm_cli.core.frames import LUMA_WEIGHTS
from trnnm_cli.masks.detect.compression import has_jpeg_grid
from trnnm_cli.masks.finding import MOST_SITES

CAT = photo("chelsea")
Y, X = np.indices(CAT.shape[:2])
NEVER_JPEG = np.roll(CAT, (2, 2), (0, 1))  # The photo still shows the grid of one.
BAR = np.s_[270:276, 320:430]


def noise(sigma, shape=CAT.shape):
    return np.random.default_rng(0).normal(0, sigma, shape)


def spoilt(truth, samples, clean=CAT):
    return np.where(truth[..., None], samples, clean).clip(0, 255).astype(np.uint8)


FAULTS = {
    "noise": 128 + noise(40),
    "shifted": np.roll(CAT, 120, axis=1),
    "weak": 0.4 * CAT + noise(4),
    "bright": CAT + 70.0,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("turned", [False, True])
def test_lines_are_found_whatever_they_hold(fault, turned):
    truth = region(CAT.shape, 40, np.s_[111:114], np.s_[200:202], 204)
    picture = spoilt(truth, FAULTS[fault])
    found = marked(picture.swapaxes(0, 1)).pixels.T if turned else marked(picture).pixels
    assert np.array_equal(found, truth)


def test_scars_are_followed_to_their_ends():
    truth = region(CAT.shape, np.s_[50, 31:260], np.s_[120:122, 203:397], np.s_[230, 90:181])
    assert min(precision_and_recall(marked(spoilt(truth, FAULTS["bright"])).pixels, truth)) >= 0.99


def test_a_line_spoilt_in_one_channel_keeps_the_others():
    truth = region(CAT.shape, 77)[..., None] & [False, True, False]
    assert np.array_equal(marked(np.where(truth, spoilt(Y >= 0, FAULTS["noise"]), CAT)).missing, truth)


def test_a_line_that_demosaicing_has_spread_is_taken_with_its_shoulders():
    share = np.zeros((len(CAT), 1, 1))
    for row in 60, 150, 220:
        share[row - 1 : row + 2, 0, 0] = 0.5, 1, 0.5
    found = marked((CAT * (1 - 0.8 * share)).astype(np.uint8)).pixels
    assert np.array_equal(found, np.broadcast_to(share[..., 0] > 0, found.shape))


def test_dashes_lost_from_a_bayer_mosaic_go_with_all_that_demosaicing_has_spread():
    colours = np.dstack([(Y % 2 == 0) & (X % 2 == 0), Y % 2 != X % 2, (Y % 2 == 1) & (X % 2 == 1)])
    lost = region(CAT.shape, *(np.s_[row, 80:240] for row in (20, 45, 70, 95, 130, 131, 260)))

    def demosaiced(mosaic):
        kernel = np.outer([1, 2, 1], [1, 2, 1])[..., None]
        near = ndimage.convolve(mosaic * colours, kernel) / ndimage.convolve(1.0 * colours, kernel)
        return np.where(colours, mosaic, near).round().astype(np.uint8)

    clean, damaged = demosaiced(1.0 * NEVER_JPEG), demosaiced(1.0 * NEVER_JPEG * ~lost[..., None])
    found, change = marked(damaged).pixels, np.abs(clean.astype(int) - damaged).max(axis=2)
    assert precision_and_recall(found, change > 0)[0] > 0.95
    assert precision_and_recall(found, change > 20)[1] > 0.99


def test_good_rows_between_bad_ones_stay():
    truth = region(CAT.shape, *(row + step for row in (40, 120, 200) for step in (0, 2, 4)))
    result = marked(spoilt(truth, FAULTS["bright"]))
    assert np.array_equal(result.pixels, truth)
    assert result.found.startswith("Found 9 bad rows")


def test_a_bad_line_with_a_dead_stretch_counts_once():
    lines = spoilt(np.isin(Y, (90, 200)), FAULTS["bright"], NEVER_JPEG)
    result = marked(painted(lines, region(CAT.shape, np.s_[90, 100:190], np.s_[200, 300:390]), 255))
    assert result.found == "Found 2 bad rows."
    assert sorted(entry["box"] for entry in result.damage) == [[0, 90, 451, 1], [0, 200, 451, 1]]


@pytest.mark.parametrize("blank", range(120, 200, 10))
def test_a_blank_area_is_no_sign_of_jpeg(blank):
    picture = painted(NEVER_JPEG, np.s_[blank:], 0)
    assert not has_jpeg_grid(picture @ LUMA_WEIGHTS)
    assert has_jpeg_grid(through_jpeg(picture) @ LUMA_WEIGHTS)


def test_noise_that_fades_in_is_filled_or_else_named():
    for spread, is_filled in (14, True), (60, False):
        fading = 70 * np.exp(-(((Y - 150) / spread) ** 2))[..., None] * noise(1, (*Y.shape, 1))
        result = marked(spoilt(Y >= 0, CAT + fading))
        assert result.damage[0]["kind"] == "noisy row"
        assert result.pixels[150].all() == result.damage[0]["repaired"] == is_filled
        assert not result.pixels[:100].any()


def test_coloured_packets_after_jpeg_end_at_their_true_edges_and_lend_no_colour():
    truth = region(CAT.shape, np.s_[96:104], np.s_[200:208, 160:])
    damaged = through_jpeg(painted(CAT, (truth, 2), 255))
    result = marked(damaged, sample_format=traits_of(damaged, lossy=True))
    assert min(precision_and_recall(result.pixels, truth)) >= 0.99
    assert result.excluded[[95, 104]].all()


def test_lost_blocks():
    truth = region(CAT.shape, np.s_[32:48, 64:96], np.s_[160:176, 208:224], np.s_[224:240, 320:368])
    result = marked(painted(CAT, truth, (0, 135, 0)))
    assert np.array_equal(result.pixels, truth)
    assert result.found == "Found 3 lost blocks."


def test_scan_gaps_that_are_only_nearly_black():
    truth = (Y - 0.2 * X) % 40 < 9
    soft = ndimage.gaussian_filter(1.0 - truth, 0.5)[..., None]
    found = marked(spoilt(Y >= 0, CAT * soft + np.abs(noise(1.5)))).pixels
    assert precision_and_recall(found, truth)[1] >= 0.99
    assert precision_and_recall(found, ndimage.binary_dilation(truth, iterations=3))[0] >= 0.99


def test_scan_gaps_in_a_map_that_has_their_class_too():
    truth, lake = (Y - 0.2 * X) % 30 < 5, np.hypot(Y - 77, X - 300) < 9
    colours = np.uint8([[0, 0, 255], [255, 255, 0], [0, 255, 0], [0, 255, 255]])
    found = marked(painted(colours[CAT[..., 1] // 16 % 4], truth | lake, (255, 0, 0))).pixels
    assert min(precision_and_recall(found, truth)) >= 0.98


def test_sensitivity_sets_the_proof():
    rows = [marked(spoilt(Y == 150, CAT + 26.0), sensitivity=level).pixels for level in ("low", "high")]
    assert [np.flatnonzero(found.any(axis=1)).tolist() for found in rows] == [[], [150]]


def test_uneven_lines_are_left_to_destriping():
    result = marked(spoilt(X % 23 * X % 7 == 3, CAT + 30.0))
    assert not result.pixels.any()
    assert "--destripe" in result.warnings[-1]


def test_lines_on_which_the_scene_does_not_vary_are_a_spectrum():
    spectrum = (50 + 900 * region(CAT.shape, np.s_[:, 90:93], np.s_[:, 300:304]) + noise(5, Y.shape)).astype(
        "f4"
    )
    assert not marked(spectrum).pixels.any()


def test_lettering_and_a_frame_stay():
    image = Image.fromarray(data.immunohistochemistry()[:300])
    draw = ImageDraw.Draw(image)
    draw.text((9, 9), "THE LIFTED TILE", "white", ImageFont.load_default(60), stroke_width=2)
    draw.rectangle((100, 120, 260, 220), outline="white", width=2)
    draw.rectangle((330, 270, 440, 275), "white")
    assert not marked(np.array(image)).pixels.any()


def test_a_scale_bar_stays_beside_a_dead_row_and_is_named():
    result = marked(painted(painted(CAT, BAR, 255), 90, 0))
    assert np.array_equal(result.pixels, Y == 90)
    assert [(entry["box"], entry["frames"], entry["repaired"]) for entry in result.damage] == [
        ([320, 270, 110, 6], [[0, 0]], False),
        ([0, 90, 451, 1], [[0, 0]], True),
    ]


def test_the_option_that_a_warning_gives_fills_what_was_left(tmp_path):
    Image.fromarray(painted(CAT, BAR, 255)).save(source := tmp_path / "in.png")
    run = trnnm("inpaint", source, "-o", tmp_path / "left.png")
    assert "Restored" not in run.stderr
    option = ["--add-mask", "box:320,270,110,6"]
    assert " ".join(option) in " ".join(run.stderr.split())
    report = tmp_path / "report.json"
    run = trnnm(
        "inpaint", source, "-o", tmp_path / "out.png", *option, "--method", "smooth", "--report", report
    )
    assert "Restored" in run.stderr
    assert "left a possible" not in run.stderr
    assert [entry["repaired"] for entry in json.loads(report.read_text())["damage"]] == [True]


def test_white_refilled_with_white_is_not_called_restored(tmp_path):
    Image.new("L", (40, 40), 255).save(source := tmp_path / "in.png")
    run = trnnm("inpaint", source, "-o", tmp_path / "out.png", "--mask", "rows:9", "--method", "smooth")
    assert "Nothing changed in" in run.stderr


def test_a_band_too_wide_to_fill_is_named_and_not_leaned_on():
    result = marked(painted(CAT, region(CAT.shape, np.s_[100:180], 30), 255))
    assert np.array_equal(result.pixels, Y == 30)
    assert result.excluded[100:180].all()
    assert "--add-mask box:0,100,451,80" in result.warnings[0]


def test_declared_gaps_are_listed_by_frame_up_to_a_limit():
    clean = CAT[:100, :100, 0].astype("f4")
    gap = painted(clean, np.s_[5:7, 10:30], np.nan)
    (entry,) = marked_clip([gap, gap, clean, gap])[0].damage
    assert (entry["kind"], entry["box"], entry["frames"]) == ("no data", [10, 5, 20, 2], [[0, 1], [3, 3]])
    assert len(marked(painted(clean, np.s_[::2, ::2], np.nan)).damage) == MOST_SITES


def test_shifted_rows_are_found_although_the_scene_is_full_of_lines():
    railings = np.where(((X + Y // 4) % 10 < 2)[..., None], CAT // 3, CAT)
    truth = region(CAT.shape, 90, np.s_[201:203])
    assert np.array_equal(marked(spoilt(truth, np.roll(railings, 119, axis=1), railings)).pixels, truth)
