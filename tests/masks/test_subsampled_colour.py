"""Masks where colour is, or was, stored more coarsely than luma."""

import numpy as np
import pytest
from masks_support import marked, painted, region, through_jpeg, traits_of
from PIL import Image
from skimage import data
from support import trnnm
from video_support import ffmpeg, read

from trnnm_cli import inpaint_file
from trnnm_cli.core.frames import SampleFormat
from trnnm_cli.errors import UsageError
from trnnm_cli.masks.options import MaskOptions

CUP = data.coffee()[100:228, 200:360]
LINES = region(CUP.shape, np.s_[31], np.s_[77:79], np.s_[:, 101])


@pytest.mark.parametrize(("pixel_format", "step"), [("yuv420p", (2, 2)), ("yuv411p", (1, 4))])
@pytest.mark.parametrize(
    "turn", [["-display_rotation", angle] for angle in (90, 180, 270)] + [["-display_hflip"]]
)
def test_chroma_follows_its_pixels_in_a_turned_video_of_odd_size(tmp_path, pixel_format, step, turn):
    # Each sample holds the number of the chroma sample that it belongs to.
    rows, columns = np.indices((11, 13))
    luma = (rows // step[0] * 16 + columns // step[1]).astype(np.uint8)
    planes = luma.tobytes() + 2 * luma[:: step[0], :: step[1]].tobytes()
    stored, turned = tmp_path / "stored.mkv", tmp_path / "turned.mkv"
    raw = ["-f", "rawvideo", "-pix_fmt", pixel_format, "-s", "13x11", "-i", "-"]
    ffmpeg(*raw, "-c:v", "ffv1", "-level", "1", stored, input=planes)
    ffmpeg(*turn, "-i", stored, "-c", "copy", turned)
    source = read(turned)
    (frame,) = source.frames()
    for spec in "rows:0", "rows:1-2", "columns:0", "columns:3-4":
        result = marked(frame, spec, sample_format=source.sample_format)
        assert set(frame[1][result.chroma[..., 0], 0]) == set(frame[0][result.pixels, 0])
    matching = marked(frame, "value:17,17,17", sample_format=source.sample_format)
    assert np.array_equal(matching.pixels, frame[0][..., 0] == 17)


def test_fringes_get_their_colour_back_and_nothing_further_off_changes(tmp_path):
    Image.fromarray(painted(CUP, LINES, 0)).save(tmp_path / "cup.jpg", quality=90)
    output = tmp_path / "out.png"
    trnnm("inpaint", tmp_path / "cup.jpg", "--mask", "auto:fringes", "--method", "smooth", "-o", output)
    damaged, restored = (np.array(Image.open(path), float) for path in (tmp_path / "cup.jpg", output))
    near = region(CUP.shape, np.s_[29:34], np.s_[75:81], np.s_[:, 99:104])
    before, after = (np.abs(picture - CUP)[near & ~LINES].mean() for picture in (damaged, restored))
    assert after < 0.6 * before
    assert np.array_equal(restored[~near], damaged[~near])


def test_fringes_are_only_suggested_by_default():
    damaged = through_jpeg(painted(CUP, LINES, 0))
    result = marked(damaged, sample_format=traits_of(damaged, lossy=True))
    assert np.array_equal(result.frame[0], damaged)
    assert "--mask auto:fringes" in result.found


def test_exact_lines_have_no_fringes():
    damaged = painted(CUP, LINES, 0)
    result = marked(damaged, "auto:fringes")
    assert np.array_equal(result.pixels, LINES)
    assert np.array_equal(result.frame[0], damaged)


def test_fringes_in_video_are_one_chroma_sample_wide():
    frame = painted(CUP[..., :1], np.s_[40], 16), CUP[::2, ::2, 1:]
    result = marked(frame, "auto:fringes", sample_format=SampleFormat("yuv", value_range=(0, 255)))
    assert np.array_equal(result.pixels, region(CUP.shape, np.s_[40]))
    assert np.array_equal(result.chroma[..., 0], region(frame[1].shape, np.s_[19:22]))


def test_a_mistyped_variant_of_auto_is_refused():
    with pytest.raises(UsageError, match="auto:fringes"):
        MaskOptions("auto:fringe").resolved()


@pytest.mark.parametrize(("row", "chroma_row"), [(4, 2), (5, 3), (6, 2), (7, 3)])
def test_interlaced_chroma_belongs_to_its_own_field(tmp_path, row, chroma_row):
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        "testsrc=s=16x16:d=0.04,format=yuv420p,setfield=tff",
        "-c:v",
        "ffv1",
        tmp_path / "a.mkv",
    )
    source = read(tmp_path / "a.mkv")
    result = marked(next(source.frames()), f"rows:{row}", sample_format=source.sample_format)
    assert np.flatnonzero(result.chroma.any(axis=(1, 2))).tolist() == [chroma_row]


def test_the_reported_shape_of_subsampled_video_can_be_given_back(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "testsrc=s=32x24:d=0.12,format=yuv420p", "-c:v", "ffv1", tmp_path / "a.mkv")
    options = {"mask": "stripes", "max_iter": 2, "estimate": False}
    first = inpaint_file(tmp_path / "a.mkv", **options).report
    again = inpaint_file(
        tmp_path / "a.mkv", shape=first["tensor_shape"], alpha=first["alpha"], **options
    ).report
    assert again["rse"] == first["rse"]
