"""Texture in wide holes and grain in thin gaps: what they look like, and when they are used."""

import json

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import photo, trnnm

from trnnm_cli import inpaint, inpaint_file
from trnnm_cli.core import blocks

HOLE = np.s_[30:62, 36:68]
BOX = "box:36,30,32,32"


def marked(area, size=(96, 96)):
    mask = np.zeros(size, bool)
    mask[area] = True
    return mask


def noise(*shape):
    return np.random.default_rng(0).normal(0, 1, shape)


def textured(samples, mask, **options):
    return inpaint(samples, mask, **{"texture": True, "effort": "fast"} | options)


@pytest.mark.parametrize(
    ("area", "dtype", "channels"),
    [(HOLE, "u1", 3), (np.s_[:30, :30], "u2", 1), (np.s_[:, 48:], "f4", 2), (HOLE, "i2", 7)],
)
def test_a_pattern_continues_through_the_hole(area, dtype, channels):
    rows, columns = np.indices((96, 96))
    pattern = 120 + 50 * np.sin(rows * np.pi / 6) + 40 * np.sin(columns * np.pi / 8)
    truth, mask = (pattern[..., None] + np.arange(channels)).astype(dtype), marked(area)
    result = textured(truth * ~mask[..., None], mask, classes=False, effort="balanced")
    assert result.data.dtype == truth.dtype and np.array_equal(result.data[~mask], truth[~mask])
    assert np.std(result.data[mask] - truth[mask].astype(float)) < 0.4 * pattern.std()
    assert result.details["textured"] == mask.sum() * channels


def test_missing_and_excluded_samples_are_never_copied():
    mask, picture = marked(HOLE) | marked(np.s_[70:90, 5:25]), 100 + noise(96, 96)
    picture[20:70, 68:80] = np.nan
    first, second = (
        textured(np.where(mask, junk, picture), mask, threads=threads).data
        for junk, threads in ((0, 1), (1e6, 3))
    )
    assert np.array_equal(first, second, equal_nan=True)
    assert np.array_equal(np.isnan(first), np.isnan(picture))
    assert np.abs(first[mask] - 100).max() < 5 and 0.7 < first[mask].std() < 1.1


def test_a_thin_gap_keeps_its_fill_and_gets_the_grain_around_it():
    picture, mask = noise(96, 192) * np.repeat([1, 5], 96), marked(np.s_[40:46], (96, 192))
    plain, grainy = (textured(picture, mask, texture=choice).data for choice in (False, True))
    assert grainy[40:46, :80].std() == pytest.approx(1, rel=0.2)
    assert grainy[40:46, 112:].std() == pytest.approx(5, rel=0.2)
    assert np.abs(ndimage.gaussian_filter(grainy - plain, 4)).max() < 0.2 * 5


def test_with_too_little_known_the_plain_fill_stays():
    picture, mask = photo(size=(96, 96)), marked(np.s_[5:-5, 5:-5])
    result = textured(picture, mask)
    assert np.array_equal(result.data, textured(picture, mask, texture=False).data)
    assert result.details["textured"] == 0 and "too little known" in result.warnings[0]


def test_the_estimate_includes_the_texture():
    truth, mask = 20 + noise(96, 96), marked(HOLE)
    result = textured(truth, mask, estimate=True)
    actual = np.linalg.norm(result.data - truth) / np.linalg.norm(truth)
    assert result.estimated_rse == pytest.approx(actual, rel=0.15)


def test_a_logo_in_a_still_shot_follows_the_light_and_does_not_flicker():
    truth = (100 + 10 * noise(96, 96) + np.arange(6.0)[:, None, None])[..., None]
    hole = textured(truth, marked(HOLE)).data[:, *HOLE]
    assert hole[0].std() > 7
    assert np.abs(np.diff(hole, axis=0) - 1).mean() < 0.2


def test_what_other_frames_show_is_taken_from_them():
    scene = photo("chelsea", (96, 200))
    truth, area = np.stack([scene[:, 5 * t :][:, :96] for t in range(10)]), np.s_[40:60, 40:56]
    errors = textured(truth, marked(area)).data[:, *area] - truth[:, *area].astype(float)
    assert np.abs(errors).mean() < 2


def test_a_hole_across_two_blocks_falls_back(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 1000)
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 1000)
    picture, across = noise(96, 500), np.s_[30:50, 246:266]
    mask = marked(HOLE, picture.shape) | marked(across, picture.shape)
    result = textured(picture, mask)
    assert np.array_equal(result.data[across], textured(picture, mask, texture=False).data[across])
    assert result.details["textured"] == 32 * 32 and "crosses the blocks" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("photo.png", {}, True),
        ("scan.tif", {"mask": "rows:40-52"}, True),
        ("photo.png", {"mask": "rows:40-51"}, False),
        ("photo.png", {"texture": False}, False),
        ("photo.png", {"method": "halrtc", "effort": None, "max_iter": 2}, False),
        ("photo.png", {"mask": "stripes", "stripe_width": 16}, False),
        ("array.npy", {}, False),
        ("array.npy", {"texture": True}, True),
        ("deep.tif", {}, False),
        ("map.tif", {}, False),
        ("labels.png", {}, False),
    ],
)
def test_only_marked_holes_in_photos_get_texture_by_default(tmp_path, name, options, expected):
    picture, path = photo("chelsea", (96, 96)), tmp_path / name
    place = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    {
        "array.npy": lambda: np.save(path, picture),
        "deep.tif": lambda: tifffile.imwrite(path, picture * np.uint16(257)),
        "map.tif": lambda: tifffile.imwrite(path, picture, extratags=place),
        "labels.png": lambda: iio.imwrite(path, np.uint8(np.indices((96, 96)).sum(0) // 50 * 40)),
    }.get(name, lambda: iio.imwrite(path, picture))()
    report = inpaint_file(path, **{"mask": BOX, "effort": "fast", "estimate": False} | options).report
    assert report["filled"] and report["textured"] == report["filled"] * expected


def test_the_command_textures_video_and_says_so(tmp_path):
    clip = tmp_path / "still.y4m"
    planes = (128 + 20 * noise(96 * 96 * 3 // 2)).astype(np.uint8).tobytes()
    clip.write_bytes(b"YUV4MPEG2 W96 H96 F25:1 C420jpeg\n" + (b"FRAME\n" + planes) * 3)
    run = trnnm("inpaint", clip, "--mask", BOX, "--effort", "fast", "--report", "-")
    assert json.loads(run.stdout)["textured"] == 3 * 32 * 32 * 3 // 2
    assert "100% of the fill, which is plausible rather than measured" in run.stderr
