"""box:, --tolerance, --add-mask, --protect and --frames."""

from pathlib import Path

import numpy as np
import pytest
from jobs_support import load, panning_clip, save
from masks_support import marked, marked_clip, painted, region
from support import photo, trnnm

from trnnm_cli import InputError, UsageError, inpaint_file
from trnnm_cli.core.frames import SampleFormat

PICTURE = photo(size=(24, 32))


def test_a_box_is_left_top_width_and_height_and_may_overhang():
    assert np.array_equal(marked(PICTURE, "box:30,2,5,3").pixels, region(PICTURE.shape, np.s_[2:5, 30:]))
    with pytest.raises(InputError, match="outside the input, which is 32×24"):
        marked(PICTURE, "box:2,24,5,3")


def test_a_tolerance_reaches_both_ways_and_does_not_wrap():
    levels = np.arange(256, dtype=np.uint8).reshape(16, 16)
    assert levels[marked(levels, "value:1", tolerance=2).pixels].tolist() == [0, 1, 2, 3]


def test_masks_are_joined_and_only_the_first_is_inverted():
    result = marked(PICTURE, "rows:1-23", invert_mask=True, add_mask=("columns:3", "box:9,9,2,2"))
    assert np.array_equal(result.pixels, region(PICTURE.shape, 0, np.s_[:, 3], np.s_[9:11, 9:11]))


def test_an_added_mask_fills_what_would_be_left_alone():
    border = painted(PICTURE.astype(float), np.s_[:, :12], np.nan)
    result = marked(border, "nodata", add_mask=("columns:10-11",))
    assert (result.pixels.sum(), result.excluded.sum()) == (24 * 2, 24 * 10)


def test_protection_wins_over_dilation_and_over_shared_chroma():
    frame = PICTURE[..., :1], PICTURE[::2, ::2, 1:]
    result = marked(frame, "rows:4", dilate=1, protect=("rows:5",), sample_format=SampleFormat("yuv"))
    assert np.flatnonzero(result.pixels.any(1)).tolist() == [3, 4]
    assert np.flatnonzero(result.chroma.any((1, 2))).tolist() == [1]


def frames_marked(count, **options):
    frames = marked_clip(panning_clip(count), "rows:3", **options)
    return [index for index, frame in enumerate(frames) if frame.missing.any()], frames[0].warnings


def test_masks_apply_to_the_listed_frames_only():
    chosen, (warning,) = frames_marked(5, add_mask=("columns:1",), frames="1-2,4-9")
    assert chosen == [1, 2, 4] and "goes on to 9" in warning
    with pytest.raises(InputError, match="begins at 5"):
        frames_marked(5, frames="5")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": "box:1,2,3"}, "box:40,30,120,60"),
        ({"mask": "box:1,2,0,3"}, "width and height"),
        ({"add_mask": "stripes"}, "`add_mask` cannot simulate"),
        ({"protect": ["rows:x"]}, "in `protect`"),
        ({"tolerance": 2}, "`mask` value"),
        ({"mask": "rows:1", "sensitivity": "high"}, "auto or specks or strokes"),
        ({"frames": "9-3"}, "write 3-9"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(UsageError, match=words):
        inpaint_file("a.png", **options)


def test_folders_of_added_and_protecting_masks_pair_with_a_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for row, name in enumerate(("a.png", "b.png"), 3):
        save(Path("in", name), painted(PICTURE // 2 + 99, np.s_[3:5], 0))
        save(Path("more", name), region(PICTURE.shape, row))
    save(Path("keep.png"), region(PICTURE.shape, np.s_[:, :16]))
    masks = [
        "--mask",
        "box:0,0,1,1",
        "--add-mask",
        "more",
        "--protect",
        "keep.png",
        "--protect",
        "columns:31",
    ]
    trnnm("inpaint", "in", "-o", "out", "--jobs", "1", "--method", "smooth", *masks)
    for row, name in enumerate(("a.png", "b.png"), 3):
        changed = (load(f"out/{name}") != load(f"in/{name}")).any(axis=2)
        assert np.array_equal(changed, region(PICTURE.shape, np.s_[row, 16:31]))
