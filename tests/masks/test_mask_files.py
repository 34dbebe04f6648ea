import numpy as np
import pytest
from masks_support import marked, marked_clip, region, through_jpeg, traits_of
from PIL import Image

from trnnm_cli.errors import InputError
from trnnm_cli.masks.mask_file import MaskFile, read_masks

PICTURE = np.zeros((40, 56, 3), np.uint8)
HOLES = region(PICTURE.shape, np.s_[9], np.s_[20:24, 5:40], np.s_[:, 50])


def drawing(*frames, name="mask.png", **sample_format):
    planes = [(np.atleast_3d(frame),) for frame in frames]
    return {
        "mask": MaskFile(
            name, lambda: iter(planes), traits_of(frames[0], **sample_format), name.endswith(".npy")
        )
    }


def levels(missing, known, dtype=np.uint8):
    return np.where(HOLES[..., None], missing, known).astype(dtype)


ENCODINGS = {
    "0/1": drawing(levels(1, 0)),
    "0/255": drawing(levels(255, 0)),
    "1/255": drawing(levels(255, 1)),
    "1-bit": drawing(levels(1, 0), value_range=(0, 1)),
    "16-bit": drawing(levels(65535, 0, np.uint16)),
    "0/255 in 16 bits": drawing(levels(255, 0, np.uint16)),
    "boolean": drawing(HOLES, name="mask.npy"),
    "float": drawing(levels(1, 0, np.float32)),
    "NaN": drawing(levels(np.nan, 0, np.float32)),
    "white RGB": drawing(levels([255] * 3, 0)),
    "blue RGB": drawing(levels([0, 0, 255], 0)),
    "opaque RGBA": drawing(levels([255] * 4, [0, 0, 0, 255])),
    "black on transparency": drawing(levels([0, 0, 0, 255], [255, 255, 255, 0])),
    "faint red on transparency": drawing(levels([255, 0, 0, 90], 0)),
    "CMYK": drawing(levels(0, [0, 0, 0, 255]), colour="cmyk", alpha=False),
    "JPEG": drawing(through_jpeg(levels([255] * 3, 0), 75), lossy=True),
    "red JPEG": drawing(through_jpeg(levels([255, 0, 0], 0)), lossy=True),
    "video": drawing(levels([235, 128, 128], [16, 128, 128]), colour="yuv"),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gives_the_same_whole_pixels(encoding):
    result = marked(PICTURE, "mask", drawing=ENCODINGS[encoding])
    assert np.array_equal(result.missing, np.dstack([HOLES] * 3))
    assert result.warnings == []


@pytest.mark.parametrize("paint", [[0, 0, 0], [255, 0, 0]])
def test_paint_on_white_is_an_inverted_mask(paint):
    inverted = drawing(levels(paint, 255))
    assert marked(PICTURE, "mask", drawing=inverted, invert_mask=True).pixels.tolist() == HOLES.tolist()


def test_a_mask_of_nearly_everything_gets_a_hint():
    nearly_all = drawing(~region(PICTURE.shape, 3))
    (warning,) = marked(PICTURE, "mask", drawing=nearly_all).warnings
    assert "97.5%" in warning
    assert "add --invert-mask" in warning


@pytest.mark.parametrize(
    ("level", "sample_format", "missing"),
    [(0, {}, False), (1, {}, True), (255, {}, True), (16, {"colour": "yuv"}, False)],
)
def test_a_flat_mask_is_all_or_nothing(level, sample_format, missing):
    flat = drawing(np.full(HOLES.shape, level, np.uint8), **sample_format)
    assert (marked(PICTURE, "mask", drawing=flat).pixels == missing).all()


def test_an_array_of_the_inputs_shape_is_per_channel():
    holes = HOLES[..., None] & [False, True, False]
    assert np.array_equal(marked(PICTURE, "mask", drawing=drawing(holes, name="mask.npy")).missing, holes)


def test_one_mask_serves_all_frames():
    results = marked_clip([PICTURE] * 3, "mask", drawing=ENCODINGS["0/1"])
    assert all(np.array_equal(result.pixels, HOLES) for result in results)


def test_levels_come_from_all_frames_so_noise_in_an_empty_one_is_ignored():
    noise = np.random.default_rng(0).integers(15, 19, HOLES.shape, np.uint8)
    masks = drawing(noise, levels(235, 16), np.full_like(noise, 235), colour="yuv", lossy=True)
    results = marked_clip([PICTURE] * 3, "mask", drawing=masks)
    assert [result.pixels.sum() for result in results] == [0, HOLES.sum(), HOLES.size]


@pytest.mark.parametrize(("masks", "frames"), [(9, 10), (2, 10), (3, 1)])
def test_another_count_is_an_error_with_both_figures(masks, frames):
    with pytest.raises(InputError, match=f"has {masks} frames and the input has {frames};"):
        marked_clip([PICTURE] * frames, "mask", drawing=drawing(*[HOLES] * masks))


def test_another_size_is_an_error_with_both_figures():
    with pytest.raises(InputError, match="is 40×56 pixels and the input is 56×40"):
        marked(PICTURE, "mask", drawing=drawing(HOLES.T))


def test_another_number_of_bands_is_an_error():
    with pytest.raises(InputError, match="5 channels and the input has 3"):
        marked(PICTURE, "mask", drawing=drawing(np.dstack([HOLES] * 5)))


def three_marks(*values, dtype=np.uint8):
    mask = np.zeros(HOLES.shape, dtype)
    mask[9, :45], mask[20:24, 5:40], mask[:, 50] = values
    return mask


@pytest.mark.parametrize(
    "marks",
    [
        three_marks(1, 4, 1024, dtype=np.uint16),
        three_marks(1, 2, 3),
        three_marks(-32768, 1, 2, dtype=np.int16),
        three_marks(1, 2, 9, dtype=np.float32),
    ],
)
def test_flags_and_labels_are_missing_wherever_they_are_not_zero(marks):
    result = marked(PICTURE, "mask", drawing=drawing(marks))
    assert (result.pixels.tolist(), result.warnings) == ((marks != 0).tolist(), [])


@pytest.mark.parametrize("white", [255, 200])
def test_a_soft_edge_is_cut_halfway(white):
    soft = (white * np.clip(1.5 - np.hypot(*(np.indices(HOLES.shape) - 20)) / 8, 0, 1)).astype(np.uint8)
    result = marked(PICTURE, "mask", drawing=drawing(soft))
    assert (result.pixels.tolist(), result.warnings) == ((soft >= white / 2).tolist(), [])


@pytest.mark.parametrize("marks", [three_marks(1, 255, 255), three_marks(0.2, 0.9, 1, dtype=np.float32)])
def test_faint_marks_beside_paint_stay_known_with_a_warning(marks):
    result = marked(PICTURE, "mask", drawing=drawing(marks))
    assert not result.pixels[9, :45].any()
    assert "were not filled" in result.warnings[0]


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("nodata", "dtype"), [(255, np.uint8), (-9999, np.int16), (np.nan, np.float32)])
def test_a_masks_own_nodata_is_never_missing(nodata, dtype, invert):
    marks = three_marks(1, 1, nodata, dtype=dtype)
    result = marked(PICTURE, "mask", drawing=drawing(marks, nodata=nodata), invert_mask=invert)
    assert np.array_equal(result.pixels, marks == (0 if invert else 1))


def test_a_mask_of_nothing_but_its_nodata_marks_that_with_a_warning():
    result = marked(PICTURE, "mask", drawing=drawing(levels(255, 0), nodata=255))
    assert np.array_equal(result.pixels, HOLES)
    assert "its no-data pixels" in result.warnings[0]


def read_with_warnings(levels):
    warnings = []
    (finding,) = read_masks(drawing(levels)["mask"], warnings, iter([(levels[..., None],)]), False)
    return finding.holes[..., 0], warnings


@pytest.mark.parametrize("level", [0, 2, 500])
def test_a_dark_frame_marks_its_stuck_pixels_with_a_warning(level):
    dark = np.random.default_rng(0).normal(level, 2, HOLES.shape).clip(0).astype(np.uint16)
    dark[7, 9] = dark[30, 2] = 4000
    holes, (warning,) = read_with_warnings(dark)
    assert np.array_equal(holes, dark == 4000)
    assert "threshold it" in warning


@pytest.mark.parametrize("resampling", [Image.Resampling.BILINEAR, Image.Resampling.LANCZOS])
def test_soft_edges_get_no_warning(resampling):
    soft = np.array(Image.fromarray(HOLES * np.uint8(255)).resize((150, 110), resampling))
    holes, warnings = read_with_warnings(soft)
    assert np.array_equal(holes, soft > 127)
    assert not warnings
