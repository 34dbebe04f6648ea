"""A written mask, fed back, gives the result of the mask that it was written from."""

import numpy as np
import pytest
from jobs_support import decoded, load, make_video, panning_clip, save
from support import photo

from trnnm_cli import inpaint_file
from trnnm_cli.core.frames import Gaps, SampleFormat
from trnnm_cli.errors import UsageError
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.mask_export import write_mask
from trnnm_cli.jobs.plan import output_destination
from trnnm_cli.pipeline.chunks import Chunk
from trnnm_cli.pipeline.sinks import Coverage


def masked(input, output=None, damaged=None, **options):
    checked = Options.from_keywords(**options)
    damaged = damaged and output_destination(input, damaged, checked, "damaged")
    return write_mask(
        input, output_destination(input, output, checked, "mask"), damaged, checked, lambda _: None
    )


def restored(input, output, **options):
    return inpaint_file(input, input.with_name(output), method="smooth", estimate=False, **options).output


@pytest.fixture
def clip(tmp_path):
    np.save(tmp_path / "a.npy", panning_clip(3))
    return tmp_path / "a.npy"


@pytest.fixture
def channel_gaps(tmp_path):
    samples = photo(size=(24, 32)).astype(np.float32)
    samples[4, :, 0] = samples[9, :, 2] = np.nan
    np.save(tmp_path / "a.npy", samples)
    return tmp_path / "a.npy"


@pytest.mark.parametrize("name", ["m.npy", "m.tif", "m.png", "m.mkv"])
@pytest.mark.parametrize("static", [False, True])
def test_masks_of_a_clip_survive(clip, name, static):
    options = {"mask": "stripes", "stripes": "both", "static": static}
    result = masked(clip, clip.with_name(name), **options)
    assert result.warnings == []
    fed_back, direct = restored(clip, "1.npy", mask=result.mask), restored(clip, "2.npy", **options)
    assert np.array_equal(np.load(fed_back), np.load(direct))


def test_an_array_of_masks_is_boolean_with_one_for_each_frame(clip):
    result = masked(clip, mask="stripes", missing_rate=0.25)
    masks = np.load(result.mask)
    assert (result.mask.name, masks.dtype, masks.shape) == ("a.mask.npy", bool, (3, 24, 32))
    assert masks.mean() == result.coverage.missing_rate == 0.25


@pytest.mark.parametrize("name", [None, "m.tif"])
def test_masks_of_single_channels_survive(channel_gaps, name):
    result = masked(channel_gaps, name and channel_gaps.with_name(name))
    fed_back, direct = restored(channel_gaps, "1.npy", mask=result.mask), restored(channel_gaps, "2.npy")
    assert np.array_equal(np.load(fed_back), np.load(direct))


def test_a_picture_that_merges_channels_says_so(channel_gaps):
    result = masked(channel_gaps, channel_gaps.with_name("m.png"))
    assert np.flatnonzero(load(result.mask).all(axis=1)).tolist() == [4, 9]
    assert ".npy" in result.warnings[0]


def test_transparent_gaps_come_back_opaque(tmp_path):
    samples = np.dstack([photo(size=(24, 32)), np.full((24, 32), 255, np.uint8)])
    samples[7] = 0
    input = save(tmp_path / "a.png", samples)
    fed_back = restored(input, "1.png", mask=masked(input, mask="alpha").mask)
    assert np.abs(load(fed_back) - load(restored(input, "2.png", mask="alpha")).astype(int)).max() <= 1


def test_a_damaged_video_and_its_mask_repeat_the_simulation(tmp_path):
    clip = make_video(tmp_path / "a.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p", size="33x25")
    result = masked(clip, damaged=tmp_path / "broken.mkv", mask="stripes")
    assert decoded(result.damaged) != decoded(clip)
    fed_back, direct = (
        restored(result.damaged, "1.mkv", mask=result.mask),
        restored(clip, "2.mkv", mask="stripes"),
    )
    assert decoded(fed_back) == decoded(direct)


@pytest.mark.parametrize(("output", "damaged"), [("a.png", None), ("m.png", "a.png"), ("m.png", "m.png")])
def test_neither_file_replaces_the_input_or_the_other(tmp_path, output, damaged):
    with pytest.raises(UsageError, match="would"):
        masked(save(tmp_path / "a.png"), tmp_path / output, damaged and tmp_path / damaged, mask="stripes")
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_a_gap_in_chroma_alone_counts_for_every_pixel_that_shares_it():
    frame = (np.zeros((8, 6, 1), np.uint8), np.zeros((4, 3, 2), np.uint8))
    luma, chroma = (np.zeros(plane.shape, bool) for plane in frame)
    luma[0] = chroma[0] = chroma[2, :, 1] = True
    coverage = Coverage(SampleFormat("yuv"))
    coverage.add(Chunk(0, 0, None, frame, frame, Gaps((luma, chroma), (luma & False, chroma & False))))
    assert coverage.missing_rate == 3 / 8  # Row 0, and rows 4 and 5.
