"""`strokes`, `--within`, and verdicts that hold for a whole shot."""

import numpy as np
import pytest
from masks_support import marked, marked_clip, painted, precision_and_recall
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from support import photo

CAT = photo("chelsea")[50:250, 100:340]
Y, X = np.indices((120, 160))
BOX = ("box:5,70,150,40",)


def pan(frames=8):
    return np.array([CAT[step : step + 120, 2 * step : 2 * step + 160] for step in range(frames)])


def found_in(clip, spec="auto", **options):
    return np.array([result.pixels for result in marked_clip(list(clip), spec, **options)])


def lettering(text, outline=0):
    sheet = Image.new("L", (160, 120))
    ImageDraw.Draw(sheet).text((12, 76), text, 255, ImageFont.load_default(20), stroke_width=outline)
    return np.array(sheet) > 127


def assert_outlined(found, truth):
    assert found[truth].mean() > 0.97
    assert ndimage.binary_dilation(truth, iterations=3)[found].mean() > 0.9


@pytest.mark.parametrize("ink", [(240, 235, 220), (0, 0, 0)])
def test_a_crease_or_hair_goes_from_a_whole_picture(ink):
    plain = CAT[:120, :160] // 3 + 80
    crease = np.abs(Y - 30 - X / 3 - 6 * np.sin(X / 15)) < 1.2
    assert_outlined(marked(painted(plain, crease, ink), "strokes").pixels, crease)
    assert "--within" in marked(plain, "strokes").warnings[0]


def test_a_date_stamp_goes_from_its_box():
    stamp = lettering("2004 7 31")
    assert_outlined(marked(painted(pan()[0], stamp, (255, 140, 0)), "strokes", within=BOX).pixels, stamp)


def test_the_mask_follows_subtitles_with_their_outline():
    texts = ["Good night"] * 3 + [""] * 2 + ["Who is it?"] * 3
    clip = [
        painted(painted(f, lettering(t, 2), 0), lettering(t), 255) for f, t in zip(pan(), texts, strict=True)
    ]
    for found, text in zip(found_in(clip, "strokes", within=BOX), texts, strict=True):
        if text:
            assert_outlined(found, lettering(text, 2))
        else:
            assert not found.any()


def test_a_wandering_scratch_goes_from_every_frame():
    scratch = np.array([np.abs(X - 50 - step % 3 - Y / 100) < 0.8 for step in range(8)])
    assert_outlined(found_in(np.where(scratch[..., None], pan() // 2 + 120, pan()), "strokes"), scratch)
    assert not found_in(pan(), "strokes").any()


def test_within_is_believed_and_alone_is_counted():
    bars = painted(painted(CAT, np.s_[100:104, 60:180], 0), np.s_[150:154, 60:180], 0)
    assert not marked(bars).pixels.any()
    result = marked(bars, within=("box:0,90,240,30",))
    assert result.found == "Found 4 dead rows."
    assert result.pixels.sum() == 4 * 120


def test_a_facade_stays_and_its_lines_are_named():
    y, x = np.indices((240, 320))
    front = 170 + y / 4 + 200 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=y.shape), 12)
    for row in np.geomspace(80, 300, 16) - 70:
        front *= 1 - 0.95 * (1.5 - np.abs(y - row - (x - 160) * (row - 120) / 4000)).clip(0, 1)
    for lean in np.linspace(-2, 2, 12):
        front *= 1 - 0.95 * (2 - np.abs(x - 160 - lean * (y + 30)) / np.hypot(1, lean)).clip(0, 1)
    result = marked(front.clip(0, 255).astype("u1"))
    assert not result.pixels.any()
    assert result.damage
    assert not any(one["repaired"] for one in result.damage)


def test_a_fade_a_growing_bar_and_the_neighbours_of_blank_frames_stay():
    assert not found_in((pan(9) * np.abs(np.linspace(-1, 1, 9))[:, None, None, None]).astype("u1")).any()
    assert not found_in(
        [painted(one, np.s_[100:103, : 20 * n + 20], 255) for n, one in enumerate(pan())]
    ).any()
    lost = found_in(painted(pan(), [2, 5], 0)).any(axis=(1, 2))
    assert np.flatnonzero(lost).tolist() == [2, 5]


@pytest.mark.parametrize("place", [np.s_[40], np.s_[:, 90], np.s_[70, 30:70]])
def test_damage_in_one_frame_passes_the_screen_beside_a_lasting_line(place):
    truth = np.zeros((8, 120, 160), bool)
    truth[:, 10] = truth[5][place] = True
    assert min(precision_and_recall(found_in(painted(pan(), truth, 255))[5], truth[5])) > 0.95
