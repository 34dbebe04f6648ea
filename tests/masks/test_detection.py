"""`auto` on damaged pictures."""

import io

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masks_support import marked, marked_clip, painted, precision_and_recall, region, through_jpeg, traits_of
from support import photo

from trnnm_cli.core.frames import SampleFormat

CAT = photo("chelsea")
Y, X = np.indices(CAT.shape[:2])
VIDEO = SampleFormat("yuv", value_range=(0, 255), lossy=True)


def random_lines(shape, share, axis=0, seed=0):
    lost = np.random.default_rng(seed).random(shape[axis]) < share
    return np.broadcast_to(np.expand_dims(lost, 1 - axis), shape[:2])


@pytest.mark.parametrize("name", ["astronaut", "chelsea"])
@pytest.mark.parametrize("value", [0, 255, 128])
@pytest.mark.parametrize(("share", "axis"), [(0.02, 0), (0.3, 1), (0.5, 0)])
def test_dead_lines_meet_the_targets(name, value, share, axis):
    clean = photo(name)
    truth = random_lines(clean.shape, share, axis)
    damaged = painted(clean, truth, value)
    assert min(precision_and_recall(marked(damaged).pixels, truth)) >= 0.99
    assert min(precision_and_recall(marked(through_jpeg(damaged)).pixels, truth)) >= 0.9


@given(st.integers(1, 64), st.integers(5, 230), st.integers(0, 255))
def test_one_band_of_any_width_and_value(width, top, value):
    truth = region(CAT.shape, np.s_[top : top + width])
    result = marked(painted(CAT, truth, value))
    assert np.array_equal(result.pixels, truth)
    assert result.found == f"Found {width} dead row{'s' * (width > 1)}."


def test_partial_lines_and_dropouts_that_meet():
    truth = region(CAT.shape, np.s_[30, 40:110], np.s_[64:72, 150:], np.s_[72:80, :300], np.s_[150:260, 400])
    assert np.array_equal(marked(painted(CAT, truth, 0)).pixels, truth)


def test_each_channel_has_its_own_dropouts_even_at_the_edge():
    truth = np.zeros(CAT.shape, bool)
    truth[100:108, :, 0] = truth[104:120, 90:400, 1] = True
    assert np.array_equal(marked(painted(CAT, truth, 255)).missing, truth)
    truth = region(CAT.shape, np.s_[:8])[..., None] & [True, True, False]
    assert np.array_equal(marked(painted(CAT, truth, 0)).missing, truth)


def test_crossing_lines_of_different_values():
    rows, columns = random_lines(CAT.shape, 0.2), random_lines(CAT.shape, 0.2, axis=1, seed=1)
    for first, second in ((rows, columns), (columns, rows)):
        assert np.array_equal(marked(painted(painted(CAT, first, 0), second, 255)).pixels, rows | columns)


def test_neighbouring_lines_stuck_at_different_values():
    truth = random_lines(CAT.shape, 0.3)
    levels = np.random.default_rng(1).integers(0, 256, (len(CAT), 1, 1), np.uint8)
    assert min(precision_and_recall(marked(np.where(truth[..., None], levels, CAT)).pixels, truth)) >= 0.99


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "fill"),
    [
        ("u2", 257, 0, 65535),
        ("u2", 4, 0, 0),
        ("i2", 200, -25000, 32767),
        ("i4", 1, 2**30, 0),
        ("f2", 1 / 255, 0, 1),
        ("f4", 1e-8, 0, 0),
        ("f4", 1, 1e4, -3.4e38),
        ("f8", 1e200, 0, 0),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_depth_and_scale(dtype, scale, offset, fill):
    clean = (CAT.astype(float) * scale + offset).astype(dtype)
    truth = region(CAT.shape, 17, np.s_[:, 200:203], np.s_[90:94, 20:180])
    assert not marked(clean).pixels.any()
    assert np.array_equal(marked(painted(clean, truth, fill)).pixels, truth)


@pytest.mark.parametrize("kind", ["ramp", "noise", "small"])
def test_pictures_that_are_no_photos(kind):
    picture = {
        "ramp": (20 + 0.3 * X + 0.2 * Y).astype(np.uint8),
        "noise": np.random.default_rng(0).integers(1, 256, (64, 64, 3), np.uint8),
        "small": photo(size=(24, 32)),
    }[kind]
    truth = region(picture.shape, 9, np.s_[15:17])
    assert np.array_equal(marked(painted(picture, truth, 0)).pixels, truth)


def test_letterbox_bars_are_not_taken_for_more_dead_lines():
    boxed = np.pad(CAT, ((30, 30), (0, 0), (0, 0)))
    truth = region(boxed.shape, np.s_[100:132], 200)
    assert np.array_equal(marked(painted(boxed, truth, 0)).pixels, truth)


@pytest.mark.parametrize("slope", [0.14, -0.03, -0.7, 5])
@pytest.mark.parametrize("value", [0, 255])
def test_slanted_scan_gaps(slope, value):
    truth = (Y - slope * X) / np.hypot(1, slope) % 32 < 2 + 8 * X / X.max()
    result = marked(painted(CAT, truth, value))
    assert min(precision_and_recall(result.pixels, truth)) >= 0.99
    assert result.found.startswith("Found slanted scan gaps")


def test_scan_gaps_spare_dark_content_and_the_border():
    gaps, border, lake = (Y - 0.2 * X) % 30 < 5, X + 0.2 * Y < 70, np.hypot(Y - 77, X - 300) < 7
    result = marked(painted(CAT, gaps | border | lake, 0))
    assert result.excluded[border].all()
    assert min(precision_and_recall(result.pixels, gaps & ~border)) >= 0.99
    assert not result.pixels[77, 300]


@pytest.mark.parametrize("hidden", [0, CAT])
@pytest.mark.parametrize(
    "truth", [region(CAT.shape, np.s_[:8], np.s_[40:48, 100:324], np.s_[48:56, :212]), (Y - 0.2 * X) % 30 < 4]
)
def test_transparent_dropouts_become_opaque(truth, hidden):
    picture = np.dstack([np.where(truth[..., None], hidden, CAT), np.where(truth, 0, 255)]).astype(np.uint8)
    result = marked(picture)
    assert np.array_equal(result.missing, truth[..., None] & [True, True, True, False])
    assert (result.frame[0][..., 3] == 255).all()


def test_declared_gaps_come_before_detection():
    picture = painted(painted(CAT, 50, 0), np.s_[9, 9], 255)
    assert marked(picture, sample_format=traits_of(picture, nodata=255)).pixels.sum() == 1


def through_h264(pictures):
    file = io.BytesIO()
    height, width, _ = pictures[0].shape
    with av.open(file, "w", "matroska") as container:
        stream = container.add_stream(
            "libx264", 25, {"crf": "20", "threads": "1"}, height=height, width=width
        )
        for frame in [*(av.VideoFrame.from_ndarray(picture, "rgb24") for picture in pictures), None]:
            container.mux(stream.encode(frame))
    with av.open(io.BytesIO(file.getvalue())) as container:
        decoded = [frame.to_ndarray() for frame in container.decode(video=0)]
    return [
        (planes[:height, :, None], planes[height:].reshape(2, height // 2, -1).transpose(1, 2, 0))
        for planes in decoded
    ]


PAN = [CAT[40:200, 3 * step : 3 * step + 240] for step in range(5)]


@pytest.mark.parametrize("moving", [False, True])
def test_dead_lines_in_h264_take_their_chroma_with_them(moving):
    truths = [random_lines(PAN[0].shape, 0.1, seed=step * moving) for step in range(len(PAN))]
    frames = through_h264([painted(picture, truth, 0) for picture, truth in zip(PAN, truths, strict=True)])
    results = marked_clip(frames, sample_format=VIDEO)
    assert min(precision_and_recall(np.array([result.pixels for result in results]), np.array(truths))) >= 0.9
    assert results[0].chroma[np.flatnonzero(truths[0][:, 0]) // 2].all()
    assert "in 5 of 5 frames" in results[0].found


def test_clean_h264_is_left_alone():
    assert marked_clip(through_h264(PAN), sample_format=VIDEO)[0].found is None


def test_a_line_dead_in_one_chroma_channel():
    chroma = painted(CAT[::2, ::2, 1:], np.s_[30, :, 0], 0)
    result = marked((CAT[..., :1], chroma), sample_format=VIDEO)
    assert not result.pixels.any()
    assert np.array_equal(result.chroma, region(chroma.shape, 30)[..., None] & [True, False])


def test_a_fixed_line_lasts_through_a_plain_frame_but_not_past_its_end():
    plain = np.full_like(PAN[0], 90)
    frames = [painted(PAN[0], 50, 0), painted(plain, 50, 0), PAN[1]]
    assert [result.pixels.sum() for result in marked_clip(frames)] == [240, 240, 0]


@pytest.mark.parametrize(
    ("script", "lost"),
    [("a_a", [1]), ("a__aa_a", [1, 2, 5]), ("_aa_", []), ("a_b", []), ("a_____a", [])],
)
def test_a_blank_frame_is_lost_only_inside_a_shot(script, lost):
    shots = {"a": PAN[0], "b": photo(size=(160, 240)), "_": np.zeros_like(PAN[0])}
    results = marked_clip([shots[letter] for letter in script])
    assert [index for index, result in enumerate(results) if result.pixels.any()] == lost
    assert all(np.array_equal(result.frame[0], shots[at]) for result, at in zip(results, script, strict=True))


def test_a_band_dead_in_one_colour_before_jpeg():
    truth = region(CAT.shape, np.s_[101:109], np.s_[200:216])
    damaged = through_jpeg(painted(CAT, truth[..., None] & [True, False, False], 0))
    assert min(precision_and_recall(marked(damaged).pixels, truth)) >= 0.9


@pytest.mark.parametrize(("channel", "value", "axis"), [(0, 0, 0), (1, 0, 1), (1, 255, 0), (2, 255, 1)])
def test_thin_lines_dead_in_one_colour_before_jpeg(channel, value, axis):
    truth = random_lines(CAT.shape, 0.1, axis)
    damaged = through_jpeg(painted(CAT, (truth, channel), value))
    assert min(precision_and_recall(marked(damaged).pixels, truth)) >= 0.9


def test_thin_lines_dead_in_one_colour_before_h264():
    cat = CAT[:, :450]
    truth = random_lines(cat.shape, 0.05)
    (frame,) = through_h264([painted(cat, (truth, 1), 0)])
    assert min(precision_and_recall(marked(frame, sample_format=VIDEO).pixels, truth)) >= 0.9


def test_fine_texture_between_black_bars_is_no_page_of_print():
    ripples = np.random.default_rng(0).normal(160, 14, (112, 150, 1)).astype(np.uint8)
    truth = region((112, 160), np.s_[50:52])
    damaged = painted(np.pad(ripples, ((0, 0), (5, 5), (0, 0))), truth, 0)
    assert np.array_equal(marked(damaged, sample_format=traits_of(damaged, lossy=True)).pixels, truth)
